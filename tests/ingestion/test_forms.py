"""Every form of one panel gives the same returns."""

import bz2
import gzip
import lzma
import zipfile

import fsspec
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ingestion.helpers import (
    as_long,
    assert_same,
    make_prices,
    read,
    returns_by_the_rules,
    write,
)

PRICES = make_prices(days=6)
RETURNS = returns_by_the_rules(PRICES)
CLEAN = PRICES.to_csv()
HEADER, *ROWS = CLEAN.splitlines()
LONG = as_long(PRICES)


def bars_of(name, prices=PRICES):
    close = prices[name]
    columns = {"Open": close - 0.01, "High": close + 0.02, "Low": close - 0.02, "Close": close}
    return pd.DataFrame({**columns, "Volume": 1200}).round(2)


def dated(pattern):
    return PRICES.to_csv(date_format=pattern)


def german(text):
    return text.translate(str.maketrans(",.", ".,"))


TEXTS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "tabs": PRICES.to_csv(sep="\t"),
    "pipes": PRICES.to_csv(sep="|"),
    "decimal commas": PRICES.to_csv(sep=";", decimal=","),
    "thousands commas": PRICES.map("{:,.2f}".format).to_csv(),
    "thousands points": PRICES.map(lambda v: german(f"{v:,.2f}")).to_csv(sep=";"),
    "currency": PRICES.map("${:.2f}".format).to_csv(),
    "padding": CLEAN.replace(",", " , "),
    "all quoted": PRICES.to_csv(quoting=1),
    "title and footer": f"Prices, in dollars\nExported,2024-04-01\n\n{CLEAN}\nSource: a vendor\n",
    "padded title": f"Prices,,,,,\n,,,,,\n{CLEAN},,,,,\nTotal,1,2,3,4,5\n",
    "comments": "\n".join(["# made up", HEADER, *ROWS[:5], "# halt", *ROWS[5:]]),
    "empty rows": "\n".join([HEADER, "", *ROWS[:5], ",,,,,", "  ", *ROWS[5:], "", ""]),
    "two files joined": "\n".join([HEADER, *ROWS[:20], HEADER, *ROWS[20:]]),
    "joined, with a gap": "\n".join([HEADER, *ROWS[:20], "", HEADER, *ROWS[20:]]),
    "stacked, no title": f"{CLEAN}\n{(PRICES * 7).to_csv()}",
    "header over two lines": LONG.rename(columns={"close": "Adj\nClose"}).to_csv(index=False),
    "stacked tables": f"{CLEAN}\nVolumes\n{(PRICES * 7).to_csv()}",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "saved index": PRICES.reset_index().to_csv(),
    "newest first": PRICES[::-1].to_csv(),
    "month first": dated("%m/%d/%Y %I:%M %p"),
    "day first": dated("%d/%m/%Y %H:%M"),
    "dots": dated("%d.%m.%y %H:%M"),
    "month names": dated("%d-%b-%Y %H:%M"),
    "compact": dated("%Y%m%d%H%M%S"),
    "long": LONG.to_csv(index=False),
    "long, shouting": LONG.rename(columns=lambda name: f" {name.upper()} ").to_csv(),
    "long, unknown names": LONG.set_axis(["wann", "was", "wieviel"], axis=1).to_csv(index=False),
    "long, no header": LONG.to_csv(index=False, header=False),
    "long, spaces": LONG.to_csv(index=False, sep=" ", date_format="%Y-%m-%dT%H:%M"),
    "long, two time columns": LONG.assign(
        date=LONG.time.dt.strftime("%Y%m%d"), time=LONG.time.dt.hour * 100 + LONG.time.dt.minute
    ).to_csv(index=False),
    "long, adjusted": LONG.rename(columns={"close": "Adj Close"}).assign(Close=1).to_csv(),
    "long, notes over lines": LONG.assign(remark="one\ntwo, three").to_csv(index=False),
    "field and ticker joined": PRICES.add_suffix(".Adjusted")
    .join((PRICES * 0 + 1).add_suffix(".Close"))
    .to_csv(),
    "year, month, day": LONG.assign(
        year=2024, month=3, day=LONG.time.dt.day, time=LONG.time.dt.time
    ).to_csv(index=False),
    "day numbers": PRICES.set_axis(
        (PRICES.index - pd.Timestamp("1899-12-30")).rename(None) / pd.Timedelta(days=1)
    ).to_csv(),
    "field, then ticker": pd.concat({"Open": PRICES * 0 + 1, "Close": PRICES}, axis=1).to_csv(),
    "ticker, then field": pd.concat({n: bars_of(n) for n in PRICES}, axis=1).to_csv(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(tmp_path, form):
    assert_same(read(write(tmp_path / "prices.csv", TEXTS[form])), RETURNS)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8-sig", "Nestlé"),
        ("utf-16", "平安银行"),
        ("utf-16-be", "Nestlé"),
        ("gbk", "平安银行"),
        ("cp1252", "Société Générale"),
        ("cp1251", "Газпром нефть"),
    ],
)
def test_encodings(tmp_path, encoding, name):
    text = PRICES.rename(columns={"NA": name}).to_csv()
    expected = RETURNS.rename(columns={"NA": name})
    assert_same(read(write(tmp_path / "p.csv", text, encoding)), expected)


