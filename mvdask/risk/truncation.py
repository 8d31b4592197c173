"""STR's last two steps: truncate a sketch to rank ℓ, and add a ridge γ."""

from __future__ import annotations

import numpy as np

from mvdask.backends.interface import Array, Backend


def spectrum(rows: Array, backend: Backend) -> tuple[np.ndarray, Array]:
    """Eigenvalues of rows'·rows, largest first, and the rotation that `truncate` needs."""
    values, vectors = backend.xp.linalg.eigh(rows @ rows.T)
    return np.maximum(backend.to_host(values)[::-1], 0.0), vectors


def truncate(rows: Array, rotation: Array, rank: int) -> Array:
    """The best approximation of that rank to the factor `rows`, with shape (rank, assets)."""
    return rotation[:, -rank:].T @ rows


def knee_rank(eigenvalues: np.ndarray, floor: float = 1e-3, drop: float = 0.9) -> int | None:
    """The rank at the spectrum's last sharp drop, or None if it has none.

    That is the last i with λᵢ ≥ floor·λ₁ and λᵢ₊₁ ≤ drop·λᵢ.

    Parameters
    ----------
    eigenvalues : array of shape (n,)
        Largest first.
    floor, drop : float
        The paper's τ and ρ.

    Examples
    --------
    >>> mvdask.theory.knee_rank([9.0, 5.0, 1.0, 0.99, 0.98])
    2
    """
    values = np.asarray(eigenvalues)
    is_large = (values[:-1] >= floor * values[0]) & (values[:-1] > 0)
    knees = np.flatnonzero(is_large & (values[1:] <= drop * values[:-1]))
    return int(knees[-1]) + 1 if len(knees) else None


def energy_rank(eigenvalues: np.ndarray, energy: float) -> int:
    """The fewest leading eigenvalues that hold a given share of the total variance.

    Parameters
    ----------
    eigenvalues : array of shape (n,)
        Largest first.
    energy : float
        That share, from 0 to 1: the paper's η.

    Examples
    --------
    >>> mvdask.theory.energy_rank([6.0, 3.0, 1.0], energy=0.8)
    2
    """
    held = np.cumsum(eigenvalues)
    return min(int(np.searchsorted(held, energy * held[-1])) + 1, len(held))


def ridge_for_condition(largest_eigenvalue: float, condition: float) -> float:
    """The ridge γ that gives a rank-deficient covariance a chosen condition number.

    Parameters
    ----------
    largest_eigenvalue : float
        A variance per period, as the ridge is.
    condition : float
        The condition number κ, above 1.

    Examples
    --------
    >>> mvdask.theory.ridge_for_condition(4.0, condition=9.0)
    0.5
    """
    return largest_eigenvalue / (condition - 1)
