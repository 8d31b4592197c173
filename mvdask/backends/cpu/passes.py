"""Kernels that sweep one block of returns. `Backend` gives their contracts."""

from __future__ import annotations

import numpy as np

from mvdask.backends.cpu.compile import kernel

# The moments of this many assets stay in the first-level cache while rows stream past.
TILE = 1024


@kernel
def add_moments(block: np.ndarray, weights: np.ndarray, moments: np.ndarray) -> None:
    count, total, squares = moments[0], moments[1], moments[2]
    for t in range(block.shape[0]):
        row, weight = block[t], weights[t]
        for j in range(count.size):
            value = np.float64(row[j])
            present = value == value
            value = value if present else np.float64(0.0)
            count[j] += 1.0 if present else 0.0
            total[j] += weight * value
            squares[j] += weight * value * value


@kernel
def add_sketch(
    block: np.ndarray,
    weights: np.ndarray,
    buckets: np.ndarray,
    signs: np.ndarray,
    moments: np.ndarray,
    sums: np.ndarray,
) -> None:
    assets = moments.shape[1]
    # By bucket, so that a row of sums comes from memory once for all its bars.
    order = np.argsort(buckets)
    for first in range(0, assets, TILE):
        last = min(first + TILE, assets)
        count, total = moments[0, first:last], moments[1, first:last]
        squares = moments[2, first:last]
        for t in order:
            row, bucket = block[t, first:last], sums[buckets[t], first:last]
            weight, sign = weights[t], signs[t]
            for j in range(last - first):
                value = np.float64(row[j])
                present = value == value
                value = value if present else np.float64(0.0)
                count[j] += 1.0 if present else 0.0
                total[j] += weight * value
                squares[j] += weight * value * value
                bucket[j] += sign * value


@kernel
def gather(
    block: np.ndarray, columns: np.ndarray, shift: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    for t in range(block.shape[0]):
        row, target, scale = block[t], out[t], scales[t]
        for j in range(columns.size):
            value = np.float64(row[np.uint32(columns[j])])
            target[j] = scale * ((value if value == value else 0.0) - shift[j])


@kernel
def add_product(
    block: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    shift: float,
    series: np.ndarray,
    out: np.ndarray,
) -> None:
    for t in range(block.shape[0]):
        row = block[t]
        gain = 0.0
        for j in range(x.size):
            value = np.float64(row[j])
            gain += x[j] * (value if value == value else 0.0)
        series[t] = gain - shift
        pull = weights[t] * series[t]
        for j in range(x.size):
            value = np.float64(row[j])
            out[j] += pull * (value if value == value else 0.0)


@kernel
def find_last_values(
    block: np.ndarray,
    first_row: int,
    count: int,
    last_row: np.ndarray,
    last_value: np.ndarray,
    changed_row: np.ndarray,
) -> None:
    """Each asset's last return, its row, and the last row with another return; -1 for none.

    It scans back from the block's end, so it seldom reads more than two rows.
    """
    unsettled = np.arange(count)
    left = count
    for t in range(block.shape[0] - 1, -1, -1):
        kept = 0
        for place in range(left):
            j = unsettled[place]
            value = np.float64(block[t, j])
            if value == value:
                if last_row[j] < 0:
                    last_row[j], last_value[j] = first_row + t, value
                elif value != last_value[j]:
                    changed_row[j] = first_row + t
                    continue
            unsettled[kept] = j
            kept += 1
        left = kept
        if left == 0:
            return
