"""What books would have lost: in the tail of their history, in named periods, and under shocks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.formatting import counted
from mvdask.notices import warn
from mvdask.panel import calendar
from mvdask.panel.durations import Duration, Horizon
from mvdask.panel.source import Source
from mvdask.risk.factors import Factors
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments
from mvdask.stream.spans import SpanGains, SpanSums

# How many of each unit a year has, where no panel tells.
_A_YEAR = {"d": 252, "w": 52, "mo": 12, "y": 1}


class LossHorizon(NamedTuple):
    """How long a loss is measured over: so many dates or bars, which are so many years."""

    steps: int
    is_in_dates: bool
    years: float

    @property
    def text(self) -> str:
        return counted(self.steps, "day" if self.is_in_dates else "bar")

    @classmethod
    def of(cls, given: Any, source: Source | None, year: float) -> LossHorizon:
        """By default a day, or one bar if bars are longer or have no dates."""
        length = Horizon.parse("1d" if given is None else given).length
        count, unit = (length.count, length.unit) if isinstance(length, Duration) else (length, "s")
        if source is None:
            if unit not in _A_YEAR:
                raise InputError("a risk model has no bars: give `var_horizon` as 1d, 2w or 1mo")
            dates = max(round(count * _A_YEAR["d"] / _A_YEAR[unit]), 1)
            return cls(dates, True, dates / _A_YEAR["d"])
        times = source.times
        if not isinstance(times, pd.DatetimeIndex):
            if given is not None and unit is not None:
                raise InputError(
                    "the panel has no dates, so give `var_horizon` as a number of bars"
                )
            return cls(int(count), False, int(count) / year)
        # Trading days a year, or None if bars are over a day apart.
        has_days = calendar.days_a_year(times) is not None
        days = year / Duration(1, "d", "").bars(times, year) if has_days else None
        if unit == "s":
            steps, in_dates = 1e9 * count / np.median(np.diff(source.keys())), False
        elif unit is None or given is None:
            steps, in_dates = count, bool(unit and days)
        elif days:
            steps, in_dates = count if unit == "d" else count * days / _A_YEAR[unit], True
        else:
            steps, in_dates = count * year / _A_YEAR[unit], False
        if steps < 0.75:
            raise InputError(f"`var_horizon` {given} is shorter than one of the panel's bars")
        return cls(round(steps), in_dates, round(steps) / (days if in_dates and days else year))


@dataclass(frozen=True)
class History:
    """Each book's gains in the past, as shares of wealth, with a column for each book."""

    # By date, or by bar if the panel has no dates; and over each span of the horizon.
    days: pd.DataFrame
    over_horizon: np.ndarray
    # For each book, a row for each named period.
    periods: list[pd.DataFrame] | None


class Replay:
    """Holds books through a window's days, each span of a horizon, and named periods of the panel.

    `books` has a row for each, over the panel's assets. The caller folds `reduction` over `window`.
    """

    def __init__(
        self,
        books: np.ndarray,
        panel: Source,
        window: Source,
        horizon: LossHorizon,
        periods: dict[str, tuple[Any, Any]] | None,
    ) -> None:
        self._panel, self._window, self._has_periods = panel, window, periods is not None
        self._rows = {name: _rows(name, ends, panel) for name, ends in (periods or {}).items()}
        self._inside = [
            name
            for name, (start, stop) in self._rows.items()
            if window.offset <= start < stop <= window.stop
        ]
        bars = days = np.arange(window.offset, window.stop + 1)
        self._dates = window.times
        if isinstance(window.times, pd.DatetimeIndex):
            numbers = np.maximum.accumulate(calendar.wall_clock(window.times)) // calendar.DAY
            dates, firsts = np.unique(numbers, return_index=True)
            days = window.offset + np.append(firsts, window.periods)
            self._dates = pd.DatetimeIndex(dates * calendar.DAY, name="date")
        steps = days if horizon.is_in_dates else bars
        named = np.array([self._rows[name] for name in self._inside], int).reshape(-1, 2).T
        spans: list[Any] = [named, (days[:-1], days[1:])]
        self._is_daily = horizon.steps == 1 and len(steps) == len(days)
        if not self._is_daily:
            spans.append((steps[: -horizon.steps], steps[horizon.steps :]))
        columns = np.flatnonzero(books.any(axis=0))
        starts, stops = np.concatenate(spans, axis=1)
        self.reduction = SpanGains(columns, books[:, columns], starts, stops, len(self._inside))

    def history(self, runner: Runner, sums: SpanSums, unknown: np.ndarray) -> History:
        """Read any periods outside the window. `unknown` is each book's weight not in the panel."""
        gains = self.reduction.gains(sums)[len(self._inside) :]
        days = gains[: len(self._dates)]
        rows: list[list[dict[str, Any]]] = [[] for _ in unknown]
        for name, (start, stop) in self._rows.items():
            if name in self._inside:
                growth = sums.growths[self._inside.index(name)]
            else:
                growth = self._growth(runner, start, stop)
            times = self._panel.times[start - self._panel.offset : stop - self._panel.offset]
            ends = {"start": times[0], "end": times[-1]} if len(times) else {}
            missing = np.abs(self.reduction.portfolios) @ np.isnan(growth) + unknown
            for own, gain, weight in zip(rows, self.reduction.gain(growth), missing, strict=True):
                loss = -gain + 0.0 if len(times) else np.nan
                own.append(ends | {"bars": len(times), "loss": loss, "unmeasured": weight})
        names = pd.Index(list(self._rows), name="period", dtype=object)
        tables = [
            pd.DataFrame(r, names, ["start", "end", "bars", "loss", "unmeasured"]) for r in rows
        ]
        return History(
            pd.DataFrame(days, self._dates),
            days if self._is_daily else gains[len(days) :],
            tables if self._has_periods else None,
        )

    def _growth(self, runner: Runner, start: int, stop: int) -> np.ndarray:
        held, first = self.reduction, self._panel.offset
        if start == stop:
            return np.full(len(held.columns), np.nan)
        rows = self._panel.rows(start - first, stop - first)
        span = SpanGains(held.columns, held.portfolios, np.array([start]), np.array([stop]), 1)
        with runner.stage("stress", rows.nbytes):
            growth = runner.fetch(fold(runner, "stress", rows, span)).growths[0]
        runner.passes -= 1  # It read only the period.
        if np.isinf(growth).any():
            refuse_infinite(runner, rows, runner.fetch(fold(runner, "moments", rows, Moments())))
        return growth


