"""Reads an index's history as it is published: spells, a log of changes, or lists by date."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache, partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.cells import is_number
from mvdask.notices import warn
from mvdask.options.table import stating
from mvdask.tables.change_logs import change_in, events_of, of_log, refuse_unread_log
from mvdask.tables.dated import Dated, is_stamp, stamps_of
from mvdask.tables.dates import holds_dates, sample_of
from mvdask.tables.headings import meaning_of, numbered, words_of
from mvdask.tables.labels import as_text, some
from mvdask.tables.names import Names, names_in
from mvdask.tables.readings import note_column, note_form, note_headings, note_passed_over
from mvdask.tables.rows import MOST_TITLES, Sheet, cell_text
from mvdask.tables.spells import Sides, headed_sides, side_of, sides_by_content, spells
from mvdask.tables.statement import Stated

WHAT = "universe"


def rows_of(lines: Sheet, names: Names) -> pd.DataFrame | None:
    """A sheet's rows under their headings, if it has dates. Most may name no asset of the panel."""
    lines = [
        (n, cells) for n, cells in lines if any(map(str.strip, cells)) and cells[0][:2] != "# "
    ]
    top = [[cell_text(cell, names) for cell in cells] for _, cells in lines[:MOST_TITLES]]

    def dates(row: list[str]) -> int:
        return sum(is_stamp(cell) and cell not in names for cell in row)

    def known(row: list[str]) -> int:
        return sum(bool(meaning_of(c) or side_of(c) or change_in(c, False)) for c in row if c)

    wide = [at for at, row in enumerate(top) if sum(map(bool, row)) > 1]
    named = [at for at in wide if any(n in names for c in top[at] for n in names_in(c, names))]
    above = [at for at in wide if at < min((n for n in named if dates(top[n])), default=len(top))]
    heads = [at for at in wide if named and at < named[0] and not dates(top[named[0]])]
    for at in heads:  # A column for each date.
        if dates(top[at]) >= max(sum(map(bool, top[at])) - 1, 2):
            return _frame(lines[at + 1 :], top[at], names)
    texts = [at for at in above if not dates(top[at]) and not any(map(is_number, top[at][:2]))]
    texts = [at for at in texts if known(top[at]) or at not in named]
    if not texts:
        starts = [at for at in wide if dates(top[at]) and not known(top[at][:1])]
        return _frame(lines[min(starts + named) :], [], names) if starts else None
    at = max(texts, key=lambda at: (known(top[at]), sum(map(bool, top[at])), -at))
    # As on Wikipedia, "Added" and "Removed" may each stand above "Ticker" and "Security".
    for upper in (at - 1, at):
        if {upper, upper + 1} <= {*texts} and known(top[upper + 1]) > 1 < known(top[upper]):
            spread = pd.Series(top[upper]).replace("", None).ffill().fillna("")
            pairs = zip_longest(spread, top[upper + 1], fillvalue="")
            header = [" ".join(dict.fromkeys(filter(None, pair))) for pair in pairs]
            return _frame(lines[upper + 2 :], header, names)
    for line, cells in lines[:at]:
        note_passed_over(f"line {line}: {' '.join(cells).strip()[:60]}")
    return _frame(lines[at + 1 :], top[at], names)


def _frame(lines: Sheet, header: list[str], names: Names) -> pd.DataFrame:
    width = max([len(header), *(len(cells) for _, cells in lines)])
    text = cache(partial(cell_text, names=names))
    padded = [[*map(text, cells)] + [""] * (width - len(cells)) for _, cells in lines]
    rows = pd.DataFrame(padded, columns=range(width), dtype=object)
    given = [*header, *[""] * (rows.shape[1] - len(header))]
    headings = [name or f"column {at + 1}" for at, name in enumerate(given)]
    rows = rows.set_axis(numbered(pd.Index(headings), 1), axis=1)
    # A footer has one cell, and a header may be repeated.
    cells = rows.to_numpy(object)
    is_lone = ((cells != "").sum(axis=1) == 1) & (cells[:, 0] != "")
    is_lone[is_lone] = [cell not in names.exact for cell in cells[is_lone, 0]]
    return rows[~is_lone & ~(cells == np.array(given, object)).all(axis=1)]


