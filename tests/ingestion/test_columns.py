"""No column is dropped or misused in silence, and the adjusted price wins."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import InputError, MvdaskWarning, ReadOptions
from tests.ingestion.helpers import assert_same, read, returns_by_the_rules, stored, write

pytestmark = pytest.mark.filterwarnings("error::mvdask.MvdaskWarning")

RNG = np.random.default_rng(7)
DATES = pd.bdate_range("2021-03-01", periods=30, name="Date")
WALKS = 40 * np.exp(RNG.normal(0, 0.01, (30, 3)).cumsum(axis=0))
PRICES = pd.DataFrame(WALKS.round(2), DATES, ["ASH", "ELM", "OAK"])
RETURNS = returns_by_the_rules(PRICES)
# A split of 5 for 4.
SHARES = np.where(np.arange(30) < 12, 1.25, 1.0)
VOLUMES = RNG.lognormal(11, 0.6, 30).round()


def fields(asset, split=False):
    close = PRICES[asset] * (SHARES if split else 1)
    opening = close.shift().fillna(close) + 0.01
    return pd.DataFrame(
        {
            "date": DATES.strftime("%Y-%m-%d"),
            "name": asset,
            "open": opening,
            "high": np.maximum(opening, close) + 0.05,
            "low": np.minimum(opening, close) - 0.05,
            "close": close,
            "last": close + 0.3,
            "bid": close - 0.01,
            "ask": close + 0.01,
            "volume": VOLUMES,
            "adjusted": PRICES[asset],
            "divisor": SHARES,
            "factor": 1 / SHARES,
        }
    )


def folder(path, header, encoding="utf-8"):
    """A file for each asset. `header` is a list of title=field."""
    titles, kinds = zip(*(column.split("=") for column in header.split(",")), strict=True)
    split = bool({"adjusted", "divisor", "factor"} & set(kinds))
    for asset in PRICES:
        text = fields(asset, split)[list(kinds)].to_csv(header=list(titles), index=False)
        write(path / f"{asset}.csv", text, encoding)
    return path


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Trddt=date,Stkcd=name,Clsprc=close,Adjprcwd=adjusted", "utf-16"),
        ("datadate=date,tic=name,prccd=close,ajexdi=divisor", "utf-8"),
        ("trade_date=date,close=close,adj_factor=factor", "utf-8"),
        ("Date=date,PX_LAST=close,TOT_RETURN_INDEX_GROSS_DVDS=adjusted", "utf-8"),
        ("Date=date,Close=close,Adj_Close_USD=adjusted", "utf-8"),
        ("일자=date,종가=close,수정주가=adjusted,거래량=volume", "cp949"),
        ("日付=date,終値=close,調整後終値=adjusted", "cp932"),
        ("日期=date,收盘价(元)=close,收盘价(后复权)=adjusted", "gbk"),
        ("Fecha=date,Precio de cierre=close,Precio de cierre ajustado=adjusted", "cp1252"),
        ("Fecha=date,Cierre=close,Cierre aj.=adjusted", "utf-8"),
        ("Data=date,Fechamento=close,Fech. Ajustado=adjusted", "cp1252"),
        ("Datum=date,Stängningskurs=close,Justerad stängningskurs=adjusted", "cp1252"),
        ("Tarih=date,Kapanış=close,Düzeltilmiş Kapanış=adjusted,Hacim=volume", "cp1254"),
        ("Date=date,Close=close,Gross Return Index=adjusted", "utf-8"),
        ("tradeDate=date,closePrice=close,accumAdjFactor=factor", "utf-8"),
        ("Date=date,LAST=last,CLOSE=close", "utf-8"),
        ("Date=date,BidOpen=open,BidClose=close,AskClose=ask", "utf-8"),
        ("Date=date,alku=open,ylin=high,alin=low,loppu=close,vaihto=volume", "utf-8"),
        ("Date=date,hinta=close,vaihto=volume", "utf-8"),
    ],
)
def test_the_best_price_is_found(tmp_path, header, encoding):
    assert_same(read(folder(tmp_path, header, encoding)), RETURNS)


@pytest.mark.parametrize(
    "header",
    [
        "Date=date,osto=bid,myynti=ask",
        "Date=date,ylin=high,alin=low,loppu=close",
        "Date=date,buy_price=bid,buy_lots=volume,sell_price=ask,sell_lots=volume",
    ],
)
def test_unknown_fields_are_not_taken_for_assets(tmp_path, header):
    with pytest.raises(InputError, match=r"behave as .* of one asset.*value_column"):
        read(folder(tmp_path, header) / "ASH.csv")


@pytest.mark.parametrize("start", [100, np.geomspace(20, 24, 8)])
def test_close_relatives_stay_assets(tmp_path, start):
    moves = np.random.default_rng(1).normal(0, 0.001, (30, 8)) + np.log(WALKS[:, :1])
    prices = pd.DataFrame(start * np.exp(moves - moves[0]), DATES).add_prefix("Fund ")
    prices = prices * np.exp(np.outer(np.arange(30), np.arange(8)) / 2000)
    assert_same(read(write(tmp_path / "p.csv", prices.to_csv())), returns_by_the_rules(prices))


def test_fields_in_a_wide_table(tmp_path):
    volumes = pd.DataFrame(dict.fromkeys(PRICES, VOLUMES), DATES)
    table = pd.concat([PRICES.add_suffix("_kurs"), volumes.add_suffix("_umsatz")], axis=1)
    assert_same(read(write(tmp_path / "p.csv", table.to_csv())), RETURNS)
    many = pd.concat([frame for frame in (PRICES, volumes) for _ in range(3)], axis=1)
    path = write(tmp_path / "many.csv", many.to_csv(header=[f"x{n}" for n in range(18)]))
    with pytest.raises(InputError, match="behave as volumes"):
        read(path)
    assert read(path, layout="wide").shape[1] == 18


def test_an_unused_adjustment_is_named_once(tmp_path):
    with pytest.warns(MvdaskWarning, match='without "Split Ratio"') as caught:
        read(folder(tmp_path, "Date=date,Close=close,Split Ratio=divisor"))
    assert len(caught) == 1


def test_delisting_returns_are_compounded(tmp_path):
    rows = ["date,PERMNO,RET,DLRET", "20210129,1,0.01,", "20210226,1,0.1,-0.5"]
    rows += ["20210129,2,0.02,", "20210226,2,,-0.3", "20210129,3,-0.01,", "20210226,3,0.04,S"]
    returns = read(write(tmp_path / "crsp.csv", "\n".join(rows)))
    np.testing.assert_allclose(returns, [[0.01, 0.02, -0.01], [1.1 * 0.5 - 1, -0.3, 0.04]])


def test_an_append_keeps_to_the_column_of_its_store(tmp_path):
    rows, store = fields("ASH", split=True), tmp_path / "p.zarr"
    rows["adjusted"] *= 7
    old = rows[["date", "close"]][:20].to_csv(header=["Trddt", "Clsprc"], index=False)
    new = rows[["date", "close", "adjusted"]][20:]
    mvdask.ingest(write(tmp_path / "old/ASH.csv", old), store)
    text = new.to_csv(header=["Trddt", "Clsprc", "Adjprcwd"], index=False)
    with pytest.warns(MvdaskWarning, match='made from column "Clsprc"'):
        mvdask.ingest(write(tmp_path / "new/ASH.csv", text), store, append=True)
    assert_same(stored(store), returns_by_the_rules(rows["close"].to_frame("ASH")))


@pytest.mark.parametrize(
    "header",
    [
        "Date,ASH,Date,ELM,Date,OAK",
        "ASH_date,ASH,ELM_date,ELM,OAK_date,OAK",
        "ASH,PX_LAST,ELM,PX_LAST,OAK,PX_LAST",
        "ASH,,ELM,,OAK,\nDate,PX_LAST,Date,PX_LAST,Date,PX_LAST",
    ],
)
def test_each_asset_keeps_its_own_dates(tmp_path, header):
    prices = PRICES.copy()
    prices.iloc[3:6, 0] = prices.iloc[9, 2] = np.nan
    blocks = pd.concat([prices[asset].dropna().reset_index() for asset in prices], axis=1)
    path = write(tmp_path / "p.csv", f"{header}\n{blocks.to_csv(header=False, index=False)}")
    assert_same(read(path), returns_by_the_rules(prices))


def test_a_header_whose_corner_labels_its_row(tmp_path):
    path = write(tmp_path / "p.csv", "Name,Ash,Elm,Oak\n" + PRICES.to_csv(index_label="Code"))
    assert_same(read(path), RETURNS)


def test_worksheets_are_read_or_counted(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for asset in PRICES:
            fields(asset)[["date", "close"]].to_excel(book, sheet_name=asset, index=False)
        (2 * PRICES).to_excel(book, sheet_name="Scenario")
    summary = mvdask.ingest(tmp_path / "book.xlsx", tmp_path / "p.zarr")
    assert_same(stored(tmp_path / "p.zarr"), RETURNS)
    assert summary["dropped"] == {"worksheets that were not read (`sheet`)": 1}


def test_a_name_keeps_its_line_break(tmp_path):
    prices = PRICES.rename(columns={"ELM": "Elm\nplc"})
    assert list(read(write(tmp_path / "p.csv", prices.to_csv()))) == list(prices)


def listings(tmp_path, column):
    """A share, and its issuer's bond under the same symbol."""
    share = fields("ASH")[["date", "name", "close"]].assign(kind="EQ")
    bond = share.assign(kind="N1", close=25 * PRICES["OAK"])
    text = pd.concat([share, bond]).to_csv(header=["date", "symbol", "close", column], index=False)
    return write(tmp_path / "p.csv", text)


