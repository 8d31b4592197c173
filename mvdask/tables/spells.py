"""Reads rows that each hold from one date to another, as an index's members or a sector's do."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import inform
from mvdask.options.table import stating
from mvdask.tables.dated import Dated, stamps_of
from mvdask.tables.dates import OPEN_END, holds_dates, sample_of
from mvdask.tables.figures import is_blank
from mvdask.tables.headings import meaning_of
from mvdask.tables.labels import as_text, some
from mvdask.tables.readings import note_column, note_form
from mvdask.tables.statement import Stated

_AFFIX = (
    r"(?:date|dt|day|year|valid|effective|eff|member|membership|mbr|index|ind|on|opt|of|日期?)*"
)
_START, _LAST_DAY, _FIRST_DAY_OUT = (
    re.compile(f"{_AFFIX}({words}){_AFFIX}")
    for words in (
        "start|from|begin|since|(first)?added|add|addition|joined|join|entry|entered|inclusion"
        "|in(?=date|dt)|(?<=opt)in|(?<=date)in|纳入|调入",
        "end|ending|to|thru|through|until|till|stop",
        "removed|remove|removal|deleted|deletion|dropped|left|exit|exited|exclusion|out|剔除|调出",
    )
)
_ALWAYS, _NEVER = pd.Timestamp("1700-01-01"), pd.Timestamp("2200-01-01")
# Two dates that are usually closer than this are an announcement and its effect, or the like.
SHORTEST_USUAL_SPELL = pd.Timedelta(days=45)


class Sides(NamedTuple):
    """The columns of the spells' two dates. Either may be absent, and that side is then open."""

    start: str | None
    end: str | None
    ends_on_last_day: bool


def side_of(heading: str) -> str | None:
    """The role in `Table` that a heading of dates has: start, end or removed."""
    word = re.sub(r"[\W_]", "", heading.lower())
    patterns = {"start": _START, "end": _LAST_DAY, "removed": _FIRST_DAY_OUT}
    return next((side for side, pattern in patterns.items() if pattern.fullmatch(word)), None)


def headed_sides(rows: pd.DataFrame, stated: Stated, what: str) -> Sides:
    """The sides that are stated, or else that their headings show."""
    taken = {name for names in stated.columns.values() for name in names}
    sides = {
        name: side
        for name in rows.columns[:50]
        if name not in taken and rows.columns.is_unique and (side := side_of(name))
        if holds_dates(name, rows[name], True) or not sample_of(rows[name])
    }
    starts = stated.columns.get("start") or stated.columns.get("added")
    ends = stated.columns.get("end") or stated.columns.get("removed", [])
    is_last_day = "end" in stated.columns
    starts = starts or [name for name, side in sides.items() if side == "start"]
    if not ends and (ends := [name for name, side in sides.items() if side != "start"]):
        is_last_day = sides[ends[0]] == "end"
    if len(starts) > 1 or len(ends) > 1:
        choice = {side: each[0] for side, each in (("start", starts), ("end", ends)) if each}
        raise InputError(
            f"{what} could start and end by any of {some(pd.Index(starts + ends), 8)}: choose, as "
            f"in {stating(**choice)}"
        )
    return Sides(next(iter(starts), None), next(iter(ends), None), is_last_day)


def sides_by_content(
    rows: pd.DataFrame, pair: list[str], assets: pd.Index, what: str
) -> Sides | None:
    """Whether two columns of dates under any headings behave as spells do."""
    for start, end in (pair, pair[::-1]):
        starts, ends = _spans(rows, start, end, what)
        if (ends < starts).mean() > 0.02 or (starts == ends).all():
            continue
        # A day of each asset's own, or the day of the list, ends nothing.
        is_event = meaning_of(end) == "event" and not re.search("(?i)expir|delist", end)
        is_stamp = meaning_of(end) == "date" or re.search("(?i)updat|as.?of|load", end)
        if is_event or (is_stamp and not (ends == _NEVER).any()):
            return None
        order = np.lexsort((starts, pd.factorize(assets)[0]))
        is_same = assets[order][1:] == assets[order][:-1]
        before, after = ends[order][:-1][is_same], starts[order][1:][is_same]
        lengths = ends.to_numpy("M8[D]") - starts.to_numpy("M8[D]")
        if (before > after).sum() > len(rows) / 20 or np.median(lengths) < SHORTEST_USUAL_SPELL:
            return None
        inform(f"{what}: each row holds from its {start!r} to its {end!r}")
        return Sides(start, end, not (len(before) and (before == after).all()))
    return None


def spells(
    rows: pd.DataFrame, sides: Sides, labels: pd.Index, what: str, entry: Callable[[Any], Any]
) -> Dated:
    """An entry for each date on which a spell starts or ends: `entry` of the rows that hold."""
    starts, ends = _spans(rows, sides.start, sides.end, what)
    if len(faulty := labels[ends < starts]):
        raise InputError(f"{what} has an end before its start for {some(faulty)}: correct it")
    note_form("spells")
    note_column(sides.start, "start")
    note_column(sides.end, "end" if sides.ends_on_last_day else "removed")
    if sides.ends_on_last_day:
        ends += pd.Timedelta(days=1)
    stamps = starts.append(ends[ends < _NEVER]).unique()
    found = Dated(
        what, stamps, lambda at: entry((starts <= stamps[at]) & (stamps[at] < ends)), ages=False
    )
    # Spells that have not ended are often given the file's own date, or one far ahead.
    today = min(pd.Timestamp.now(), ends.max() - pd.Timedelta(days=1))
    found.known_today = max(int((stamps <= today).sum()), 1)
    return found


def _spans(
    rows: pd.DataFrame, start: str | None, end: str | None, what: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Each row's two dates. A blank, or a date such as 9999-12-31, leaves that side open."""
    cells = [rows[name].to_numpy(object) if name else [""] * len(rows) for name in (start, end)]
    # Together, as one column may settle whether the other has the day or the month first.
    codes, found = pd.factorize(np.concatenate(cells, dtype=object), use_na_sentinel=False)
    texts = np.array([as_text(cell).removesuffix(" 00:00:00") for cell in found], object)
    is_set = np.array([not (is_blank(text) or OPEN_END.fullmatch(text)) for text in texts], bool)
    dates = np.full(len(texts), np.datetime64("NaT"), "M8[ns]")
    # The two columns may differ in form, as 20240131 and 2024-01-31 do.
    is_number = np.array([text.isdigit() for text in texts], bool)
    for is_alike in filter(np.any, (is_set & is_number, is_set & ~is_number)):
        dates[is_alike] = stamps_of(texts[is_alike], what).tz_localize(None).normalize()
    both = pd.DatetimeIndex(dates[codes])
    return both[: len(rows)].fillna(_ALWAYS), both[len(rows) :].fillna(_NEVER)
