"""Warns of holdings that the sample covariance takes for safe because they lack returns."""

from __future__ import annotations

import numpy as np

from mvdask.estimation.coverage import coverage_of
from mvdask.estimation.statistics import WindowStatistics
from mvdask.notices import warn
from mvdask.options.settings import Settings
from mvdask.tables.labels import some

# The default of `min_coverage`, at which a volatility is at most about 5% too low.
ENOUGH = 0.9
LEAST_WEIGHT = 1e-4


def warn_of_short_histories(
    window: WindowStatistics, settings: Settings, weights: np.ndarray
) -> None:
    """`weights` are the largest that each of the panel's assets was given."""
    bars, universe = window.bars, window.universe
    if bars is None or window.risk.factors or settings.min_coverage >= ENOUGH:
        return
    is_short = bars.sums.moments.count[universe.columns] < ENOUGH * len(window.times)
    is_short &= (weights[universe.columns] >= LEAST_WEIGHT) & ~universe.is_frozen
    if not is_short.any():
        return
    coverage = coverage_of(bars)
    short = np.flatnonzero(is_short & (coverage < ENOUGH))
    if len(short := short[np.argsort(coverage[short], kind="stable")]):
        least = coverage[short[0]]
        warn(
            f"a short history makes {some(universe.assets[short])} look safe: the sample "
            f"covariance counts missing returns as zero, and with returns for {least:.0%} of the "
            f"window, sees {least**0.5:.0%} of the volatility; raise `min_coverage`, or use "
            '`risk_model="blend"`',
            "short histories",
        )
