"""The share of a window's weight that each asset's returns account for.

A return made from prices spans the gap before it, so only the bars outside the asset's life are
missing. In a panel that was given as returns, every hole is.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvdask.estimation.first_pass import SampleCovariance
from mvdask.estimation.halts import PADDED_DATES
from mvdask.panel.calendar import first_recent_row
from mvdask.stream.presence import Presence
from mvdask.stream.windows import fold_windows


def coverage_of(bars: SampleCovariance, whole: SampleCovariance | None = None) -> np.ndarray:
    """For each asset of the universe. `bars` may be the `whole` window without some of its rows."""
    columns, weights = bars.universe.columns, bars.source.bar_weights()
    if bars.source.listed is not None:
        first, stop = _lives(whole or bars)
        before = np.append(0.0, np.cumsum(weights))
        return (before[stop] - before[first]) / before[-1]
    if np.isin(weights, (0.0, 1.0)).all():
        return bars.sums.moments.count[columns] / weights.sum()
    if not _has_holes(whole or bars):
        return np.ones(len(columns))
    present = bars.sums.present
    return (_presence([bars])[0] if present is None else present)[columns] / weights.sum()


def with_presence(windows: list[SampleCovariance]) -> list[SampleCovariance]:
    """The windows, after the one pass that weighted bars with holes need for their coverage."""
    source = windows[0].source
    if source.listed is not None or source.weights is None or not any(map(_has_holes, windows)):
        return windows
    pairs = zip(windows, _presence(windows), strict=True)
    return [replace(each, sums=replace(each.sums, present=present)) for each, present in pairs]


def _has_holes(bars: SampleCovariance) -> bool:
    return bool((bars.sums.moments.count[bars.universe.columns] < bars.source.periods).any())


def _presence(windows: list[SampleCovariance]) -> list[np.ndarray]:
    """For each window and each of the panel's assets, the weight of the bars with a return."""
    runner, sources = windows[0].runner, [each.source for each in windows]
    gaps = [np.flatnonzero(each.sums.moments.count < each.source.periods) for each in windows]
    sums = runner.fetch_all(fold_windows(runner, "coverage", sources, list(map(Presence, gaps))))
    found = [np.full(len(each.assets), each.bar_weights().sum()) for each in sources]
    for present, columns, weights in zip(found, gaps, sums, strict=True):
        present[columns] = weights
    return found


def _lives(bars: SampleCovariance) -> tuple[np.ndarray, np.ndarray]:
    """Each asset's life, as the window's rows [first, stop)."""
    source, columns, moments = bars.source, bars.universe.columns, bars.sums.moments
    assert source.listed is not None
    # By the last move, so that a halt ends a life whether the vendor pads it or leaves it out.
    moved = moments.last.moved_row[columns] - source.offset
    is_alive = moved >= first_recent_row(source.times, PADDED_DATES)
    stop = np.where(is_alive, source.periods, np.maximum(moved + 1, 0))
    return np.clip(source.listed[columns] - source.offset, 0, stop), stop
