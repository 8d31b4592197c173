"""A window's statistics: those of all its assets, and those cut from them for one account."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.coverage import coverage_of, with_presence
from mvdask.estimation.factor_risk import BlendRisk, FactorRisk, supplied_factors
from mvdask.estimation.first_pass import (
    FirstSums,
    PassPlan,
    SampleCovariance,
    first_pass,
    moments_pass,
)
from mvdask.estimation.risk_model import RiskModel
from mvdask.estimation.shrinkage import shrunk
from mvdask.estimation.statistical_factors import fit_factors, require_enough, with_components
from mvdask.estimation.universe import Account, Universe, select
from mvdask.options.estimates import Estimates
from mvdask.options.settings import Settings
from mvdask.panel.durations import Duration, Horizon
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.runtime.workers import Worker
from mvdask.stream.large_moves import LargeMoves
from mvdask.stream.moments import MomentSums
from mvdask.stream.sketch import Sketching

# Below this many bars, nearly all the weight is on the last one.
SHORTEST_HALF_LIFE = 0.5
# A method's `first_pass`.
Planner = Callable[[Source, list[Worker], Sketching | None], PassPlan]


@dataclass(frozen=True)
class WindowStatistics:
    """One account's view of a window: its universe, with that universe's means and risk."""

    times: pd.Index
    periods_per_year: float
    universe: Universe
    # Each asset's mean return per period.
    mean: np.ndarray
    risk: RiskModel
    # What tells suspect prices: the large moves, and the ordinary standard deviation of each of
    # the panel's assets, NaN if it is not in the universe.
    moves: LargeMoves
    deviations: np.ndarray
    # The panel's plain returns, if there is a panel.
    bars: SampleCovariance | None = None


@dataclass(frozen=True)
class PanelStatistics:
    """A window's first pass, over all the panel's assets. It serves any number of accounts."""

    runner: Runner
    source: Source
    sums: FirstSums
    periods_per_year: float
    plan: Planner

    def sample(self, account: Account) -> SampleCovariance:
        """The sample covariance of the account's universe. It takes no pass."""
        source = self.source
        universe = select(source.times, source.assets, source.offset, self.sums.moments, account)
        return SampleCovariance(self.runner, source, universe, self.sums)

    def estimate(self, account: Account) -> WindowStatistics:
        """Cut out the account's universe, and build its risk model."""
        source, moments, year = self.source, self.sums.moments, self.periods_per_year
        bars = self.sample(account)
        universe, risk = bars.universe, risk_model_of(bars, account.settings, year, self.plan)
        deviations = ordinary_deviations(moments, source.offset, source.bar_weights(), universe)
        return WindowStatistics(
            source.times, year, universe, bars.mean, risk, moments.moves, deviations, bars
        )


def fitted_together(
    windows: list[PanelStatistics], accounts: list[Account]
) -> list[PanelStatistics]:
    """Find these windows' statistical factors in shared passes, ahead of their estimates.

    It stops before a window that is refused, whose own estimate will say why.
    """
    settings, samples = accounts[0].settings, []
    if len(windows) == 1 or not settings.estimates.has_factors:
        return windows
    with suppress(InputError):
        for window, account in zip(windows, accounts, strict=True):
            require_enough(sample := window.sample(account), settings.estimates.factors)
            samples.append(sample)
    if not samples:
        return windows[:1]
    samples = with_components(samples, settings.estimates.factors, settings.compression)
    pairs = zip(windows, with_presence(samples), strict=False)
    return [replace(window, sums=sample.sums) for window, sample in pairs]


def plan_of_bars(runner: Runner, source: Source, settings: Settings, plan: Planner) -> PassPlan:
    """Plan the first pass. Under a horizon, the method's own pass comes second."""
    if settings.estimates.horizon is not None or settings.estimates.supplied:
        return moments_pass(source)
    return plan(source, runner.workers, None)


def risk_model_of(
    bars: SampleCovariance, settings: Settings, periods_per_year: float, plan: Planner
) -> RiskModel:
    estimates, runner, sample = settings.estimates, bars.runner, bars
    if model := estimates.supplied:
        return FactorRisk(runner, supplied_factors(model, bars.universe, periods_per_year))
    if estimates.horizon is not None:
        horizon = Horizon.parse(estimates.horizon).bars(bars.source.times, periods_per_year)
        source = bars.source.over(horizon)
        sums = first_pass(runner, source, plan(source, runner.workers, None))
        sample = replace(bars, source=source, sums=sums)
    return model_of_sample(sample, partial(coverage_of, bars), settings)


def model_of_sample(
    sample: SampleCovariance, coverage: Callable[[], np.ndarray], settings: Settings
) -> RiskModel:
    """Build the risk model that the settings name from a sample covariance.

    Only a model with factors asks for the assets' `coverage`, which may take a pass.
    """
    estimates = settings.estimates
    if not estimates.has_factors:
        return shrunk(sample, estimates.shrinkage)
    fitted = fit_factors(sample, coverage(), estimates.factors, settings.compression)
    if estimates.risk_model == "factor":
        return FactorRisk(sample.runner, fitted.factors)
    return BlendRisk.of(*fitted)


def ordinary_deviations(
    moments: MomentSums, first_row: int, weights: np.ndarray, universe: Universe
) -> np.ndarray:
    found = moments.moves.ordinary_deviations(moments.sums[2], moments.count, first_row, weights)
    deviations = np.full(len(found), np.nan)
    deviations[universe.columns] = found[universe.columns]
    return deviations


def half_life_bars(estimates: Estimates, times: pd.Index, periods_per_year: float) -> float | None:
    if estimates.half_life is None:
        return None
    half_life = Duration.parse(estimates.half_life, "`half_life`", whole=False)
    if (bars := half_life.bars(times, periods_per_year)) < SHORTEST_HALF_LIFE:
        raise InputError(f"`half_life` is {bars:.2g} bars, too short for a covariance: lengthen it")
    return bars


def decayed(source: Source, half_life: float | None) -> Source:
    """The source with a weight of 1 on its last bar, halving every `half_life` bars before it."""
    if half_life is None:
        return source
    return replace(source, weights=0.5 ** (np.arange(source.periods)[::-1] / half_life))
