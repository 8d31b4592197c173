"""Takes a backtest's windows in batches, whose members share their sketches and passes."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from mvdask.errors import InputError, MvdaskWarning
from mvdask.estimation.first_pass import Scan, scan
from mvdask.estimation.shared_pass import scan_windows
from mvdask.estimation.shrinkage import decayed, half_life_bars, with_shrinkage
from mvdask.mandate.aligned import Terms
from mvdask.methods.exact import solve_windows
from mvdask.methods.interface import Answer
from mvdask.options.mandate import LEDOIT_WOLF
from mvdask.panel import calendar
from mvdask.panel.calendar import label_text
from mvdask.panel.durations import Span, Step
from mvdask.panel.source import Source
from mvdask.portfolio.window import refuse_out_of_reach, solve
from mvdask.runtime.runner import Runner
from mvdask.solver.solve import Request
from mvdask.stream.drift import drift
from mvdask.walkforward.holdings import Ledger, drifted

MOST_WINDOWS = 48
logger = logging.getLogger("mvdask")


class CountingRunner(Runner):
    """A backtest's passes cover parts of the panel, so it counts bytes."""

    bytes_read = 0

    def stage(self, name: str, total: int | None = None) -> AbstractContextManager[None]:  # type: ignore[override]
        self.bytes_read += total or 0
        return super().stage(name, total)


class Walk:
    def __init__(
        self, runner: Runner, panel: Source, terms: Terms, ledger: Ledger, every: Span
    ) -> None:
        self._runner, self._panel, self._terms, self._ledger = runner, panel, terms, ledger
        self._settings = settings = terms.settings
        self._every = every
        self._shares = settings.method == "exact" and settings.estimates.shrinkage != LEDOIT_WOLF
        weighs_costs = settings.has_target or settings.objective.seeks_return
        # Whether a window's problem depends on the weights before it.
        self._is_chained = settings.constraints.max_turnover is not None or bool(
            weighs_costs and np.nan_to_num(terms.rates).any()
        )

    def through(self, steps: list[Step]) -> None:
        first = self._window(steps[0])
        half_life = half_life_bars(self._settings.estimates, first, self._yearly(first))
        most = MOST_WINDOWS if self._shares else 1
        done, size = 0, most
        while done < len(steps):
            count = self._batch(steps[done : done + size], half_life)
            # If this batch was cut short, a long one would only be cut again.
            done, size = done + count, min(2 * count, most)
        self._tell_exclusions()

    def _batch(self, steps: list[Step], half_life: float | None) -> int:
        """Rebalance at the first of these steps and as many more as suits. Returns how many."""
        runner, settings = self._runner, self._settings
        windows = [decayed(self._window(step), half_life) for step in steps]
        with _dated(windows[0]):
            if self._shares:
                scans = scan_windows(runner, windows, settings)
            else:
                reading = (settings.method, settings.compression, settings.min_coverage)
                scans = [scan(runner, windows[0], *reading, quiet=True)]
            scans = [with_shrinkage(each, settings.estimates) for each in scans]
            periods = [self._panel.rows(step.stop, step.until) for step in steps[: len(scans)]]
            requests, answers = self._solve(scans, periods)
        weights = []
        for each, request, answer in zip(scans, requests, answers, strict=False):
            with _dated(each.source):
                refuse_out_of_reach(request, answer, settings, self._yearly(each.source))
            x = answer.points[0].x
            weights.append(each.widened(np.stack([x, np.full(len(x), 1 / len(x))])))
        drifts = drift(runner, periods[: len(answers)], weights)
        for place, answer in enumerate(answers):
            facts = self._facts(scans[place], requests[place], answer)
            self._ledger.record(
                scans[place], weights[place], drifts[place], periods[place].times, facts
            )
        return len(answers)

    def _solve(
        self, scans: list[Scan], periods: list[Source]
    ) -> tuple[list[Request], list[Answer]]:
        growth = []
        if self._is_chained:
            nothing = [np.empty((0, len(self._panel.assets)))] * (len(scans) - 1)
            growth = [each.growth for each in drift(self._runner, periods[:-1], nothing)]
        posed: dict[int, tuple[np.ndarray | None, Request]] = {}

        def pose(place: int, earlier: np.ndarray | None) -> Request:
            earlier = earlier if self._is_chained else None
            if place in posed and posed[place][0] is earlier:
                return posed[place][1]
            now = scans[place]
            held = self._ledger.held(now) if self._is_chained and place == 0 else None
            if earlier is not None:
                held = drifted(scans[place - 1].widened(earlier[None])[0], growth[place - 1], now)
            yearly = self._yearly(now.source)
            years = self._every.bars(now.source.times, yearly) / yearly
            posed[place] = earlier, self._terms.request(now, yearly, held, years)
            return posed[place][1]

        if self._shares:
            answers = solve_windows(scans, pose, self._is_chained)
        else:
            answers = [solve(scans[0], pose(0, None), self._settings)]
        return [posed[place][1] for place in range(len(answers))], answers

    def _facts(self, scanned: Scan, request: Request, answer: Answer) -> dict[str, Any]:
        point, yearly = answer.points[0], self._yearly(scanned.source)
        risk = "annual_volatility" if self._terms.benchmark is None else "tracking_error"
        return {
            "annual_return": yearly * float(request.mandate.mean @ point.x),
            risk: (yearly * point.at.variance) ** 0.5,
            "gap": point.gap,
        }

    def _window(self, step: Step) -> Source:
        return self._panel.rows(step.first, step.stop)

    def _yearly(self, window: Source) -> float:
        """From the window's own timestamps, since not even later ones may change its weights."""
        return self._settings.periods_per_year or calendar.periods_per_year(window.times)

    def _tell_exclusions(self) -> None:
        counts, assets = (
            [row["excluded"] for row in self._ledger.rebalances],
            len(self._panel.assets),
        )
        summary = (
            f"the windows excluded from {min(counts):,} to {max(counts):,} of {assets:,} assets"
        )
        if 2 * min(counts) > assets:
            cure = "to keep them, lower --min-coverage, or shorten --window"
            warnings.warn(f"{summary}: {cure}", MvdaskWarning, stacklevel=2)
        elif max(counts):
            logger.info(summary)


@contextmanager
def _dated(window: Source) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"at the rebalance of {label_text(window.times[-1])}: {error}") from None
