"""Right answers from other people's code."""

import numpy as np


def least_variance(factor, mean=None, target=None, lower=0.0, upper=1.0, ridge=0.0):
    """Clarabel's optimum of ‖factor'x‖² + ridge·‖x‖², as (weights, variance)."""
    import cvxpy as cp

    count = len(factor)
    scale = np.sqrt(np.median((factor**2).sum(axis=1) + ridge)) or 1.0
    x = cp.Variable(count)
    limits = [cp.sum(x) == 1, x >= lower, x <= upper]
    if target is not None:
        unit = np.abs(mean).max() or 1.0
        limits.append(mean / unit @ x >= target / unit)
    risk = cp.sum_squares((factor / scale).T @ x) + cp.sum(cp.multiply(ridge / scale**2, x**2))
    tight = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    cp.Problem(cp.Minimize(risk), limits).solve(solver=cp.CLARABEL, **tight)
    return x.value, float(((factor.T @ x.value) ** 2).sum() + (ridge * x.value**2).sum())


def centred_factor(returns):
    """L with LL' the covariance, missing counted as zero; and the means."""
    filled = np.nan_to_num(np.asarray(returns, float))
    mean = filled.mean(axis=0)
    return (filled - mean).T / np.sqrt(len(filled) - 1), mean


def random_returns(seed, periods, assets, missing=0.0):
    """Three factors and own noise, with volatilities that differ."""
    draws = np.random.default_rng(seed)
    common = draws.standard_normal((periods, 3)) @ draws.normal(0.4, 0.4, (3, assets))
    returns = (common + draws.standard_normal((periods, assets))) * draws.lognormal(-5, 0.5, assets)
    returns += draws.normal(3e-4, 3e-4, assets)
    # The last bar is whole, so that every asset can be traded.
    returns[:-1][draws.random(returns.shape)[:-1] < missing] = np.nan
    return returns
