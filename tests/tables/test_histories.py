"""One index's history in each form in which such are published, against its members by hand."""

import io
import re

import pandas as pd
import pytest

from mvdask import InputError, MvdaskWarning, Table
from mvdask.tables.dated import Bar
from mvdask.tables.membership import dated_universe, listed
from mvdask.tables.read_once import TablesReadOnce

pytestmark = pytest.mark.filterwarnings("error::mvdask.errors.MvdaskWarning")
ASSETS = pd.Index(["AA", "BB", "CC", "DD", "EE", "ADD"])
# ZZ is a member that the panel lacks.
MEMBERS = {
    "2020-01-15": {"AA", "BB", "CC", "ZZ"},
    "2021-06-13": {"AA", "BB", "CC", "ZZ"},
    "2021-06-14": {"AA", "BB", "DD", "ZZ"},
    "2023-03-13": {"AA", "CC", "DD", "EE", "ZZ"},
}
STAYS = [
    ("ZZ", "2020-01-15", ""),
    ("AA", "2020-01-15", ""),
    ("BB", "2020-01-15", "2023-03-12"),
    ("CC", "2020-01-15", "2021-06-13"),
    ("CC", "2023-03-13", ""),
    ("DD", "2021-06-14", ""),
    ("EE", "2023-03-13", ""),
]
LAST_DAYS = "".join(",".join(stay) + "\n" for stay in STAYS)
FIRST_DAYS_OUT = LAST_DAYS.replace("03-12", "03-13").replace("06-13", "06-14")
LISTS = {date: sorted(MEMBERS[date]) for date in ("2020-01-15", "2021-06-14", "2023-03-13")}
CHANGES = '2021-06-14,DD,CC\n2023-03-13,"CC,EE",BB\n'
FIRST = '2020-01-15,"AA,BB,CC,ZZ",\n'
EVENTS = [("2020-01-15", name, 1) for name in LISTS["2020-01-15"]]
EVENTS += [("2021-06-14", "DD", 1), ("2021-06-14", "CC", 0), ("2023-03-13", "BB", 0)]
EVENTS += [("2023-03-13", "CC", 1), ("2023-03-13", "EE", 1)]


def events(joins, leaves, rows=EVENTS):
    return "".join(f"{date},{name},{joins if is_in else leaves}\n" for date, name, is_in in rows)


def lists(line):
    return "".join(line(date, names) + "\n" for date, names in LISTS.items())


def members(table, tmp_path, assets=ASSETS, dates=MEMBERS, **stated):
    if isinstance(table, str):
        (tmp_path / "index").write_text(table)
        table = tmp_path / "index"
    tables = TablesReadOnce(assets, None)
    found = dated_universe(Table(table, **stated) if stated else table, tables)
    places = [found.place(Bar(day, day.value, 0)) for day in pd.to_datetime(list(dates))]
    for place in places:
        found.check(place)
    return {d: set(listed(found.entry(at), tables)) for d, at in zip(dates, places, strict=True)}


