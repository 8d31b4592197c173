"""Panels that are already in this process's memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.notices import inform
from mvdask.panel.source import Source, rows_per_block

EMPTY_BARS = "times at which no asset has a value"


@dataclass(frozen=True)
class ArrayReader:
    """`values` holds the rows from `first_row` on."""

    values: np.ndarray
    first_row: int = 0

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        dtype = np.float32 if self.values.dtype == np.float32 else np.float64
        rows = rows_per_block(self.values.shape[1], np.dtype(dtype).itemsize)
        window = self.values[start - self.first_row : stop - self.first_row]
        for row in range(0, len(window), rows):
            yield np.ascontiguousarray(window[row : row + rows], dtype)

    def __sizeof__(self) -> int:
        return int(self.values.nbytes)


def array_source(values: np.ndarray, times: pd.Index, assets: pd.Index) -> Source:
    check_labels(times, assets)
    if isinstance(times, pd.DatetimeIndex) and not times.is_monotonic_increasing:
        order = times.argsort()
        values, times = values[order], times[order]
    itemsize = 4 if values.dtype == np.float32 else 8
    return Source(ArrayReader(values), times, assets, chunk_rows=1, itemsize=itemsize)


def filled_source(values: np.ndarray, times: pd.Index, assets: pd.Index) -> Source:
    """A user's array of returns as a panel, without the rows that have no value."""
    check_labels(times, assets)
    if len(kept := kept_rows(np.flatnonzero(is_empty_row(values)), len(values))) < len(values):
        values, times = values[kept], times[kept]
    return array_source(values, times, assets)


def is_empty_row(values: np.ndarray) -> np.ndarray:
    # Nearly every row is settled by its first few values.
    is_empty = np.isnan(values[:, :16]).all(axis=1)
    for row in np.flatnonzero(is_empty):
        is_empty[row] = np.isnan(values[row]).all()
    return is_empty


def kept_rows(empty: np.ndarray, count: int) -> np.ndarray:
    """The numbers of the rows that are not among the `empty` ones, which a notice counts."""
    if len(empty) == count > 0:
        raise InputError("there are no prices or returns in the array: every value is missing")
    if len(empty):
        inform(f"dropped: {EMPTY_BARS}: {len(empty):,}")
    return np.delete(np.arange(count), empty)


def check_labels(times: pd.Index, assets: pd.Index) -> None:
    if len(assets) == 0:
        raise InputError("the panel has no assets: give one column of returns for each")
    if assets.has_duplicates:
        name = assets[assets.duplicated()][0]
        raise InputError(f"asset name {name!r} is repeated: rename or drop one of its columns")
    if isinstance(times, pd.DatetimeIndex):
        if times.hasnans:
            raise InputError("a row of the panel has no timestamp: drop it")
        if times.has_duplicates:
            raise InputError(f"timestamp {times[times.duplicated()][0]} is repeated: keep one row")
