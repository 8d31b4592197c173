"""STR's last two steps: truncate a sketch to rank ℓ, and add a ridge γ."""

from __future__ import annotations

import numpy as np

from mvdask.backends.interface import Array, Backend


def spectrum(rows: Array, backend: Backend) -> tuple[np.ndarray, Array]:
    """Eigenvalues of rows'·rows, largest first, and the rotation that `truncate` needs."""
    values, vectors = backend.xp.linalg.eigh(rows @ rows.T)
    return np.maximum(backend.to_host(values)[::-1], 0.0), vectors


def truncate(rows: Array, rotation: Array, rank: int) -> Array:
    """The best factor of that rank."""
    return rotation[:, -rank:].T @ rows


def knee_rank(eigenvalues: np.ndarray, floor: float = 1e-3, drop: float = 0.9) -> int | None:
    """The last i with λᵢ ≥ floor·λ₁ and λᵢ₊₁ ≤ drop·λᵢ (the paper's τ and ρ), or None."""
    values = np.asarray(eigenvalues)
    is_large = (values[:-1] >= floor * values[0]) & (values[:-1] > 0)
    knees = np.flatnonzero(is_large & (values[1:] <= drop * values[:-1]))
    return int(knees[-1]) + 1 if len(knees) else None


def energy_rank(eigenvalues: np.ndarray, energy: float) -> int:
    """The fewest leading eigenvalues that hold that share (η) of the variance."""
    held = np.cumsum(eigenvalues)
    return min(int(np.searchsorted(held, energy * held[-1])) + 1, len(held))


def ridge_for_condition(largest_eigenvalue: float, condition: float) -> float:
    """The ridge γ that gives a rank-deficient model the condition number κ."""
    return largest_eigenvalue / (condition - 1)
