"""One NPGA iteration: judge the trial point, add momentum, step, and project."""

from __future__ import annotations

import numpy as np

from mvdask.backends import npga_state as at
from mvdask.backends.cpu.compile import kernel


@kernel
def advance(state: np.ndarray, size: int) -> None:
    rows = state[at.SCALARS :].reshape((at.VECTORS, size))
    if state[at.STARTING]:
        state[at.STARTING] = 0.0
        _prepare(state, rows)
    else:
        _judge_trial(state, rows)
    y, qy, point = rows[at.Y], rows[at.QY], rows[at.POINT]
    ridge, linear, metric = rows[at.RIDGE], rows[at.LINEAR], rows[at.METRIC]
    lipschitz = state[at.LIPSCHITZ]
    for i in range(size):
        gradient = 2.0 * (qy[i] + ridge[i] * y[i]) + linear[i]
        point[i] = y[i] - gradient / (lipschitz * metric[i])
    _project(state, rows)


@kernel
def _prepare(state: np.ndarray, rows: np.ndarray) -> None:
    """What depends only on the metric and the means."""
    mean, metric, ease = rows[at.MEAN], rows[at.METRIC], rows[at.EASE]
    for_budget = for_target = 0.0
    for i in range(mean.size):
        ease[i] = 1.0 / metric[i]
        for_budget += ease[i]
        for_target += mean[i] * mean[i] / metric[i]
    state[at.STEEPEST_BUDGET], state[at.STEEPEST_TARGET] = for_budget, for_target


@kernel
def _judge_trial(state: np.ndarray, rows: np.ndarray) -> None:
    x, qx, y, qy = rows[at.X], rows[at.QX], rows[at.Y], rows[at.QY]
    trial, qtrial, metric, ridge = rows[at.TRIAL], rows[at.QTRIAL], rows[at.METRIC], rows[at.RIDGE]
    curvature = length = noise = uphill = 0.0
    for i in range(x.size):
        step = trial[i] - y[i]
        curvature += step * (qtrial[i] - qy[i] + ridge[i] * step)
        length += metric[i] * step * step
        noise += abs(step) * (abs(qtrial[i]) + abs(qy[i]))
        uphill -= metric[i] * step * (trial[i] - x[i])
    allowed = state[at.LIPSCHITZ] * length + at.CURVATURE_SLACK * noise
    if state[at.BACKTRACKS] and length > 0.0 and 2.0 * curvature > allowed:
        state[at.LIPSCHITZ] *= 2.0
        return

    if state[at.RESTARTS] and uphill > 0.0:
        state[at.THETA], momentum = 1.0, 0.0
    elif state[at.FIXED_MOMENTUM] >= 0.0:
        momentum = state[at.FIXED_MOMENTUM]
    else:
        theta = state[at.THETA]
        state[at.THETA] = 0.5 * (1.0 + np.sqrt(1.0 + 4.0 * theta * theta))
        momentum = (theta - 1.0) / state[at.THETA]
    for i in range(x.size):
        y[i] = trial[i] + momentum * (trial[i] - x[i])
        # Q is linear, so Q·y needs no product of its own.
        qy[i] = qtrial[i] + momentum * (qtrial[i] - qx[i])
        x[i], qx[i] = trial[i], qtrial[i]
    # A step that met no measurable curvature says nothing about a longer one.
    if curvature > at.CURVATURE_SLACK * noise:
        state[at.LIPSCHITZ] *= state[at.SHRINK]
    state[at.ACCEPTED] += 1.0


@kernel
def _project(state: np.ndarray, rows: np.ndarray) -> None:
    """TRIAL = clip(POINT + (λ + ν·MEAN)/METRIC), with ν ≥ 0 the least that meets the target.

    Both searches are Newton's on a piecewise linear function, kept inside a bracket.
    """
    steepest_budget, steepest_target = state[at.STEEPEST_BUDGET], state[at.STEEPEST_TARGET]
    lipschitz, target = state[at.LIPSCHITZ], state[at.TARGET]
    lam, nu = state[at.BUDGET_PRICE] / lipschitz, state[at.TARGET_PRICE] / lipschitz
    low, high, stride = -np.inf, np.inf, 0.0
    for _ in range(at.SEARCH_STEPS):
        lam, reached, scale, s0, s1, s2 = _meet_budget(state, rows, lam, nu, steepest_budget)
        excess = reached - target
        if not state[at.HAS_TARGET] or (nu == 0.0 and excess >= 0.0):
            break
        if abs(excess) <= at.SEARCH_TOLERANCE * (scale + abs(target)):
            break
        slope = s2 - s1 * s1 / s0 if s0 > 0.0 else 0.0
        slope = slope if slope > at.SEARCH_TOLERANCE * s2 else 0.0
        after, low, high, stride = _next(nu, excess, slope, steepest_target, low, high, stride)
        after = max(after, 0.0)
        if after == nu:
            break
        if s0 > 0.0:
            lam -= s1 / s0 * (after - nu)
        nu = after
    state[at.BUDGET_PRICE], state[at.TARGET_PRICE] = lam * lipschitz, nu * lipschitz


@kernel
def _meet_budget(
    state: np.ndarray, rows: np.ndarray, lam: float, nu: float, steepest: float
) -> tuple[float, float, float, float, float, float]:
    point, mean, eases = rows[at.POINT], rows[at.MEAN], rows[at.EASE]
    lower, upper, trial = rows[at.LOWER], rows[at.UPPER], rows[at.TRIAL]
    low, high, stride = -np.inf, np.inf, 0.0
    reached = scale = s0 = s1 = s2 = 0.0
    for _ in range(at.SEARCH_STEPS):
        total = gross = reached = scale = s0 = s1 = s2 = 0.0
        for i in range(point.size):
            ease = eases[i]
            moved = point[i] + (lam + nu * mean[i]) * ease
            weight = min(max(moved, lower[i]), upper[i])
            trial[i] = weight
            total += weight
            gross += abs(weight)
            reached += mean[i] * weight
            scale += abs(mean[i] * weight)
            ease = ease if (moved > lower[i]) & (moved < upper[i]) else 0.0
            s0 += ease
            s1 += ease * mean[i]
            s2 += ease * mean[i] * mean[i]
        state[at.EVALUATIONS] += 1.0
        excess = total - state[at.BUDGET]
        if abs(excess) <= at.SEARCH_TOLERANCE * gross:
            break
        after, low, high, stride = _next(lam, excess, s0, steepest, low, high, stride)
        if after == lam:
            break
        lam = after
    return lam, reached, scale, s0, s1, s2


@kernel
def _next(
    now: float, excess: float, slope: float, steepest: float, low: float, high: float, stride: float
) -> tuple[float, float, float, float]:
    """The next guess at the root of a rising function; `now` again if none is better."""
    if excess > 0.0:
        high = now
    else:
        low = now
    if slope > 0.0:
        newton = now - excess / slope
        if newton == now or low < newton < high:
            return newton, low, high, stride
    if low > -np.inf and high < np.inf:
        middle = 0.5 * (low + high)
        return (middle if low < middle < high else now), low, high, stride
    # Flat, and open on one side: stride out, from the least step that could reach the root.
    stride = max(4.0 * stride, abs(excess) / steepest, 1e-15 * abs(now))
    return (now - stride if excess > 0.0 else now + stride), low, high, stride
