"""Walks through a backtest's rebalances, in batches of windows that share their passes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from dask.base import tokenize

from mvdask.allocators.interface import Question, Solution
from mvdask.errors import InputError
from mvdask.estimation.first_pass import first_pass
from mvdask.estimation.shared_pass import shared_factor_pass, shared_first_pass
from mvdask.estimation.small_universe import few_columns, narrowed
from mvdask.estimation.statistics import (
    PanelStatistics,
    Planner,
    decayed,
    fitted_together,
    half_life_bars,
    plan_of_bars,
)
from mvdask.estimation.universe import Account
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.timeline import COSTS
from mvdask.mandate.trading import Holdings
from mvdask.notices import inform, warn, warnings_with_topics
from mvdask.options.settings import BacktestSettings
from mvdask.panel.calendar import label_text
from mvdask.panel.source import Source
from mvdask.panel.timetable import Every, parse_lag
from mvdask.pipeline.checks import Checks
from mvdask.pipeline.steps import Pipeline
from mvdask.runtime.runner import Runner
from mvdask.solver.objectives import Request
from mvdask.walkforward.book import Book, Leg
from mvdask.walkforward.calibration import Calibrate, Calibration
from mvdask.walkforward.checkpoint import checkpoint
from mvdask.walkforward.first_purchase import bought_from_cash
from mvdask.walkforward.halts import TradingStatus
from mvdask.walkforward.ledger import Ledger, target_weights
from mvdask.walkforward.periods import Period, compounded, held_rows, through
from mvdask.walkforward.schedule import Rebalance

MOST_WINDOWS = 48
# With a checkpoint, which is saved between batches.
MOST_WINDOWS_UNSAVED = 8


@dataclass
class _Progress:
    """All that a walk carries from one batch to the next."""

    # The rebalances made, and how many to try next.
    done: int
    size: int
    status: TradingStatus
    ledger: Ledger
    checks: Checks
    warnings: list[tuple[str, Hashable]]
    calibration: Calibration | None = None


class Walk:
    """Takes each window through the pipeline, from what the one before left. `first` starts it."""

    def __init__(
        self,
        runner: Runner,
        panel: Source,
        pipeline: Pipeline,
        first: AlignedMandate,
        every: Every,
    ) -> None:
        settings = pipeline.settings
        assert isinstance(settings, BacktestSettings)
        self._runner, self._panel, self._pipeline, self._every = runner, panel, pipeline, every
        self._settings, self._ledger = settings, Ledger(first)
        has_dated_costs = not pipeline.timeline.dated.keys().isdisjoint(COSTS[:2])
        weighs_costs = settings.needs_return and (first.has_trading_costs or has_dated_costs)
        # Whether a window's problem depends on all the weights before it, not only frozen ones.
        self._is_chained = first.limits_trades or weighs_costs
        self._is_lagged = parse_lag(settings.lag) is not None
        self._status = TradingStatus.unknown(len(panel.assets))
        rule = Calibrate.of(settings.calibrate, first.risk_scale)
        self._calibration = Calibration(rule) if rule else None

    def through(self, rebalances: list[Rebalance]) -> Ledger:
        """Make all these rebalances, and return their books."""
        settings, first = self._settings, self._panel.rows(*rebalances[0][:2])
        year = settings.periods_in_year(first.times, first.trading_days())
        half_life = half_life_bars(settings.estimates, first.times, year)
        most = MOST_WINDOWS if self._pipeline.allocator.shares_passes else 1
        if saved := checkpoint.get():
            most = min(most, MOST_WINDOWS_UNSAVED)
        progress = _Progress(0, most, self._status, self._ledger, self._pipeline.checks, [])
        progress.calibration = self._calibration
        if saved:
            saved.restore(progress)
        if progress.done:
            inform(f"going on after rebalance {progress.done:,} of {len(rebalances):,}")
            self._status = progress.status
            for message, topic in progress.warnings:
                warn(message, topic)
        with self._pipeline.checks:
            while progress.done < len(rebalances):
                count = self._batch(rebalances[progress.done :][: progress.size], half_life)
                # If this batch was cut short, a long one would only be cut again.
                progress.done, progress.size = progress.done + count, min(2 * count, most)
                if saved:
                    progress.status, progress.warnings = self._status, warnings_with_topics()
                    saved.save(progress)
        self._ledger.halts.warn()
        return self._ledger

    def last_risk_scale(self) -> float:
        """The scale that a rebalance after the panel's last bar would have."""
        if self._calibration is None:
            return float(self._settings.estimates.risk_scale)
        return self._calibration.scale(self._runner, self._panel, self._panel.periods)

    def _batch(self, rebalances: list[Rebalance], half_life: float | None) -> int:
        """Make the first of these rebalances and as many more as suits, and return how many."""
        sources = [decayed(self._panel.rows(at.first, at.stop), half_life) for at in rebalances]
        with _dated(sources[0].times):
            questions, statuses = self._estimate(sources)
        if self._calibration is None:
            return self._rebalance(rebalances, questions, statuses)
        # A scale rests on the answer before it, so only the estimates share their passes.
        for at, question, status in zip(rebalances, questions, statuses, strict=False):
            self._rebalance([at], [question], [status])
        return len(questions)

    def _rebalance(
        self, rebalances: list[Rebalance], questions: list[Question], statuses: list[TradingStatus]
    ) -> int:
        """Solve and book the first of these windows and as many more as suits. Returns how many."""
        with _dated(questions[0].window.times):
            periods = list(map(partial(Period, self._panel), rebalances, questions, statuses))
            growth = self._growth_in_advance(periods)
            for aligned, served in groupby(questions, lambda each: each.aligned):
                aligned.prepare([each.window for each in served])
            solve = partial(self._solve, periods=periods, growth=growth)
            if calibration := self._calibration:
                reached = partial(self._reached, solve)
                solutions = calibration.solved(
                    self._panel, rebalances[0].stop, questions[0], reached
                )
            else:
                solutions = solve(questions)
        facts = []
        for solution in solutions:
            with _dated(solution.window.times):
                self._pipeline.check(solution)
                facts.append(self._facts(solution))
        periods = periods[: len(solutions)]
        weights, held = self._trade(solutions, periods, growth)
        for at, legs in enumerate(compounded(self._runner, periods, held)):
            for leg in legs:
                self._pipeline.checks.moves += leg.drift.moves
            self._status = statuses[at]
            self._ledger.record(periods[at], weights[at], legs, facts[at])
        return len(solutions)

    def _statistics(self, sources: list[Source]) -> Iterator[PanelStatistics]:
        """Take the first pass, for the first window and as many more as can share it."""
        runner, allocator = self._runner, self._pipeline.allocator
        compression, has_factors = self._settings.compression, self._settings.estimates.has_factors
        planner: Planner = allocator.method.first_pass
        if allocator.shares_passes and not has_factors:
            # A small universe needs no sketch to screen it. Its shared pass sums only the moments.
            planner = narrowed(planner, _account_of(self._pipeline.align(sources[0].times[-1])))
        plan = plan_of_bars(runner, sources[0], self._settings, planner)
        if allocator.shares_passes:
            shared = partial(shared_first_pass, runner, sources, plan)
            if has_factors:
                shared = partial(shared_factor_pass, runner, sources, compression)
            how = has_factors, compression, tokenize(plan.reduction)
            found = runner.remembered(
                lambda: ("windows", *how, *(each.rows_key() for each in sources)),
                shared,
                2 * len(sources) * plan.reduction.partial_bytes(len(sources[0].assets)),
            )
        else:
            found = [first_pass(runner, sources[0], plan)]
        for source, sums in zip(sources, found, strict=False):
            # From the window's own timestamps, so that later ones cannot change its weights.
            year = self._settings.periods_in_year(source.times, source.trading_days())
            yield PanelStatistics(runner, source, sums, year, allocator.method.first_pass)

    def _estimate(self, sources: list[Source]) -> tuple[list[Question], list[TradingStatus]]:
        """Estimate these windows, up to a later one that fails, which its own batch will report."""
        pipeline, questions = self._pipeline, list[Question]()
        windows, mandates, accounts, statuses = map(
            list, zip(*self._accounts(sources), strict=True)
        )
        for at, statistics in enumerate(fitted_together(windows, accounts)):
            try:
                questions.append(pipeline.estimate(statistics, mandates[at], accounts[at].may_hold))
            except InputError:
                if not questions:
                    raise
                break
        held = self._ledger.held(statuses[0])[0].weights
        pipeline.checks.of_window(questions[0].window, mandates[0].settings, held)
        return questions, statuses[: len(questions)]

    def _accounts(
        self, sources: list[Source]
    ) -> Iterator[tuple[PanelStatistics, AlignedMandate, Account, TradingStatus]]:
        """What each window is estimated from, for as many as can be told before any is solved.

        What a later window starts from is not known yet, so it keeps every halted asset that the
        window before it might hold. Under a lag a sale may fail, so any earlier window counts.
        """
        status, before = self._status, None
        for statistics in self._statistics(sources):
            source, last = statistics.source, statistics.sums.moments.last
            status = status.following(self._panel, source, last, self._settings)
            try:
                aligned = self._pipeline.align(source.times[-1])
                if before is None:
                    may_hold = self._ledger.may_hold(status)
                else:
                    may_hold = np.isin(np.arange(len(source.assets)), before) & ~status.is_delisted
                    # A halted asset stays in the benchmark only if it is held, which is unknown.
                    benchmark = aligned.benchmark
                    if benchmark is not None and benchmark[may_hold & status.is_halted].any():
                        return
                is_small = few_columns(_account_of(aligned), len(source.assets)) is not None
                if before is None:
                    began_small = is_small
                elif began_small and not is_small:
                    return
                account = _account_of(aligned, may_hold)
                before = statistics.sample(account).universe.columns
                if self._is_lagged:
                    before = np.union1d(before, np.flatnonzero(may_hold))
            except InputError:
                if before is None:
                    raise
                return
            yield statistics, aligned, account, status

    def _is_linked(self, questions: list[Question]) -> bool:
        """Whether a window's request depends on any of the weights before it."""
        return self._is_chained or any(each.window.universe.frozen for each in questions[1:])

    def _growth_in_advance(self, periods: list[Period]) -> list[list[Leg]]:
        """The legs up to the batch's last trade, or none if no weights depend on their growth."""
        first, *later = (each.status for each in periods)
        stuck = self._ledger.held(first)[1].weights * first.is_halted != 0
        stays = any((stuck & each.is_halted & ~each.is_delisted).any() for each in later[:1])
        if not (stays or self._is_lagged or self._is_linked([p.question for p in periods])):
            return []
        return compounded(self._runner, [*periods[:-1], *periods[-1].to_last_fill()])

    def _solve(
        self, questions: list[Question], periods: list[Period], growth: list[list[Leg]]
    ) -> list[Solution]:
        if self._ledger.has_holdings or not self._is_chained:
            return self._allocate(questions, periods, growth)

        def buy(first: AlignedMandate) -> list[Solution]:
            asked = [questions[0]._replace(aligned=first), *questions[1:]]
            return self._reached(partial(self._allocate, periods=periods, growth=growth), asked)

        return bought_from_cash(questions[0].aligned, buy)

    def _reached(
        self, solve: Callable[[list[Question]], list[Solution]], questions: list[Question]
    ) -> list[Solution]:
        """Solve, and raise `InputError` if the first window's goal is out of reach."""
        solutions = solve(questions)
        self._pipeline.allocator.require_reached(solutions[0])
        return solutions

    def _allocate(
        self, questions: list[Question], periods: list[Period], growth: list[list[Leg]]
    ) -> list[Solution]:
        is_linked = self._is_linked(questions)
        # By place: what the window starts from, and its request with the weights that it rests on.
        starts = {0: self._ledger.books[0]}
        built: dict[int, tuple[np.ndarray, Request]] = {}

        def build_request(place: int, earlier: np.ndarray | None) -> Request:
            window, status = questions[place].window, periods[place].status
            if is_linked and earlier is not None:
                weights = questions[place - 1].window.universe.widened(earlier[None])[0]
                book = periods[place - 1].ordering(starts[place - 1], weights)
                starts[place] = through(book, growth[place - 1])
            held = starts[place].start(status) if place in starts else None
            if held is not None and not self._is_chained:
                carried = held.weights * status.is_halted
                held = Holdings(carried) if carried.any() else None
            basis = np.empty(0) if held is None else held.weights
            if place not in built or not np.array_equal(built[place][0], basis):
                rate = window.periods_per_year
                years = self._every.bars(window.times, rate) / rate
                built[place] = basis, self._pipeline.request(questions[place], held, years)
            return built[place][1]

        return self._pipeline.allocate(questions, build_request, self._is_chained)

    def _trade(
        self, solutions: list[Solution], periods: list[Period], growth: list[list[Leg]]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Both strategies' weights as each rebalance chooses them, and as each leg holds them."""
        weights, held, books = [], [], self._ledger.books
        for at, (solution, period) in enumerate(zip(solutions, periods, strict=True)):
            with _dated(solution.window.times):
                if at and growth:
                    books = [through(book, growth[at - 1]) for book in books]
                elif at:
                    # Only frozen holdings matter here, and with no `growth` there are none.
                    books = [Book.of(Holdings(np.zeros(len(self._panel.assets))))] * 2
                before = [book.start(period.status) for book in books]
                x = solution.answer.points[0].x
                weights.append(target_weights(solution.window.universe, x, before))
                books = list(map(period.ordering, books, weights[-1]))
                held += held_rows(period, books, growth[at] if at < len(growth) else [])
        return weights, held

    def _facts(self, solution: Solution) -> dict[str, Any]:
        """A rebalance's figures in sample, and any forecast, by their columns in the result."""
        point, year = solution.answer.points[0], solution.window.periods_per_year
        risk = "annual_volatility" if solution.aligned.benchmark is None else "tracking_error"
        name = f"forecast_{risk.removeprefix('annual_')}"
        [forecast] = self._pipeline.forecast(solution)
        scale = solution.aligned.risk_scale
        return {
            "annual_return": year * solution.request.mandate.gross_return(point.x),
            risk: scale * (year * point.at.variance) ** 0.5,
            **({"risk_scale": scale} if self._calibration or scale != 1 else {}),
            **({name: forecast[name]} if forecast else {}),
            "gap": point.gap,
        }


@contextmanager
def _dated(times: pd.Index) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"at the rebalance of {label_text(times[-1])}: {error}") from None


def _account_of(aligned: AlignedMandate, may_hold: np.ndarray | None = None) -> Account:
    return Account(aligned.settings, may_hold, aligned.benchmark, aligned.is_member)
