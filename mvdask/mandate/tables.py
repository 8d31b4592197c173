"""Reads a mandate's small tables from files, dicts and pandas objects, with labels as text."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.formats.tables import read_cells
from mvdask.ingestion.notes import BadCell
from mvdask.ingestion.parsing.cells import (
    decimal_marks,
    from_cell,
    is_missing,
    is_number,
    parse_numbers,
)
from mvdask.ingestion.parsing.vocabulary import is_saved_index, role_of
from mvdask.mandate.labels import labelled, some
from mvdask.panel.location import Location

LIMITS = ["min", "max"]
_SYNONYMS = {"min_weight": "min", "lower": "min", "max_weight": "max", "upper": "max"}


class Tables:
    """Reads the tables of one mandate. The panel's assets show which column holds the names."""

    def __init__(self, assets: pd.Index, storage_options: Mapping[str, Any] | None) -> None:
        self.assets = assets.map(str)
        self._storage_options = storage_options

    def frame(self, table: Any, what: str, columns: list[str] | None = None) -> pd.DataFrame:
        """Indexed by its labels. `columns` names the values of a dict of lists."""
        if isinstance(table, str | os.PathLike):
            table = self._read(table, what)
        if isinstance(table, Mapping):
            rows = {name: _row(row, columns, what) for name, row in table.items()}
            table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), dtype=object))
        elif isinstance(table, pd.DataFrame):
            if self._has_column_of_names(table):
                table = table.set_index(table.columns[0])
        elif (series := labelled(table)) is not None:
            table = series.to_frame()
        else:
            raise InputError(f"{what} has no asset names: give a file, a dict, or a pandas object")
        table = table.set_axis(table.index.map(str)).set_axis(table.columns.map(str), axis=1)
        for labels in (table.index, table.columns):
            if labels.has_duplicates:
                twice = some(labels[labels.duplicated()])
                raise InputError(f"{what} names {twice} twice: keep one")
        return table

    def values(self, table: Any, what: str) -> pd.Series:
        """One finite number for each label."""
        frame = self.frame(table, what)
        if len(frame) == 0:
            return pd.Series([], pd.Index([], dtype=object), float)
        if frame.shape[1] != 1:
            raise InputError(
                f"{what} has {frame.shape[1]} columns besides the assets' names: give one"
            )
        values = numeric(frame, what).iloc[:, 0]
        if len(faulty := values.index[~np.isfinite(values)]):
            raise InputError(f"{what} has no finite number for {some(faulty)}: give one")
        is_total = values.index[-1].lower() == "total" and values.index[-1] not in self.assets
        if is_total and np.isclose(values.iloc[-1], values.iloc[:-1].sum(), rtol=0.01):
            return values.iloc[:-1]
        return values

    def limits(self, table: Any, what: str, others: bool = False) -> pd.DataFrame:
        """With the columns `min` and `max`, NaN for no limit, and `others` if they are allowed."""
        frame = self.frame(table, what, LIMITS)
        for name in frame.columns:
            plain = _SYNONYMS.get(name.lower(), name.lower())
            if plain in LIMITS and plain not in frame and name not in self.assets:
                frame = frame.rename(columns={name: plain})
        rest = frame.columns.drop(LIMITS, errors="ignore")
        if len(frame) and (len(rest) == frame.shape[1] or (len(rest) and not others)):
            raise InputError(
                f"{what} has the columns {some(frame.columns, 5)} after its names: it needs a "
                "header with min, max or both"
            )
        frame = numeric(frame.reindex(columns=[*LIMITS, *rest]), what)
        is_void = (frame["min"] > frame["max"]) | (frame["min"] == np.inf)
        if len(void := frame.index[is_void | (frame["max"] == -np.inf)]):
            raise InputError(f"{what} has min above max for {some(void)}: correct it")
        return frame

    def _has_column_of_names(self, table: pd.DataFrame) -> bool:
        """Whether the first column has the labels, and the index only counts rows."""
        if table.shape[1] < 2 or table.index.name is not None or table.index.dtype.kind != "i":
            return False
        first = table.iloc[:, 0]
        names_assets = first.map(str).isin(self.assets).any()
        index_names_assets = table.index.map(str).isin(self.assets).all()
        if first.dtype.kind in "OU":
            return isinstance(table.index, pd.RangeIndex) or names_assets or not index_names_assets
        if first.dtype.kind not in "iu" or str(first.name).lower() in (*LIMITS, *_SYNONYMS):
            return False
        is_named = role_of(str(first.name)) == "asset" or first.name == "group"
        return is_named or (names_assets and first.is_unique and not index_names_assets)

    def _read(self, path: str | os.PathLike[str], what: str) -> Any:
        location = Location(path)
        if location.is_local and os.path.isdir(location.url):
            raise InputError(f"{what}: {location.name} is a folder: give a file")
        folder, _, name = location.url.rpartition("/")
        try:
            data = Location(folder or "/", self._storage_options).read(name)
            table = read_cells(data, location.name)
            if isinstance(table, list):
                return _from_rows(_table_rows(table, self.assets), self.assets)
            # A result that mvdask saved as JSON.
            is_result = isinstance(table, dict) and isinstance(table.get("weights"), dict)
            return table["weights"] if is_result else table
        except BadCell as bad:
            raise InputError(f"{what}: {location.name}, line {bad.row}: {bad.problem}") from None
        except FileNotFoundError:
            is_figure = re.fullmatch(r"[\d.,]+ ?(%|bps?)?", str(path))
            cure = ": write a number as a plain fraction, such as 0.001" if is_figure else ""
            raise InputError(f"{what}: {location.name} does not exist{cure}") from None
        except (OSError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{what}: cannot read {location.name}: {cause}") from None


def numeric(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """As floats, with NaN for empty cells."""
    if all(dtype.kind in "fiu" for dtype in frame.dtypes):
        return frame.astype(float)
    cells = frame.to_numpy(object)
    proven, _ = decimal_marks(cell for cell in cells.flat if isinstance(cell, str))
    values = np.empty(frame.shape)
    for (row, column), cell in np.ndenumerate(cells):
        try:
            values[row, column] = _number(cell, proven)
        except (TypeError, ValueError, BadCell):
            cure = "write it as 1234.5" if "," in str(cell) else "correct it"
            raise InputError(
                f"{what}, row {frame.index[row]!r}: {cell!r} is not a number: {cure}"
            ) from None
    return pd.DataFrame(values, frame.index, frame.columns)


def _number(cell: Any, proven: set[str]) -> float:
    """A cell as a float. `proven` holds the decimal marks that the table clearly uses."""
    if not isinstance(cell, str):
        return np.nan if cell is None or cell is pd.NA else float(cell)
    if proven != {","} or not cell:
        with suppress(ValueError):
            return float(cell or "nan")
    # A failed lookup's #N/A must not lift a limit, and 1,234 alone could be either number.
    if is_missing(cell.strip()) or ("," in cell and len(proven) != 1):
        raise ValueError(cell)
    import pyarrow as pa

    return float(parse_numbers(pa.array([cell]), "," if proven == {","} else ".", ())[0][0])


def _row(row: Any, columns: list[str] | None, what: str) -> dict[Any, Any]:
    if isinstance(row, Mapping):
        return dict(row)
    cells = list(row) if isinstance(row, list | tuple) else [row]
    if columns and len(cells) != len(columns):
        raise InputError(f"{what} has {row!r} where it needs a pair: give [min, max]")
    return dict(zip(columns or range(len(cells)), cells, strict=True))


def _table_rows(lines: list[tuple[int, list[str]]], assets: pd.Index) -> list[list[str]]:
    """Rows of one length, less titles, comments, and empty rows and columns."""
    rows: list[list[str]] = []
    for number, cells in lines:
        row = [_name(cell, assets) for cell in cells]
        if not any(row):
            continue
        is_title = not rows and not any(row[1:])
        if (is_title or row[0].startswith("# ")) and row[0] not in assets:
            continue
        width = len(rows[0] if rows else row)
        if any(row[width:]):
            raise ValueError(f"line {number} has more cells than the first")
        rows.append((row + [""] * width)[:width])
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    if len(columns) < 2:
        raise ValueError("it needs a column of names, and one or more of values")
    return [list(row) for row in zip(*columns, strict=True)]


def _from_rows(rows: list[list[str]], assets: pd.Index) -> pd.DataFrame:
    """The rows as a table indexed by name, with or without a header."""
    first = rows[0]
    names_asset = first[0] in assets and first != ["asset", "weight"]
    if names_asset or (len(first) == 2 and first[0] and is_number(first[1])):
        header = [str(place) for place in range(len(first))]
    else:
        header, rows = first, rows[1:]
    table = pd.DataFrame(rows, columns=header, dtype=object)
    if len(header) > 2 and _is_row_counter(table, assets):
        table = table.iloc[:, 1:]
    titles = enumerate(table.columns)
    named = [0] + [at for at, name in titles if role_of(name) == "asset" and name not in assets]
    key = max(named, key=lambda place: table.iloc[:, place].isin(assets).sum())
    others = [place for place in range(table.shape[1]) if place != key]
    return table.iloc[:, others].set_axis(pd.Index(table.iloc[:, key], object, name="name"))


def _is_row_counter(table: pd.DataFrame, assets: pd.Index) -> bool:
    """The index that pandas saves unless told not to."""
    cells, following = table.iloc[:, 0], table.columns[1]
    if not is_saved_index(table.columns[0]) or not all(map(str.isdigit, cells)):
        return False
    return following.lower() in ("asset", "group", "name") or (
        role_of(following) == "asset" and not cells.isin(assets).all()
    )


def _name(cell: str, assets: pd.Index) -> str:
    """A cell as an asset's name: as written if the panel has it so, or else trimmed."""
    known = (name for name in (from_cell(cell), cell) if name in assets)
    return next(known, from_cell(unicodedata.normalize("NFC", cell.strip())))
