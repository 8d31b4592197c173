"""Reads `universe`: a list of assets, a table of flags, or the intervals of their membership."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import inform, warn
from mvdask.tables.dated import Dated, stamps_of
from mvdask.tables.dated_tables import dated, flat, is_list
from mvdask.tables.figures import has_numbers, is_blank, numeric
from mvdask.tables.headings import meaning_of
from mvdask.tables.labels import labelled, some
from mvdask.tables.reader import Tables
from mvdask.tables.rows import cell_text

WHAT = "universe"
_AFFIX = r"(?:date|dt|valid|effective|member|mbr|index|on)*"
_START = re.compile(rf"{_AFFIX}(start|from|begin|since|(first)?added|joined|entry){_AFFIX}|indate")
_LAST_DAY = re.compile(rf"{_AFFIX}(end|ending|to|thru|through|until|till|stop){_AFFIX}")
_FIRST_DAY_OUT = re.compile(rf"{_AFFIX}(removed|deleted|dropped|left|exit|out){_AFFIX}")
_FLAG = re.compile(
    r"(is|in)?(the)?(member(ship)?|index|universe|included?|eligible|active|flag)|in"
)
_WORDS = dict.fromkeys(("true", "yes", "y", "t", "x", "in", "1", "1.0", "wahr", "ja"), True)
_WORDS |= dict.fromkeys(("false", "no", "n", "f", "out", "0", "0.0", "falsch", "nein"), False)
_ALWAYS, _NEVER = pd.Timestamp("1700-01-01"), pd.Timestamp("2200-01-01")


def dated_universe(table: Any, tables: Tables) -> Dated | None:
    """None if the members never change."""
    rows = table
    if isinstance(table, str | os.PathLike):
        cells = tables.cells(table, WHAT)
        has_start = not isinstance(cells, list) or any(
            _START.fullmatch(_word(cell)) or _is_end(cell)
            for _, lines in cells
            for _, row in lines[:30]
            for cell in row
            if cell not in tables.names.exact
        )
        rows = tables.read(table, WHAT) if has_start and not is_list(cells) else None
    if isinstance(rows, Mapping) and all(isinstance(row, Mapping) for row in rows.values()):
        rows = pd.DataFrame.from_dict(dict(rows), orient="index")
    if isinstance(rows, pd.DataFrame) and (found := _intervals(flat(rows), tables)):
        return found
    return dated(table, WHAT, tables)


def members(table: Any, tables: Tables) -> np.ndarray:
    """For each asset, whether one date's table has it."""
    listed = _listed(table, tables)
    respelled = tables.names.respelled(listed)
    listed = _text(respelled.get(name, name) for name in listed)
    is_member = tables.assets.isin(listed)
    if not is_member.any():
        has = f"names {some(listed)}" if len(listed) else "has no member"
        raise InputError(
            f"universe {has}, and the assets are {some(tables.assets)}: name some of them"
        )
    unknown = [name for name in listed.difference(tables.assets) if name and not meaning_of(name)]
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


def _listed(table: Any, tables: Tables) -> pd.Index:
    if isinstance(table, str | os.PathLike):
        cells = tables.cells(table, WHAT)
        lines = [row for _, rows in cells for _, row in rows] if isinstance(cells, list) else []
        is_line = len(lines) == 1 and not has_numbers(pd.Series(lines[0][1:]))
        if is_list(cells) or is_line:
            listed = [cell_text(cell, tables.names) for row in lines for cell in row]
            # What stands above the first asset is a title or a header.
            first = next((at for at, name in enumerate(listed) if name in tables.names), 0)
            return _text(listed[first:])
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
    frame = tables.frame(table, WHAT)
    return frame.index[_flags(frame)]


def _holds_names(series: pd.Series, tables: Tables) -> bool:
    """Whether the values are the members, and the index only counts them."""
    if series.index.dtype.kind != "i" or series.dtype.kind not in "OUi":
        return False
    return any(name in tables.names for name in _text(series)) and not series.isin([0, 1]).all()


