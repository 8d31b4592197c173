"""Takes a backtest's windows in batches, whose members share their sketches and passes."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.estimation.first_pass import first_pass
from mvdask.estimation.folds import Folds
from mvdask.estimation.shared_pass import shared_first_pass
from mvdask.estimation.statistics import (
    WindowStatistics,
    decayed,
    half_life_bars,
    plan_of_bars,
    window_statistics,
)
from mvdask.estimation.universe import OUTSIDE
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.timeline import COSTS, Timeline
from mvdask.mandate.trading import Holdings
from mvdask.methods import method_for
from mvdask.methods.exact.windows import solve_windows
from mvdask.methods.forecast import CrossValidation
from mvdask.methods.interface import Answer
from mvdask.methods.optimism import Optimism
from mvdask.options.estimates import LEDOIT_WOLF
from mvdask.options.settings import BacktestSettings
from mvdask.panel import calendar
from mvdask.panel.durations import Duration
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.solver.objectives import Request
from mvdask.stream.drift import Drift, drift
from mvdask.stream.large_moves import NO_MOVES, warn_of_suspect_prices
from mvdask.walkforward.halts import TradingStatus
from mvdask.walkforward.holdings import Accounts, after_costs, drifted, target_weights
from mvdask.walkforward.schedule import Rebalance

MOST_WINDOWS = 48
logger = logging.getLogger("mvdask")


class Walk:
    def __init__(
        self,
        runner: Runner,
        panel: Source,
        settings: BacktestSettings,
        timeline: Timeline,
        mandate: AlignedMandate,
        every: Duration,
    ) -> None:
        """`mandate` is that of the first rebalance."""
        self._runner, self._panel, self._timeline, self._every = runner, panel, timeline, every
        self._settings, self._optimism = settings, Optimism(settings)
        self._method, self._accounts = method_for(settings), Accounts(mandate)
        estimates = settings.estimates
        # These take passes of their own to estimate each window.
        is_fitted = estimates.shrinkage == LEDOIT_WOLF or estimates.has_factors or estimates.horizon
        self._shares = self._method.shares_passes and not (is_fitted or estimates.supplied)
        weighs_costs = settings.has_target or settings.objective.seeks_return
        has_costs = mandate.has_trading_costs or not timeline.dated.keys().isdisjoint(COSTS[:2])
        # Whether a window's problem depends on all the weights before it, not only frozen ones.
        self._is_chained = mandate.limits_trades or (weighs_costs and has_costs)
        self._status = TradingStatus.unknown(len(panel.assets))
        # For each rebalance, how many assets the data excluded, and among how many.
        self._exclusions: list[tuple[int, int]] = []
        # What tells suspect prices, as in `WindowStatistics`, over the windows so far.
        self._moves, self._deviations = NO_MOVES, np.full(len(panel.assets), np.nan)

    def through(self, rebalances: list[Rebalance]) -> Accounts:
        times = self._panel.times[rebalances[0].first : rebalances[0].stop]
        half_life = half_life_bars(self._settings.estimates, times, self._periods_per_year(times))
        most = MOST_WINDOWS if self._shares else 1
        done, size = 0, most
        try:
            while done < len(rebalances):
                count = self._batch(rebalances[done : done + size], half_life)
                # If this batch was cut short, a long one would only be cut again.
                done, size = done + count, min(2 * count, most)
        finally:
            # Also after a refusal, which a wrong price may have caused.
            panel, held = self._panel, self._accounts.largest_weights
            warn_of_suspect_prices(
                self._moves, self._deviations, panel.times, panel.offset, panel.assets, held
            )
        self._tell_exclusions()
        self._optimism.warn()
        self._accounts.halts.warn()
        return self._accounts

    def _batch(self, rebalances: list[Rebalance], half_life: float | None) -> int:
        """Make the first of these rebalances and as many more as suits. Returns how many."""
        sources = [decayed(self._panel.rows(at.first, at.stop), half_life) for at in rebalances]
        with _dated(sources[0].times):
            windows, statuses = self._estimate(sources)
            self._note_moves(windows[0])
            periods = [self._panel.rows(at.stop, at.until) for at in rebalances[: len(windows)]]
            growth = self._growth_in_advance(windows, statuses, periods)
            for mandate, served in groupby(windows, self._mandate):
                mandate.prepare(list(served))
            requests, answers = self._solve(windows, statuses, growth)
        for window, request, answer in zip(windows, requests, answers, strict=False):
            with _dated(window.times):
                self._method.require_reachable(request, answer, window.periods_per_year)
        weights, bought = self._trade(windows, statuses, answers, growth)
        followed = bought
        if self._settings.objective.benchmark is not None:
            followed = [
                np.vstack([rows, self._mandate(window).whole_benchmark])
                for rows, window in zip(bought, windows, strict=False)
            ]
        drifts = drift(self._runner, periods[: len(answers)], followed)
        for at, answer in enumerate(answers):
            window, self._status = windows[at], statuses[at]
            self._note_moves(window)
            self._moves += drifts[at].moves
            self._optimism.note(window, requests[at].mandate, answer)
            facts = self._facts(window, requests[at], answer)
            self._accounts.record(
                self._mandate(window),
                window,
                self._status,
                weights[at],
                bought[at],
                drifts[at],
                periods[at].times,
                facts,
            )
            outside = list(self._accounts.excluded.values()).count(OUTSIDE)
            among = len(self._panel.assets) - outside
            self._exclusions.append((len(self._accounts.excluded) - outside, among))
        return len(answers)

    def _estimate(
        self, sources: list[Source]
    ) -> tuple[list[WindowStatistics], list[TradingStatus]]:
        """A later window that cannot be estimated is left for its own batch to report.

        What a later window starts from is not known yet, so it keeps every halted asset that the
        window before it might hold.
        """
        runner, settings = self._runner, self._settings
        planner = self._method.first_pass
        plan = plan_of_bars(runner, sources[0], settings, planner)
        if self._shares:
            found = shared_first_pass(runner, sources, plan)
        else:
            found = [first_pass(runner, sources[0], plan)]
        windows, statuses, status = list[WindowStatistics](), list[TradingStatus](), self._status
        for source, sums in zip(sources, found, strict=False):
            try:
                mandate = self._timeline.at(source.times[-1])
            except InputError:
                if not windows:
                    raise
                break
            benchmark = mandate.benchmark
            status = status.following(self._panel, source, sums.moments.last, settings)
            if windows:
                may_hold = _in_universe(windows[-1]) & ~status.is_delisted
                # A halted asset stays in the benchmark only if it is held, so that must be known.
                if benchmark is not None and benchmark[may_hold & status.is_halted].any():
                    break
            else:
                may_hold = self._accounts.held(status)[0].weights != 0
            rate = self._periods_per_year(source.times)
            try:
                window = window_statistics(
                    runner,
                    source,
                    sums,
                    mandate.settings,
                    rate,
                    planner,
                    True,
                    may_hold,
                    benchmark,
                    mandate.is_member,
                )
            except InputError:
                if not windows:
                    raise
                break
            windows.append(window)
            statuses.append(status)
        return windows, statuses

    def _growth_in_advance(
        self, windows: list[WindowStatistics], statuses: list[TradingStatus], periods: list[Source]
    ) -> list[Drift]:
        """The assets' growth between the rebalances, or none if no weights depend on it."""
        equal = self._accounts.held(statuses[0])[1].weights * statuses[0].is_halted != 0
        is_needed = self._is_chained or any(window.universe.frozen for window in windows[1:])
        if len(windows) > 1 and (equal & statuses[1].is_halted & ~statuses[1].is_delisted).any():
            is_needed = True
        if not is_needed:
            return []
        nothing = [np.empty((0, len(self._panel.assets)))] * (len(windows) - 1)
        return drift(self._runner, periods[:-1], nothing)

    def _solve(
        self,
        windows: list[WindowStatistics],
        statuses: list[TradingStatus],
        growth: list[Drift],
    ) -> tuple[list[Request], list[Answer]]:
        is_linked = self._is_chained or any(window.universe.frozen for window in windows[1:])
        # By place: what the window starts from, and its request with the weights that it rests on.
        starts = {0: self._accounts.held(statuses[0])[0]}
        built: dict[int, tuple[np.ndarray, Request]] = {}

        def build_request(place: int, earlier: np.ndarray | None) -> Request:
            window = windows[place]
            if is_linked and earlier is not None:
                weights = windows[place - 1].universe.widened(earlier[None])[0]
                rates = self._mandate(windows[place - 1]).rates
                bought = after_costs(weights, starts[place - 1], statuses[place - 1], rates)
                starts[place] = self._drifted(
                    bought, windows[place - 1], growth[place - 1], statuses[place]
                )
            held = starts.get(place) if place or self._accounts.has_holdings else None
            basis = np.empty(0)
            if held is not None:
                basis = (
                    held.weights if self._is_chained else held.weights[statuses[place].is_halted]
                )
            if place not in built or not np.array_equal(built[place][0], basis):
                rate = window.periods_per_year
                years = self._every.bars(window.times, rate) / rate
                if held is not None and not self._is_chained:
                    held = Holdings(held.weights * statuses[place].is_halted)
                built[place] = basis, self._mandate(window).build_request(window, held, years)
            return built[place][1]

        if self._shares:
            answers = solve_windows([window.risk for window in windows], build_request, is_linked)
        else:
            answers = [self._method.solve(windows[0].risk, build_request(0, None))]
        return [built[place][1] for place in range(len(answers))], answers

    def _trade(
        self,
        windows: list[WindowStatistics],
        statuses: list[TradingStatus],
        answers: list[Answer],
        growth: list[Drift],
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Both strategies' weights at each rebalance, before and after its costs are paid."""
        weights, bought = [], list[np.ndarray]()
        for at, (window, status, answer) in enumerate(
            zip(windows, statuses, answers, strict=False)
        ):
            # Only frozen holdings matter here, and with no `growth` the later windows have none.
            before = [Holdings(np.zeros(len(self._panel.assets)))] * 2
            if at == 0:
                before = self._accounts.held(status)
            elif growth:
                with _dated(window.times):
                    before = [
                        self._drifted(row, windows[at - 1], growth[at - 1], status)
                        for row in bought[-1]
                    ]
            weights.append(target_weights(window.universe, answer.points[0].x, before))
            pairs, rates = zip(weights[-1], before, strict=True), self._mandate(window).rates
            bought.append(np.stack([after_costs(row, held, status, rates) for row, held in pairs]))
        return weights, bought

    def _mandate(self, window: WindowStatistics) -> AlignedMandate:
        return self._timeline.at(window.times[-1])

    def _drifted(
        self, bought: np.ndarray, window: WindowStatistics, held: Drift, status: TradingStatus
    ) -> Holdings:
        carry = self._mandate(window).carry.after(bought, len(held.gains), window.periods_per_year)
        return drifted(bought, held.growth, carry, status)

    def _note_moves(self, window: WindowStatistics) -> None:
        self._moves += window.moves
        # A halted asset's deviation is too low, so its earlier one stands if there is one.
        is_kept = np.isnan(window.deviations) | window.universe.is_halted & (self._deviations > 0)
        self._deviations = np.where(is_kept, self._deviations, window.deviations)

    def _facts(self, window: WindowStatistics, request: Request, answer: Answer) -> dict[str, Any]:
        point = answer.points[0]
        is_tracking = self._settings.objective.benchmark is not None
        risk = "tracking_error" if is_tracking else "annual_volatility"
        forecast, settings = {}, self._mandate(window).settings
        if settings.cross_validate:
            with _dated(window.times):
                [found] = CrossValidation(
                    Folds(window, settings), settings, request, answer
                ).forecasts()
            name = "forecast_" + risk.removeprefix("annual_")
            forecast[name] = found[name]
        return {
            "annual_return": window.periods_per_year * request.mandate.gross_return(point.x),
            risk: (window.periods_per_year * point.at.variance) ** 0.5,
            **forecast,
            "gap": point.gap,
        }

    def _periods_per_year(self, times: pd.Index) -> float:
        """From the window's own timestamps, so that later ones cannot change its weights."""
        return self._settings.periods_per_year or calendar.periods_per_year(times)

    def _tell_exclusions(self) -> None:
        counts, assets = (
            [count for count, _ in self._exclusions],
            max(n for _, n in self._exclusions),
        )
        summary = (
            f"the windows excluded from {min(counts):,} to {max(counts):,} of {assets:,} assets"
        )
        if all(2 * count > among for count, among in self._exclusions):
            cure = "to keep them, lower `min_coverage`, or shorten `window`"
            warnings.warn(f"{summary}: {cure}", MvdaskWarning, stacklevel=2)
        elif max(counts):
            logger.info(summary)


def _in_universe(window: WindowStatistics) -> np.ndarray:
    return window.universe.widened(np.ones((1, len(window.mean))))[0] != 0


@contextmanager
def _dated(times: pd.Index) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"at the rebalance of {calendar.label_text(times[-1])}: {error}") from None
