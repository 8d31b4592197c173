"""Windows with no bars behind them: a user's own covariance, or a factor model alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from mvdask.estimation.factor_risk import FactorRisk, supplied_factors
from mvdask.estimation.risk_model import RiskModel
from mvdask.estimation.statistics import WindowStatistics
from mvdask.estimation.universe import Account, Universe, select_in_model
from mvdask.options.estimates import FactorTables
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.large_moves import NO_MOVES


class GivenWindow:
    """Assets and their means, with no bars. `mean` is None if expected returns must stand in."""

    times: pd.Index | None = None
    panel: Source | None = None
    later: Source | None = None
    last_bar, first_row = None, 0

    def __init__(
        self, runner: Runner, assets: pd.Index, mean: np.ndarray | None, year: float = 1.0
    ) -> None:
        self.runner, self.assets, self.mean, self._year = runner, assets, mean, year

    def estimate(self, account: Account) -> WindowStatistics:
        (universe, risk), zeros = self._cut(account), np.zeros(len(self.assets))
        mean = (zeros if self.mean is None else self.mean)[universe.columns]
        return WindowStatistics(
            pd.RangeIndex(0), self._year, universe, mean, risk, NO_MOVES, zeros + np.nan
        )

    def _cut(self, account: Account) -> tuple[Universe, RiskModel]:
        """The account's universe, and the risk over it."""
        raise NotImplementedError


class MatrixWindow(GivenWindow):
    """A covariance matrix or its factor. Every asset can be traded."""

    def __init__(self, assets: pd.Index, mean: np.ndarray, risk: RiskModel) -> None:
        super().__init__(risk.runner, assets, mean)
        self._risk = risk

    def _cut(self, account: Account) -> tuple[Universe, RiskModel]:
        columns = np.arange(len(self.assets))
        return Universe(columns, self.assets, {}, columns < 0, {}, account.is_member), self._risk


class ModelWindow(GivenWindow):
    """A factor model, which says what cannot be traded. `ridge` adds to its specific variances."""

    def __init__(
        self,
        runner: Runner,
        model: FactorTables,
        assets: pd.Index,
        mean: np.ndarray | None,
        year: float = 1.0,
        ridge: np.ndarray | None = None,
        suits_npga: bool = False,
    ) -> None:
        super().__init__(runner, assets, mean, year)
        self.model, self._ridge, self._suits_npga = model, ridge, suits_npga

    def _cut(self, account: Account) -> tuple[Universe, RiskModel]:
        universe = select_in_model(self.assets, self.model, account)
        factors = supplied_factors(self.model, universe, self._year)
        if self._ridge is not None:
            factors = replace(factors, specific=factors.specific + self._ridge[universe.columns])
        return universe, FactorRisk(self.runner, factors, self._suits_npga)