def _rows(name: str, ends: tuple[Any, Any], panel: Source) -> tuple[int, int]:
    """The reader's rows [start, stop) of a named period."""
    times = panel.times
    try:
        start, stop = (
            calendar.bound_row(times, *e) for e in zip(ends, ("start", "end"), strict=True)
        )
        is_reversed, is_cut = stop < start, False
        if isinstance(times, pd.DatetimeIndex):
            (first, _), (last, length) = (calendar.bound_moment(end, "end") for end in ends)
            first, last = (
                first.tz_localize(None),
                (last + length if length else last).tz_localize(None),
            )
            clock = pd.DatetimeIndex(calendar.wall_clock(times))
            # A holiday or a weekend at either end loses nothing.
            slack = pd.Timedelta(days=4) + (clock[-1] - clock[0]) / max(len(clock) - 1, 1)
            is_reversed, is_cut = last < first, first < clock[0] - slack or last > clock[-1] + slack
    except InputError as error:
        raise InputError(f"stress_periods: in {name!r}, {error}") from None
    if is_reversed:
        raise InputError(f"stress_periods: {name!r} ends before it starts: swap its dates")
    if start >= stop or is_cut:
        span = " to ".join(calendar.label_text(times[row]) for row in (0, -1))
        what = "covers only part of" if start < stop else "has no bar in"
        warn(f"the panel, from {span}, {what} the period {name!r}: give a longer panel")
    return panel.offset + start, panel.offset + max(start, stop)


def tail_losses(gains: np.ndarray, level: float) -> tuple[float, float] | tuple[None, None]:
    """VaR, the least loss that `level` of these do not exceed, and CVaR, the mean of the rest.

    The loss at the edge counts in part, as in Rockafellar and Uryasev.
    """
    if (tail := len(gains) * (1 - level)) < 1 - 1e-9:
        warn(
            f"{counted(len(gains), 'span')} of history cannot show a loss at {100 * level:g}%, so "
            "only the normal VaR is given: lower `var_level` or `var_horizon`, or use more bars",
            "short tail",
        )
        return None, None
    losses = np.sort(-gains)
    edge = float(losses[math.ceil(level * len(losses) - 1e-9) - 1]) + 0.0
    return edge, edge + float(np.maximum(losses - edge, 0).sum()) / tail


def normal_losses(volatility: float, years: float, level: float) -> tuple[float, float]:
    """The same two figures for normal returns with no mean, and this annual volatility."""
    normal, deviation = NormalDist(), volatility * years**0.5
    edge = normal.inv_cdf(level)
    return deviation * edge, deviation * normal.pdf(edge) / (1 - level)


def factor_moves(shocks: pd.DataFrame, factors: Factors) -> dict[str, np.ndarray]:
    """All the factors' returns in each scenario, under the name of the loss that they give.

    Those that a scenario leaves out stand still, or else take their mean given the others.
    """
    given, covariance = shocks.to_numpy(float), factors.covariance
    scale = np.sqrt(covariance.diagonal())
    unit = np.where(scale > 0, scale, 1.0)
    correlation, alone = covariance / unit / unit[:, None], np.nan_to_num(given)
    together = alone.copy()
    for row, is_free in zip(together, np.isnan(given), strict=True):
        if not is_free.all():
            known = np.linalg.pinv(correlation[np.ix_(~is_free, ~is_free)], 1e-10, hermitian=True)
            expected = correlation[:, ~is_free] @ known @ (row / unit)[~is_free]
            row[is_free] = (scale * expected)[is_free]
    return {"loss": alone, "correlated_loss": together}