def test_series_under_one_symbol_stay_apart(tmp_path):
    expected = RETURNS[["ASH", "OAK"]].set_axis(["ASH", "ASH:N1"], axis=1)
    assert_same(read(listings(tmp_path, "SERIES")), expected)


def test_the_advice_for_two_listings_keeps_them_apart(tmp_path):
    path = listings(tmp_path, "board")
    with pytest.raises(InputError, match="symbol,board") as refusal:
        read(path)
    assert "duplicates" not in str(refusal.value)
    np.testing.assert_allclose(read(path, asset_column="symbol,board"), RETURNS[["ASH", "OAK"]])


def test_duplicates_is_not_advised_for_two_series_and_warns_if_used(tmp_path):
    path = listings(tmp_path, "remark")
    with pytest.raises(InputError, match="too far apart for one asset"):
        read(path)
    with pytest.warns(MvdaskWarning, match="chose between values as far apart"):
        mvdask.ingest(path, tmp_path / "p.zarr", options=ReadOptions(duplicates="last"))


def test_two_spellings_of_a_name_get_a_warning_unless_both_trade(tmp_path):
    rows = fields("ASH")[["date", "name", "close"]]
    both = pd.concat([rows, rows.assign(name="Ash")])
    assert read(write(tmp_path / "both.csv", both.to_csv(index=False))).shape[1] == 2
    with pytest.warns(MvdaskWarning, match='"ASH" and "Ash" are read as two assets'):
        read(write(tmp_path / "p.csv", both[1:31].to_csv(index=False)))


