"""The bounds and rank rules of Niu and Wang (2026), as functions of measured quantities.

Σ is the covariance, Σ̃ the sketch's, and Σ̂ that of STR (sketch, truncate, ridge). Their long-only
optimal weights are x, x̃ and x̂, and κ is a condition number.

Each bound (section 4 and appendix D) holds when the sketch distorts no portfolio's variance by
more than a share ε < 1. A sketch with fewer columns than the panel's rank has no such ε, so
measure it with `distortion`.
"""

from __future__ import annotations

import math

import numpy as np

from mvdask.risk.truncation import energy_rank, knee_rank, ridge_for_condition

__all__ = [
    "conditioning_threshold",
    "distortion",
    "energy_rank",
    "knee_rank",
    "ridge_for_condition",
    "sketch_error",
    "sketch_solution_error",
    "stays_definite",
    "str_condition",
    "str_error",
    "str_solution_error",
    "tail_eigenvalue",
]


def distortion(factor: np.ndarray, sketched: np.ndarray) -> float:
    """The largest relative error ε that a sketch makes in any portfolio's variance.

    Parameters
    ----------
    factor : ndarray of shape (assets, periods)
        L, where Σ = LL'.
    sketched : ndarray of shape (assets, size)
        L̃, where Σ̃ = L̃L̃'.

    Examples
    --------
    >>> import numpy as np
    >>> mvdask.theory.distortion(np.eye(2), np.diag([1.0, 0.5]))
    0.75
    """
    basis, singular, _ = np.linalg.svd(factor, full_matrices=False)
    kept = singular > singular[0] * max(factor.shape) * np.finfo(float).eps
    whitened = (basis[:, kept] / singular[kept]).T @ sketched
    return float(np.abs(np.linalg.eigvalsh(whitened @ whitened.T) - 1).max())


def sketch_error(epsilon: float, largest: float) -> float:
    """Bound ‖Σ̃ − Σ‖, and the error in the long-only optimal variance, by ε‖Σ‖.

    Parameters
    ----------
    epsilon : float
        The sketch's `distortion` ε.
    largest : float
        Σ's largest eigenvalue, a variance per period.

    Examples
    --------
    >>> mvdask.theory.sketch_error(0.25, largest=4.0)
    1.0
    """
    return epsilon * largest


def sketch_solution_error(epsilon: float, largest: float, smallest: float) -> float:
    """Bound the error ‖x̃ − x‖ in the sketch's long-only weights by ε·κ(Σ).

    Parameters
    ----------
    epsilon : float
        The sketch's `distortion` ε.
    largest, smallest : float
        Σ's extreme eigenvalues, as variances per period.

    Examples
    --------
    >>> mvdask.theory.sketch_solution_error(0.125, largest=4.0, smallest=2.0)
    0.25
    """
    return epsilon * largest / smallest if smallest > 0 else math.inf


def stays_definite(epsilon: float, largest: float, smallest: float) -> bool:
    """Whether ε < 1/κ(Σ), which is enough to keep the sketch's covariance positive definite.

    Parameters
    ----------
    epsilon : float
        The sketch's `distortion` ε.
    largest, smallest : float
        Σ's extreme eigenvalues, as variances per period.

    Examples
    --------
    >>> mvdask.theory.stays_definite(0.25, largest=4.0, smallest=2.0)
    True
    """
    return epsilon * largest < smallest


def tail_eigenvalue(epsilon: float, sketched_tail: float) -> float:
    """Bound the largest eigenvalue of Σ that truncation drops, from the sketch's.

    Parameters
    ----------
    epsilon : float
        The sketch's `distortion` ε.
    sketched_tail : float
        The largest eigenvalue of Σ̃ that truncation drops, a variance per period.

    Examples
    --------
    >>> mvdask.theory.tail_eigenvalue(0.5, sketched_tail=1.0)
    2.0
    """
    return sketched_tail / (1 - epsilon) if epsilon < 1 else math.inf


def str_error(epsilon: float, largest: float, sketched_tail: float, ridge: float) -> float:
    """Bound ‖Σ̂ − Σ‖, and the error in the long-only optimal variance, under STR.

    Parameters
    ----------
    epsilon : float
        The sketch's `distortion` ε.
    largest : float
        Σ's largest eigenvalue, a variance per period.
    sketched_tail : float
        The largest eigenvalue of Σ̃ that truncation drops, a variance per period.
    ridge : float
        The variance γ that STR adds to every asset.

    Examples
    --------
    >>> mvdask.theory.str_error(0.5, largest=4.0, sketched_tail=1.0, ridge=0.5)
    6.5
    """
    return 2 * epsilon * largest + tail_eigenvalue(epsilon, sketched_tail) + ridge


def str_solution_error(
    epsilon: float, largest: float, smallest: float, sketched_tail: float, ridge: float
) -> float:
    """Bound the error ‖x̂ − x‖ in STR's long-only weights.

    Parameters
    ----------
    epsilon : float
        The sketch's `distortion` ε.
    largest, smallest : float
        Σ's extreme eigenvalues, as variances per period.
    sketched_tail : float
        The largest eigenvalue of Σ̃ that truncation drops, a variance per period.
    ridge : float
        The variance γ that STR adds to every asset.

    Examples
    --------
    >>> mvdask.theory.str_solution_error(0.5, 4.0, 2.0, sketched_tail=1.0, ridge=0.5)
    3.25
    """
    error = str_error(epsilon, largest, sketched_tail, ridge)
    return error / smallest if smallest > 0 else math.inf


def str_condition(sketched_largest: float, ridge: float) -> float:
    """The condition number of STR's covariance, when its rank is below the number of assets.

    Parameters
    ----------
    sketched_largest : float
        Σ̃'s largest eigenvalue, a variance per period.
    ridge : float
        The variance γ that STR adds to every asset.

    Examples
    --------
    >>> mvdask.theory.str_condition(4.0, ridge=0.5)
    9.0
    """
    return (sketched_largest + ridge) / ridge if ridge > 0 else math.inf


def conditioning_threshold(epsilon: float, largest: float, smallest: float) -> float:
    """The ridge above which STR's covariance is better conditioned than Σ.

    Parameters
    ----------
    epsilon : float
        The sketch's `distortion` ε.
    largest, smallest : float
        Σ's extreme eigenvalues, as variances per period.

    Examples
    --------
    >>> mvdask.theory.conditioning_threshold(0.5, largest=6.0, smallest=2.0)
    6.0
    """
    room = largest - (1 + epsilon) * smallest
    return (1 + epsilon) * smallest * largest / room if room > 0 else math.inf