def test_one_name_spelled_with_different_bytes(tmp_path):
    text = LONG.replace("NA", "Nestlé").to_csv(index=False).encode()
    for other in (b"\xe9", "e\u0301".encode(), "é\0".encode()):
        text = text.replace("é,".encode(), other + b",", 1)
    (tmp_path / "p.csv").write_bytes(text)
    assert_same(read(tmp_path), RETURNS.rename(columns={"NA": "Nestlé"}))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_epoch_time_is_utc(tmp_path, unit):
    counts = PRICES.set_axis(PRICES.index.as_unit(unit).asi8).rename_axis("timestamp")
    assert_same(read(write(tmp_path / "p.csv", counts.to_csv())), RETURNS.tz_localize("UTC"))


def test_offsets_across_a_change_of_the_clocks(tmp_path):
    text = PRICES.tz_localize("America/New_York").to_csv()
    assert "-05:00" in text and "-04:00" in text
    for form in (text, dated("%Y%m%d %H:%M:%S US/Eastern")):
        assert_same(read(write(tmp_path / "p.csv", form)), RETURNS.tz_localize("America/New_York"))


@pytest.mark.parametrize("suffix", ["gz", "zst", "bz2", "xz"])
def test_compression(tmp_path, suffix):
    pack = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}.get(
        suffix, lambda data: pa.compress(data, "zstd", asbytes=True)
    )
    (tmp_path / f"p.csv.{suffix}").write_bytes(pack(CLEAN.encode()))
    assert_same(read(tmp_path), RETURNS)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "pattern",
    [
        "{}.csv",
        "nyse/{}_full_5min.txt",
        "{}-5m-{day}.csv",
        "{}/{day}.csv",
        "{}/{day:%Y/%m/%d}.csv",
        "daily_adjusted_{}.csv",
        "symbol={}/part-{day}.csv",
    ],
)
def test_a_file_for_each_asset(tmp_path, pattern, header):
    prices = PRICES.drop(columns="=cmd()")
    for name in prices:
        bars = bars_of(name)
        for day, rows in bars.groupby(bars.index.date) if "day" in pattern else [(None, bars)]:
            write(tmp_path / pattern.format(name, day=day), rows.to_csv(header=header))
    write(tmp_path / "README.txt", "Prices\n" * 9)
    assert_same(read(tmp_path), RETURNS[prices.columns])


def test_codes_that_look_like_dates_stay_names(tmp_path):
    prices = make_prices(names=["200012", "2330", "BRK-B", "BTC_USDT", "DATA", "SZ_200011"])
    for name in prices:
        write(tmp_path / f"{name}.csv", bars_of(name, prices).to_csv())
    assert_same(read(tmp_path), returns_by_the_rules(prices))


def test_tickers_that_look_like_fields_stay_assets(tmp_path):
    prices = make_prices(names=["AAPL", "DAY", "DT", "LOW", "NAV", "OPEN", "TIME", "TS", "XOM"])
    assert_same(read(write(tmp_path / "p.csv", prices.to_csv())), returns_by_the_rules(prices))


def test_a_file_for_each_day_with_its_date_only_in_its_name(tmp_path):
    daily = PRICES.groupby(PRICES.index.normalize()).last()
    for day, rows in as_long(daily).groupby("time"):
        write(tmp_path / f"eod_{day:%Y%m%d}.csv", rows[["ticker", "close"]].to_csv(index=False))
    assert_same(read(tmp_path), returns_by_the_rules(daily))


def test_one_file_settles_the_date_order_of_the_others(tmp_path):
    for day, rows in LONG.groupby(LONG.time.dt.day):
        write(tmp_path / f"{day:02}.csv", rows.to_csv(index=False, date_format="%d/%m/%Y %H:%M"))
    assert_same(read(tmp_path), RETURNS)


