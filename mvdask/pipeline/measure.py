"""Measures any weights on a window: their return, risk, exposures and trades."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask.cached import cached_property
from mvdask.estimation.statistics import WindowStatistics
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.exposures import exposure_table
from mvdask.pipeline.risk_split import split_risk
from mvdask.solver.feasible import FULLY_INVESTED
from mvdask.solver.mandate import Mandate


@dataclass(frozen=True)
class Measurer:
    """Measures weights against one mandate on one window. They need not have been solved for."""

    aligned: AlignedMandate
    window: WindowStatistics
    mandate: Mandate
    # Σ·benchmark, if the caller has it. Finding it may take a pass.
    benchmark_product: np.ndarray | None = None

    def figures(self, x: np.ndarray, product: np.ndarray | None = None) -> dict[str, Any]:
        """The fields of a `Portfolio` that follow from the weights `x` alone.

        `product` is Σ(x − benchmark). Finding it may take a pass.
        """
        aligned, window, mandate = self.aligned, self.window, self.mandate
        universe, risk, year = window.universe, window.risk, window.periods_per_year
        active, wide = x - mandate.benchmark, universe.widened(x[None])[0]
        product = risk.times(active[None])[0] if product is None else product
        squared = aligned.risk_scale**2
        parts, product = squared * x * (product + self._benchmark_product), squared * product
        variance, tracking = max(float(parts.sum()), 0.0), max(float(active @ product), 0.0)
        turnover, cost = aligned.held.trade(wide, aligned.rates) if aligned.held else (None, None)
        against = None if aligned.benchmark is None else (active, tracking)
        shares = parts / (variance or np.inf) + 0.0
        return {
            "weights": pd.Series(x + 0.0, universe.assets, name="weight"),
            "mean": mandate.gross_return(x),
            "variance": variance,
            "tracking_error": against and (year * tracking) ** 0.5,
            "risk_contributions": pd.Series(shares, universe.assets, name="risk"),
            "exposures": exposure_table(aligned.exposures(window, mandate), wide, turnover),
            "cash": None if aligned.budget == FULLY_INVESTED else 1 - float(x.sum()),
            "borrow_cost": aligned.carry.fee(wide) if mandate.costs.borrow.any() else None,
            "previous_weights": aligned.previous,
            "turnover": turnover,
            "cost": cost,
            "assets": len(x),
            "periods": len(window.times) or None,
            "periods_per_year": year,
            "excluded": universe.excluded,
            "frozen": tuple(universe.frozen),
            "risk_free_rate": aligned.settings.objective.risk_free_rate,
            "risk_scale": aligned.risk_scale,
            "shrinkage": risk.shrinkage,
            "shrinkage_estimated": risk.shrinkage_estimated,
            **split_risk(risk.factors, x, variance, year, against, squared),
        }

    @cached_property
    def annual_returns(self) -> pd.Series:
        """Each asset's expected return a year."""
        annual = self.window.periods_per_year * (self.mandate.mean + self.mandate.cash_rate)
        return pd.Series(annual, self.window.universe.assets, name="return")

    @cached_property
    def _benchmark_product(self) -> np.ndarray:
        if self.benchmark_product is not None:
            return self.benchmark_product
        benchmark = self.mandate.benchmark
        return self.window.risk.times(benchmark[None])[0] if benchmark.any() else benchmark
