"""Tells a dated table from a plain one, and splits it into a plain table for each date."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.cells import is_number
from mvdask.notices import warn
from mvdask.options.table import Table, path_of, stating
from mvdask.tables.dated import Dated, is_stamp, stamps_of
from mvdask.tables.dates import date_parts, joined_dates
from mvdask.tables.figures import has_numbers, is_blank
from mvdask.tables.folders import dated_files
from mvdask.tables.headings import meaning_of
from mvdask.tables.labels import TOTAL_ROW, flat, some
from mvdask.tables.names import Names
from mvdask.tables.reader import LIMITS, Tables
from mvdask.tables.readings import note_column, note_form, note_headings
from mvdask.tables.rows import MOST_TITLES, Sheet, cell_text
from mvdask.tables.spells import headed_sides, spells
from mvdask.tables.statement import Stated

# A failed lookup's #N/A must not lift a cap, and NA may be a region: only an empty cell is blank.
_LITERAL = ("groups", "max_trade", "max_active_weight", "min_position")
_PLAIN = re.compile(r"[-+.\de]*")


def dated(table: Any, what: str, tables: Tables, names: Names | None = None) -> Dated | None:
    """None if the table is plain. `names` are what its labels may be, if not assets."""
    names = names or tables.names
    if found := of_folder(table, what, tables):
        return found
    stated = tables.open(table, what, names)
    if stated.table.date is False:
        return None
    return under(stated, _dated(stated, what, tables, names))


def under(stated: Stated, found: Dated | None) -> Dated | None:
    """The dated table, with what is stated of the whole holding for each entry."""
    if found:
        entry = found.entry
        found.entry = lru_cache(2)(lambda place: stated.of(entry(place)))
        found.rolls_back = stated.table.roll is not None
    return found


def of_folder(table: Any, what: str, tables: Tables) -> Dated | None:
    """None unless the table is a folder with a file for each date."""
    if not (path := path_of(table)) or not (
        files := dated_files(tables.location(table), path, what)
    ):
        return None
    note_form("a file for each date")
    is_stated = isinstance(table, Table)
    entries = [replace(table, path=file) if is_stated else file for file in files.values()]
    found = Dated(what, stamps_of(files, what), entries.__getitem__)
    found.rolls_back = is_stated and table.roll is not None
    return found


def _dated(stated: Stated, what: str, tables: Tables, names: Names) -> Dated | None:
    table = stated.data
    if path_of(table):
        cells = tables.cells(table, what)
        if isinstance(cells, list) and (wide := wide_sheet(cells, names, what)) is not None:
            return _wide(wide, what)
        if is_list(cells):
            return None
        table = tables.read(table, what, names)
    if isinstance(table, Mapping):
        return _of_mapping(table, what, names)
    if hasattr(table, "dims") and hasattr(table, "isel"):
        return _of_array(table, what, names)
    if isinstance(table, pd.Series) and table.index.nlevels > 1:
        # Unlike a column's heading, a Series' name says nothing of its unit.
        table = table.to_frame(table.name if table.name and what == "groups" else 0)
    if isinstance(table, pd.DataFrame) and len(table):
        return _of_frame(table, what, names, stated)
    return None


def is_list(cells: Any) -> bool:
    """Whether a file's cells are a single column."""
    return isinstance(cells, list) and all(not any(row[1:]) for _, rows in cells for _, row in rows)


def _are_stamps(cells: Any, names: Names, named: bool = False) -> bool:
    """Whether all are dates. Some markets' codes look like them."""
    return len(cells) > 0 and all(
        is_stamp(cell, named) and str(cell) not in names.exact for cell in cells
    )


def _of_mapping(table: Mapping[Any, Any], what: str, names: Names) -> Dated | None:
    entries = list(table.values())
    note_form("an entry for each date")
    are_files = all(isinstance(each, Table | os.PathLike) for each in entries)
    if are_files and _are_stamps(list(table), names):
        return Dated(what, stamps_of(table, what), entries.__getitem__)
    if not all(isinstance(each, Mapping) or pd.api.types.is_list_like(each) for each in entries):
        return None
    if _are_stamps(list(table), names):
        is_limit = [isinstance(each, list | tuple) or set(each) <= {*LIMITS} for each in entries]
        if what.endswith("limits") and all(is_limit):  # Groups that are named after dates.
            return None
        return Dated(what, stamps_of(table, what), entries.__getitem__)
    is_nested = what != "groups" and all(isinstance(each, Mapping) for each in entries)
    if is_nested and _are_stamps({key for each in entries for key in each}, names):
        return _wide(pd.DataFrame(dict(table)), what)
    return None