@pytest.mark.parametrize("title", ["RI", "Kerroin", "調整係数", "Tot Ret Gross"])
def test_an_adjustment_in_other_words_is_named(tmp_path, title):
    with pytest.warns(MvdaskWarning, match=f'without "{title}"'):
        read(folder(tmp_path, f"Date=date,Close=close,{title}=factor"))


@pytest.mark.parametrize("other", [PRICES.ASH * 3e7, PRICES.ASH.diff().fillna(0.1)])
def test_a_market_value_or_a_change_is_no_asset(tmp_path, other):
    path = write(tmp_path / "ASH.csv", pd.DataFrame({"hinta": PRICES.ASH, "x": other}).to_csv())
    assert_same(read(path), RETURNS[["ASH"]])


def test_a_volume_among_many_prices_is_refused(tmp_path):
    walks = 40 * np.exp(np.random.default_rng(2).normal(0, 0.01, (30, 120)).cumsum(axis=0))
    table = pd.DataFrame(walks, DATES).add_prefix("Fund ").assign(vaihto=VOLUMES)
    with pytest.raises(InputError, match='"vaihto" behave as volumes'):
        read(write(tmp_path / "p.csv", table.to_csv()))


def test_odd_spaces_leave_a_name_unless_a_store_has_them(tmp_path):
    prices = PRICES.add_suffix("\u00a0US\u200b")
    path = write(tmp_path / "p.csv", prices.to_csv())
    assert_same(read(path), RETURNS.add_suffix(" US"))
    mvdask.ingest(prices[:20], tmp_path / "p.zarr")
    mvdask.ingest(path, tmp_path / "p.zarr", append=True)
    assert_same(stored(tmp_path / "p.zarr"), returns_by_the_rules(prices))
