"""What is ambiguous or wrong gets its cause, its place and an option that works."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.errors import InputError
from mvdask.ingestion import limits
from mvdask.ingestion.options import ReadOptions
from tests.ingestion.helpers import (
    as_long,
    assert_same,
    make_prices,
    read,
    returns_by_the_rules,
    write,
)

PRICES = make_prices()
RETURNS = returns_by_the_rules(PRICES)
LONG = as_long(PRICES)


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        (PRICES.to_csv(date_format="%d/%m/%Y %H:%M"), "`date_order`", {"date_order": "dmy"}),
        (PRICES.to_csv(date_format="%y-%m-%d %H:%M"), "`date_order`", {"date_order": "ymd"}),
        (PRICES.to_csv(date_format="%Yd%j/%Hh%M"), "`time_format`", {"time_format": "%Yd%j/%Hh%M"}),
        (
            LONG.assign(price=1.5).to_csv(),
            '"close", "price".*`value_column`',
            {"value_column": "close"},
        ),
        (
            LONG.rename(columns={"close": "x"}).assign(y=1.5).to_csv(index=False),
            "`value_column`",
            {"value_column": "3"},
        ),
    ],
    ids=["day or month", "year", "pattern", "two prices", "no known price"],
)
def test_an_ambiguity_names_the_option_that_settles_it(tmp_path, text, message, option):
    path = write(tmp_path / "p.csv", text)
    with pytest.raises(InputError, match=message):
        read(path)
    assert_same(read(path, **option), RETURNS)


def test_a_comma_that_could_mark_thousands(tmp_path):
    path = write(tmp_path / "p.tsv", "date\tA\n2024-01-02\t999\n2024-01-03\t1,998\n")
    with pytest.raises(InputError, match="`decimal="):
        read(path)
    assert read(path, decimal=".").iloc[0, 0] == 1


def test_gross_returns_are_not_taken_for_prices(tmp_path):
    with pytest.raises(InputError, match="`kind"):
        read(write(tmp_path / "p.csv", (1 + RETURNS).to_csv()))


def test_zoned_and_unzoned_files(tmp_path):
    zone = "America/New_York"
    write(tmp_path / "a.csv", PRICES[:9].to_csv())
    write(tmp_path / "b.csv", PRICES[9:].tz_localize(zone).tz_convert("UTC").to_csv())
    with pytest.raises(InputError, match=r"b\.csv has zoned.*`timezone`"):
        read(tmp_path)
    assert_same(read(tmp_path, timezone=zone), RETURNS.tz_localize(zone))


def test_prices_and_returns_together(tmp_path):
    write(tmp_path / "a.csv", PRICES.to_csv())
    write(tmp_path / "b.csv", RETURNS.add_prefix("x").to_csv())
    with pytest.raises(InputError, match="`kind"):
        read(tmp_path)


@pytest.mark.parametrize("line", [2, 3, 150, 301])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-03-20 10:00:00,A,9.5x", '"9.5x" in column close is not a number'),
        ("2024-13-45 10:00:00,A,9.5", '"2024-13-45 10:00:00" is not a time'),
        ("soon,A,9.5", '"soon" is not a time'),
        (",A,9.5", "a value has no time"),
        ("2024-03-20 10:00:00,,9.5", "a value has no asset"),
        ("2024-03-20 10:00:00,A", "there are 2 cells"),
        ("2024-03-20 10:00:00,A,9,5", "there are 4 cells"),
    ],
)
def test_a_bad_row_is_named_by_file_and_line(tmp_path, tiny_chunks, row, message, line):
    lines = as_long(make_prices(days=10)).to_csv(index=False).splitlines()
    lines[line - 1] = row
    path = write(tmp_path / "p.csv", "\r\n".join(lines))
    with pytest.raises(InputError, match=rf"p\.csv, line {line}: {message}"):
        mvdask.ingest(path, tmp_path / "panel.zarr")
    assert list(tmp_path.iterdir()) == [path]


def test_text_among_the_rows_does_not_end_the_table_silently(tmp_path):
    lines = PRICES.to_csv().splitlines()
    lines.insert(10, "connection lost")
    with pytest.raises(InputError, match='line 11: "connection lost"'):
        read(write(tmp_path / "p.csv", "\n".join(lines)))


@pytest.mark.parametrize("in_file", [False, True])
def test_repeated_labels_and_infinities_in_a_wide_table(tmp_path, in_file):
    infinite = PRICES.copy()
    infinite.iloc[1, 3] = np.inf
    for frame, message in (
        (pd.concat([PRICES, PRICES[["NA"]]], axis=1), "NA"),
        (pd.concat([PRICES, PRICES[:1]]), "2024-03-07 09:35:00 is repeated"),
        (infinite, '"NA" at 2024-03-07 09:40:00 is infinite'),
    ):
        with pytest.raises(InputError, match=message):
            read(write(tmp_path / "p.csv", frame.to_csv()) if in_file else frame)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("empty.csv", b"", "no prices or returns"),
        ("header.csv", b"date,close\n", "no prices or returns"),
        ("cut.csv.gz", gzip.compress(PRICES.to_csv().encode())[:-30], "cannot read"),
        ("cut.zip", b"PK\3\4 and no more", "cannot read"),
        ("cut.parquet", PRICES.to_parquet()[:-30], "cannot read"),
        ("old.xls", b"\xd0\xcf\x11\xe0" + bytes(600), "save it as"),
        ("across.csv", PRICES.add_prefix("S").T.to_csv().encode(), "transpose"),
        ("quotes.csv", b"time,bid,ask\n2024-01-02,1,2\n", "`value_column`"),
        ("prose.txt", b"no table here\n" * 20, "found no rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_hold_no_table(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message) as caught:
        read(tmp_path / name)
    assert name in str(caught.value)


def test_sources_that_name_nothing(tmp_path):
    for source in (tmp_path / "absent.csv", tmp_path / "*.csv", tmp_path, [], 7, "nowhere://x/y"):
        with pytest.raises(InputError):
            read(source)


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="line of more than 8 MiB"):
        read(write(tmp_path / "line.csv", "date," + "x" * 9 * 2**20 + "\n2024-01-02,1\n"))
    with pytest.raises(InputError, match="more than 200,000 columns"):
        read(write(tmp_path / "wide.csv", "date" + ",x" * 200_001))
    monkeypatch.setattr(limits, "EXPANSION_ALLOWANCE", 2**20)
    padded = PRICES.to_csv().encode() + b"\n" * 4 * 2**20
    (tmp_path / "p.csv.gz").write_bytes(gzip.compress(padded))
    with zipfile.ZipFile(tmp_path / "p.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("p.csv", padded)
    for name in ("p.csv.gz", "p.zip"):
        with pytest.raises(InputError, match="expands more than 500 times"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    "option",
    [
        {"kind": "price"},
        {"session": "9-16"},
        {"every": "7min"},
        {"timezone": "Mars/Olympus"},
        {"max_move": -1},
        {"max_move": "half"},
        {"encoding": "rot13"},
        {"asset_pattern": "("},
        {"header": "yes"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=rf"`(ReadOptions\.)?{next(iter(option))}`"):
        ReadOptions(**option)