FORMS = {
    "spells": "ticker,start_date,end_date\n" + LAST_DAYS,
    "spells with no header": LAST_DAYS,
    "spells with tabs and a far end": LAST_DAYS.replace(",\n", ",2099-12-31\n").replace(",", "\t"),
    "spells with spaces": LAST_DAYS.replace(",\n", ",2099-12-31\n").replace(",", " "),
    "spells under other words": "Aktie,Eintritt,Austritt\n" + LAST_DAYS,
    "spells half headed": "ticker,from,finish\n" + LAST_DAYS,
    "spells of a warehouse": "ticker,effective_date,expiry_date\n"
    + LAST_DAYS.replace(",\n", ",9999-12-31\n"),
    "spells below a title": "Members\nAs of,2024-01-31\n\nticker,from,thru\n" + LAST_DAYS + "End\n",
    "spells in and out": "con_code,in_date,out_date\n" + FIRST_DAYS_OUT.replace("-", ""),
    "spells opted": "symbol,opt-in,opt-out\n" + FIRST_DAYS_OUT,
    "spells end first": pd.DataFrame(STAYS)[[2, 0, 1]].to_csv(index=False, header=[*"xyz"]),
    "spells in a frame": pd.DataFrame(STAYS, columns=["id", "a", "b"]).astype(
        {"a": "M8[ns]", "b": "M8[ns]"}
    ),
    "spells by asset": {n: [[a, b or None] for m, a, b in STAYS if m == n] for n, _, _ in STAYS},
    "spells with the day first": "ticker,from,to\n"
    + re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3/\2/\1", LAST_DAYS),
    "log of companies": "date,add,remove\n" + FIRST + CHANGES.replace("DD", "Dee Inc. (DD)"),
    "log melted": "date,value,variable\n" + events("added_ticker", "removed_ticker"),
    "log": "date,add,remove\n" + FIRST + CHANGES,
    "log in and out": "Effective,In,Out\n" + FIRST + CHANGES,
    "log of Python lists": "date,added,removed\n2020-01-15,\"['AA', 'BB', 'CC', 'ZZ']\",[]\n"
    "2021-06-14,['DD'],['CC']\n2023-03-13,\"['CC', 'EE']\",['BB']\n",
    "log of actions": "date,ticker,action\n" + events("added", "removed"),
    "log newest first": "date,ticker,action\n" + events("Addition", "Deletion", EVENTS[::-1]),
    "log in prose": "Event Date,Symbol,Description\n"
    + events("Inclusion into Index", "Exclusion from Index"),
    "log of signs": events("+", "-"),
    "log of ones": "date,ticker,change\n" + events("1", "-1"),
    "log in Chinese": "日期,代码,类型\n" + events("纳入", "剔除"),
    "log with today's members": "date,ticker,action\n"
    + events("added", "removed", EVENTS[4:])
    + "".join(f"2024-01-31,{name},current\n" for name in LISTS["2023-03-13"]),
    "lists": "date,tickers\n" + lists(lambda date, names: f'{date},"{",".join(names)}"'),
    "lists with spaces": "date,members\n" + lists(lambda date, names: f"{date},{' '.join(names)}"),
    "lists after a tab": lists(lambda date, names: f"{date}\t{','.join(names)}"),
    "lists across cells": lists(lambda date, names: ",".join([date, *names])),
    "lists under two headings": "date,tickers\n" + lists(lambda d, names: ",".join([d, *names])),
    "lists down columns": pd.DataFrame({d: pd.Series(n) for d, n in LISTS.items()}).to_csv(
        index=False
    ),
    "lists in a Series": pd.Series(LISTS).rename(pd.Timestamp),
    "lists in records": pd.DataFrame({"date": [*LISTS], "tickers": [*LISTS.values()]}).to_json(
        orient="records"
    ),
    "lists that mark the new": "date,ticker,change\n"
    + lists(lambda d, names: "\n".join(f"{d},{n},{'added' * (n == 'EE')}" for n in names)),
    "a row for each": "date,ticker\n"
    + lists(lambda date, names: "\n".join(f"{date},{name}" for name in names)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_members_of_each_date(form, tmp_path):
    assert members(FORMS[form], tmp_path) == MEMBERS


def test_lists_may_be_in_parquet_or_in_a_file_for_each_date(tmp_path):
    rows = pd.DataFrame({"date": pd.to_datetime([*LISTS]), "tickers": [*LISTS.values()]})
    rows.to_parquet(tmp_path / "lists.parquet")
    assert members(tmp_path / "lists.parquet", tmp_path) == MEMBERS
    (folder := tmp_path / "lists").mkdir()
    for date, names in LISTS.items():
        (folder / f"index_{date}.csv").write_text("\n".join(["ticker", *sorted(names)]))
    (folder / "README.md").write_text("Members")
    assert members(folder, tmp_path) == MEMBERS
    (folder / "latest.csv").write_text("AA")
    with pytest.raises(InputError, match=r"'latest\.csv' has no date in its name"):
        members(folder, tmp_path)


ENCYCLOPEDIA = """Date,Added,,Removed,,Reason
,Ticker,Security,Ticker,Security,
"March 13, 2023",CC,Cee Corp,BB,Bee Inc,BB was acquired by AA.
"March 13, 2023",EE,Eee Ltd,,,Spun off.
"June 14, 2021",DD,Dee Co,CC,Cee Corp,Market capitalization change.
"""
VENDOR = """dateAdded,removedTicker,date,symbol
"June 14, 2021",CC,2021-06-14,DD
"March 13, 2023",BB,2023-03-13,CC
"March 13, 2023",,2023-03-13,EE
"""


@pytest.mark.parametrize("log", ["date,add,remove\n" + CHANGES, ENCYCLOPEDIA, VENDOR])
def test_a_log_that_begins_midway_needs_the_members_of_any_one_date(log, tmp_path):
    with pytest.raises(InputError, match=r"never adds.*base="):
        members(log, tmp_path)
    for base in LISTS.values():
        assert members(log, tmp_path, base=base) == MEMBERS


TWO = "".join(f"{name},{line}\n" for name in ("large", "small") for line in LAST_DAYS.split())
TWO = "index,ticker,from,thru\n" + TWO.replace("small,AA", "small,ADD")
ANNOUNCED = "".join(
    f"2019-12-0{n + 1},{line}\n" for n, line in enumerate(events("add", "drop").split())
)


@pytest.mark.parametrize(
    ("text", "cause", "stated"),
    [
        (TWO, "'large', 'small' in 'index'", {"where": {"index": "large"}}),
        (
            "date,ticker,Ereignis\n" + events("Zugang", "Abgang"),
            "turns between 'Zugang' and 'Abgang'",
            {"change": "Ereignis", "joins": "Zugang"},
        ),
        ("date,ticker,member\n" + events(1, 0), "turns between '1' and '0'", {"change": "member"}),
        ("date,up,down\n" + FIRST + CHANGES, "different assets", {"added": "up", "removed": 3}),
        ("told,done,ticker,action\n" + ANNOUNCED, "dates in 'told', 'done'", {"date": "done"}),
        (
            "date,ticker,action\n" + events("added", "removed") + "2022-01-03,AA,renamed\n",
            "'renamed' in 'action'",
            {"where": {"action": ["added", "removed"]}},
        ),
    ],
)
def test_a_history_with_another_reading_stops_until_one_is_stated(text, cause, stated, tmp_path):
    with pytest.raises(InputError, match=cause):
        members(text, tmp_path)
    assert members(text, tmp_path, **stated) == MEMBERS


@pytest.mark.parametrize("header", ["", "ticker,date\n"])
def test_one_date_for_each_asset_is_not_taken_for_lists_of_one(header, tmp_path):
    text = header + "AA,2020-01-15\nBB,2020-01-15\nCC,2022-01-14\n"
    with pytest.raises(InputError, match="each asset once, under 2 dates"):
        members(text, tmp_path)
    found = members(text, tmp_path, start=2)
    assert (found["2021-06-14"], found["2023-03-13"]) == ({"AA", "BB"}, {"AA", "BB", "CC"})


def test_an_index_that_collapses_is_warned_of(tmp_path):
    assets = pd.Index([f"S{n}" for n in range(40)])
    rows = [("2020-01-15", name) for name in assets] + [("2021-06-14", "S1"), ("2021-06-14", "S2")]
    with pytest.warns(MvdaskWarning, match="falls from 40 members at first to 2 on 2021-06-14"):
        members(pd.DataFrame(rows, columns=["date", "ticker"]), tmp_path, assets)


def test_snapshots_may_say_when_each_member_was_added(tmp_path):
    joined = {"AA": "1999-01-04", "BB": "2001-02-05", "CC": "2003-03-03"}
    text = "date,ticker,first_seen\n" + lists(
        lambda date, names: "\n".join(f"{date},{n},{joined.get(n, '2010-01-04')}" for n in names)
    )
    assert members(text, tmp_path) == MEMBERS


def test_a_column_of_yes_and_no_is_not_passed_over():
    rows = pd.read_csv(io.StringIO("ticker,name,in_sp500\nAA,Ay,True\nBB,Bee,False\n"))
    tables = TablesReadOnce(ASSETS, None)
    with pytest.raises(InputError, match="yes and no in 'in_sp500'"):
        listed(rows, tables)
    assert list(listed(Table(rows, value="in_sp500"), tables)) == ["AA"]
    assert list(listed(Table(rows, asset="ticker"), tables)) == ["AA", "BB"]
