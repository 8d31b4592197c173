"""Overlapping multi-bar returns: each row becomes the sum of its last h bars, over √h."""

from __future__ import annotations

import numpy as np

from mvdask.backends.interface import Array, Backend


class OverlappingSums:
    """Takes a range's blocks in order, from h − 1 rows before its first sum. Missing is zero."""

    def __init__(self, horizon: int, assets: int, backend: Backend) -> None:
        self._horizon, self._backend = horizon, backend
        self._columns = backend.to_device(np.arange(assets, dtype=np.int32))
        self._no_shift = backend.xp.zeros(assets)
        # The latest rows, at most h − 1, which the next block's sums need.
        self._carried = backend.xp.zeros((0, assets))

    def completed_by(self, block: Array) -> Array:
        """The sums that end in this block, in float64. There may be none yet."""
        backend, horizon, known = self._backend, self._horizon, 1 + len(self._carried)
        # A row of zeros comes first, so that every sum is a difference of two running totals.
        rows = backend.xp.zeros((known + len(block), len(self._no_shift)))
        rows[1:known] = self._carried
        scales = backend.xp.zeros(len(block)) + horizon**-0.5
        backend.gather(block, self._columns, self._no_shift, scales, rows[known:])
        self._carried = rows[max(len(rows) - horizon + 1, 1) :].copy()
        totals = rows.cumsum(axis=0)
        return totals[horizon:] - totals[: max(len(rows) - horizon, 0)]
