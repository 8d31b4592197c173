"""The guarantees of Niu and Wang (2026), section 4 and appendix D, as numbers.

Each holds when the sketch distorts no portfolio's variance by more than a share ε < 1. A sketch
with fewer columns than the panel's rank has no such ε, so measure it with `distortion`.
"""

from __future__ import annotations

import math

import numpy as np


def distortion(factor: np.ndarray, sketched: np.ndarray) -> float:
    """The least ε with |‖L̃'x‖² − ‖L'x‖²| ≤ ε‖L'x‖² for all x. Both have a row an asset."""
    basis, singular, _ = np.linalg.svd(factor, full_matrices=False)
    kept = singular > singular[0] * max(factor.shape) * np.finfo(float).eps
    whitened = (basis[:, kept] / singular[kept]).T @ sketched
    return float(np.abs(np.linalg.eigvalsh(whitened @ whitened.T) - 1).max())


def sketch_error(epsilon: float, largest: float) -> float:
    """Bounds ‖Σ̃ − Σ‖, and the shift of the long-only optimal variance. `largest` is ‖Σ‖."""
    return epsilon * largest


def sketch_solution_error(epsilon: float, largest: float, smallest: float) -> float:
    """Bounds ‖x̃ − x‖ for long-only weights, given Σ's extreme eigenvalues."""
    return epsilon * largest / smallest if smallest > 0 else math.inf


def stays_definite(epsilon: float, largest: float, smallest: float) -> bool:
    """Whether ε < 1/κ(Σ), which is enough to keep the sketched covariance positive definite."""
    return epsilon * largest < smallest


def tail_eigenvalue(epsilon: float, sketched_tail: float) -> float:
    """Bounds Σ's eigenvalue ℓ + 1 by the sketch's."""
    return sketched_tail / (1 - epsilon) if epsilon < 1 else math.inf


def str_error(epsilon: float, largest: float, sketched_tail: float, ridge: float) -> float:
    """Bounds ‖Σ̂ − Σ‖, and the shift of the long-only optimal variance, under STR."""
    return 2 * epsilon * largest + tail_eigenvalue(epsilon, sketched_tail) + ridge


def str_solution_error(
    epsilon: float, largest: float, smallest: float, sketched_tail: float, ridge: float
) -> float:
    """Bounds ‖x̂ − x‖ for long-only weights under STR."""
    error = str_error(epsilon, largest, sketched_tail, ridge)
    return error / smallest if smallest > 0 else math.inf


def str_condition(sketched_largest: float, ridge: float) -> float:
    """κ(Σ̂), where the rank kept is below the number of assets."""
    return (sketched_largest + ridge) / ridge if ridge > 0 else math.inf


def conditioning_threshold(epsilon: float, largest: float, smallest: float) -> float:
    """Any ridge above this makes Σ̂ better conditioned than Σ."""
    room = largest - (1 + epsilon) * smallest
    return (1 + epsilon) * smallest * largest / room if room > 0 else math.inf
