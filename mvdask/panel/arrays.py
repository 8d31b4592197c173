"""Panels that are already in this process's memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.panel.source import Source, rows_per_block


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
