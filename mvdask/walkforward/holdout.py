"""The paper's single split: estimate before a date, and keep the weights constant after it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mvdask.allocators.interface import Solution
from mvdask.notices import warn
from mvdask.panel.calendar import label_text
from mvdask.panel.source import Source
from mvdask.stream.fold import fold
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.large_moves import LargeMoves
from mvdask.stream.moments import Moments
from mvdask.stream.product import Product
from mvdask.stream.reduction import Combined
from mvdask.stream.resident import send_rows
from mvdask.walkforward.ledger import STRATEGIES


def hold_out(solution: Solution, later: Source) -> tuple[pd.DataFrame, LargeMoves]:
    """The later bars' returns on the solved weights, on equal ones and on the benchmark.

    They end early if a strategy is ruined. The bars' large moves come with them.
    """
    aligned, window, request, answer = solution
    runner, universe = window.risk.runner, window.universe
    x, benchmark = answer.points[0].x, request.mandate.benchmark
    carry = aligned.carry.after(universe.widened(x[None])[0], 1, window.periods_per_year)
    can_trade = universe.can_trade
    portfolios = universe.widened(np.stack([x, can_trade / can_trade.sum(), benchmark]))
    reduction = Combined(Moments(), Product(portfolios, np.zeros(3), keep_series=True))
    send_rows(runner, later)
    with runner.stage("test", later.nbytes):
        moments, sums = runner.fetch(fold(runner, "test", later, reduction)).parts
    refuse_infinite(runner, later, moments)
    gains = sums.deviations().T + np.array([carry, 0.0, 0.0])
    returns = pd.DataFrame(gains, later.times, [*STRATEGIES, "benchmark"])
    for row, strategy in np.argwhere(returns[STRATEGIES].to_numpy() <= -1)[:1]:
        warn(
            f"the strategy {STRATEGIES[strategy]!r} has lost all its value by "
            f"{label_text(later.times[row])}, so the test stops there: tighten the limits on "
            "shorts, or check that bar"
        )
        returns = returns.iloc[: row + 1].clip(lower=-1.0)
    return returns, moments.moves
