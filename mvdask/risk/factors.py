"""A factor model as arrays, and how statistical factors are found. docs/risk.md has more."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvdask.backends.interface import Array, Backend
from mvdask.cached import cached_property
from mvdask.risk.decompositions import leading_pairs
from mvdask.risk.screening import LEAST_OWN_SHARE

# Unless more are asked for.
MOST_FACTORS = 128
# Directions beyond the factors wanted, among which the panel may find those that the sketch missed.
SPARE_DIRECTIONS = 12


class Components(NamedTuple):
    """The principal components of some assets' correlations."""

    # Those assets' columns in the panel.
    basis: np.ndarray
    # Each component's covariance with each of the panel's assets, a row each.
    loadings: np.ndarray


@dataclass(frozen=True)
class Factors:
    """Σ = exposures'·covariance·exposures + diag(specific), for one period."""

    names: list[str]
    # A row for each factor.
    exposures: np.ndarray
    covariance: np.ndarray
    specific: np.ndarray

    @classmethod
    def statistical(
        cls, loadings: np.ndarray, specific: np.ndarray, is_basis: np.ndarray
    ) -> Factors:
        """Uncorrelated factors. The basis's exposures have mean square 1 and a positive sum."""
        volatility = np.sqrt(np.mean(loadings[:, is_basis] ** 2, axis=1)) + 1e-300
        signed = np.where(loadings[:, is_basis].sum(axis=1) < 0, -volatility, volatility)
        names = [f"factor {place + 1}" for place in range(len(loadings))]
        return cls(names, loadings / signed[:, None], np.diag(volatility**2), specific)

    @cached_property
    def loadings(self) -> np.ndarray:
        """B, for Σ = B'B + diag(specific)."""
        scale = np.sqrt(self.covariance.diagonal())
        unit = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(self.covariance / unit / unit[:, None])
        return (vectors * np.sqrt(np.maximum(values, 0.0)) * scale[:, None]).T @ self.exposures

    def times(self, portfolios: np.ndarray) -> np.ndarray:
        return portfolios @ self.loadings.T @ self.loadings + self.specific * portfolios


def noise_edge(assets: int, bars: float) -> float:
    """The largest eigenvalue of the correlations of pure noise (Marchenko and Pastur)."""
    return float((1 + (assets / bars) ** 0.5) ** 2)


def factor_count(eigenvalues: np.ndarray, edge: float, asked: int | None) -> int:
    return asked or min(max(int((eigenvalues > edge).sum()), 1), MOST_FACTORS)


def sketch_directions(rows: Array, backend: Backend, edge: float, asked: int | None) -> np.ndarray:
    """The leading right singular vectors of a sketch of the correlations, with some to spare."""
    values, vectors = leading_pairs(
        backend.to_host(rows @ rows.T),
        lambda values: factor_count(values, edge, asked) + SPARE_DIRECTIONS,
    )
    mixes = np.ascontiguousarray(vectors / np.sqrt(values[:, None]))
    return backend.to_host(backend.to_device(mixes) @ rows)


def on_own_bars(
    loadings: np.ndarray,
    variances: np.ndarray,
    coverage: np.ndarray,
    bars: np.ndarray,
    is_basis: np.ndarray,
) -> Factors:
    """The model, from loadings and variances that counted each missing return as zero.

    Each asset's returns account for `coverage` of the window's weight, which is worth `bars` bars.
    """
    variances, loadings = variances / coverage, loadings / coverage
    explained = np.einsum("ij,ij->j", loadings, loadings)
    loadings *= np.sqrt(np.minimum(variances / (explained + 1e-300), 1.0))
    # By chance alone, k factors explain k/bars of a variance.
    least = np.clip(len(loadings) / bars, LEAST_OWN_SHARE, 1.0)
    return Factors.statistical(
        loadings, np.maximum(variances - explained, least * variances), is_basis
    )
