"""A few factors plus each asset's own variance: the model that screens and preconditions."""

from __future__ import annotations

import numpy as np

from mvdask.backends.interface import Array, Backend
from mvdask.risk.covariance import column_squares

FACTORS = 64
SPARE_DIRECTIONS = 8
POWER_STEPS = 2
LEAST_OWN_SHARE = 0.02


def leading_loadings(rows: Array, backend: Backend) -> np.ndarray:
    """The correlations' leading factors, a row each. `rows`, a centred sketch, is overwritten.

    They come from correlations, or a few wild assets would take them all.
    """
    xp = backend.xp
    rows *= 1.0 / xp.sqrt(column_squares(rows, backend) + 1e-300)
    # The factors only guide the search, so half the digits will do.
    rows = rows.astype(np.float32)
    width = min(FACTORS + SPARE_DIRECTIONS, *rows.shape)
    draws = np.random.default_rng(0)
    basis = backend.to_device(draws.standard_normal((rows.shape[0], width), np.float32))
    for _ in range(POWER_STEPS):
        basis = xp.linalg.qr(rows @ (basis.T @ rows).T)[0]
    leading = (basis.T @ rows).astype(np.float64)
    rotation = xp.linalg.eigh(leading @ leading.T)[1]
    # With as many factors as directions, nothing would be left to tell the assets' own variance.
    count = min(FACTORS, max(min(rows.shape) // 2, 1))
    return backend.to_host(rotation[:, -count:].T @ leading)


def own_variances(loadings: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """What the factors leave of each variance."""
    left = variances - np.einsum("ij,ij->j", loadings, loadings)
    return np.maximum(left, LEAST_OWN_SHARE * variances)


def factor_portfolios(loadings: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """For each factor, weights that follow it: its direction in the correlations, of length 1."""
    scale = (variances + 1e-300) ** -0.5
    directions = loadings * scale
    return directions * scale / (np.linalg.norm(directions, axis=1)[:, None] + 1e-300)


def nystrom_loadings(portfolios: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The part of Σ that these portfolios explain, as factors, from Σ times each of them."""
    inner = portfolios @ products.T
    values, vectors = np.linalg.eigh((inner + inner.T) / 2)
    # The products may have only float32's digits.
    kept = values > 1e-5 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ products
