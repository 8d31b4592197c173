"""A covariance as an operator, Σ = Q + diag(ridge), so that every form shares one solver."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from mvdask.backends.interface import Array, Backend
from mvdask.cached import cached_property


class Covariance(Protocol):
    backend: Backend
    # On the host, one for each asset.
    ridge: np.ndarray

    def variances(self) -> np.ndarray:
        """Q's diagonal, on the host."""
        ...

    def multiply(self, x: Array, out: Array) -> None:
        """out = Qx, on the device."""
        ...

    def block(self, indices: np.ndarray) -> np.ndarray:
        """A copy of Q's rows and columns `indices`, on the host."""
        ...


class DenseCovariance:
    """Q written out, on the device."""

    def __init__(self, matrix: Array, backend: Backend, ridge: float | np.ndarray = 0.0) -> None:
        self.matrix = matrix
        self.backend = backend
        self.ridge = np.zeros(matrix.shape[0]) + ridge

    def variances(self) -> np.ndarray:
        return self.backend.to_host(self.matrix.diagonal().copy())

    def multiply(self, x: Array, out: Array) -> None:
        self.backend.xp.dot(self.matrix, x, out=out)

    def block(self, indices: np.ndarray) -> np.ndarray:
        chosen = self.backend.to_device(indices)
        return self.backend.to_host(self.matrix.take(chosen, axis=0).take(chosen, axis=1))


class FactorCovariance:
    """Q = LL', held as `rows` = L' with shape (factors, assets), on the device."""

    def __init__(self, rows: Array, backend: Backend, ridge: float | np.ndarray = 0.0) -> None:
        self.rows = rows
        self.backend = backend
        self.ridge = np.zeros(rows.shape[1]) + ridge
        self._exposures = backend.xp.empty(rows.shape[0])

    @cached_property
    def host_rows(self) -> np.ndarray:
        return self.backend.to_host(self.rows)

    def variances(self) -> np.ndarray:
        return self.backend.to_host(column_squares(self.rows, self.backend))

    def multiply(self, x: Array, out: Array) -> None:
        xp = self.backend.xp
        xp.dot(self.rows, x, out=self._exposures)
        xp.dot(self._exposures, self.rows, out=out)

    def block(self, indices: np.ndarray) -> np.ndarray:
        chosen = self.rows.take(self.backend.to_device(indices), axis=1)
        return self.backend.to_host(chosen.T @ chosen)


def column_squares(rows: Array, backend: Backend) -> Array:
    """Each column's sum of squares, without a second array of the factor's size."""
    total = backend.xp.zeros(rows.shape[1])
    step = max(2**18 // rows.shape[1], 1) if backend.name == "cpu" else 2**25 // rows.shape[1] + 1
    for first in range(0, rows.shape[0], step):
        part = rows[first : first + step]
        total += (part * part).sum(axis=0)
    return total


def times(covariance: Covariance, x: np.ndarray) -> np.ndarray:
    """Qx, from the host to the host."""
    backend = covariance.backend
    out = backend.xp.empty(len(x))
    covariance.multiply(backend.to_device(x), out)
    return backend.to_host(out)


def whole_times(covariance: Covariance, x: np.ndarray) -> np.ndarray:
    """Σx, with the ridge, from the host to the host."""
    return times(covariance, x) + covariance.ridge * x


def largest_eigenvalue(covariance: Covariance, metric: np.ndarray, steps: int = 20) -> float:
    """The power method's estimate, from below, for Σ scaled by `metric`^(−1/2) on both sides."""
    backend = covariance.backend
    xp = backend.xp
    scale, ridge = backend.to_device(metric**-0.5), backend.to_device(covariance.ridge)
    # A constant part, because the market's direction usually leads.
    vector = backend.to_device(1.0 + np.random.default_rng(0).standard_normal(len(metric)))
    product = xp.empty(len(metric))
    for _ in range(steps):
        x = scale * vector / (xp.sqrt((vector * vector).sum()) + 1e-300)
        covariance.multiply(x, product)
        vector = scale * (product + ridge * x)
    return float(np.linalg.norm(backend.to_host(vector)))
