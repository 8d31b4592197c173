"""The model that ranks assets: a sketch's leading factors, plus each asset's own variance."""

from __future__ import annotations

import numpy as np

from mvdask.backends.interface import Array, Backend
from mvdask.risk.covariance import FactorCovariance, column_squares

FACTORS = 40
SPARE_DIRECTIONS = 8
POWER_STEPS = 2
LEAST_OWN_SHARE = 0.02


def screening_model(rows: Array, variances: np.ndarray, backend: Backend) -> FactorCovariance:
    """`rows` is a centred sketch, (size, assets), and is overwritten. The diagonal is exact.

    Factors come from correlations, or a few wild assets would take them all.
    """
    xp = backend.xp
    rows *= 1.0 / xp.sqrt(column_squares(rows, backend) + 1e-300)
    width = min(FACTORS + SPARE_DIRECTIONS, *rows.shape)
    basis = backend.to_device(np.random.default_rng(0).standard_normal((rows.shape[0], width)))
    for _ in range(POWER_STEPS):
        basis = xp.linalg.qr(rows @ (basis.T @ rows).T)[0]
    leading = basis.T @ rows
    rotation = xp.linalg.eigh(leading @ leading.T)[1]
    loadings = rotation[:, -FACTORS:].T @ leading
    own = np.maximum(1.0 - backend.to_host(column_squares(loadings, backend)), LEAST_OWN_SHARE)
    loadings *= backend.to_device(np.sqrt(variances))
    return FactorCovariance(loadings, backend, ridge=own * variances)
