"""What columns are called, and the role that each name stands for."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

# Within a role, an earlier group is preferred; two columns of one group are a tie.
_NAMES = {
    "time": (
        "datetime timestamp tradetime tsevent windowstart opentime bartime timestamputc "
        "datetimeutc gmttime localtime zeitstempel zeitpunkt 日期时间 交易时间 成交时间",
        "date tradedate tradingdate tradingday dlycaldt mthcaldt caldt datadate qdate trddt "
        "pricedate asofdate dtyyyymmdd datum fecha 日期 交易日期 日付 날짜 일자 дата",
        "time qtime timem zeit uhrzeit heure hora 时间 時間 время",
        "day dt ts unix epoch month yyyymm yyyymmdd year week period minute closetime tsrecv",
    ),
    "asset": (
        "permno lpermno",
        "ticker symbol sym tscode code stockcode stkcd seccode windcode tic ric asset "
        "instrument pair symroot orderbookid 代码 股票代码 证券代码 代碼 コード 종목코드 тикер",
        "isin cusip sedol figi wkn gvkey security securityid secid assetid instrumentid stock "
        "stockid",
        "id name company fund coin 名称 股票名称 证券简称",
    ),
    "price": (
        "adjclose adjusted adjustedclose closeadj closeadjusted adjprice adjustedprice "
        "adjclosingprice "
        "adjustedclosingprice adjcloseprice adjustedcloseprice "
        "复权收盘价 后复权收盘价 前复权收盘价",
        "close closeprice closingprice closelast price last lastprice pxlast tprice tradeprice "
        "clpr clsprc prc prccd dlyprc mthprc schluss schlusskurs kurs cloture clôture dernier "
        "cierre último 收盘 收盘价 成交价 最新价 收盤 收盤價 終値 종가 закрытие цена",
        "mid midprice nav settle settlement px",
    ),
    "return": (
        "ret dlyret mthret return returns totalreturn dailyreturn dretwd rendite 收益率",
        "retx dlyretx",
    ),
    "percent": ("pctchg pctchange changepercent 涨跌幅",),
    "value": ("value wert",),
    "bar": (
        "open high low volume vol openprice highprice lowprice adjopen adjhigh adjlow adjvolume "
        "oppr hipr lopr tvolume eröffnung hoch tief volumen 开盘 开盘价 最高 最高价 最低 最低价 "
        "成交量 開盤價 最高價 最低價 始値 高値 安値 出来高",
    ),
    "other": (
        "amount turnover turn vwap bid ask bidlo askhi size qty quantity count trades change "
        "transactions openint openinterest per preclose prevclose dividends stocksplits "
        "capitalgains adjustflag adjfactor currency exchange interval side shrout shrcd exchcd "
        "cfacpr rtype publisherid quotevolume marketcap sector industry 成交额 换手率 振幅 涨跌额",
    ),
}
_ROLES = {
    name: (role, rank)
    for role, groups in _NAMES.items()
    for rank, group in enumerate(groups)
    for name in group.split()
}
# The roles that can give a panel its values, the preferred first.
VALUES = ("price", "return", "value", "percent")
# CRSP's columns: negative prices are midpoints, and returns have codes for missing.
CRSP_PRICES = ("prc", "dlyprc", "mthprc")
CRSP_RETURNS = ("ret", "retx", "dlyret", "dlyretx", "mthret")
CRSP_CODES = (-66.0, -77.0, -88.0, -99.0)
# Names that are no one's ticker, and so prove by themselves that columns are fields.
SURE_FIELDS = re.compile(r".*(clos|price|收盘|schluss).*|returns?|pxlast")
# Single letters are fields only when all of these stand together.
LETTERS = {"t": "timestamp", "o": "open", "h": "high", "l": "low", "c": "close", "v": "volume"}


@lru_cache(maxsize=16384)
def plain(name: str) -> str:
    """A name without case, padding, punctuation or a unit in brackets."""
    if name.isascii() and name.isalnum():
        return name.lower()
    name = unicodedata.normalize("NFKC", name).lower()
    if re.search(r"[(\[]\s*adj", name):
        name = "adj" + name
    elif "%" in name and "change" in name:
        return "pctchange"
    name = re.sub(r"\(.*?\)|\[.*?\]|^\s*\d\. ", "", name)
    if not name.isascii():
        # Bilingual headers, such as 代码_Code.
        for piece in name.split("_"):
            if piece.strip() in _ROLES:
                return piece.strip()
    return re.sub(r"[\W_]+", "", name)


def role_of(name: str) -> str | None:
    return _ROLES.get(plain(name), (None, 0))[0]


def rank_of(name: str) -> int:
    return _ROLES.get(plain(name), (None, 9))[1]


def is_saved_index(name: str) -> bool:
    return bool(re.fullmatch(r"|index|level_0|unnamed: \d+|__index_level_\d+__|#", name.lower()))
