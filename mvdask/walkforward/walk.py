"""Takes a backtest's windows in batches, whose members share their sketches and passes."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.estimation.first_pass import first_pass
from mvdask.estimation.shared_pass import shared_first_pass
from mvdask.estimation.statistics import (
    WindowStatistics,
    decayed,
    half_life_bars,
    window_statistics,
)
from mvdask.mandate.aligned import AlignedMandate
from mvdask.methods import method_for
from mvdask.methods.exact.windows import solve_windows
from mvdask.methods.interface import Answer
from mvdask.options.mandate import LEDOIT_WOLF
from mvdask.panel import calendar
from mvdask.panel.durations import Duration
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.solver.objectives import Request
from mvdask.stream.drift import drift
from mvdask.walkforward.holdings import Accounts, drifted
from mvdask.walkforward.schedule import Rebalance

MOST_WINDOWS = 48
logger = logging.getLogger("mvdask")


class Walk:
    def __init__(
        self, runner: Runner, panel: Source, mandate: AlignedMandate, every: Duration
    ) -> None:
        self._runner, self._panel, self._mandate, self._every = runner, panel, mandate, every
        self._settings = settings = mandate.settings
        self._method, self._accounts = method_for(settings), Accounts(mandate)
        self._shares = self._method.shares_passes and settings.estimates.shrinkage != LEDOIT_WOLF
        weighs_costs = settings.has_target or settings.objective.seeks_return
        # Whether a window's problem depends on the weights before it.
        self._is_chained = settings.constraints.max_turnover is not None or bool(
            weighs_costs and np.nan_to_num(mandate.rates).any()
        )

    def through(self, rebalances: list[Rebalance]) -> Accounts:
        times = self._panel.times[rebalances[0].first : rebalances[0].stop]
        half_life = half_life_bars(self._settings.estimates, times, self._periods_per_year(times))
        most = MOST_WINDOWS if self._shares else 1
        done, size = 0, most
        while done < len(rebalances):
            count = self._batch(rebalances[done : done + size], half_life)
            # If this batch was cut short, a long one would only be cut again.
            done, size = done + count, min(2 * count, most)
        self._tell_exclusions()
        return self._accounts

    def _batch(self, rebalances: list[Rebalance], half_life: float | None) -> int:
        """Make the first of these rebalances and as many more as suits. Returns how many."""
        sources = [decayed(self._panel.rows(at.first, at.stop), half_life) for at in rebalances]
        with _dated(sources[0].times):
            windows = self._estimate(sources)
            periods = [self._panel.rows(at.stop, at.until) for at in rebalances[: len(windows)]]
            requests, answers = self._solve(windows, periods)
        weights = []
        for window, request, answer in zip(windows, requests, answers, strict=False):
            with _dated(window.times):
                self._method.require_reachable(request, answer, window.periods_per_year)
            x = answer.points[0].x
            weights.append(window.universe.widened(np.stack([x, np.full(len(x), 1 / len(x))])))
        drifts = drift(self._runner, periods[: len(answers)], weights)
        for at, answer in enumerate(answers):
            facts = self._facts(windows[at], requests[at], answer)
            self._accounts.record(windows[at], weights[at], drifts[at], periods[at].times, facts)
        return len(answers)

    def _estimate(self, sources: list[Source]) -> list[WindowStatistics]:
        """A later window that cannot be estimated is left for its own batch to report."""
        runner, windows = self._runner, list[WindowStatistics]()
        plan = self._method.first_pass(sources[0], runner.workers, None)
        if self._shares:
            found = shared_first_pass(runner, sources, plan)
        else:
            found = [first_pass(runner, sources[0], plan)]
        for source, sums in zip(sources, found, strict=False):
            rate = self._periods_per_year(source.times)
            try:
                windows.append(window_statistics(runner, source, sums, self._settings, rate, True))
            except InputError:
                if not windows:
                    raise
                break
        return windows

    def _solve(
        self, windows: list[WindowStatistics], periods: list[Source]
    ) -> tuple[list[Request], list[Answer]]:
        growth = []
        if self._is_chained:
            nothing = [np.empty((0, len(self._panel.assets)))] * (len(windows) - 1)
            growth = [each.growth for each in drift(self._runner, periods[:-1], nothing)]
        built: dict[int, tuple[np.ndarray | None, Request]] = {}

        def build_request(place: int, earlier: np.ndarray | None) -> Request:
            earlier = earlier if self._is_chained else None
            if place in built and built[place][0] is earlier:
                return built[place][1]
            window = windows[place]
            held = self._accounts.held(window) if self._is_chained and place == 0 else None
            if earlier is not None:
                bought = windows[place - 1].universe.widened(earlier[None])[0]
                held = drifted(bought, growth[place - 1], window)
            years = (
                self._every.bars(window.times, window.periods_per_year) / window.periods_per_year
            )
            built[place] = earlier, self._mandate.build_request(window, held, years)
            return built[place][1]

        if self._shares:
            risks = [window.risk for window in windows]
            answers = solve_windows(risks, build_request, self._is_chained)
        else:
            answers = [self._method.solve(windows[0].risk, build_request(0, None))]
        return [built[place][1] for place in range(len(answers))], answers

    def _facts(self, window: WindowStatistics, request: Request, answer: Answer) -> dict[str, Any]:
        point = answer.points[0]
        risk = "annual_volatility" if self._mandate.benchmark is None else "tracking_error"
        return {
            "annual_return": window.periods_per_year * float(request.mandate.mean @ point.x),
            risk: (window.periods_per_year * point.at.variance) ** 0.5,
            "gap": point.gap,
        }

    def _periods_per_year(self, times: pd.Index) -> float:
        """From the window's own timestamps, so that later ones cannot change its weights."""
        return self._settings.periods_per_year or calendar.periods_per_year(times)

    def _tell_exclusions(self) -> None:
        counts = [row["excluded"] for row in self._accounts.rebalances]
        assets = len(self._panel.assets)
        summary = (
            f"the windows excluded from {min(counts):,} to {max(counts):,} of {assets:,} assets"
        )
        if 2 * min(counts) > assets:
            cure = "to keep them, lower `min_coverage`, or shorten `window`"
            warnings.warn(f"{summary}: {cure}", MvdaskWarning, stacklevel=2)
        elif max(counts):
            logger.info(summary)


@contextmanager
def _dated(times: pd.Index) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"at the rebalance of {calendar.label_text(times[-1])}: {error}") from None
