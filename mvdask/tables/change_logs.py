"""Reads an index's log of who was added and removed, and accumulates it."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import inform, warn
from mvdask.options.table import stating
from mvdask.tables.dated import Dated, stamps_of
from mvdask.tables.dates import holds_dates, sample_of
from mvdask.tables.headings import meaning_of, words_of
from mvdask.tables.labels import as_text, some
from mvdask.tables.names import Names, names_in
from mvdask.tables.readings import note_column, note_form
from mvdask.tables.statement import Stated

WHAT = "universe"
_JOINS = re.compile(
    r"\b(add|adds|added|additions?|join|joins|joined|joiners?|inclusions?|include|enter|entered"
    r"|entry|entrants?|incoming|aufnahme)\b|纳入|调入|新增|採用|편입"
)
_LEAVES = re.compile(
    r"\b(remove[ds]?|removals?|delete[ds]?|del|deletions?|drops?|dropped|leaves?|left|leavers?"
    r"|exclusions?|exclude|exits?|exited|outgoing|streichung)\b|剔除|调出|删除|除外|편출"
)
# These mean a change only under a heading such as "action", as they may be flags elsewhere.
_TERSE = dict.fromkeys(("in", "a", "i", "+", "1", "+1", "true", "included", "new"), "joins")
_TERSE |= dict.fromkeys(("out", "d", "r", "o", "-", "-1", "0", "false", "excluded"), "leaves")
_ACTION = re.compile(r"\b(action|changes?|event|type|direction|operation|in out|move)\b")
# A vendor's log may also list the members of today, and of past dates.
_LISTED = {"current": "base", "historical": "nothing"}
# Of those that a whole log removes, renamed tickers may leave this share never added.
MOST_UNADDED = 0.1


def change_in(text: str, is_terse: bool) -> str | None:
    """Whether a heading or a cell says that an asset joins or leaves."""
    words = words_of(text)
    joins, leaves = bool(_JOINS.search(words)), bool(_LEAVES.search(words))
    if joins != leaves:
        return "joins" if joins else "leaves"
    return _TERSE.get(text.lower()) if is_terse else None


def events_of(
    rows: pd.DataFrame,
    stated: Stated,
    lists: list[str],
    dates: list[str],
    hits: dict[str, int],
    names: Names,
) -> pd.DataFrame | None:
    """A log's changes, a row each, or None if the rows are no log."""
    others = rows.drop(columns=[*lists, *dates])
    if column := stated.column("change") or _change_column(others, bool(dates)):
        changes = {cell: _stated_change(as_text(cell), stated) for cell in rows[column].unique()}
        if stated.table.joins is not None and "joins" not in changes.values():
            raise InputError(
                f"universe has no {stated.table.joins!r} in {column!r}: it has "
                f"{some(pd.Index(map(as_text, changes)), 8)}"
            )
        if unknown := [as_text(cell) for cell, change in changes.items() if not change]:
            known = [as_text(cell) for cell, change in changes.items() if change]
            raise InputError(
                f"universe has {some(pd.Index(unknown))} in {column!r}, which neither adds nor "
                f"removes: state the word for joining, as in {stating(joins='WORD')}, if all "
                "others leave, or keep only the changes with "
                f"{stating(where={column: known})}"
            )
        note_column(column, "change")
        note_column(lists[0], "asset")
        parts = [(lists[0], rows[column].map(changes))]
    elif sides := _columns_of_changes(rows, stated, lists, dates, hits):
        parts = [(name, pd.Series(change, rows.index)) for change, name in sides.items()]
    else:
        return None
    date = _log_date(rows, dates)
    found = [
        (as_text(when), name, change)
        for column, changes_of_rows in parts
        for when, cell, change in zip(rows[date], rows[column], changes_of_rows, strict=True)
        for name in names_in(cell, names)
        if change != "nothing"
    ]
    return pd.DataFrame(found, columns=["date", "asset", "change"], dtype=object)


def _stated_change(text: str, stated: Stated) -> str | None:
    if (word := stated.table.joins) is not None:
        return "joins" if text.casefold() == str(word).casefold() else "leaves"
    return change_in(text, True) or _LISTED.get(text.lower())


def _change_column(rows: pd.DataFrame, is_dated: bool) -> str | None:
    for name, cells in rows.items():
        if meaning_of(name) == "remark" or not 0 < len(texts := sample_of(cells)) <= 8:
            continue
        is_headed = _ACTION.search(words_of(name)) and meaning_of(name) not in ("name", "group")
        is_terse = bool(is_dated and is_headed) or {"+"} <= set(texts) <= {"+", "-"}
        known = [text for text in texts if len(text.split()) < 5 and change_in(text, is_terse)]
        # A list of all members may mark the few that are new.
        is_known = cells.isin([c for c in cells.unique() if as_text(c) in (*known, *_LISTED)])
        if known and 2 * is_known.sum() >= len(cells):
            return str(name)
    return None


