"""Reads a mandate's small tables from files, dicts and pandas objects, with labels as text."""

from __future__ import annotations

import csv
import io
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.panel.location import Location
from mvdask.portfolio.cells import from_cell
from mvdask.portfolio.labels import labelled, some

LIMITS = ["min", "max"]
_SYNONYMS = {"min_weight": "min", "lower": "min", "max_weight": "max", "upper": "max"}


class Tables:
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
            has_labels = table.shape[1] > 1 and table.iloc[:, 0].dtype.kind in "OU"
            if isinstance(table.index, pd.RangeIndex) and has_labels:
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
        return values

    def limits(self, table: Any, what: str, others: bool = False) -> pd.DataFrame:
        """With the columns `min` and `max`, NaN for no limit, and `others` if they are allowed."""
        frame = self.frame(table, what, LIMITS)
        for name in frame.columns:
            plain = _SYNONYMS.get(name.lower(), name.lower())
            if (
                plain in LIMITS
                and plain not in frame
                and (name == plain or name not in self.assets)
            ):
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

    def _read(self, path: str | os.PathLike[str], what: str) -> Any:
        location = Location(path)
        folder, _, name = location.url.rpartition("/")
        try:
            data = Location(folder or "/", self._storage_options).read(name)
            if data.startswith(b"PAR1"):
                table = pd.read_parquet(io.BytesIO(data))
                is_labelled = not isinstance(table.index, pd.RangeIndex)
                return table if is_labelled else table.set_index(table.columns[0])
            text = data.decode("utf-8-sig")
            if text.lstrip().startswith("{"):
                record = json.loads(text)
                return record["weights"] if isinstance(record.get("weights"), dict) else record
            return self._from_text(text)
        except FileNotFoundError:
            raise InputError(f"{what}: {location.name} does not exist") from None
        except UnicodeDecodeError:
            raise InputError(f"{what}: {location.name} is not UTF-8 text: save it so") from None
        except (OSError, ValueError, csv.Error) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{what}: cannot read {location.name}: {cause}") from None

    def _from_text(self, text: str) -> pd.DataFrame:
        delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        rows: list[list[str]] = []
        for row in reader:
            if not "".join(row).strip():
                continue
            if rows and len(row) > len(rows[0]):
                raise ValueError(f"line {reader.line_num} has more cells than the first")
            rows.append([self._name(cell) for cell in row])
        if not rows or len(rows[0]) < 2:
            raise ValueError("it needs a column of names, and one or more of values")
        first = rows[0]
        names_asset = first[0] in self.assets and first != ["asset", "weight"]
        is_headless = names_asset or (len(first) == 2 and _is_number(first[1]))
        header = [str(place) for place in range(len(first))] if is_headless else rows.pop(0)
        cells = [row[1:] + [""] * (len(header) - len(row)) for row in rows]
        return pd.DataFrame(cells, pd.Index([row[0] for row in rows], object), header[1:], object)

    def _name(self, cell: str) -> str:
        known = (name for name in (from_cell(cell), cell) if name in self.assets)
        return next(known, from_cell(cell.strip()))


def numeric(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """As floats, with NaN for empty cells."""
    if all(dtype.kind in "fiu" for dtype in frame.dtypes):
        return frame.astype(float)
    values = np.empty(frame.shape)
    for (row, column), cell in np.ndenumerate(frame.to_numpy(object)):
        try:
            values[row, column] = _number(cell)
        except (TypeError, ValueError):
            raise InputError(
                f"{what}, row {frame.index[row]!r}: {cell!r} is not a number: correct it"
            ) from None
    return pd.DataFrame(values, frame.index, frame.columns)


def _number(cell: Any) -> float:
    if not isinstance(cell, str):
        return np.nan if cell is None or cell is pd.NA else float(cell)
    return float(cell[:-1]) / 100 if cell.endswith("%") else float(cell or "nan")


def _is_number(cell: str) -> bool:
    try:
        return not np.isnan(_number(cell))
    except ValueError:
        return False


def _row(row: Any, columns: list[str] | None, what: str) -> dict[Any, Any]:
    if isinstance(row, Mapping):
        return dict(row)
    cells = list(row) if isinstance(row, list | tuple) else [row]
    if columns and len(cells) != len(columns):
        raise InputError(f"{what} has {row!r} where it needs a pair: give [min, max]")
    return dict(zip(columns or range(len(cells)), cells, strict=True))
