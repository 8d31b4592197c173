"""Cuts a window into blocks of dates, and estimates it again without each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from mvdask.cached import cached_property
from mvdask.errors import InputError
from mvdask.estimation.coverage import coverage_of
from mvdask.estimation.factor_risk import FactorRisk
from mvdask.estimation.first_pass import FirstSums, SampleCovariance, part
from mvdask.estimation.risk_model import PanelRisk, RiskModel
from mvdask.estimation.statistics import WindowStatistics, model_of_sample
from mvdask.estimation.universe import FEWEST_RETURNS
from mvdask.options.settings import Settings
from mvdask.panel.calendar import DAY, wall_clock
from mvdask.panel.durations import Horizon
from mvdask.panel.source import Source
from mvdask.stream.gram import Gram
from mvdask.stream.left_out import LeftOut
from mvdask.stream.moments import Moments
from mvdask.stream.reduction import Combined, Reduction
from mvdask.stream.sketch import Sketching

SPLITS = 5


@dataclass(frozen=True)
class Dates:
    """A window's dates. If it has none, each row counts as one."""

    bars: Source

    @cached_property
    def firsts(self) -> np.ndarray:
        """Each date's first row."""
        if not isinstance(times := self.bars.times, pd.DatetimeIndex):
            return np.arange(len(times))
        days = np.maximum.accumulate(wall_clock(times)) // DAY
        return np.flatnonzero(np.diff(days, prepend=days[0] - 1))

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.firsts, append=self.bars.periods)

    @cached_property
    def weights(self) -> np.ndarray:
        return np.add.reduceat(self.bars.bar_weights(), self.firsts) / self.lengths

    @property
    def effective(self) -> float:
        return float(self.weights.sum() ** 2 / np.square(self.weights).sum())

    def blocks(self) -> list[tuple[int, int]]:
        """The reader's rows of each block. They have equal shares of the dates' weight."""
        count, places = len(self.firsts), np.arange(1, SPLITS)
        if count < SPLITS:
            unit = "dates" if isinstance(self.bars.times, pd.DatetimeIndex) else "rows"
            raise InputError(
                f"`cross_validate` needs {SPLITS} {unit} or more, and the window has {count}: "
                "lengthen the window"
            )
        if self.effective < SPLITS - 1:
            raise InputError(
                f"`cross_validate` needs {SPLITS} dates or more, and `half_life` leaves the weight "
                f"of {self.effective:.1f}: lengthen it"
            )
        cuts = places * (count // SPLITS) + np.minimum(places, count % SPLITS)
        if self.bars.weights is not None:
            middles = (np.cumsum(self.weights) - self.weights / 2) / self.weights.sum()
            # Each block gets a date at least.
            spare = np.clip(np.searchsorted(middles, places / SPLITS) - places, 0, count - SPLITS)
            cuts = places + np.maximum.accumulate(spare)
        edges = [0, *self.firsts[cuts].tolist(), self.bars.periods]
        return list(pairwise(self.bars.offset + edge for edge in edges))

    def compounded(self, returns: np.ndarray) -> np.ndarray:
        """Each date's return, from a row of the bars' returns for each portfolio."""
        return np.multiply.reduceat(1 + returns, self.firsts, axis=-1) - 1

    def variance_per_bar(self, daily: np.ndarray) -> np.ndarray:
        """Of each row of daily returns. A short date counts for the bars that it has."""
        bars = self.weights @ self.lengths
        deviations = daily - np.outer(daily @ self.weights / bars, self.lengths)
        return deviations**2 @ self.weights / bars / (1 - 1 / self.effective)


class Split(NamedTuple):
    """The estimates without one block of dates, over the whole window's universe."""

    mean: np.ndarray
    risk: RiskModel
    # The assets that the bars outside the block say too little about.
    is_unknown: np.ndarray


class Splits:
    """A window's blocks of dates. It raises `InputError` if they cannot be cut, with no pass."""

    def __init__(self, window: WindowStatistics, settings: Settings) -> None:
        if window.bars is None:
            raise InputError("`cross_validate` needs a panel of returns: give one, or leave it out")
        self.window, self.bars, self._settings = window, window.bars, settings
        source = summed = window.bars.source
        if (horizon := settings.estimates.horizon) is not None:
            summed = source.over(Horizon.parse(horizon).bars(source.times, window.periods_per_year))
        self.dates = Dates(source)
        # Of the bars, and of the rows that risk is measured on.
        self.plain = LeftOut(source, self.dates.blocks())
        self.summed = self.plain if summed is source else LeftOut(summed, self.plain.blocks)
        kept = (self.summed.source(split).weights for split in range(SPLITS))
        if any(weights is not None and np.count_nonzero(weights) < 2 for weights in kept):
            raise InputError(
                "`cross_validate` leaves too few returns of this `horizon` outside a block: "
                "shorten it, or lengthen `half_life` or the window"
            )

    def estimate(self, reduction: Reduction | None) -> Iterator[Split]:
        """Estimate without each block, summing any sketch or Gram matrix, the `reduction`, too."""
        if reduction and not self.summed.fits(self.bars.runner, Combined(Moments(), reduction)):
            reduction = None
        samples = bars = self._samples(self.summed, reduction)
        if self.summed is not self.plain:
            bars = self._samples(self.plain, None)
        for place in range(SPLITS):
            yield self._split(place, bars[place], samples[place])

    def _samples(self, rows: LeftOut, reduction: Reduction | None) -> list[SampleCovariance]:
        """Every split's first pass, in one."""
        runner, found = self.bars.runner, []
        # A sketch has the moments in it.
        is_sketch = isinstance(reduction, Sketching)
        reductions = [] if is_sketch else list[Reduction]([Moments()])
        sums = rows.by_segment(runner, "folds", Combined(*reductions, *filter(None, [reduction])))
        firsts, lasts = ([part(runner, "folds", each, at) for each in sums] for at in (0, -1))
        if is_sketch:
            firsts = [runner.task("moments", attrgetter("moments"), each) for each in firsts]
        moments = runner.fetch_all([rows.joined(runner, k, firsts) for k in range(SPLITS)])
        for place in range(SPLITS):
            more = rows.joined(runner, place, lasts)
            first = FirstSums(
                moments[place],
                sketch=more if is_sketch else None,
                gram=more if isinstance(reduction, Gram) else None,
                gram_columns=self.bars.sums.gram_columns if isinstance(reduction, Gram) else None,
            )
            found.append(replace(self.bars, source=rows.source(place), sums=first))
        return found

    def _split(self, place: int, bars: SampleCovariance, sample: SampleCovariance) -> Split:
        whole, settings, columns = self.bars, self._settings, self.bars.universe.columns
        if settings.estimates.supplied:
            return Split(bars.mean, self.window.risk, np.zeros(len(columns), bool))
        start, stop = self.plain.blocks[place]
        counts, periods = bars.sums.moments.count[columns], whole.source.periods - (stop - start)
        expected = whole.sums.moments.count[columns] * periods / whole.source.periods
        least = np.minimum(FEWEST_RETURNS, expected / 2)
        if not settings.estimates.has_factors:
            # Here missing returns count as zero, so a sparse asset looks safe.
            least = np.maximum(least, settings.min_coverage * periods / 2)
        is_unknown = (counts < least) | (bars.variances < 1e-8 * whole.variances)
        risk = model_of_sample(sample, partial(coverage_of, bars, whole), settings)
        if is_unknown.any():
            risk = _with_own_variance(risk, is_unknown * self.window.risk.variances)
        return Split(bars.mean, risk, is_unknown)


def _with_own_variance(risk: RiskModel, extra: np.ndarray) -> RiskModel:
    factors = risk.factors and replace(risk.factors, specific=risk.factors.specific + extra)
    if isinstance(risk, FactorRisk):
        return replace(risk, factors=factors)  # type: ignore[arg-type]
    assert isinstance(risk, PanelRisk)
    changed = {"factors": factors} if factors else {}
    return replace(risk, diagonal=risk.diagonal + extra, **changed)  # type: ignore[arg-type]
