"""The linear algebra and the line search of one Newton step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mvdask.risk.decompositions import cholesky
from mvdask.solver.tracking import RiskFunction

# Below this share of the largest, a curvature among the multipliers is rounding.
FLAT = 1e-15
DEPENDENT = 1e-6
LONGEST_STEP = 1e9
SEARCH_STEPS = 80


class FreeSystem:
    """Solves with Q + diag(curvature) on these assets: by factors, if those are fewer."""

    def __init__(self, risk: RiskFunction, assets: np.ndarray, curvature: np.ndarray) -> None:
        self._assets, self._curvature = assets, curvature
        factors = risk.factors(len(assets))
        if factors is None:
            self._factors, matrix = None, risk.block(assets)
            matrix[np.diag_indices(len(assets))] += curvature
        else:
            self._factors = factors.take(assets, axis=1)
            self._factors /= np.sqrt(curvature)
            matrix = self._factors @ self._factors.T
            matrix[np.diag_indices(len(matrix))] += 1.0
        self._inverse = _inverse(matrix)

    @classmethod
    def of(cls, risk: RiskFunction, assets: np.ndarray, curvature: np.ndarray) -> FreeSystem:
        """The last one again if it serves, as it does while a search for τ stays on one face."""
        kept = risk.last_system
        if not (kept and kept[0].is_for(assets, curvature)):
            kept.clear()
            kept.append(cls(risk, assets, curvature))
        return kept[0]

    def is_for(self, assets: np.ndarray, curvature: np.ndarray) -> bool:
        return np.array_equal(assets, self._assets) and np.array_equal(curvature, self._curvature)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """For each row of `vectors`."""
        if self._factors is None:
            return self._inverse(vectors.T).T
        # Woodbury's identity.
        scale = self._curvature**-0.5
        vectors = vectors * scale
        return (vectors - self._inverse(self._factors @ vectors.T).T @ self._factors) * scale


def _inverse(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Multiplies by the inverse of a matrix that is positive definite but for rounding."""
    from scipy.linalg.lapack import dpotrs

    if len(matrix) == 0:
        return lambda columns: columns
    root, failed = cholesky(matrix)
    lift = 1e-14
    while failed and lift < 1:
        root, failed = cholesky(matrix + np.diag(lift * matrix.diagonal()))
        lift *= 100
    return lambda columns: dpotrs(root, columns, lower=True)[0]


def multiplier_step(
    hessian: np.ndarray,
    damping: np.ndarray,
    gradient: np.ndarray,
    noise: np.ndarray,
    signs: np.ndarray,
    multipliers: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Raise gradient'c − c'(hessian + damping)c/2, keeping each multiplier of its sign, if any.

    `noise` is the rounding in the gradient. Returns c, and its longest multiple that keeps them.
    """
    hessian = hessian + np.diag(damping)
    scale = np.sqrt(np.maximum(hessian.diagonal(), 0.0))
    moving, change = scale > 0, np.zeros(len(gradient))
    while moving.any():
        # Rows may depend on each other, so the system may be singular.
        unit = scale[moving]
        values, vectors = np.linalg.eigh(hessian[np.ix_(moving, moving)] / unit / unit[:, None])
        along = (gradient - hessian @ change)[moving] / unit @ vectors
        # Along such a dependence, rounding alone would send the multipliers off without limit.
        along[(values < DEPENDENT) & (np.abs(along) <= noise[moving] / unit @ np.abs(vectors))] = 0
        step = np.zeros(len(change))
        step[moving] = vectors @ (along / np.maximum(values, FLAT * values[-1])) / unit
        room = _room(multipliers + change, step, signs)
        share = min(float(room.min()), 1.0)
        change += share * step
        if share == 1:
            break
        change[room <= share] = -multipliers[room <= share]
        moving &= room > share
    return change, max(float(_room(multipliers, change, signs).min()), 1.0)


def _room(multipliers: np.ndarray, step: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """How much of its step each multiplier can take before it reaches zero."""
    room, falls = np.full(len(step), np.inf), signs * step < 0
    room[falls] = np.abs(multipliers[falls] / step[falls])
    return room


def step_length(
    slope: Callable[[float], float], rise: float, first: float, longest: float
) -> float:
    """Where a falling `slope` is near zero but not below. It is `rise` at 0, and `first` at 1."""
    low, high = (0.0, rise), (1.0, first)
    while high[1] >= 0:
        if high[1] <= 0.1 * rise or high[0] >= longest:
            return high[0]
        if high[0] >= LONGEST_STEP:
            return 0.0  # The dual rises for ever: a row is out of reach, if only by rounding.
        length = min(8 * high[0], longest)
        low, high = high, (length, slope(length))
    for trial in range(SEARCH_STEPS):
        length = low[0] + (high[0] - low[0]) * low[1] / (low[1] - high[1])
        if trial % 2 or not low[0] < length < high[0]:
            # The slope may fall off a cliff at any scale, where secants crawl.
            length = (low[0] * high[0]) ** 0.5 if low[0] else high[0] / 16
        found = (length, slope(length))
        if -1e-9 * rise <= found[1] <= 0.1 * rise:
            return length
        low, high = (found, high) if found[1] > 0 else (low, found)
        if high[0] - low[0] <= 1e-14 * high[0]:
            break
    return high[0] if low[0] else 0.0