def history(
    rows: pd.DataFrame, stated: Stated, names: Names, listed: Callable[[Any], pd.Index]
) -> Dated | None:
    """None if the rows are a plain list, or have a row for each date and member.

    `listed` gives the members of a plain table.
    """
    if rows.empty or not rows.columns.is_unique:
        return None
    note_headings(list(rows.columns))
    rows = rows.assign(
        **{name: _hashable(rows[name]) for name in rows if rows[name].dtype == object}
    )
    hits = {name: _hits(rows[name], names) for name in rows if _may_name_assets(name)}
    if not any(hits.values()):  # They may be under any heading, such as "value".
        hits |= {name: _hits(rows[name], names) for name in rows.columns[:20] if name not in hits}
    lists = sorted((name for name in hits if hits[name]), key=lambda name: -hits[name])
    if len(lists) > 1 and all(is_stamp(name) for name in lists):
        return _of_columns(rows[[name for name in rows if is_stamp(name)]], names)
    key = stated.key or stated.column("value") if stated.column("value") in lists else stated.key
    lists = [key] if key else lists
    if not lists:
        return None
    if not stated.key:
        _refuse_several_indexes(rows.drop(columns=lists), names)
    dates = stated.columns.get("date") or [
        name
        for name in rows
        if not hits.get(name) and holds_dates(name, rows[name], side_of(name) is not None)
    ]
    if (events := events_of(rows, stated, lists, dates, hits, names)) is not None:
        base = None if stated.table.base is None else listed(stated.table.base)
        return of_log(events, base, names)
    if stated.table.base is not None:
        raise InputError(
            "universe has a base, and is no log of changes: leave it out, or state the log's "
            f"columns, as in {stating(added='COLUMN', removed='COLUMN')}"
        )
    codes, found = pd.factorize(rows[lists[0]], use_na_sentinel=False)
    assets = pd.Index([as_text(cell) for cell in found], dtype=object)[codes]
    if sides := _sides(rows, stated, dates, assets):
        note_column(lists[0], "asset")
        is_filled = np.asarray(assets != "")
        return spells(rows[is_filled], sides, kept := assets[is_filled], WHAT, kept.__getitem__)
    return _of_lists(rows, stated, lists, dates, names) if dates else None


def _hashable(cells: pd.Series) -> pd.Series:
    """A list in a cell, as Parquet and JSON may have, becomes text."""
    if not any(map(pd.api.types.is_list_like, cells[:100])):
        return cells
    return cells.map(lambda cell: ",".join(names_in(cell, Names(()))))


def _may_name_assets(heading: str) -> bool:
    if (meaning := meaning_of(heading)) == "name" or is_stamp(heading):
        return True
    is_flag = re.search(r"\b(flag|member|is|rank|count)\b", words_of(heading))
    return meaning in (None, "event") and not is_flag


def _hits(cells: pd.Series, names: Names) -> int:
    """How many of the panel's assets a column names."""
    if cells.dtype.kind in "bM" or (cells.dtype.kind == "f" and (cells.dropna() % 1).any()):
        return 0
    texts = sample_of(cells, 20_000)
    found = {name for text in texts for name in names_in(text, names)}
    count = sum(name in names for name in found)
    # Prose, such as a company's name, has a ticker among its words now and then.
    is_prose = 2 * sum(bool(re.search("[a-z]{3} [A-Za-z]", text)) for text in texts) > len(texts)
    return 0 if is_prose and 2 * count < min(len(found), len(names.exact)) else count


def _refuse_several_indexes(rows: pd.DataFrame, names: Names) -> None:
    for name in rows:
        words = words_of(name)
        if not re.search(r"\b(index|indno|gvkeyx|universe|benchmark)\b|指数", words):
            continue
        values = [text for text in sample_of(rows[name]) if not is_stamp(text)]
        is_label = meaning_of(name) in (None, "name") and not side_of(name)
        is_label &= not any(
            re.fullmatch(r"(?i)-?\d*\.\d+|\d|true|false|y|n|yes|no|x|in|out", v) for v in values
        )
        if is_label and 1 < len(values) <= len(rows) / 2:
            raise InputError(
                f"universe has the rows of {some(pd.Index(values), 8)} in {name!r}: choose one, as "
                f"in {stating(where={name: values[0]})}, or take all with {stating(asset='COLUMN')}"
            )


def _sides(rows: pd.DataFrame, stated: Stated, dates: list[str], assets: pd.Index) -> Sides | None:
    if "date" in stated.columns and not stated.columns.keys() & {
        "start",
        "end",
        "added",
        "removed",
    }:
        return None
    sides = headed_sides(rows, stated, WHAT)
    others = [name for name in dates if name not in sides[:2]]
    if sides.start and sides.end:
        return sides
    if not (known := sides.start or sides.end):
        pair = [name for name in others if len(others) < 3 or rows[name].nunique() > 1]
        return sides_by_content(rows, pair, assets, WHAT) if len(pair) == 2 else None
    for name in others:
        found = sides_by_content(rows, [known, name], assets, WHAT)
        if found and found[known == sides.end] == known:
            return found._replace(ends_on_last_day=sides.ends_on_last_day) if sides.end else found
    # Snapshots of an index may say when each member was added.
    is_snapshots = any(meaning_of(name) == "date" for name in others)
    return None if is_snapshots and [known] not in stated.columns.values() else sides


