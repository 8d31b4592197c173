"""A walk forward: rebalance on what was known, hold, and count what it made."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import NotCertifiedError
from mvdask.ingestion.inputs import open_source
from mvdask.ingestion.options import ReadOptions
from mvdask.mandate.aligned import Terms
from mvdask.mandate.labels import PerAsset
from mvdask.options.compression import Compression
from mvdask.options.mandate import Constraints, Estimates, Objective
from mvdask.options.settings import Settings
from mvdask.panel import calendar
from mvdask.panel.calendar import label_text
from mvdask.panel.durations import Span, schedule
from mvdask.portfolio.performance import STRATEGIES, Backtest
from mvdask.solver.options import SolverOptions
from mvdask.stream.resident import spread
from mvdask.walkforward.holdings import Ledger
from mvdask.walkforward.walk import CountingRunner, Walk


def backtest(
    source: Any,
    *,
    window: int | str,
    every: int | str,
    expanding: bool = False,
    target_return: float | None = None,
    target_quantile: float | None = None,
    min_weight: PerAsset = 0.0,
    max_weight: PerAsset = 1.0,
    objective: Objective | None = None,
    constraints: Constraints | None = None,
    estimates: Estimates | None = None,
    start: Any = None,
    end: Any = None,
    min_coverage: float = 0.9,
    periods_per_year: float | None = None,
    kind: str | None = None,
    method: str = "exact",
    tolerance: float = 1e-8,
    device: str = "auto",
    compression: Compression | None = None,
    solver: SolverOptions | None = None,
    read: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Backtest:
    """Rebalance to what `optimize` finds on each window, and hold it until the next, with costs.

    window: the history that each rebalance uses: bars, or a span such as "60d", "6mo" or "2y".
    every: the time between rebalances, likewise. Weeks, months and years end with the calendar's.
    expanding: every window starts where the panel does, and `window` is the shortest.
    start, end: the part of the panel to use, the first window included.

    The other arguments are `optimize`'s. With no previous weights, it starts from cash.
    """
    settings, started = Settings.of(locals()), time.perf_counter()
    spans = Span.parse(window, "--window"), Span.parse(every, "--every")
    runner = CountingRunner(device)
    with (
        open_source(source, settings.read, storage_options) as whole,
        runner,
    ):
        panel = whole.rows(*calendar.window_rows(whole.times, start, end))
        steps, yearly = schedule(panel.times, *spans, expanding), settings.yearly(panel.times)
        terms = Terms(panel.assets, settings)
        ledger = Ledger(terms)
        Walk(runner, spread(runner, panel), terms, ledger, spans[1]).through(steps)
    dates = panel.times[[step.stop - 1 for step in steps]]
    rebalances = pd.DataFrame(ledger.rebalances, dates)
    gap = float(rebalances["gap"].max())
    weights, previous_weights = ledger.tables(dates)
    result = Backtest(
        returns=pd.DataFrame(
            np.concatenate(ledger.returns), panel.times[steps[0].stop :], STRATEGIES
        ),
        periods_per_year=yearly,
        risk_free_rate=settings.objective.risk_free_rate,
        weights=weights,
        previous_weights=previous_weights,
        rebalances=rebalances,
        from_cash=terms.held is None or not terms.held.weights.any(),
        excluded=ledger.excluded,
        objective=settings.objective_text,
        gap=gap,
        certified=gap <= tolerance,
        passes=runner.bytes_read / panel.nbytes,
        method=method,
        device=runner.solver.device,
        seconds=runner.seconds | {"total": time.perf_counter() - started},
    )
    if settings.must_certify and not result.certified:
        raise NotCertifiedError(
            f"not certified: the gap is {gap:.2g} at {label_text(rebalances['gap'].idxmax())}, "
            f"above the tolerance of {tolerance:g}; raise --max-iterations or --tolerance",
            result,
        )
    return result