def _of_array(array: Any, what: str, names: Names) -> Dated | None:
    """An entry of an xarray object is loaded when a rebalance asks for it."""
    if len(array.dims) < 2:
        return None
    labels = array.indexes
    times = [dim for dim in array.dims if dim in labels and _are_stamps(labels[dim][:3], names)]
    if len(times) != 1 or len(labels) < len(array.dims) or len(array.dims) > 3:
        raise InputError(
            f"{what} has the dimensions {some(pd.Index(list(array.dims)), 5)}: give it one with "
            "dates for coordinates, and one with the assets' names"
        )

    def load(place: int) -> Any:
        entry = array.isel({times[0]: place}, drop=True).reset_coords(drop=True).to_pandas()
        if isinstance(entry, pd.Series):
            return _filled(entry.rename(None), what)
        is_turned = any(str(label) in names for label in entry.columns[:50])
        if is_turned or (what == "exposures" and "factor" in str(entry.index.name).lower()):
            entry = entry.T
        return None if (entry := entry.dropna(how="all")).empty else entry

    return Dated(what, stamps_of(labels[times[0]], what), load)


def _of_frame(table: pd.DataFrame, what: str, names: Names, stated: Stated) -> Dated | None:
    is_indexed = any(
        isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
        for level in getattr(table.index, "levels", [table.index])
    )
    rows = flat(table)
    note_headings([name for name in rows.columns if name != "level 0"])
    is_stated, may_be_wide = "date" in stated.columns, "value" not in stated.columns
    if not is_stated and (found := _of_spells(rows, what, names, stated)):
        return found
    if not is_stated and (parts := date_parts(rows)):
        rows = joined_dates(rows, parts)
        is_indexed = rows.iloc[:, 0].nunique() > 1
        place: int | None = 0
    else:
        place = (
            rows.columns.get_loc(stated.column("date"))
            if is_stated
            else _date_column(rows, names, what)
        )
    if place is None:
        # As in 0.1.0, each column of `groups` is a grouping, whatever its heading.
        may_be_wide &= what != "groups" and table.shape[1] > 1
        if may_be_wide and _are_stamps(table.columns, names):
            note_column(table.index.name, "asset")
            return _wide(table.T, what, "a column for each date")
        return None
    note_column(rows.columns[place], "date")
    codes, found = pd.factorize(rows.iloc[:, place], use_na_sentinel=False)
    rest = rows.iloc[:, np.arange(rows.shape[1]) != place]
    may_be_wide &= not stated.key
    if (
        may_be_wide
        and _are_names(list(rest.columns), names)
        and not _name_columns(rest[:1], names, 2)
    ):
        return _wide(rest.set_axis(pd.Index(rows.iloc[:, place])), what)
    if rest.shape[1] < 2 - (what == "universe"):
        return None
    # A list with one date, or with a date of each asset's own, is plain.
    is_named = meaning_of(rows.columns[place]) == "date" or is_indexed or is_stated
    if sum(is_stamp(cell, True) for cell in found) < 2 and not is_indexed:
        return None
    has_repeats = _repeats_names(rest, names)
    if (what == "groups" or not is_named) and not has_repeats and not is_stated:
        return None
    is_unmatched = names.exact and len(found) == len(rows) and not _name_columns(rest, names, 1)
    if is_unmatched and all(has_numbers(cells) for _, cells in rest.items()):
        raise InputError(
            f"{what} has the columns {some(rest.columns)}, and none is an asset: check their names"
        )
    if names.exact and len(found) > 1 and not has_repeats and not is_stated:
        warn(
            f"{what} lists each asset once, under {len(found):,} dates, and only one date's rows "
            f"apply at a time: if all apply together, give {stating(date=False)}"
        )
    # Totals and footers have no date.
    is_real = np.array([not (is_blank(cell) or TOTAL_ROW.fullmatch(str(cell))) for cell in found])
    if any(map(is_blank, found)) and _name_columns(rest[~is_real[codes]], names, 1):
        raise InputError(f"{what} has a row with no date: give it one")
    merged, stamps = pd.factorize(stamps_of(pd.Index(found[is_real]), what))
    codes = np.where(is_real[codes], merged[np.cumsum(is_real)[codes] - 1], -1)
    places = pd.Series(codes).groupby(codes).indices
    note_form("long")
    return Dated(what, stamps, lambda at: _entry(rest.iloc[places[at]], what))


