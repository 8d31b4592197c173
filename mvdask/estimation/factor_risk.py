"""The risk models that rest on factors: `factor`, a supplied model, and `blend`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from mvdask.backends import backend_for
from mvdask.backends.interface import Backend
from mvdask.cached import cached_property
from mvdask.errors import InputError
from mvdask.estimation.first_pass import SampleCovariance
from mvdask.estimation.risk_model import CovarianceTask, PanelRisk, RiskModel
from mvdask.estimation.universe import Universe
from mvdask.notices import warn
from mvdask.options.compression import Compression
from mvdask.options.estimates import FactorTables
from mvdask.risk.covariance import DenseCovariance, FactorCovariance
from mvdask.risk.factors import Factors
from mvdask.runtime.runner import Runner
from mvdask.stream.product import ProductSums

SAMPLE_SHARE = 0.5


@dataclass(frozen=True)
class FactorRisk(RiskModel):
    """Σ = B'B + diag(specific). It is in this process's memory, so nothing takes a pass."""

    runner: Runner
    factors: Factors = field()
    suits_npga: bool = False

    @property
    def diagonal(self) -> np.ndarray:  # type: ignore[override]
        return self.factors.specific

    @cached_property
    def variances(self) -> np.ndarray:
        return self.in_memory().variances() + self.diagonal

    def in_memory(self) -> FactorCovariance:
        return FactorCovariance(self.factors.loadings, backend_for("cpu"), self.diagonal)

    def times(self, portfolios: np.ndarray, stage: str = "certify") -> np.ndarray:
        return self.factors.times(portfolios)

    def spectrum(self, compression: Compression) -> np.ndarray:
        """The eigenvalues of the factors' part alone."""
        rows = self.factors.loadings
        return np.maximum(np.linalg.eigvalsh(rows @ rows.T)[::-1], 0.0)


def supplied_factors(model: FactorTables, universe: Universe, periods_per_year: float) -> Factors:
    """The model for one window: over its assets, and for one of its periods.

    A frozen holding that the model lacks cannot be sold, so it gets the median asset's figures.
    """
    exposures, specific = model.exposures.to_numpy().T, model.specific_variance.to_numpy()
    if not model.exposures.index.equals(assets := universe.assets):
        places = model.exposures.index.map(str).get_indexer(assets.map(str))
        if len(missing := assets[(places < 0) & ~universe.is_frozen]):
            raise InputError(
                f"the risk model lacks {_some(missing)}, of the {len(assets):,} assets to choose "
                "from: add them to it, or leave them out"
            )
        if len(unknown := assets[places < 0]):
            warn(
                f"the risk model has no figures for {_some(unknown)}, which is held and cannot be "
                "traded, so the median asset's risk stands in: add it to the model, or build the "
                "model on a longer window",
                "median risk",
            )
            exposures = np.column_stack([exposures, np.median(exposures, axis=1)])
            specific = np.append(specific, np.median(specific))
        exposures, specific = exposures.take(places, axis=1), specific[places]
    names = [str(name) for name in model.exposures.columns]
    covariance = np.ascontiguousarray(model.factor_covariance.to_numpy()) / periods_per_year
    return Factors(names, np.ascontiguousarray(exposures), covariance, specific / periods_per_year)


def _some(assets: pd.Index) -> str:
    more = f" and {len(assets) - 3:,} more" if len(assets) > 3 else ""
    return ", ".join(map(repr, assets[:3].tolist())) + more


@dataclass(frozen=True, kw_only=True)
class BlendRisk(PanelRisk):
    """Σ = B'B + share·(S − F'F) + diag(diagonal): the factors whole, and part of what S adds.

    F holds the loadings as the sample covariance S sees them. It is B where no return is missing.
    """

    factors: Factors = field()
    in_sample: np.ndarray
    is_measured = True

    @classmethod
    def of(
        cls, sample: SampleCovariance, factors: Factors, in_sample: np.ndarray, coverage: np.ndarray
    ) -> BlendRisk:
        diagonal = (1 - SAMPLE_SHARE * coverage) * factors.specific
        return cls(sample, SAMPLE_SHARE, diagonal, factors=factors, in_sample=in_sample)

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows R and multiples m, for the low-rank part R'·diag(m)·R."""
        rows = np.concatenate([self.factors.loadings, self.in_sample])
        return rows, np.repeat([1.0, -self.share], len(self.in_sample))

    @cached_property
    def variances(self) -> np.ndarray:
        rows, multiples = self._terms
        return self.share * self.sample.variances + self.diagonal + multiples @ rows**2

    def times(self, portfolios: np.ndarray, stage: str = "certify") -> np.ndarray:
        return super().times(portfolios, stage) + self._low_rank(portfolios)

    def product_of(self, sums: ProductSums, portfolios: np.ndarray) -> np.ndarray:
        return super().product_of(sums, portfolios) + self._low_rank(portfolios)

    def block(
        self, assets: np.ndarray, strips: Sequence[Delayed]
    ) -> CovarianceTask[DenseCovariance]:
        return self._plus_low_rank(super().block(assets, strips), assets)

    def whole(self) -> CovarianceTask[DenseCovariance] | None:
        task = super().whole()
        return task and self._plus_low_rank(task, np.arange(len(self.diagonal)))

    def approximation(self) -> FactorCovariance:
        return FactorCovariance(self.factors.loadings, backend_for("cpu"), self.factors.specific)

    def _low_rank(self, portfolios: np.ndarray) -> np.ndarray:
        rows, multiples = self._terms
        return (portfolios @ rows.T * multiples) @ rows

    def _plus_low_rank(
        self, task: CovarianceTask[DenseCovariance], assets: np.ndarray
    ) -> CovarianceTask[DenseCovariance]:
        rows, multiples = self._terms
        return CovarianceTask(partial(_added, task.build, rows[:, assets], multiples), task.inputs)


def _added(
    build: Callable[..., DenseCovariance],
    rows: np.ndarray,
    multiples: np.ndarray,
    backend: Backend,
    *inputs: Any,
) -> DenseCovariance:
    covariance = build(backend, *inputs)
    weighted, plain = (np.ascontiguousarray(each) for each in (rows.T * multiples, rows))
    covariance.matrix += backend.to_device(weighted) @ backend.to_device(plain)
    return covariance
