"""Reads `universe`: a list of assets, a table of flags, or a history of membership."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import collecting, inform, warn
from mvdask.options.table import path_of, stating
from mvdask.tables.dated import Dated, is_stamp
from mvdask.tables.dated_tables import dated, is_list, of_folder, wide_sheet
from mvdask.tables.dates import holds_dates
from mvdask.tables.figures import has_numbers, is_blank, numeric
from mvdask.tables.headings import meaning_of, words_of
from mvdask.tables.histories import history, rows_of
from mvdask.tables.labels import flat, labelled, some
from mvdask.tables.reader import Tables
from mvdask.tables.readings import note_column
from mvdask.tables.rows import cell_text
from mvdask.tables.statement import Stated

WHAT = "universe"
_FLAG = re.compile(
    r"(is|in)?(the)?(member(ship)?|index|universe|included?|eligible|active|flag)|in"
)
_WORDS = dict.fromkeys(("true", "yes", "y", "t", "x", "in", "1", "1.0", "wahr", "ja"), True)
_WORDS |= {"active": True, "inactive": False, "delisted": False}
_WORDS |= dict.fromkeys(("false", "no", "n", "f", "out", "0", "0.0", "falsch", "nein"), False)
# A heading that may say who is a member, though it is not one of the above.
_MAY_BE_FLAG = re.compile(
    r"^in\b|member|constituent|\b(status|active|current|selected|tradable|investable|eligible)\b"
)
# An index that had this many members is not meant to fall to this share of them.
MANY_MEMBERS, COLLAPSE = 20, 0.25


def dated_universe(table: Any, tables: Tables) -> Dated | None:
    """None if the members never change."""
    if not (found := of_folder(table, WHAT, tables)):
        stated = tables.open(table, WHAT)
        if (rows := _rows(stated, tables)) is not None:
            found = history(rows, stated, tables.names, partial(listed, tables=tables))
        if found:
            found.rolls_back = stated.table.roll is not None
        elif stated.table.base is not None:
            raise InputError("universe has a base, and is no log of changes: leave it out")
        found = found or dated(stated, WHAT, tables)
        if hasattr(stated.data, "dims"):  # Only its entries in use are loaded.
            return found
    if found:
        count = cache(partial(_count, found, tables))
        found.check = partial(_warn_of_collapse, found, count)
    return found


def _rows(stated: Stated, tables: Tables) -> pd.DataFrame | None:
    """The table with every column under a heading, unless it has a column for each asset."""
    data = stated.data
    if path_of(data) and isinstance(data := tables.cells(data, WHAT), list):
        if is_list(data) or wide_sheet(data, tables.names, WHAT) is not None:
            return None
        sheets = [
            (title, rows)
            for title, lines in data
            if (rows := rows_of(lines, tables.names)) is not None
            if len(data) == 1 or any(holds_dates(name, rows[name]) for name in rows)
        ]
        if len(sheets) > 1:
            titles = pd.Index([title for title, _ in sheets])
            raise InputError(
                f"universe has dates on the sheets {some(titles, 8)}: choose one, as in "
                f"{stating(sheet=titles[0])}"
            )
        return sheets[0][1] if sheets else None
    if isinstance(data, Mapping) and all(isinstance(row, Mapping) for row in data.values()):
        data = pd.DataFrame.from_dict(dict(data), orient="index")
    elif isinstance(data, Mapping) and all(isinstance(row, list | tuple) for row in data.values()):
        # Each asset's start and end, or a list of such pairs.
        stays = [
            (name, *stay)
            for name, row in data.items()
            for stay in (row if row and isinstance(row[0], list | tuple) else [row])
        ]
        are_stays = all(len(stay) == 3 and any(map(is_stamp, stay[1:])) for stay in stays)
        if are_stays and any(str(name) in tables.names for name in data):
            data = pd.DataFrame(stays, columns=["asset", "start", "end"], dtype=object)
    if isinstance(data, pd.Series) and isinstance(data.index, pd.DatetimeIndex):
        data = data.rename_axis("date").to_frame("members")
    if not isinstance(data, pd.DataFrame) or (stated.table.date is False and not stated.columns):
        return None
    is_wide = sum(str(name) in tables.names.exact for name in data.columns) > 1
    return None if is_wide else flat(data)


def _count(found: Dated, tables: Tables, place: int) -> int:
    with collecting(is_muted=True), suppress(InputError):
        return 0 if (entry := found.entry(place)) is None else len(listed(entry, tables))
    return 0


def _warn_of_collapse(found: Dated, count: Callable[[int], int], place: int) -> None:
    earlier = max(0, max(place - 1, 0), key=count)
    if count(earlier) >= MANY_MEMBERS and count(place) < COLLAPSE * count(earlier):
        since = "at first" if earlier == 0 else f"on {found.label(earlier)}"
        warn(
            f"universe falls from {count(earlier):,} members {since} to {count(place):,} on "
            f"{found.label(place)}: check that it is whole; if its rows are changes, give "
            f"{stating(change='COLUMN')}, or {stating(start='COLUMN')} if each joins on its date",
            "collapse",
        )


def members(table: Any, tables: Tables) -> np.ndarray:
    """For each asset, whether one date's table has it."""
    given = listed(table, tables)
    respelled = tables.names.respelled(given)
    given = _text(respelled.get(name, name) for name in given)
    is_member = tables.assets.isin(given)
    if not is_member.any():
        has = f"names {some(given)}" if len(given) else "has no member"
        raise InputError(
            f"universe {has}, and the assets are {some(tables.assets)}: name some of them"
        )
    unknown = [name for name in given.difference(tables.assets) if name and not meaning_of(name)]
    # A panel may be a small part of an index on purpose.
    if 0 < len(unknown) <= is_member.sum():
        warn(
            f"universe names {some(pd.Index(unknown))}, not in the panel, so they cannot be held: "
            "check their names, or add their prices",
            "unknown members",
        )
    elif unknown:
        inform(f"universe: the panel does not have {some(pd.Index(unknown))}", "unknown members")
    return is_member