def test_zip_globs_lists_and_urls(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in PRICES:
            archive.writestr(f"bars/{name}.csv", bars_of(name).to_csv())
            archive.writestr(f"__MACOSX/bars/._{name}.csv", "\0\5")
        archive.extractall(tmp_path / "out")
    fsspec.filesystem("memory").put(str(tmp_path / "out"), f"/{tmp_path.name}", recursive=True)
    url = f"memory://{tmp_path.name}"
    listed = list((tmp_path / "out/bars").iterdir())
    for source in (tmp_path / "all.zip", f"{tmp_path}/out/b*/*.csv", listed, url, f"{url}/bars/*"):
        assert_same(read(source), RETURNS)


def test_parquet(tmp_path):
    PRICES.to_parquet(tmp_path / "wide.parquet")
    LONG.astype({"ticker": "category"}).to_parquet(tmp_path / "long.parquet")
    LONG.to_parquet(tmp_path / "by_asset", partition_cols=["ticker"])
    LONG.assign(date=LONG.time.dt.date).to_parquet(tmp_path / "by_day", partition_cols=["date"])
    pd.concat({"Close": PRICES, "Open": PRICES * 0 + 1}, axis=1).to_parquet(
        tmp_path / "two.parquet"
    )
    for path in tmp_path.iterdir():
        assert_same(read(path), RETURNS)


def test_workbook_with_a_cover_sheet_and_an_offset_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these prices"])
    sheet = book.create_sheet("Data")
    sheet.append([None, "Prices"])
    prices = PRICES.drop(columns="=cmd()")
    for row in [["Date", *prices], *prices.itertuples()]:
        sheet.append([None, *row])
    book.save(tmp_path / "p.xlsx")
    assert_same(read(tmp_path / "p.xlsx"), RETURNS[prices.columns])


def test_returns_in_fractions_percent_or_with_signs(tmp_path):
    for text in (RETURNS, RETURNS * 100, RETURNS.map(lambda r: f"{100 * r!r}%")):
        assert_same(read(write(tmp_path / "r.csv", text.to_csv())), RETURNS)


def test_undated_rows(tmp_path):
    expected = RETURNS.reset_index(drop=True)
    labelled = expected.rename(index=lambda row: f"T{row + 1}")
    for text in (
        labelled.to_csv() + "Total,1,2,3,4,5\n",
        expected.to_csv(),
        expected.to_csv(index=False),
    ):
        assert_same(read(write(tmp_path / "r.csv", text)), expected)


def test_crsp(tmp_path):
    rows = ["10001,20240102,X,10,C", "10001,20240103,X,-11,0.1", "10001,20240104,Y,22,-66.0"]
    rows += ["10002,20240102,Z,5,-99", "10002,20240103,Z,0,B", "10002,20240104,Z,-4,-0.2"]
    path = write(tmp_path / "crsp.csv", "\n".join(["PERMNO,date,TICKER,PRC,RET", *rows]))
    days, names = pd.to_datetime(["2024-01-03", "2024-01-04"]), ["10001", "10002"]
    assert_same(read(path), pd.DataFrame([[0.1, np.nan], [np.nan, -0.2]], days, names))
    assert_same(read(path, kind="prices"), pd.DataFrame([[0.1, np.nan], [1, -0.2]], days, names))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000),
    long=st.booleans(),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pattern=st.sampled_from([None, "%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M:%S", "%b %d, %Y %I:%M %p"]),
    title=st.sampled_from(["", "Cours de clôture\n", "a;b,c\n\n"]),
    footer=st.sampled_from(["", "\n", "End of report\n"]),
    missing=st.sampled_from(["", "NA", "#N/A", "null"]),
    index=st.booleans(),
)
def test_any_mixture_of_dialects(
    tmp_path_factory, seed, long, marks, end, encoding, pattern, title, footer, missing, index
):
    prices = make_prices(days=6, seed=seed, gaps=0.2)
    table = (as_long(prices) if long else prices.reset_index()).sample(frac=1, random_state=seed)
    dialect = {"sep": marks[0], "decimal": marks[1], "date_format": pattern, "na_rep": missing}
    text = (title + table.to_csv(index=index, **dialect) + footer).replace("\n", end)
    path = write(tmp_path_factory.mktemp("mixture") / "p.csv", text, encoding)
    assert_same(read(path), returns_by_the_rules(prices))
