"""What columns are called, and the role that each name stands for."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

# Within a role, an earlier group is preferred; two columns of one group are a tie.
_NAMES = {
    "time": (
        "datetime timestamp tradetime tsevent windowstart opentime starttime bartime timestamputc "
        "datetimeutc gmttime localtime zeitstempel zeitpunkt 日期时间 交易时间 成交时间",
        "date dates tradedate tradingdate tradingday dlycaldt mthcaldt caldt datadate qdate trddt "
        "tradedt traddt date1 pricedate asofdate dtyyyymmdd datum fecha tarih tanggal 日期 "
        "交易日期 日付 年月日 날짜 일자 дата ngày تاريخ التاريخ วันที่",
        "time qtime timem zeit uhrzeit heure hora 时间 時間 время",
        "day dt ts unix epoch month yyyymm yyyymmdd year week period minute closetime tsrecv "
        "data trdmnt",
    ),
    "asset": (
        "permno lpermno",
        "ticker symbol sym tscode code stockcode stkcd seccode windcode sinfowindcode tic ric "
        "asset tckrsymb sccode codneg instrument pair symroot orderbookid 代码 股票代码 证券代码 "
        "代碼 證券代號 コード 銘柄コード 종목코드 티커 тикер",
        "isin cusip sedol figi wkn gvkey security securityid secid assetid instrumentid stock "
        "stockid",
        "id name company fund coin 名称 股票名称 证券简称 銘柄名 종목명",
    ),
    "price": (
        # Adjusted for dividends and splits. `_compound` adds the likes of "Adj Close".
        "adjusted adjprcwd totalreturnindex totreturnindex totreturnind returnindex "
        "totreturnindexgrossdvds grossreturnindex grosstotalreturnindex adjc "
        "复权净值 复权单位净值 giáđiềuchỉnh",
        # Adjusted, but second to those.
        "adjprcnd totreturnindexnetdvds netreturnindex nettotalreturnindex",
        "close closeprice closingprice closelast price officialclose trpriceclose priceclose clpr "
        "clsprc mclsprc wclsprc clspric sdqclose prc prccd prccm dlyprc mthprc schluss "
        "schlusskurs kurs clôture cours cierre precio fechamento preço chiusura prezzo slotkoers "
        "stängningskurs slutkurs zamknięcie kapanış penutupan 收盘 收盘价 收盤 收盤價 終値 株価 "
        "종가 주가 закрытие цена ценазакрытия dlyclose pprice coursdeclôture fermeture "
        "preciodecierre preçodefechamento prezzodichiusura giáđóngcửa إغلاق الإغلاق "
        "ราคาปิด sluttkurs lukkekurs päätöskurssi kurszamknięcia záróár κλείσιμο",
        "last lastprice pxlast ltp lasttradedprice lasttradeprice lastpric trdprc1 tprice "
        "tradeprice dernier último zuletzt letzter şimdi 成交价 最新价 現在値 현재가",
        "mid midprice midclose pxmid nav settle settlement px 单位净值 基準価額 기준가",
        # `_compound` adds three more: unadjusted closes, then bids' and asks' closes.
    ),
    "return": (
        "ret dlyret mthret return returns totalreturn dailyreturn dretwd wretwd mretwd dret "
        "rendite 收益率",
        "retx dlyretx dretnd wretnd mretnd",
        "logreturn logreturns logret logrets lnret lnreturn lret retlog returnlog returnslog "
        "dailylogreturn logarithmicreturn logrendite 对数收益率",
    ),
    "percent": (
        "trt1m daytodaytotreturngrossdvds onedaypct",
        "pctchg pctchange changepercent 涨跌幅 등락률",
    ),
    "value": ("value wert",),
    "bar": (
        "open high low volume vol openprice highprice lowprice pxopen pxhigh pxlow pxvolume "
        "oppr hipr lopr opnprc hiprc loprc prcod prchd prcld tvolume tottrdqty eröffnung hoch "
        "tief volumen ouverture plushaut plusbas apertura abertura máximo mínimo máxima mínima "
        "otwarcie najwyższy najniższy wolumen açılış yüksek düşük hacim 开盘 开盘价 最高 最高价 "
        "最低 最低价 成交量 開盤價 最高價 最低價 成交股數 始値 高値 安値 出来高 시가 고가 저가 "
        "거래량 открытие максимум минимум объём dlyopen dlyhigh dlylow dlyvol pvolume "
        "ppriceopen ppricehigh ppricelow",
    ),
    "other": (
        "amount turnover turn vwap bid ask bidlo askhi size qty quantity count trades change "
        "sz lastsize tradesize lastqty bidprice askprice bidsize asksize pxbid pxask "
        "transactions openint openinterest per preclose prevclose dividends stocksplits "
        "capitalgains adjustflag adjfactor currency exchange interval side shrout shrcd exchcd "
        "cfacpr rtype publisherid quotevolume marketcap sector industry 成交额 换手率 振幅 涨跌额 "
        "대비 거래대금 시가총액 상장주식수",
    ),
}
_ADJUSTED_RANKS, _UNADJUSTED_RANK = 2, 5
_ADJUSTED = (
    "(?:div(?:idend)?|fully)?adj(?:usted|ustment)?|hfq|后?复权|後?復權|还原|還原|수정|調整[後済値]み?|"
    "修正|bereinigt(?:er)?|ajust(?:ad[oa]|ee?)|(?:aggiustat|rettificat)[oa]|скорр(?:ектированная)?|"
    "aj|corrigee?|angepasst(?:er)?|aangepaste?|gecorrigeerde?|just(?:erad|ert|eret)|oikaistu|"
    "skorygowan[aey]|duzeltilmis|disesuaikan"
)
# What may stand before or after a field's name, and the rank that it gives a price.
_QUALIFIERS = (
    ("unadj(?:usted)?|raw|[不未]复权", _UNADJUSTED_RANK),
    ("splitadj(?:usted)?|qfq|前复权", 1),
    (f"(?:sdq)?(?:{_ADJUSTED})", 0),
    ("bid", 6),
    ("ask", 7),
)
# Too short to be a price by themselves, but one beside a qualifier, as in "Fech. Ajustado".
_SHORT_CLOSES = ("fech", "slot", "cls", "koers")
_IN_BRACKETS = re.compile(rf"[(\[]\s*({'|'.join(words for words, _ in _QUALIFIERS[:3])})")
# A close with its currency, or with the help text that comes along from Yahoo's page.
_PADDED = re.compile(
    r"((?:adj(?:usted)?)?close(?:price)?)(?:usd|eur|gbp|jpy|cny|(?:adjusted)?closepriceadjusted.*)"
)
# The roles that can give a panel its values, the preferred first.
VALUES = ("price", "return", "value", "percent")
# CRSP's columns: negative prices are midpoints, and returns have codes for missing.
CRSP_PRICES = ("prc", "dlyprc", "mthprc")
CRSP_RETURNS = ("ret", "retx", "dlyret", "dlyretx", "mthret")
CRSP_CODES = (-66.0, -77.0, -88.0, -99.0)
# Vendors' own names for returns that count dividends and splits, which their closes do not.
TOTAL_RETURNS: tuple[str, ...] = ("dretwd", "wretwd", "mretwd", "dret", "trt1m")
TOTAL_RETURNS += ("daytodaytotreturngrossdvds", "onedaypct")
# Datastream writes the field after the code, as in 912340(RI).
DATASTREAM = {"RI": "return index", "P": "price", "UP": "unadjusted price", "PO": "open"}
DATASTREAM |= {"PH": "high", "PL": "low", "VO": "volume", "MV": "market cap"}
# An exchange lists an issuer's shares and bonds under one symbol, in different series.
SERIES = ("series", "sctysrs")
# India's series of ordinary shares. A share moves between them, and stays the same asset.
SHARE_SERIES = ("", "EQ", "BE", "BZ", "SM", "ST", "SZ")
# Columns that may tell apart two listings of one symbol.
LISTINGS = re.compile(
    r"exch(ange|g)?(code)?|market|mic|venue|board(id)?|segment|currency|ccy|curcdd|iid|"
    r"(share|asset)?class|(security|instrument|asset)?type|expiry(date|dt)?|maturity|市场|交易所"
)
# Single letters are fields only when all of these stand together.
LETTERS = {"t": "timestamp", "o": "open", "h": "high", "l": "low", "c": "close", "v": "volume"}
_LOG_RETURNS = re.compile(
    r"(?<![a-z])((log(arithmic)?|ln)[-_. ]?(daily[-_. ]?)?(ret(urn)?s?|rendite)|lret|"
    r"ret(urn)?s?[-_. (]*log)(?![a-z])|对数收益"
)
_LOG_PRICES = re.compile(r"(?<![a-z])(log|ln)[-_. (]?(adj[-_. ]?)?(prices?|closes?|px)(?![a-z])")
_SURE_FIELDS = re.compile(r".*(clos|price|schluss|volume).*|(log)?returns?|logret|pxlast")


def _folded(name: str) -> str:
    """Lower case, without accents."""
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    return unicodedata.normalize("NFC", letters).lower().replace("ı", "i")


_ROLES = {
    name: (role, rank)
    for role, groups in _NAMES.items()
    for rank, group in enumerate(groups)
    for name in _folded(group).split()
}
_COMPOUNDS = [(re.compile(f"(?:{q})(.+)|(.+?)(?:{q})"), rank) for q, rank in _QUALIFIERS]


@lru_cache(maxsize=16384)
def plain(name: str) -> str:
    """A name without case, accents, padding, punctuation or a unit in brackets."""
    if name.isascii() and name.isalnum():
        return name.lower()
    name = _folded(name)
    qualifier = match[1] if (match := _IN_BRACKETS.search(name)) else ""
    if not qualifier and "%" in name and "change" in name:
        return "pctchange"
    name = re.sub(r"\(.*?\)|\[.*?\]|^\s*\d\. ", "", name)
    whole = re.sub(r"[\W_]+", "", name)
    if not _compound(whole)[0] and (match := _PADDED.fullmatch(whole)):
        whole = match[1]
    if not name.isascii() and not _compound(whole)[0]:
        # Bilingual headers, such as 代码_Code.
        pieces = (piece.strip() for piece in name.split("_"))
        whole = next((piece for piece in pieces if _compound(piece)[0]), whole)
    return qualifier + whole


@lru_cache(maxsize=16384)
def _compound(name: str) -> tuple[str | None, int]:
    """The role and rank of a plain name, which may be a known one with a qualifier."""
    if name in _ROLES:
        return _ROLES[name]
    for pattern, rank in _COMPOUNDS:
        if match := pattern.fullmatch(name):
            stem = match[1] or match[2]
            role = "price" if stem in _SHORT_CLOSES else _ROLES.get(stem, (None,))[0]
            if role in ("price", "bar"):
                return role, rank if role == "price" else 0
    return None, 9


def role_of(name: str) -> str | None:
    return _compound(plain(name))[0]


def rank_of(name: str) -> int:
    return _compound(plain(name))[1]


def names_log_returns(name: str) -> bool:
    """Whether the name of a column or file says log returns, as AAPL_log_ret does."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return _LOG_RETURNS.search(words.lower()) is not None


def names_log_prices(name: str) -> bool:
    """Whether the name of a column or file says log prices. LOG_Close is a ticker's close."""
    return not re.match(r"(LOG|LN)[-_. ]", name) and _LOG_PRICES.search(name.lower()) is not None


def is_adjusted(name: str) -> bool:
    return role_of(name) == "price" and rank_of(name) < _ADJUSTED_RANKS


def is_surely_field(name: str) -> bool:
    """Whether the name is no one's ticker, and so proves by itself that columns are fields."""
    role, word = role_of(name), plain(name)
    foreign = role in ("price", "bar") and not word.isascii()
    long = role == "price" and len(word) > 5
    return bool(role and (foreign or long or _SURE_FIELDS.fullmatch(word)))


def is_saved_index(name: str) -> bool:
    return bool(re.fullmatch(r"|index|level_0|unnamed: \d+|__index_level_\d+__|#", name.lower()))
