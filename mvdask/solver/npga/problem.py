"""The problem that NPGA solves, and what is known of one point of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.cached import cached_property
from mvdask.risk.covariance import Covariance, times
from mvdask.solver.feasible import Feasible
from mvdask.solver.npga.certificate import Certificate, certify, relative_gap


@dataclass(frozen=True)
class Point:
    x: np.ndarray
    # Qx, without the ridge.
    product: np.ndarray
    value: float
    gradient: np.ndarray
    certificate: Certificate
    gap: float


@dataclass(frozen=True)
class OnCovariance:
    """A covariance with its diagonal, which the solvers scale by."""

    covariance: Covariance

    @cached_property
    def variances(self) -> np.ndarray:
        return np.maximum(self.covariance.variances() + self.covariance.ridge, 0.0)

    @cached_property
    def metric(self) -> np.ndarray:
        return stand_in_for_riskless(self.variances)


@dataclass(frozen=True)
class Problem(OnCovariance):
    """Minimise x'Σx + linear'x + constant over `feasible`.

    The sum must be a variance, so never negative: the last two terms come from assets held fixed.
    """

    feasible: Feasible
    linear: np.ndarray | float = 0.0
    constant: float = 0.0

    def evaluate(self, x: np.ndarray, product: np.ndarray | None = None) -> Point:
        product = times(self.covariance, x) if product is None else product
        risk = product + self.covariance.ridge * x
        value = float(x @ (risk + self.linear)) + self.constant
        gradient = 2 * risk + self.linear
        certificate = certify(x, gradient, self.feasible)
        gross = float(np.abs(x) @ np.sqrt(self.variances)) + np.sqrt(max(self.constant, 0.0))
        # So that rounding in the weights beside a riskless asset counts as no variance.
        gross = max(gross, 1e-7 * float(np.sqrt(self.metric.min())))
        gap = relative_gap(certificate.excess, value, gross)
        return Point(x, product, value, gradient, certificate, gap)


def stand_in_for_riskless(variances: np.ndarray) -> np.ndarray:
    """The variances, all made positive, to scale by."""
    risky = variances[variances > 0]
    if len(risky) == 0:
        return np.ones_like(variances)
    return np.maximum(variances, max(risky.min(), 1e-16 * np.median(risky)))
