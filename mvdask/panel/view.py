"""A view of a panel: coarser bars, part of each day, or no overnight returns, made as it is read.

A `ViewReader` wraps the panel's reader, so a view of a store is never held whole.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from mvdask.panel.arrays import ArrayReader
from mvdask.panel.location import Location
from mvdask.panel.source import Reader, Source, rows_per_block

# What a row of the base is to the view. From an opening until it lapses, each asset's first return
# spans the night before it.
_KEPT, _STARTS_BAR, _OPENING, _LAPSE = 1, 2, 4, 8
# Two tasks both read the chunk that lies across their edge, so a task's unit is this many chunks.
CHUNKS_IN_A_UNIT = 4


class _Rows(NamedTuple):
    """How the rows of the underlying panel are grouped into the bars of a view."""

    roles: np.ndarray
    firsts: np.ndarray
    stops: np.ndarray
    events: np.ndarray


@lru_cache(4)
def _unpacked(packed: bytes) -> _Rows:
    roles = np.frombuffer(zlib.decompress(packed), np.uint8)
    kept = np.flatnonzero(roles & _KEPT)
    starts = np.flatnonzero(roles[kept] & _STARTS_BAR)
    stops = kept[np.append(starts[1:], len(kept)) - 1] + 1
    return _Rows(roles, kept[starts], stops, np.flatnonzero(roles & (_OPENING | _LAPSE)))


@dataclass(frozen=True, eq=False)
class ViewReader:
    """Compounds the rows of `base` into the view's bars."""

    base: Reader
    # A byte for each row of the base, compressed, as every task carries them.
    roles: bytes
    assets: int
    dtype: type
    # The base's `Source.listed`. Without it, an opening's own returns are the overnight ones.
    listed: np.ndarray | None

    @property
    def location(self) -> Location | None:
        return getattr(self.base, "location", None)

    def base_rows(self, start: int, stop: int) -> tuple[int, int]:
        """The rows of the base that bars [start, stop) depend on."""
        rows = _unpacked(self.roles)
        first = int(rows.firsts[start])
        earlier = rows.events[: np.searchsorted(rows.events, first, "right")]
        if len(earlier) and rows.roles[earlier[-1]] & _OPENING:
            first = int(earlier[-1])
        return first, int(rows.stops[stop - 1])

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        from mvdask.backends.cpu.compounding import compound

        if start >= stop:
            return
        rows, (row, last) = _unpacked(self.roles), self.base_rows(start, stop)
        height = min(rows_per_block(self.assets, np.dtype(self.dtype).itemsize), stop - start)
        out: np.ndarray = np.full((height, self.assets), np.nan, self.dtype)
        skips, top = np.zeros(self.assets, np.uint8), start
        # Between two cuts, one block of the view is being filled and no night passes.
        ends = rows.stops[np.append(np.arange(start + height, stop, height), stop) - 1]
        cuts = np.union1d(ends, rows.events[slice(*np.searchsorted(rows.events, (row, last)))])
        for block in self.base.blocks(row, last):
            inner = cuts[slice(*np.searchsorted(cuts, (row + 1, row + len(block))))]
            for first, end in pairwise([row, *inner.tolist(), row + len(block)]):
                if first == end:
                    continue
                if rows.roles[first] & _OPENING:
                    assert self.listed is not None
                    skips[:] = self.listed <= first
                elif rows.roles[first] & _LAPSE:
                    skips[:] = 0
                bars = np.searchsorted(rows.firsts, np.arange(first, end), "right") - 1 - top
                bars[rows.roles[first:end] & _KEPT == 0] = -1
                compound(block[first - row : end - row], bars, skips, out)
                if end == rows.stops[(bottom := min(top + height, stop)) - 1]:
                    yield out[: bottom - top]
                    out[:], top = np.nan, bottom
            row += len(block)


def view_of(
    base: Source, name: str, kept: np.ndarray, labels: pd.DatetimeIndex, nights: np.ndarray
) -> Source:
    """The panel whose bars compound the `kept` rows of `base` that have the same label.

    `nights` holds an opening's row and the row where it lapses, for each night whose returns are
    left out. The openings themselves are not among the kept rows.
    """
    is_first = np.append(True, labels.asi8[1:] != labels.asi8[:-1])
    roles, rows = np.zeros(base.stop + 1, np.uint8), base.offset + kept
    roles[rows] = _KEPT + _STARTS_BAR * is_first
    listed = None
    if base.listed is not None:
        roles[base.offset + nights[:, 1]] |= _LAPSE
        roles[base.offset + nights[:, 0]] |= _OPENING
        listed = np.searchsorted(rows[np.append(is_first[1:], True)], base.listed)
    itemsize = base.itemsize if is_first.all() else 8
    dtype = np.float32 if itemsize == 4 else np.float64
    packed, times = zlib.compress(roles.tobytes()), labels[is_first]
    reader: Reader = ViewReader(base.reader, packed, len(base.assets), dtype, base.listed)
    unit = max(round(CHUNKS_IN_A_UNIT * base.chunk_rows * len(times) / base.periods), 1)
    view = replace(base, reader=reader, times=times, offset=0, chunk_rows=unit, itemsize=itemsize)
    view = replace(view, listed=listed, first_price=None, base=base, view=name)
    if not isinstance(base.reader, ArrayReader):
        return view
    return replace(view, reader=held(reader, 0, len(times)), chunk_rows=1)


def held(reader: Reader, start: int, stop: int) -> ArrayReader:
    """These rows of a view, in this process's memory."""
    return ArrayReader(np.concatenate([each.copy() for each in reader.blocks(start, stop)]), start)
