"""The paper's single split: estimate before a date, and keep the weights constant after it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mvdask.estimation.universe import Universe
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments
from mvdask.stream.product import Product
from mvdask.stream.reduction import Combined
from mvdask.stream.resident import spread
from mvdask.walkforward.holdings import STRATEGIES


def hold_out(runner: Runner, universe: Universe, later: Source, x: np.ndarray) -> pd.DataFrame:
    """Each later bar's return on `x`, and on equal weights."""
    portfolios = universe.widened(np.stack([x, np.full(len(x), 1 / len(x))]))
    reduction = Combined(Moments(), Product(portfolios, np.zeros(2), keep_series=True))
    later = spread(runner, later)
    with runner.stage("test", later.nbytes):
        moments, sums = runner.fetch(fold(runner, "test", later, reduction)).parts
    refuse_infinite(runner, later, moments)
    return pd.DataFrame(sums.deviations().T, later.times, STRATEGIES)
