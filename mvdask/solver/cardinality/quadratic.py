"""The risk as the search sees it: on the host, with as large a diagonal as can be proven."""

from __future__ import annotations

import numpy as np

from mvdask.backends import backend_for
from mvdask.risk.covariance import DenseCovariance, FactorCovariance
from mvdask.solver.tracking import RiskFunction

# Above this many assets, factorising a covariance for its diagonal would take most of the time.
LARGEST_FACTORISED = 2500
# The diagonal stays this share below the largest, which leaves room for rounding.
MARGIN = 1e-4


def in_weights(risk: RiskFunction, benchmark: np.ndarray) -> RiskFunction:
    """The same risk as x'Σx + 2·pull'x + constant, so that a weight of zero drops out."""
    covariance, count, cpu = risk.covariance, len(benchmark), backend_for("cpu")
    empty = risk.measure(np.zeros(count), benchmark)
    if (factors := risk.factors(count)) is not None:
        factored = FactorCovariance(factors, cpu, covariance.ridge)
        return RiskFunction(factored, empty.product, empty.variance)
    matrix, diagonal = covariance.block(np.arange(count)), covariance.ridge
    if count <= LARGEST_FACTORISED:
        spare = diagonal_under(matrix)
        matrix[np.diag_indices(count)] -= spare
        diagonal = diagonal + spare
    return RiskFunction(DenseCovariance(matrix, cpu, diagonal), empty.product, empty.variance)


def part_of(risk: RiskFunction, assets: np.ndarray, lift: float = 0.0) -> RiskFunction:
    """The risk of `in_weights` over these assets alone, with each variance raised by `lift`."""
    factors, cpu, ridge = risk.factors(len(assets)), backend_for("cpu"), risk.covariance.ridge
    ridge = ridge + lift * risk.metric if lift else ridge
    covariance = (
        DenseCovariance(risk.block(assets), cpu, ridge[assets])
        if factors is None
        else FactorCovariance(factors.take(assets, axis=1), cpu, ridge[assets])
    )
    return RiskFunction(covariance, np.asarray(risk.pull)[assets], risk.constant)


def diagonal_under(matrix: np.ndarray) -> np.ndarray:
    """The largest share of the variances that no other asset explains that `matrix` can lose."""
    from scipy.linalg import cho_factor, cho_solve, eigh

    diagonal, risky = np.zeros(len(matrix)), np.flatnonzero(matrix.diagonal() > 0)
    count, variances = len(risky), matrix.diagonal()[risky]
    if count == 0:
        return diagonal
    correlations = matrix[np.ix_(risky, risky)] / np.sqrt(np.outer(variances, variances))
    try:
        inverse = cho_solve(cho_factor(correlations), np.eye(count))
        own = 1 / inverse.diagonal()
        inverse *= np.sqrt(np.outer(own, own))
        largest = eigh(inverse, eigvals_only=True, subset_by_index=(count - 1, count - 1))[0]
        shares = (1 - MARGIN) * own / largest
        cho_factor(correlations - np.diag(shares))
    except np.linalg.LinAlgError:
        return diagonal
    diagonal[risky] = shares * variances
    return diagonal
