"""The kernel that compounds a block of returns into a view's bars. It always runs on the host."""

from __future__ import annotations

import numpy as np

from mvdask.backends.cpu.compile import kernel


@kernel
def compound(block: np.ndarray, bars: np.ndarray, skips: np.ndarray, out: np.ndarray) -> None:
    """Compound row t of the block into row `bars[t]` of `out`, or into none if that is negative.

    NaN in `out` means no return yet. An asset marked in `skips` loses one return, and its mark.
    """
    skipping = 0
    for j in range(skips.size):
        skipping += skips[j]
    for t in range(block.shape[0]):
        row, bar = block[t], bars[t]
        if bar >= 0:
            total = out[bar]
            for j in range(skips.size):
                value, before = np.float64(row[j]), np.float64(total[j])
                after = before + value + before * value
                # An infinite return must stay one, for the pass to report it.
                after = after if after == after else np.float64(np.inf)
                after = after if before == before else value
                total[j] = after if (value == value) & (skips[j] == 0) else before
        if skipping:
            for j in range(skips.size):
                skips[j] &= row[j] != row[j]
