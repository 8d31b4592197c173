"""The covariance of the assets held, which a result keeps so that it can be rounded later."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mvdask.backends import backend_for
from mvdask.estimation.risk_model import PanelRisk, RiskModel
from mvdask.risk.covariance import Covariance, DenseCovariance, FactorCovariance


@dataclass(frozen=True)
class HeldRisk:
    """The held assets' covariance per period: a `matrix` or factors' `rows`, plus a diagonal."""

    assets: pd.Index
    diagonal: np.ndarray
    matrix: np.ndarray | None = None
    rows: np.ndarray | None = None
    # False if it only approximates the risk model.
    is_exact: bool = True

    @classmethod
    def of(cls, risk: RiskModel, assets: pd.Index, held: np.ndarray) -> HeldRisk:
        """Cut the places `held` out of what the run has at hand. It takes no pass."""
        names, runner = assets[held], risk.runner
        if isinstance(covariance := risk.in_memory(), FactorCovariance):
            return cls(names, covariance.ridge[held], None, covariance.host_rows[:, held])
        if covariance:
            return cls(names, covariance.ridge[held], covariance.block(held))
        if whole := risk.whole():
            task = runner.task("held", partial(_block, whole.build, held), *whole.inputs)
            return cls(names, risk.diagonal[held], runner.fetch(task, on=runner.solver))
        if isinstance(risk, PanelRisk) and (model := risk.approximation()):
            return cls(names, model.ridge[held], None, model.rows[:, held], False)
        return cls(names, risk.variances[held], is_exact=False)

    def scaled(self, scale: float) -> HeldRisk:
        """With every volatility multiplied by `scale`."""
        if scale == 1:
            return self
        matrix = None if self.matrix is None else scale**2 * self.matrix
        rows = None if self.rows is None else scale * self.rows
        return replace(self, diagonal=scale**2 * self.diagonal, matrix=matrix, rows=rows)

    def over(self, assets: pd.Index) -> Covariance:
        places, cpu = self.assets.get_indexer(assets), backend_for("cpu")
        if (places < 0).any():
            raise KeyError("these weights are not the ones that were solved")
        if self.matrix is not None:
            return DenseCovariance(self.matrix[np.ix_(places, places)], cpu, self.diagonal[places])
        rows = np.zeros((1, len(places))) if self.rows is None else self.rows[:, places]
        return FactorCovariance(np.ascontiguousarray(rows), cpu, self.diagonal[places])


def _block(build: Callable[..., Covariance], held: np.ndarray, *inputs: Any) -> np.ndarray:
    return build(backend_for("cpu"), *inputs).block(held)
