"""Kernels that sweep one block of returns. `Backend` gives their contracts."""

from __future__ import annotations

import numpy as np

from mvdask.backends import notes as at
from mvdask.backends.cpu.compile import kernel


@kernel
def _or_zero(value: float) -> np.float64:
    return np.float64(value if value == value else np.float32(0.0))


@kernel
def add_moments(block: np.ndarray, weights: np.ndarray, moments: np.ndarray) -> None:
    count, total, squares = moments[0], moments[1], moments[2]
    for t in range(block.shape[0]):
        row, weight = block[t], weights[t]
        for j in range(count.size):
            value = _or_zero(row[j])
            count[j] += 1.0 if row[j] == row[j] else 0.0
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
    """Two bars at a time: the sweep is bound by its stores, and they share those of the moments."""
    count, total, squares = moments[0], moments[1], moments[2]
    bars = block.shape[0]
    for t in range(0, bars - 1, 2):
        row, bucket, weight, sign = block[t], sums[buckets[t]], weights[t], signs[t]
        row_2, bucket_2 = block[t + 1], sums[buckets[t + 1]]
        weight_2, sign_2 = weights[t + 1], signs[t + 1]
        for j in range(count.size):
            value, value_2 = _or_zero(row[j]), _or_zero(row_2[j])
            count[j] += (1.0 if row[j] == row[j] else 0.0) + (1.0 if row_2[j] == row_2[j] else 0.0)
            total[j] += weight * value + weight_2 * value_2
            squares[j] += weight * value * value + weight_2 * value_2 * value_2
            bucket[j] += sign * value
            bucket_2[j] += sign_2 * value_2
    if bars % 2:
        add_moments(block[bars - 1 :], weights[bars - 1 :], moments)
        for j in range(count.size):
            sums[buckets[bars - 1], j] += signs[bars - 1] * _or_zero(block[bars - 1, j])


@kernel
def gather(
    block: np.ndarray, columns: np.ndarray, shift: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    is_in_order = True
    for j in range(columns.size):
        is_in_order &= columns[j] == j
    for t in range(block.shape[0]):
        row, target, scale = block[t], out[t], scales[t]
        if is_in_order:
            # This loop can use vector instructions.
            for j in range(columns.size):
                target[j] = scale * (_or_zero(row[j]) - shift[j])
            continue
        for j in range(columns.size):
            # Unsigned, so that Numba does not test for an index from the end.
            target[j] = scale * (_or_zero(row[np.uint32(columns[j])]) - shift[j])


@kernel
def add_product(
    block: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    shift: float,
    series: np.ndarray,
    out: np.ndarray,
) -> None:
    """Four bars at a time, which share each load of `x` and each store to `out`."""
    whole = block.shape[0] - block.shape[0] % 4
    for t in range(0, whole, 4):
        a, b, c, d = block[t], block[t + 1], block[t + 2], block[t + 3]
        gain_a = gain_b = gain_c = gain_d = 0.0
        for j in range(x.size):
            gain_a += x[j] * _or_zero(a[j])
            gain_b += x[j] * _or_zero(b[j])
            gain_c += x[j] * _or_zero(c[j])
            gain_d += x[j] * _or_zero(d[j])
        series[t], series[t + 1] = gain_a - shift, gain_b - shift
        series[t + 2], series[t + 3] = gain_c - shift, gain_d - shift
        pull_a, pull_b = weights[t] * series[t], weights[t + 1] * series[t + 1]
        pull_c, pull_d = weights[t + 2] * series[t + 2], weights[t + 3] * series[t + 3]
        for j in range(x.size):
            first = pull_a * _or_zero(a[j]) + pull_b * _or_zero(b[j])
            out[j] += first + pull_c * _or_zero(c[j]) + pull_d * _or_zero(d[j])
    for t in range(whole, block.shape[0]):
        row = block[t]
        gain = 0.0
        for j in range(x.size):
            gain += x[j] * _or_zero(row[j])
        series[t] = gain - shift
        pull = weights[t] * series[t]
        for j in range(x.size):
            out[j] += pull * _or_zero(row[j])


def note_values(
    block: np.ndarray, first_row: int, fall: float, rise: float, notes: np.ndarray
) -> None:
    """What a GPU is checked against. The CPU's own passes skip most of a block instead."""
    columns = np.arange(notes.shape[1])
    bars, values = notes[at.MOVE_BARS : at.MOVE_VALUES], notes[at.MOVE_VALUES :]
    for bar, row in enumerate(block[:, : len(columns)], first_row + 1):
        is_there = row == row
        has_changed = is_there & (row != notes[at.LAST_VALUE])
        notes[at.CHANGED_BAR, has_changed] = notes[at.LAST_BAR, has_changed]
        notes[at.LAST_BAR, is_there], notes[at.LAST_VALUE, is_there] = bar, row[is_there]
        for j in columns[(row < fall) | (row > rise)]:
            prices = np.maximum(1 + np.append(values[:, j], row[j]), 1e-300)
            *kept, ratio = np.maximum(prices, 1 / prices)
            weakest = np.lexsort((-bars[:, j], kept))[0]
            if ratio > kept[weakest]:
                bars[weakest, j], values[weakest, j] = bar, row[j]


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