def _text(labels: Any) -> pd.Index:
    return pd.Index([str(label) for label in labels], dtype=object)


def _flags(frame: pd.DataFrame) -> np.ndarray:
    """Every row is a member, unless a column of flags or of weights says otherwise."""
    places = [at for at, name in enumerate(frame.columns) if _FLAG.fullmatch(_word(name))]
    # Such a column may also give the name of the index.
    places = [at for at in places if _are_flags(frame.iloc[:, at])]
    places = places or [at for at, name in enumerate(frame.columns) if meaning_of(name) == "weight"]
    if not places and frame.shape[1] == 1 and meaning_of(frame.columns[0]) in (None, "amount"):
        places = [0] if _are_flags(frame.iloc[:, 0]) else []
    if not places:
        return np.ones(len(frame), bool)
    cells = frame.iloc[:, places[0]]
    if cells.dtype.kind not in "fiub":
        cells = cells.astype(object).map(
            lambda cell: 0.0 if is_blank(cell) else _WORDS.get(str(cell).lower(), cell)
        )
    return numeric(cells.to_frame(), WHAT, frame).iloc[:, 0].fillna(0.0).to_numpy() != 0


def _are_flags(cells: pd.Series) -> bool:
    words = [str(cell).lower() in _WORDS for cell in cells if not is_blank(cell)]
    return 2 * sum(words) >= len(words) or has_numbers(cells)


def _word(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _is_end(heading: str) -> bool:
    return bool(_LAST_DAY.fullmatch(_word(heading)) or _FIRST_DAY_OUT.fullmatch(_word(heading)))


def _intervals(rows: pd.DataFrame, tables: Tables) -> Dated | None:
    """A row for each stay in the index. Its entries are the dates on which the members change."""
    headings = [name for name in rows.columns if name not in tables.names.exact]
    start = next((name for name in headings if _START.fullmatch(_word(name))), None)
    end = next(filter(_is_end, headings), None)
    others = rows.drop(columns=[name for name in (start, end) if name])
    if not (start and end):
        # Snapshots of an index may say when each member was added.
        is_snapshots = any(meaning_of(name) == "date" for name in others.columns)
        if is_snapshots or not (start or end):
            return None
    rows, others = (each[~rows.map(is_blank).all(axis=1)] for each in (rows, others))
    if others.empty:
        raise InputError("universe has no assets beside its dates: add a column of their names")
    assets = tables.frame(others.iloc[:, 1:].set_axis(pd.Index(others.iloc[:, 0])), WHAT).index
    starts, ends = _dates(rows, start, _ALWAYS), _dates(rows, end, _NEVER)
    if len(faulty := assets[ends < starts]):
        raise InputError(f"universe has an end before its start for {some(faulty)}: correct it")
    if end and _LAST_DAY.fullmatch(_word(end)):
        ends += pd.Timedelta(days=1)
    stamps = starts.append(ends).unique()
    return Dated(
        WHAT, stamps, lambda at: assets[(starts <= stamps[at]) & (stamps[at] < ends)], ages=False
    )


def _dates(rows: pd.DataFrame, column: str | None, default: pd.Timestamp) -> pd.DatetimeIndex:
    """A blank, or a date such as 9999-12-31, leaves that side open."""
    dates = np.full(len(rows), default.to_datetime64(), "M8[ns]")
    if column:
        cells = [int(c) if isinstance(c, float) and c == c else c for c in rows[column]]
        is_open = r"(?i)(.*\D)?(9999|2999)(\d{4}|\D.*)?|present|current|now"
        is_set = [not (is_blank(cell) or re.fullmatch(is_open, str(cell))) for cell in cells]
        if given := [cell for cell, keep in zip(cells, is_set, strict=True) if keep]:
            dates[is_set] = stamps_of(given, WHAT).tz_localize(None).normalize()
    return pd.DatetimeIndex(dates)