def _of_lists(
    rows: pd.DataFrame, stated: Stated, lists: list[str], dates: list[str], names: Names
) -> Dated | None:
    """A row for each date, with its members in one cell or in one cell each."""
    first, is_one_date = rows[lists[0]], rows[dates[0]].nunique() == 1
    has_lists = any(len(names_in(text, names)) > 1 for text in sample_of(first))
    rivals = [name for name in lists[1:10] if _differ(first, rows[name], names)]
    is_ragged = rivals and sum(not re.fullmatch(r"\D*\d+", name) for name in lists) < 2
    if rivals and not is_ragged and not is_one_date:
        raise InputError(
            f"universe names different assets in {some(pd.Index([lists[0], *rivals]))}: if they "
            f"are changes, give {stating(added=lists[0], removed=rivals[0])}, and if one has the "
            f"members, {stating(asset=lists[0])}"
        )
    if not (has_lists or is_ragged):
        note_column(lists[0], "asset")
        if not stated.columns.keys() & {"asset", "value"} and not is_one_date:
            refuse_unread_log(rows, lists[0], dates)
        is_guessed = "date" not in stated.columns and first.nunique() >= (first != "").sum()
        for name in dates if is_guessed else ():
            _doubt_own_dates(rows[name])
        return None
    if len(dates) > 1:
        raise InputError(
            f"universe has dates in both {some(pd.Index(dates))}: choose when each list was known, "
            f"as in {stating(date=dates[0])}"
        )
    if is_ragged:
        start = min(map(rows.columns.get_loc, lists))
        after = rows.columns[min(start, rows.columns.get_loc(dates[0]) + 1) :]
        lists = [name for name in after if name in lists or re.fullmatch(r"\D*\d+", name)]
        lists = [name for name in lists if name not in dates]
    for name, role in {dates[0]: "date", **dict.fromkeys(lists, "asset")}.items():
        note_column(name, role)
    codes, stamps = pd.factorize(stamps_of(rows[dates[0]].map(as_text), WHAT))
    cells = rows[lists].to_numpy(object)
    return _by_date(stamps, lambda at: cells[codes == at].flat, names)


def _differ(first: pd.Series, second: pd.Series, names: Names) -> bool:
    """Whether two columns name other assets in the same rows, and not the same in two ways."""
    pairs = [
        (
            {names.match(n) for n in names_in(one, names)},
            {names.match(n) for n in names_in(two, names)},
        )
        for one, two in zip(first[:2000], second[:2000], strict=True)
    ]
    pairs = [(one, two) for one, two in pairs if two - {None}]
    # A few values that recur are the index's own ticker, or ratings that look like tickers.
    is_label = len(second) > 3 and second.nunique() <= min(len(second), first.nunique()) / 2
    is_label &= 2 * (second == "").sum() < len(second)
    return not is_label and 2 * sum(one != two for one, two in pairs) > len(pairs)


def _doubt_own_dates(cells: pd.Series) -> None:
    """Stop or warn where each asset has one date, which may be the day on which it joined."""
    name = str(cells.name)
    if (count := len(sample_of(cells, len(cells)))) < 2 or meaning_of(name) not in ("date", None):
        return
    column = name.removeprefix("column ")
    message = (
        f"universe lists each asset once, under {count:,} dates in {name!r}: give "
        f"{stating(start=column)} if each joins on its date, {stating(date=column)} if each date "
        f"has its own members, or {stating(date=False)} if all are members"
    )
    if meaning_of(name) == "date" or column != name:
        raise InputError(message)
    warn(f"{message}, as is taken here", "own dates")


def _of_columns(rows: pd.DataFrame, names: Names) -> Dated:
    """A column for each date, with its members below."""
    for name in rows:
        note_column(name, "asset")
    return _by_date(stamps_of(rows.columns, WHAT), lambda at: rows.iloc[:, at], names)


def _by_date(stamps: pd.DatetimeIndex, cells: Callable[[int], Any], names: Names) -> Dated:
    note_form("lists by date")

    def members(place: int) -> pd.Index | None:
        found = [name for cell in cells(place) for name in names_in(cell, names)]
        return pd.Index(found, dtype=object) if found else None

    # Such lists are often published only when they change, so an old one is not stale.
    return Dated(WHAT, stamps, members, ages=False)
