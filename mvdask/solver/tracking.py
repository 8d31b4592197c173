"""Risk as a function of the weights: the variance of their difference from a benchmark."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvdask.cached import cached_property
from mvdask.risk.covariance import FactorCovariance, times
from mvdask.solver.npga.certificate import VARIANCE_ROUNDING, ZERO_VARIANCE
from mvdask.solver.npga.minimise import LARGEST_POLISH
from mvdask.solver.npga.problem import OnCovariance

# A weight below this share of the largest is lost in their sum.
SPECK = 1e-16


@dataclass(frozen=True)
class RiskEvaluation:
    x: np.ndarray
    # Half the risk's gradient: Σ(x − benchmark).
    product: np.ndarray
    variance: float
    # Σ|xᵢ − bᵢ|σᵢ, which sets the rounding in the variance.
    gross: float
    # Zero to rounding, as for a perfect hedge or the benchmark itself.
    is_riskless: bool
    # A diagonal that is known to lie under Σ.
    diagonal: np.ndarray

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        benchmark: np.ndarray,
        product: np.ndarray,
        variances: np.ndarray,
        diagonal: np.ndarray,
        outside: float = 0.0,
        outside_gross: float = 0.0,
    ) -> RiskEvaluation:
        """`outside` is the part of the variance that these assets' own product leaves out."""
        volatility, active = np.sqrt(variances), x - benchmark
        variance = max(float(active @ product) + outside, 0.0)
        gross = float(np.abs(active) @ volatility) + outside_gross
        is_riskless = variance <= ZERO_VARIANCE * max(gross, float(np.abs(x) @ volatility)) ** 2
        # A riskless asset takes all, and rounding leaves specks in the others.
        is_riskless |= gross <= SPECK * float(np.abs(x).max(initial=0) * volatility.max(initial=0))
        return cls(x, product, variance, gross, is_riskless, diagonal)

    @property
    def rounding(self) -> float:
        return VARIANCE_ROUNDING * self.gross**2


@dataclass(frozen=True)
class RiskFunction(OnCovariance):
    """z'Σz + 2·pull'z + constant, for z = x − benchmark. Assets held fixed give the last two."""

    pull: np.ndarray | float = 0.0
    constant: float = 0.0
    # The most assets, or segments, whose covariance may be written out.
    largest_block: float = np.inf

    @cached_property
    def last_system(self) -> list[Any]:
        """Where Newton's method keeps its latest factorisation."""
        return []

    @property
    def largest_polish(self) -> int:
        return int(min(self.largest_block, LARGEST_POLISH))

    def measure(
        self, x: np.ndarray, benchmark: np.ndarray, product: np.ndarray | None = None
    ) -> RiskEvaluation:
        """`product` is Qz, without the ridge, if that is known."""
        active = x - benchmark
        product = self.times(active) if product is None else product
        product = product + self.covariance.ridge * active + self.pull
        outside = float(np.sum(self.pull * active)) + self.constant
        gross = max(self.constant, 0.0) ** 0.5
        return RiskEvaluation.of(
            x, benchmark, product, self.variances, self.covariance.ridge, outside, gross
        )

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Q·vector, for Σ = Q + diag(ridge)."""
        return times(self.covariance, vector) if vector.any() else np.zeros(len(vector))

    def block(self, assets: np.ndarray) -> np.ndarray:
        """Q's rows and columns for these assets, which may repeat."""
        return self.covariance.block(assets) if len(assets) else np.empty((0, 0))

    def factors(self, most: int) -> np.ndarray | None:
        """Q's factors on the host, a row each, if it has fewer than `most`."""
        covariance = self.covariance
        is_few = isinstance(covariance, FactorCovariance) and len(covariance.rows) < most
        return covariance.host_rows if is_few else None  # type: ignore[attr-defined]
