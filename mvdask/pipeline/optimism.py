"""Warns where figures in sample flatter. docs/risk.md derives the two rules."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeVar

import numpy as np

from mvdask.estimation.risk_model import PanelRisk
from mvdask.estimation.statistics import WindowStatistics
from mvdask.methods.exact.screen import is_free
from mvdask.methods.interface import Answer
from mvdask.notices import warn
from mvdask.options.settings import BacktestSettings, Settings
from mvdask.solver.certificate import Solved
from mvdask.solver.mandate import Mandate

# The most that the volatility out of sample may be expected to be, over that in sample.
MOST_RATIO = 4 / 3
# The share of a return that the means' sampling error may explain.
MOST_NOISE = 0.5


class _Fit(NamedTuple):
    ratio: float
    free: int
    periods: float


class _Gain(NamedTuple):
    noise_share: float
    # Both annualised.
    noise: float
    printed: float


Found = TypeVar("Found", _Fit, _Gain)


class Optimism:
    """Takes a run's answers, and then warns at most once of risk and once of return."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._fits, self._gains = settings, list[_Fit](), list[_Gain]()
        self._is_corrected = settings.cross_validate or bool(getattr(settings, "calibrate", False))

    def note(self, window: WindowStatistics, mandate: Mandate, answer: Answer) -> None:
        risk, fits, gains = window.risk, [], []
        is_sample = isinstance(risk, PanelRisk) and not (risk.factors or answer.modelled)
        # A backtest's own return is out of sample.
        has_sample_means = self._settings.estimates.uses_sample_means and len(window.times) > 0
        has_sample_means &= not isinstance(self._settings, BacktestSettings)
        for point in answer.points:
            is_active = np.abs(point.x - mandate.benchmark) > 1e-9
            free = is_free(mandate, point.x) & is_active
            if is_sample and not self._is_corrected:
                assert isinstance(risk, PanelRisk)
                fit = _fit(risk, mandate, point, free)
                fits.append(fit._replace(ratio=fit.ratio / self._settings.estimates.risk_scale))
            if has_sample_means and point.goal.needs_return and is_active.any():
                gains.append(_gain(window, mandate, point, int(free.sum())))
        # A frontier's worst point for risk, and its middle one for return.
        self._fits += sorted(fits)[-1:]
        self._gains += sorted(gains)[len(gains) // 2 :][:1]

    def warn(self) -> None:
        """Warn if the risk or return in sample misleads. A backtest goes by its middle window."""
        if self._fits and (fit := _middle(self._fits)).ratio >= MOST_RATIO:
            times = f"about {fit.ratio:.1f} times" if fit.ratio < 9.95 else "10 or more times"
            warn(
                f"the risk in sample is too low: {fit.free:,} free weights were fitted to "
                f"{fit.periods:,.0f} effective periods, so expect {times} as much; use "
                '`risk_model="blend"`, and `cross_validate` for a forecast'
            )
        if self._gains and (gain := _middle(self._gains)).noise_share >= MOST_NOISE:
            warn(
                f"the return in sample is no forecast: the weights rest on sample means, whose "
                f"error alone could give {gain.noise:.1%} a year, against {gain.printed:.1%} "
                "found; give `expected_returns`, or judge by returns out of sample"
            )


def _fit(risk: PanelRisk, mandate: Mandate, point: Solved, free: np.ndarray) -> _Fit:
    """Estimate how much higher the risk will be out of sample, by generalised cross-validation."""
    count, periods = int(free.sum()), risk.sample.source.effective_periods
    if count < 2 or not risk.share:
        return _Fit(1.0, count, periods)
    # The budget takes one freedom from the weights, and the mean one from the periods.
    load = (count - 1) / max(periods - 1, 1.0)
    ridge = float(np.median(risk.diagonal[free] / risk.sample.variances[free])) / risk.share
    # The ridge that sampling noise makes of it solves k = ridge + load·k/(1 + k).
    half = (ridge + load - 1) / 2
    used = load / (1 + half + math.sqrt(half**2 + ridge))
    if used > 0.999 or point.at.variance <= 0:
        return _Fit(math.inf if used > 0.5 else 1.0, count, periods)
    added = float(risk.diagonal @ (point.x - mandate.benchmark) ** 2) / point.at.variance
    return _Fit(math.sqrt(max(1 - added, 0.0) / risk.share) / (1 - used), count, periods)


def _gain(window: WindowStatistics, mandate: Mandate, point: Solved, free: int) -> _Gain:
    periods = window.bars.source.effective_periods if window.bars else len(window.times)
    # Noise gives k free weights a squared Sharpe ratio of k/T, and the best of n assets 2·ln(n)/T.
    choices = max(free - 1, 2 * math.log(len(point.x)), 1.0)
    if (target := point.goal.target) is not None:
        rounding = 1e-6 * float(np.abs(mandate.mean) @ np.abs(point.x))
        choices = 1.0 if mandate.net_return(point.x) > target + rounding else choices
    noise = window.periods_per_year * (point.at.variance * choices / periods) ** 0.5
    printed = window.periods_per_year * float(mandate.mean @ (point.x - mandate.benchmark))
    return _Gain(noise / (abs(printed) + 1e-300), noise, printed)


def _middle(found: list[Found]) -> Found:
    return sorted(found)[len(found) // 2]
