"""Finds the column that names a table's rows, and says why a name is repeated."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.parsing.vocabulary import role_of
from mvdask.options.table import stating
from mvdask.tables.figures import has_numbers, is_blank
from mvdask.tables.headings import LIMITS, chosen, meaning_of
from mvdask.tables.labels import as_text, refuse_repeats, some
from mvdask.tables.names import Names


def keyed(table: pd.DataFrame, names: Names, key: tuple[str, str] | None) -> pd.DataFrame:
    """Index the table by the column that has the most names, as text."""
    index = table.index
    if isinstance(index, pd.MultiIndex) and not names.exact & {*map(str, index)}:
        levels = [name or f"level {place}" for place, name in enumerate(index.names)]
        table = table.rename_axis(levels).reset_index(levels[1:], allow_duplicates=True)
    heading = table.index.name
    if heading is None and isinstance(table.index, pd.DatetimeIndex):
        heading = "date"
    headings = [str(heading or ""), *table.columns]

    def cells(place: int) -> list[str]:
        column = table.iloc[:, place - 1] if place else table.index
        return [as_text(cell) for cell in column.tolist()]

    def count(place: int) -> int:
        return sum(cell in names for cell in set(cells(place)))

    if key:
        place = headings.index(chosen([key[0]], headings, key[1])[0])
    else:
        others = [at for at in range(1, len(headings)) if headings[at] not in names.exact]
        named = [at for at in others if meaning_of(headings[at]) == "name"]
        place = max([0, *named], key=count)
        if not count(place):
            texts = [at for at in others if not has_numbers(table.iloc[:, at - 1])]
            place = max([0, *texts], key=count)
            if not count(place) and meaning_of(headings[0]) in (*LIMITS, "date", "remark"):
                place = next(iter(named + texts), 0)
    labels = pd.Index(cells(place), object, name=headings[place] or None)
    if place:
        first, table = table.index, table.iloc[:, np.arange(table.shape[1]) != place - 1].copy()
        if headings[0]:
            table.insert(0, headings[0], first, allow_duplicates=True)
    return table.set_axis(labels)


def named_by_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Take the index for a column, and label rows by the first column of text, or by number."""
    frame = frame.reset_index(allow_duplicates=True)
    for place, name in enumerate(frame.columns):
        cells = frame.iloc[:, place]
        if meaning_of(name) not in LIMITS and not (has_numbers(cells) or all(map(is_blank, cells))):
            return frame.set_index(name)
    return frame.set_axis([f"row {row + 1}" for row in range(len(frame))])


def has_column_of_names(table: pd.DataFrame, assets: pd.Index) -> bool:
    """Whether the first column has the labels, and the index only counts rows."""
    if table.shape[1] < 2 or table.index.name is not None or table.index.dtype.kind != "i":
        return False
    first = table.iloc[:, 0]
    names_assets = first.map(str).isin(assets).any()
    index_names_assets = table.index.map(str).isin(assets).all()
    if first.dtype.kind in "OU":
        return isinstance(table.index, pd.RangeIndex) or names_assets or not index_names_assets
    if first.dtype.kind not in "iu" or meaning_of(str(first.name)) in LIMITS:
        return False
    is_named = role_of(str(first.name)) == "asset" or first.name == "group"
    return is_named or (names_assets and first.is_unique and not index_names_assets)


def refuse_repeated_rows(frame: pd.DataFrame, what: str) -> None:
    """Raise if a name has several rows, and show the column that tells them apart, if one does."""
    if not frame.index.has_duplicates:
        return
    twice = frame[frame.index.duplicated(keep=False)]
    for name, cells in twice.items():
        values = pd.Index([as_text(cell) for cell in cells.unique()])
        is_apart = pd.MultiIndex.from_arrays([twice.index, cells.map(str)]).is_unique
        is_label = not has_numbers(cells) or all(map(str.isdigit, values))
        if is_apart and is_label and 2 * len(values) <= max(len(twice), 4):
            raise InputError(
                f"{what} names {some(twice.index.unique())} twice, under the {name!r} "
                f"{some(values, 8)}: choose one, as in {stating(where={name: values[0]})}"
            )
    refuse_repeats(frame.index, what)