def _of_spells(rows: pd.DataFrame, what: str, names: Names, stated: Stated) -> Dated | None:
    """Rows that each hold from a start to an end, as in a history of sectors."""
    is_stated = bool(stated.columns.keys() & {"start", "end"})
    if what == "universe" or not (is_stated or _repeats_names(rows, names)):
        return None
    sides = headed_sides(rows, stated, what)
    rest = rows.drop(columns=[name for name in sides[:2] if name])
    if not is_stated:
        if not (sides.start and sides.end) or _date_column(rest, names, what) is not None:
            return None
        if what == "expected_returns":  # They may as well be the window that it was estimated on.
            raise InputError(
                f"{what} has dates in both {sides.start!r} and {sides.end!r}: choose when each row "
                f"was known, as in {stating(date=sides.end)}"
            )
    labels = pd.Index(rest.iloc[:, 0])
    # Where no row holds, the entry is empty, and does not give way to an earlier one.
    return spells(rows, sides, labels, what, lambda kept: rest[kept].set_index(rest.columns[0]))


def _entry(rows: pd.DataFrame, what: str) -> pd.DataFrame | None:
    """One date's rows, as a file of their own is read. A lone blank value is no row."""
    entry = rows.iloc[:, 1:].set_axis(pd.Index(rows.iloc[:, 0]))
    if entry.shape[1] == 1 and not what.endswith(("bounds", "limits", "universe")):
        entry = entry[~_blanks(entry.iloc[:, 0], what)]
    return entry if len(entry) else None


def _date_column(rows: pd.DataFrame, names: Names, what: str) -> int | None:
    """The column that dates the rows: the one headed so, or else one of unknown meaning."""
    headed, others = [], []
    for place, (heading, dtype) in enumerate(rows.dtypes.items()):
        if dtype.kind in "fb" or heading in names.exact:
            continue
        if (meaning := meaning_of(heading)) not in ("date", None):
            continue
        cells = [cell for cell in rows.iloc[:, place].unique() if not is_blank(cell)]
        count = sum(_are_stamps([cell], names, meaning == "date") for cell in cells[:200])
        if meaning == "date" and 2 * count >= min(len(cells), 200) > 0:
            headed.append((len(cells) > 1, place))
        elif count == min(len(cells), 200) > 0:
            others.append(place)
    several = [place for varies, place in headed if varies]
    found = next(iter(several + [place for _, place in headed] + others), None)
    rivals = [
        place for place in others if place != found and _could_date(rows, place, found, names)
    ]
    rivals = [place for place in several if place != found] + rivals
    if rivals and (what != "groups" or _repeats_names(rows, names)):
        both = rows.columns[[found, *rivals]]
        choice = int(both[0]) + 1 if both[0].isdigit() else both[0]
        raise InputError(
            f"{what} has dates in both {some(both)}: choose the column that says when each row "
            f"was known, as in {stating(date=choice)}"
        )
    return found


def _could_date(rows: pd.DataFrame, place: int, chosen: int | None, names: Names) -> bool:
    """Whether these dates differ from the chosen ones, and an asset's own rows differ in them."""
    cells = rows.iloc[:, place]
    if chosen is None or cells.nunique() < 2 or cells.equals(rows.iloc[:, chosen]):
        return False
    if not (columns := _name_columns(rows, names, 1)):
        return False
    assets = max(columns, key=pd.Series.nunique).to_numpy()
    varying = [
        each.groupby(assets).nunique().gt(1).mean() for each in (cells, rows.iloc[:, chosen])
    ]
    return bool(varying[0] > varying[1] / 2)


def _are_names(headings: list[str], names: Names) -> bool:
    """Whether these are the headings of a wide table, which may have other assets too."""
    found = [each for each in headings if each in names]
    if sum(meaning_of(each) is None for each in found) > 1:
        return True
    return 2 * len(found) >= len(headings) > 0 and "name" not in {
        meaning_of(each) for each in headings if each not in found
    }


def _name_columns(rows: pd.DataFrame, names: Names, kind: int) -> list[pd.Series]:
    columns = [cells for _, cells in rows.items() if cells.dtype.kind not in "fb"]
    if kind > 1:
        columns = [cells for cells in columns if cells.name not in names and not has_numbers(cells)]
    return [cells for cells in columns if any(str(cell) in names for cell in cells.unique())]