def _columns_of_changes(
    rows: pd.DataFrame, stated: Stated, lists: list[str], dates: list[str], hits: dict[str, int]
) -> dict[str, str]:
    """The columns of the names that join and that leave, if the table has such."""
    found = {}
    for change, role, word in (("joins", "added", "in"), ("leaves", "removed", "out")):
        headed = stated.columns.get(role) or [
            name
            for name in hits
            if change_in(name, False) == change or words_of(name) == word
            if hits[name] or meaning_of(name) == "name" or len(words_of(name).split()) == 1
        ]
        headed = [n for n in headed if hits.get(n) or not holds_dates(n, rows[n], True)]
        if headed := [name for name in headed if name not in dates]:
            found[change] = max(headed, key=lambda name: hits.get(name, 0))
    if not any(hits.get(name) for name in found.values()):
        return {}
    # Some logs head those that join as plainly "symbol".
    if "joins" not in found and (others := [n for n in lists if not change_in(n, False)]):
        found["joins"] = others[0]
    for change, name in found.items():
        note_column(name, "added" if change == "joins" else "removed")
    return found


def _log_date(rows: pd.DataFrame, dates: list[str]) -> str:
    """A change counts from the day on which it takes effect."""
    found = [name for name in dates if re.search("(?i)eff|生效", name)] or dates
    found = [name for name in found if len(found) > 1 and words_of(name) == "date"] or found
    if len(found) != 1:
        fault = f"has dates in {some(pd.Index(found), 8)}" if found else "has no dates"
        raise InputError(
            f"universe is a log of changes, and {fault}: state the day on which each takes effect, "
            f"as in {stating(date=next(iter(found), 'COLUMN'))}"
        )
    note_column(found[0], "date")
    return found[0]


def refuse_unread_log(rows: pd.DataFrame, key: str, dates: list[str]) -> None:
    """Raise if a column in any words turns at each of an asset's rows, as a log's does."""
    assets, days = pd.factorize(rows[key])[0], pd.factorize(rows[dates[0]])[0]
    # In lists by date, most assets are there on most dates.
    if len(rows) > 0.75 * (assets.max() + 1) * (days.max() + 1):
        return
    order = np.argsort(assets, kind="stable")
    is_same = np.diff(assets[order]) == 0
    for name in rows.columns.drop([key, *dates])[:20] if is_same.any() else ():
        codes, values = pd.factorize(rows[name], use_na_sentinel=False)
        if len(values) == 2 and (np.diff(codes[order])[is_same] != 0).mean() > 0.9:
            first, second = map(as_text, values)
            raise InputError(
                f"universe turns between {first!r} and {second!r} in {name!r} at each of an "
                "asset's rows: if it is a log of changes, give "
                f"{stating(change=name, joins=first)} with the word for joining, and if each date "
                f"has all its members, {stating(asset=key)}"
            )


def of_log(events: pd.DataFrame, base: Iterable[str] | None, names: Names) -> Dated:
    """Accumulate a log. Before its first change, an asset was in the other state.

    One that never changes is a member if `base` has it.
    """
    note_form("log of changes")
    if (is_base := events["change"] == "base").any():
        base, events = (
            [*(base if base is not None else ()), *events["asset"][is_base]],
            events[~is_base],
        )
    if events.empty:
        raise InputError("universe is a log with no changes: give the members themselves")
    days, dates = pd.factorize(events["date"])
    places, stamps = pd.factorize(stamps_of(dates, WHAT), sort=True)
    spelt = names.respelled(pd.Index(events["asset"].unique()))
    codes, assets = pd.factorize(events["asset"].map(lambda name: spelt.get(name, name)))
    # A name that leaves and joins on one day, as in a merger, stays.
    joins = (events["change"] == "joins").to_numpy()
    order = np.lexsort((joins, places[days]))
    log = pd.DataFrame({"place": places[days], "code": codes, "joins": joins}).iloc[order]
    was_member = ~log.groupby("code")["joins"].first().to_numpy()
    always: list[str] = []
    if base is None:
        _check_whole(log, assets[was_member], stamps)
    else:
        given = pd.Index(list(base), dtype=object)
        spelt = names.respelled(given)
        always = list(given.map(lambda name: spelt.get(name, name)).difference(assets))
        stamps = stamps.insert(0, pd.Timestamp("1700-01-01", tz=stamps.tz))
        log["place"] += 1
    inform(f"universe: a log of {len(log):,} changes is accumulated")

    def members(place: int) -> pd.Index:
        latest, is_member = (
            log[log["place"] <= place].groupby("code")["joins"].last(),
            was_member.copy(),
        )
        is_member[latest.index] = latest.to_numpy()
        return pd.Index([*always, *assets[is_member]], dtype=object)

    return Dated(WHAT, stamps, members, ages=False)


def _check_whole(log: pd.DataFrame, unadded: pd.Index, stamps: pd.DatetimeIndex) -> None:
    """A log that begins in mid-history lacks every member that it never changes."""
    first = int((log["joins"] & (log["place"] == 0)).sum())
    cure = f"give the members of any one date too, as in {stating(base='members.csv')}"
    fault = f"removes {some(unadded)}, which it never adds"
    if len(unadded) > MOST_UNADDED * first:
        raise InputError(f"universe is a log that {fault}, so it lacks earlier members: {cure}")
    if len(unadded):
        warn(
            f"universe is a log that {fault}: if it lacks earlier members, {cure}", "part of a log"
        )
    elif first < 3 and len(stamps) > 1:
        warn(
            f"universe is a log that begins with only {first} on {stamps[0].date()}: if it lacks "
            f"earlier members, {cure}",
            "part of a log",
        )
