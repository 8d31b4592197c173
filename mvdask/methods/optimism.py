"""Warns where figures in sample flatter. docs/risk.md derives the two rules."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple, TypeVar

import numpy as np

from mvdask.errors import MvdaskWarning
from mvdask.estimation.risk_model import PanelRisk
from mvdask.estimation.statistics import WindowStatistics
from mvdask.methods.exact.screen import is_free
from mvdask.methods.interface import Answer
from mvdask.options.settings import Settings
from mvdask.solver.certificate import Solved
from mvdask.solver.mandate import Mandate

# The printed risk is expected to fall short by the free weights' share of the periods.
MOST_SHORTFALL = 0.25
# The share of a return that the means' sampling error may explain.
MOST_NOISE = 0.5


class _Fit(NamedTuple):
    shortfall: float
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

    def note(self, window: WindowStatistics, mandate: Mandate, answer: Answer) -> None:
        risk, fits, gains = window.risk, [], []
        is_sample = isinstance(risk, PanelRisk) and not (risk.diagonal.any() or answer.modelled)
        has_sample_means = self._settings.estimates.expected_returns is None
        for point in answer.points:
            is_active = np.abs(point.x - mandate.benchmark) > 1e-9
            free = int((is_free(mandate, point.x) & is_active).sum())
            if is_sample and not self._settings.cross_validate:
                periods = risk.sample.source.effective_periods  # type: ignore[attr-defined]
                # The budget takes one freedom from the weights, and the mean one from the periods.
                fits.append(_Fit((free - 1) / max(periods - 1, 1.0), free, periods))
            if has_sample_means and point.goal.needs_return and is_active.any():
                gains.append(_gain(window, mandate, point, free))
        # A frontier's worst point for risk, and its middle one for return.
        self._fits += sorted(fits)[-1:]
        self._gains += sorted(gains)[len(gains) // 2 :][:1]

    def warn(self) -> None:
        """Of a backtest, by its middle window."""
        if self._fits and (fit := _middle(self._fits)).shortfall >= MOST_SHORTFALL:
            ratio = 1 / max(1 - fit.shortfall, 0.1)
            times = "10 times as much or more" if ratio > 9.95 else f"about {ratio:.1f} times as much"
            _warn(
                f"the risk in sample is too low: {fit.free:,} free weights were fitted to "
                f"{fit.periods:,.0f} effective periods, so expect {times}; use "
                '`risk_model="blend"`, and `cross_validate` for a forecast'
            )
        if self._gains and (gain := _middle(self._gains)).noise_share >= MOST_NOISE:
            _warn(
                f"the return in sample is no forecast: the weights rest on sample means, whose "
                f"error alone could give {gain.noise:.1%} a year, against {gain.printed:.1%} "
                "found; give `expected_returns`, or judge by returns out of sample"
            )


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


def _warn(message: str) -> None:
    warnings.warn(message, MvdaskWarning, stacklevel=6)