def _repeats_names(rows: pd.DataFrame, names: Names) -> bool:
    """Whether an asset has several rows, in the column that names the most."""
    columns = [
        cells[cells.isin([cell for cell in cells.unique() if str(cell) in names])]
        for cells in _name_columns(rows, names, 1)
    ]
    return bool(columns) and not max(columns, key=pd.Series.nunique).is_unique


def _wide(table: pd.DataFrame, what: str, form: str = "wide") -> Dated:
    """A row for each date. A blank row is no entry."""
    if what == "bounds":
        raise InputError(
            "bounds has a column for each asset, which could be its min or its max: give it the "
            "columns date, asset, min and max"
        )
    is_filled = table.notna().to_numpy()
    if any(dtype.kind not in "fiub" for dtype in table.dtypes):
        is_filled = is_filled & ~table.isin([""]).to_numpy()
    table = table if is_filled.any(axis=1).all() else table[is_filled.any(axis=1)]
    table = table.rename_axis(columns=None)
    note_form(form)
    note_headings([str(table.index.name or "date"), *map(str, table.columns)])
    if form == "wide":
        note_column(table.index.name or "date", "date")
    for name in table.columns if form == "wide" else table.index:
        note_column(name, "value")
    stamps = stamps_of(table.index, what) if len(table) else pd.DatetimeIndex([])
    return Dated(what, stamps, lambda at: _filled(table.iloc[at].rename(None), what))


def _filled(row: pd.Series, what: str) -> pd.Series | None:
    row = row[~_blanks(row, what)]
    return row if len(row) else None


def _blanks(cells: pd.Series, what: str) -> np.ndarray:
    if cells.dtype.kind in "fiub":
        return cells.isna().to_numpy()
    if what in _LITERAL:
        return (cells.isna() | cells.isin([""])).to_numpy()
    return np.array([is_blank(cell) for cell in cells], bool)


def wide_sheet(sheets: list[tuple[str, Sheet]], names: Names, what: str) -> pd.DataFrame | None:
    """The first sheet with a header of assets above a column of dates, if there is one."""
    for _, lines in sheets:
        lines = [(line, cells) for line, cells in lines if any(map(str.strip, cells))]
        top = [[cell_text(cell, names) for cell in cells] for _, cells in lines[:MOST_TITLES]]
        for at, header in enumerate(top):
            if date_parts(pd.DataFrame(columns=header[:4])):
                return None
            # A row of units or a rule may stand between.
            for skipped, below in enumerate(top[at + 1 : at + 4]):
                if (key := _date_under(header, below, names)) is not None:
                    return _wide_rows(lines[at + 1 + skipped :], header, key, names, what)
                if any(map(is_number, below)):
                    break
    return None


def _date_under(header: list[str], row: list[str], names: Names) -> int | None:
    """The column of this row's date, if the header is a wide table's."""
    if len({*row} & names.exact) >= len({*header} & names.exact) > 0 and not any(
        map(is_number, set(header) & names.exact)
    ):
        return None
    # Unless it is headed, it comes first, or after a column that counts the rows.
    headed = [
        at for at in (0, 1, len(header) - 1) if meaning_of(header[at % len(header)]) == "date"
    ]
    for key in (*headed, 0, 1):
        if key >= min(len(row), len(header)) or header[key] in names or is_stamp(header[key]):
            continue
        headings = [cell for at, cell in enumerate(header) if cell and at != key]
        if _are_stamps([row[key]], names, key in headed) and _are_names(headings, names):
            return key
    return None


def _wide_rows(lines: Sheet, header: list[str], key: int, names: Names, what: str) -> pd.DataFrame:
    rows, width = [], len(header)
    for line, cells in lines:
        row = [cell.strip() for cell in cells] + [""] * (width - len(cells))
        row = [cell if _PLAIN.fullmatch(cell) else cell_text(cell, names) for cell in row]
        if row[:width] == header or row[0].startswith("#") or TOTAL_ROW.fullmatch(row[0]):
            continue
        if any(row[width:]):
            raise InputError(f"{what}: line {line} has more cells than the header: correct it")
        # What has neither a date nor a value is a note.
        if is_stamp(row[key], True) or any(row[1:]) or row[key][:1].isdigit():
            rows.append(row[:width])
    is_asset = [
        at != key and (name in names or (name != "" and meaning_of(name) != "remark"))
        for at, name in enumerate(header)
    ]
    note_headings([name or "date" for at, name in enumerate(header) if name or at == key])
    dates = pd.Index([row[key] for row in rows], object, name=header[key] or None)
    return pd.DataFrame(rows, dates, header, object).loc[:, is_asset]
