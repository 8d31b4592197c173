"""Finishes NPGA's answer: once the assets held are known, the optimum is a linear solve."""

from __future__ import annotations

import numpy as np

from mvdask.solver.feasible import Feasible
from mvdask.solver.npga.problem import Point, Problem

ROUNDS = 10
# Added to a unit diagonal so that twin assets leave the system solvable; refinement removes it.
REGULARISER = 1e-11
REFINEMENTS = 3
ON_TARGET = 1e-6


def free_assets(x: np.ndarray, feasible: Feasible) -> np.ndarray:
    return np.flatnonzero((x > feasible.lower) & (x < feasible.upper))


def polish(problem: Problem, point: Point) -> np.ndarray | None:
    """Feasible weights no worse than the point's, moving only the assets inside their bounds."""
    feasible, x = problem.feasible, point.x
    free = free_assets(x, feasible)
    if len(free) == 0:
        return None
    # In units of risk, where the Hessian is a correlation matrix.
    scale = problem.metric[free] ** -0.5
    hessian = problem.covariance.block(free)
    hessian[np.diag_indices(len(free))] += problem.covariance.ridge[free]
    hessian *= scale
    hessian *= scale[:, None]
    slope = scale * point.gradient[free] / 2
    rows = np.stack([scale, scale * feasible.mean[free]])
    target = feasible.target
    wanted = np.array([feasible.budget - x.sum(), (target or 0.0) - feasible.mean @ x])
    lower, upper = feasible.lower[free], feasible.upper[free]

    def with_free(weights: np.ndarray) -> np.ndarray:
        whole = x.copy()
        whole[free] = weights
        return whole

    def is_good(weights: np.ndarray) -> bool:
        step = (weights - x[free]) / scale
        change = step @ (2 * slope + hessian @ step)
        return change <= 1e-12 * point.value and feasible.contains(with_free(weights))

    on_target = target is not None and feasible.excess_mean(x) < ON_TARGET
    weights, moving = x[free].copy(), np.ones(len(free), bool)
    first_guess = None
    for _ in range(ROUNDS):
        pinned = np.where(moving, 0.0, (weights - x[free]) / scale)
        count = 2 if on_target and moving.sum() > 1 else 1
        solved = equality_step(
            hessian[moving][:, moving],
            (slope + hessian @ pinned)[moving],
            rows[:count, moving],
            (wanted - rows @ pinned)[:count],
        )
        if solved is None:
            break
        step, multipliers = solved
        if count == 2 and multipliers[1] < 0:
            on_target = False
            continue
        weights[moving] = x[free][moving] + scale[moving] * step
        first_guess = weights.copy() if first_guess is None else first_guess
        outside = (weights < lower) | (weights > upper)
        if outside.any():
            weights, moving = np.clip(weights, lower, upper), moving & ~outside
        elif target is not None and not on_target and feasible.excess_mean(with_free(weights)) < 0:
            on_target = True
        else:
            if is_good(weights):
                return with_free(weights)
            break
        if not moving.any():
            break
    if first_guess is None:
        return None
    # Dropping many at once failed. Go towards the first guess as far as the first bound.
    direction = first_guess - x[free]
    bound = np.where(direction < 0, lower, upper)
    with np.errstate(divide="ignore", over="ignore"):
        reach = np.abs((bound - x[free]) / direction)
    share = min(float(reach.min()), 1.0)
    weights = np.where(reach <= share, bound, np.clip(x[free] + share * direction, lower, upper))
    return with_free(weights) if is_good(weights) else None


def equality_step(
    hessian: np.ndarray, slope: np.ndarray, rows: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Minimise d'Hd/2 + slope'd with rows·d = wanted. Returns d and the rows' multipliers."""
    from scipy.linalg import cho_solve

    basis, triangle = np.linalg.qr(rows.T)
    if (np.abs(triangle.diagonal()) <= 1e-13 * np.linalg.norm(rows, axis=1)).any():
        if len(rows) == 1:
            return None
        # Equal means: the budget already fixes the mean.
        solved = equality_step(hessian, slope, rows[:1], wanted[:1])
        return solved and (solved[0], np.append(solved[1], 0.0))
    wanted = np.linalg.solve(triangle.T, wanted)
    # Adding the rows' own square changes no feasible step, and makes a hedge's system definite.
    system = hessian + basis @ basis.T
    system[np.diag_indices(len(system))] += REGULARISER
    try:
        root = (np.linalg.cholesky(system).T, False)
    except np.linalg.LinAlgError:
        return None
    through = cho_solve(root, basis, check_finite=False)
    step, multipliers = np.zeros(len(slope)), np.zeros(len(wanted))
    for _ in range(REFINEMENTS):
        plain = cho_solve(root, basis @ multipliers - slope - hessian @ step, check_finite=False)
        short = wanted - basis.T @ step
        extra = np.linalg.solve(basis.T @ through, short - basis.T @ plain)
        step += plain + through @ extra
        multipliers += extra - short
    return step, np.linalg.solve(triangle, multipliers)


def tidy(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Put dust on its bound, and meet the limits exactly. Returns `x` if it needs neither."""
    feasible, volatility = problem.feasible, np.sqrt(problem.metric)
    dust = 1e-15 * np.minimum(1.0, np.abs(x) @ volatility / volatility)
    clean = np.where(x - feasible.lower <= dust, feasible.lower, x)
    clean = np.where(feasible.upper - clean <= dust, feasible.upper, clean)
    # Where variances span many orders, the projection's multipliers cancel and leave it short.
    for _ in range(REFINEMENTS + 2):
        free, short = free_assets(clean, feasible), feasible.budget - clean.sum()
        if len(free) == 0 or (abs(short) <= 1e-13 and feasible.contains(clean)):
            break
        ease = 1 / problem.metric[free]
        clean[free] += short * ease / ease.sum()
        apart = feasible.mean[free] - ease @ feasible.mean[free] / ease.sum()
        if not feasible.contains(clean) and feasible.target is not None and np.ptp(apart) > 1e-9:
            missing = max(feasible.target - feasible.mean @ clean, 0.0)
            clean[free] += missing * ease * apart / (ease @ apart**2)
        clean = np.clip(clean, feasible.lower, feasible.upper)
    return x if np.array_equal(clean, x) else clean
