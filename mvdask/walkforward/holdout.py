"""The paper's single split: estimate before a date, and keep the weights constant after it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.first_pass import Scan
from mvdask.panel import calendar
from mvdask.panel.calendar import label_text
from mvdask.panel.source import Source
from mvdask.portfolio.performance import STRATEGIES, Performance
from mvdask.stream.fold import fold
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments
from mvdask.stream.product import Product
from mvdask.stream.reduction import Together
from mvdask.stream.resident import spread


def split(window: Source, test_start: Any) -> tuple[Source, Source | None]:
    if test_start is None:
        return window, None
    times = window.times
    try:
        row = calendar.window_rows(times, test_start)[0]
    except InputError:
        row = 0
    if row < 2:
        raise InputError(
            f"--test-start {test_start} must be a time with two periods or more on each side: give "
            f"one between {label_text(times[0])} and {label_text(times[-1])}"
        )
    return window.rows(0, row), window.rows(row, window.periods)


def hold_out(
    scan: Scan, later: Source, x: np.ndarray, yearly: float, risk_free_rate: float
) -> Performance:
    runner = scan.runner
    portfolios = scan.widened(np.stack([x, np.full(len(x), 1 / len(x))]))
    reduction = Together(Moments(), Product(portfolios, np.zeros(2), keep_series=True))
    later = spread(runner, later)
    with runner.stage("test", later.nbytes):
        moments, sums = runner.fetch(fold(runner, "test", later, reduction)).parts
    refuse_infinite(runner, later, moments)
    returns = pd.DataFrame(sums.deviations().T, later.times, STRATEGIES)
    return Performance(returns=returns, periods_per_year=yearly, risk_free_rate=risk_free_rate)