def listed(table: Any, tables: Tables) -> pd.Index:
    """The names in one date's table, as it spells them."""
    stated = tables.open(table, WHAT)
    if path_of(table := stated.data):
        cells = tables.cells(table, WHAT)
        lines = [row for _, rows in cells for _, row in rows] if isinstance(cells, list) else []
        is_line = len(lines) == 1 and not has_numbers(pd.Series(lines[0][1:]))
        if is_list(cells) or is_line:
            found = [cell_text(cell, tables.names) for row in lines for cell in row]
            # What stands above the first asset is a title or a header.
            first = next((at for at, name in enumerate(found) if name in tables.names), 0)
            return _text(found[first:])
        table = tables.read(table, WHAT)
    if isinstance(table, pd.DataFrame) and table.shape[1] == 0:
        return _text(table.index)
    if isinstance(table, pd.DataFrame) and flat(table).shape[1] == 1:
        table = table.iloc[:, 0]
    series = None if isinstance(table, pd.Index) else labelled(table)
    if series is None and not isinstance(table, pd.DataFrame):
        if not pd.api.types.is_list_like(table) or any(
            isinstance(n, bool | np.bool_) for n in table
        ):
            raise InputError("universe has no asset names: give a list, a file or a pandas object")
        return _text(np.asarray(table).tolist() if hasattr(table, "dims") else table)
    if series is not None and _holds_names(series, tables):
        return _text(series)
    frame = tables.frame(replace(stated, data=table), WHAT)
    return frame.index[_flags(frame, stated)]


def _holds_names(series: pd.Series, tables: Tables) -> bool:
    """Whether the values are the members, and the index only counts them."""
    if series.index.dtype.kind != "i" or series.dtype.kind not in "OUi":
        return False
    return any(name in tables.names for name in _text(series)) and not series.isin([0, 1]).all()


def _text(labels: Any) -> pd.Index:
    return pd.Index([str(label) for label in labels], dtype=object)


def _flags(frame: pd.DataFrame, stated: Stated) -> np.ndarray:
    """Every row is a member, unless a column of flags or of weights says otherwise."""
    places = [at for at, name in enumerate(frame.columns) if _FLAG.fullmatch(_word(name))]
    # Such a column may also give the name of the index.
    places = [at for at in places if _are_flags(frame.iloc[:, at])]
    places = places or [at for at, name in enumerate(frame.columns) if meaning_of(name) == "weight"]
    if not places and frame.shape[1] == 1 and meaning_of(frame.columns[0]) in (None, "amount"):
        places = [0] if _are_flags(frame.iloc[:, 0]) else []
    if (column := stated.column("value")) in frame:
        places = [frame.columns.get_loc(column)]
    elif not stated.key:
        _refuse_other_flags(frame, places[:1])
    if not places:
        return np.ones(len(frame), bool)
    cells = frame.iloc[:, places[0]]
    note_column(cells.name, "member")
    if cells.dtype.kind not in "fiub":
        cells = cells.astype(object).map(
            lambda cell: 0.0 if is_blank(cell) else _WORDS.get(str(cell).lower(), cell)
        )
    return numeric(cells.to_frame(), WHAT, frame).iloc[:, 0].fillna(0.0).to_numpy() != 0


def _refuse_other_flags(frame: pd.DataFrame, taken: list[int]) -> None:
    """Raise if a column of yes and no that is not taken could also say who is a member."""
    if taken and meaning_of(frame.columns[taken[0]]) == "weight":
        return
    for place, (name, cells) in enumerate(frame.items()):
        words = words_of(str(name))
        if place in taken or not (_MAY_BE_FLAG.search(words) or _FLAG.fullmatch(_word(words))):
            continue
        values = {_WORDS.get(str(cell).lower()) for cell in cells.unique() if not is_blank(cell)}
        if values == {True, False} and (not taken or _FLAG.fullmatch(_word(words))):
            raise InputError(
                f"universe has yes and no in {name!r}: give {stating(value=name)} if that says who "
                f"is a member, or else {stating(asset=frame.index.name or 1)}"
            )


def _are_flags(cells: pd.Series) -> bool:
    words = [str(cell).lower() in _WORDS for cell in cells if not is_blank(cell)]
    return 2 * sum(words) >= len(words) or has_numbers(cells)


def _word(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())
