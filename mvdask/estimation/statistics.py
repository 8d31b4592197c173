"""`WindowStatistics`: the universe, means and risk model that `Estimates` asks for."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.factor_risk import BlendRisk, FactorRisk
from mvdask.estimation.first_pass import (
    FirstSums,
    PassPlan,
    SampleCovariance,
    first_pass,
    moments_pass,
)
from mvdask.estimation.risk_model import RiskModel
from mvdask.estimation.shrinkage import shrunk
from mvdask.estimation.statistical_factors import fit_factors
from mvdask.estimation.supplied import supplied_factors
from mvdask.estimation.universe import Universe, select
from mvdask.formatting import counted
from mvdask.options.estimates import Estimates
from mvdask.options.settings import Settings
from mvdask.panel.durations import Duration, Horizon
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.runtime.workers import Worker
from mvdask.stream.large_moves import NO_MOVES, LargeMoves
from mvdask.stream.moments import MomentSums
from mvdask.stream.sketch import Sketching

# Below this many bars, nearly all the weight is on the last one.
SHORTEST_HALF_LIFE = 0.5
# A method's `first_pass`.
Planner = Callable[[Source, list[Worker], Sketching | None], PassPlan]
logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class WindowStatistics:
    times: pd.Index
    periods_per_year: float
    universe: Universe
    # Each asset's mean return per period.
    mean: np.ndarray
    risk: RiskModel
    # The reader's row of the first bar, and what tells suspect prices: the large moves, and the
    # ordinary standard deviation of each of the panel's assets, NaN if it is not in the universe.
    first_row: int
    moves: LargeMoves
    deviations: np.ndarray
    # The panel's plain returns, if there is a panel.
    bars: SampleCovariance | None = None

    @classmethod
    def without_panel(
        cls,
        assets: pd.Index,
        mean: np.ndarray,
        risk: RiskModel,
        periods_per_year: float = 1.0,
        is_member: np.ndarray | None = None,
    ) -> WindowStatistics:
        """No bars, and so every asset can be traded."""
        count = len(assets)
        universe = Universe(np.arange(count), assets, {}, np.zeros(count, bool), {}, is_member)
        unknown = np.full(count, np.nan)
        return cls(pd.RangeIndex(0), periods_per_year, universe, mean, risk, 0, NO_MOVES, unknown)


def window_statistics(
    runner: Runner,
    source: Source,
    sums: FirstSums,
    settings: Settings,
    periods_per_year: float,
    plan: Planner,
    quiet: bool = False,
    may_hold: np.ndarray | None = None,
    benchmark: np.ndarray | None = None,
    is_member: np.ndarray | None = None,
) -> WindowStatistics:
    """From a window's first pass. `quiet` leaves it to the caller to report exclusions."""
    times, first_row, moments = source.times, source.offset, sums.moments
    universe = select(
        times, source.assets, first_row, moments, settings, quiet, may_hold, benchmark, is_member
    )
    sample = SampleCovariance(runner, source, universe, sums)
    risk = risk_model_of(sample, settings, periods_per_year, plan)
    if risk.factors and not quiet:
        logger.info("the risk model has %s", counted(len(risk.factors.names), "factor"))
    deviations = ordinary_deviations(moments, first_row, source.bar_weights(), universe)
    moves = moments.moves
    return WindowStatistics(
        times, periods_per_year, universe, sample.mean, risk, first_row, moves, deviations, sample
    )


def plan_of_bars(runner: Runner, source: Source, settings: Settings, plan: Planner) -> PassPlan:
    """The first pass. Under a horizon, the method's own comes second, over the overlapping sums."""
    if settings.estimates.horizon is not None or settings.estimates.supplied:
        return moments_pass(source)
    return plan(source, runner.workers, None)


def risk_model_of(
    bars: SampleCovariance, settings: Settings, periods_per_year: float, plan: Planner
) -> RiskModel:
    estimates, runner, sample = settings.estimates, bars.runner, bars
    if model := estimates.supplied:
        return FactorRisk(runner, supplied_factors(model, bars.universe.assets, periods_per_year))
    if estimates.horizon is not None:
        horizon = Horizon.parse(estimates.horizon).bars(bars.source.times, periods_per_year)
        source = bars.source.over(horizon)
        sums = first_pass(runner, source, plan(source, runner.workers, None))
        sample = replace(bars, source=source, sums=sums)
    counts = bars.sums.moments.count[bars.universe.columns]
    return model_of_sample(sample, bars.source, counts, settings)


def model_of_sample(
    sample: SampleCovariance, bars: Source, counts: np.ndarray, settings: Settings
) -> RiskModel:
    """`bars` are the plain returns behind `sample`, of which each asset has `counts`."""
    estimates = settings.estimates
    if not estimates.has_factors:
        return shrunk(sample, estimates.shrinkage)
    fitted = fit_factors(sample, bars, counts, estimates.factors, settings.compression)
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
