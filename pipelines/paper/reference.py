"""The route without mvdask: a dense covariance, and PIQP in Gurobi's place."""

import numpy as np
import piqp

from .study import TARGET_QUANTILE

BLOCK_ROWS = 8192


def moments(returns):
    """The means and the covariance in float64, without a float64 copy of the panel."""
    mean = returns.mean(axis=0, dtype=float)
    covariance = np.zeros((len(mean), len(mean)))
    for first in range(0, len(returns), BLOCK_ROWS):
        centred = returns[first : first + BLOCK_ROWS] - mean
        covariance += centred.T @ centred
    covariance /= len(returns) - 1
    return mean, covariance


def target(mean):
    return float(np.quantile(mean, TARGET_QUANTILE))


def optimum(mean, covariance, ridge=0.0):
    """The long-only weights of least variance that reach the target."""
    count = len(mean)
    # PIQP's tolerances are partly absolute, so bring the optimum and the means near 1.
    matrix = np.array(covariance, order="F")
    matrix[np.diag_indices(count)] += ridge
    matrix *= np.sum(1 / matrix.diagonal())
    row = (mean - target(mean)) / np.abs(mean).max()
    solver = piqp.DenseSolver()
    solver.setup(
        P=matrix,
        c=np.zeros(count),
        A=np.ones((1, count), order="F"),
        b=np.ones(1),
        G=np.asfortranarray(row[None]),
        h_l=np.zeros(1),
        h_u=np.full(1, np.inf),
        x_l=np.zeros(count),
    )
    if (status := solver.solve()) != piqp.PIQP_SOLVED:
        raise RuntimeError(f"PIQP ended with {status}, so there is no optimum to compare with")
    return np.array(solver.result.x)


def variance(weights, covariance, ridge=0.0):
    weights = np.asarray(weights)
    return float(weights @ covariance @ weights + ridge * weights @ weights)


def gap(value, optimal):
    """The paper's gap, less its floor of 1e-12 under the optimum, which depends on the units."""
    return max(value - optimal, 0.0) / optimal


def spectral_norm(symmetric):
    return float(np.abs(np.linalg.eigvalsh(symmetric)).max())
