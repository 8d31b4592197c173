"""Scales each rebalance's risk by what the strategy has so far realised over what was predicted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mvdask.allocators.interface import Question, Solution
from mvdask.mandate.infeasibility import RiskOutOfReach
from mvdask.notices import warn
from mvdask.panel.calendar import DAY, wall_clock
from mvdask.panel.durations import Duration
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.drift import drift

T = TypeVar("T")
HALF_LIFE = Duration(60, "d", "`calibrate`")
# A shorter half-life, in dates, follows noise.
SHORTEST_HALF_LIFE = 10
# A predicted risk below this is rounding, so a return over it says nothing.
LEAST_RISK = 1e-7
# A date counts as at most this many times the risk expected of it. One wrong price could otherwise
# leave the book all but empty for years.
LARGEST_MISS = 20
# Where the target is out of reach, the book may have this many times the least risk.
ABOVE_LEAST = 1.001


class Calibrate(NamedTuple):
    """How to calibrate: the record's half-life, and the scale to start from."""

    half_life: Duration
    first: float

    @classmethod
    def of(cls, calibrate: bool | float | str, first: float) -> Calibrate | None:
        """What a value of the option `calibrate` asks for, or None if it is off."""
        if str(calibrate) in ("True", "False"):
            return cls(HALF_LIFE, first) if str(calibrate) == "True" else None
        return cls(Duration.parse(calibrate, "`calibrate`", whole=False), first)


class RiskRecord(NamedTuple):
    """Sums over past dates, in which older ones count less. A job's state stores these fields.

    A bar's *miss* is its return over the annual volatility that the plain model predicted.
    """

    # Of each date's squared miss, its length in years, and 1.
    squares: float = 0.0
    years: float = 0.0
    dates: float = 0.0
    # Of each date's miss to the fourth power, and 1, with the squares of those weights.
    fourths: float = 0.0
    pairs: float = 0.0
    # What is left of the starting scale's weight, in dates.
    start: float = 1.0
    # The latest date and its miss so far, since a rebalance may fall within a date.
    day: int | None = None
    miss: float = 0.0

    def scale(self, first: float) -> float:
        """The root mean square of realised over predicted risk, which began as `first`.

        Dividing by a noisy estimate gives too much risk on average, so the mean square is raised
        by its own relative sampling variance.
        """
        if not self.years:
            return first
        start = self.start * self.years / self.dates
        squared = (self.squares + start * first**2) / (self.years + start)
        noise = self.fourths / self.squares**2 - self.pairs / self.dates**2 if self.squares else 0
        # An idle book realises nothing, and a scale of 0 would remove the target.
        return max((squared * (1 + max(noise, 0.0))) ** 0.5, LEAST_RISK)

    def after(
        self, gains: np.ndarray, times: pd.Index, risk: float, year: float, rule: Calibrate
    ) -> RiskRecord:
        """Add the bars through which a book was held, with an annual `risk` predicted for it.

        `gains` is what it had gained by each bar, with any benchmark's in a second column.
        """
        values = 1 + gains
        if risk < LEAST_RISK or not len(times) or values.min() <= 0:
            return self
        returns = values / np.vstack([np.ones(values.shape[1]), values[:-1]]) - 1
        misses = (returns[:, 0] - returns[:, 1:].sum(axis=1)) / risk
        is_dated = isinstance(times, pd.DatetimeIndex)
        days = wall_clock(times) // DAY if is_dated else (self.day or 0) + 1 + np.arange(len(times))
        squares, years, dates, fourths, pairs, start, latest, miss = self
        half_life, most = rule.half_life, LARGEST_MISS * self.scale(rule.first)
        by_date = half_life.unit == "d"
        length = half_life.count if by_date else half_life.bars(times, year)
        for day, bars in pd.Series(misses).groupby(days):
            if day != latest:
                age = 1 if by_date or not dates else year * years / dates
                kept = 0.5 ** (age / length)
                squares, years, start = kept * squares, kept * years, kept * start
                fourths, pairs = kept**2 * fourths, kept**2 * pairs + 1
                dates, latest, miss = kept * dates + 1, int(day), 0.0
            years += len(bars) / year
            limit = most * (years / dates) ** 0.5
            before, miss = miss, float(np.clip(miss + bars.sum(), -limit, limit))
            squares, fourths = squares + miss**2 - before**2, fourths + miss**4 - before**4
        if (count := length if by_date else length * dates / (year * years)) < SHORTEST_HALF_LIFE:
            warn(
                f"the half-life of `calibrate` is {count:.2g} dates, so the scale will follow "
                "noise: give a span such as 60d, as a bare number counts bars",
                "calibrate's half-life",
            )
        return RiskRecord(max(squares, 0.0), years, dates, fourths, pairs, start, latest, miss)


def within_reach(solve: Callable[[float | None], T], scale: float, first: float) -> T:
    """Solve, and if a `scale` above the `first` puts the target out of reach, for the least risk.

    `solve` takes the target to use in place of the mandate's, if any.
    """
    try:
        return solve(None)
    except RiskOutOfReach as error:
        if scale <= first:
            raise
        least = error.least
    warn(
        "the risk that `calibrate` expects cannot always be brought down to the target, so the "
        "portfolio then has the least that the limits allow: loosen them, or raise "
        "`target_volatility`",
        "calibrated target",
    )
    return solve(ABOVE_LEAST * least)


class Calibration:
    """A backtest's scale. It follows each book as it was chosen, until the next one is."""

    def __init__(self, rule: Calibrate) -> None:
        self._rule, self._record = rule, RiskRecord()
        # The latest weights and any benchmark, the row after their window, their risk and year.
        self._held: tuple[np.ndarray, int, float, float] | None = None

    def scale(self, runner: Runner, panel: Source, stop: int) -> float:
        """The scale that the panel's rows before `stop` give."""
        if self._held and self._held[1] < stop:
            books, first, risk, year = self._held
            [held] = drift(runner, [period := panel.rows(first, stop)], [books])
            self._record = self._record.after(held.gains, period.times, risk, year, self._rule)
        self._held = None
        return self._record.scale(self._rule.first)

    def solved(
        self,
        panel: Source,
        stop: int,
        question: Question,
        solve: Callable[[list[Question]], list[Solution]],
    ) -> list[Solution]:
        """Solve the window that ends before row `stop` at its scale, and follow the answer."""
        aligned, window = question
        scale, settings = self.scale(window.risk.runner, panel, stop), aligned.settings

        def aiming_at(target: float | None) -> list[Solution]:
            objective = settings.objective
            objective = replace(objective, target_volatility=target) if target else objective
            scaled = aligned.under(objective, replace(settings.estimates, risk_scale=scale))
            return solve([Question(scaled, window)])

        [solution] = within_reach(aiming_at, scale, self._rule.first)
        point, year = solution.answer.points[0], window.periods_per_year
        books = window.universe.widened(point.x[None])
        if aligned.benchmark is not None:
            books = np.vstack([books, aligned.whole_benchmark])
        self._held = books, stop, (year * max(point.at.variance, 0.0)) ** 0.5, year
        return [solution]
