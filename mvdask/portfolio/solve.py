"""The solver on a mean and covariance that the user already has."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from mvdask.errors import InputError
from mvdask.mandate.given_risk import given_window
from mvdask.notices import collecting
from mvdask.options.declaration import PerAsset
from mvdask.options.mandate import Constraints, Objective
from mvdask.options.settings import SolveSettings
from mvdask.portfolio.result import Portfolio
from mvdask.portfolio.verb import certified
from mvdask.portfolio.window import solve_window, with_labels
from mvdask.runtime.gpu_use import fitted_to_gpu
from mvdask.solver.feasible import feasible_set
from mvdask.solver.options import SolverOptions
from mvdask.tables.labels import per_asset


@collecting()
@fitted_to_gpu
def solve(
    mean: Any,
    *,
    covariance: Any = None,
    factor: Any = None,
    ridge: PerAsset = 0.0,
    target_mean: float | None = None,
    min_weight: PerAsset = 0.0,
    max_weight: PerAsset = 1.0,
    tolerance: float = 1e-8,
    device: str = "auto",
    solver: SolverOptions | None = None,
    objective: Objective | None = None,
    constraints: Constraints | None = None,
) -> Portfolio:
    """Find the optimal portfolio from a mean and covariance that you already have.

    It runs in this process, and annualises nothing: the result is in the inputs' units. Whatever
    carries labels is matched by them.

    Parameters
    ----------
    mean : array or Series of shape (assets,)
        Each asset's expected return.
    covariance : array or DataFrame of shape (assets, assets), or FactorModel, optional
        A model may have more assets than a labelled `mean`. It is solved on the CPU, and its
        `halted` assets are not traded.
    factor : array or DataFrame of shape (assets, factors), optional
        L, for the covariance LL'. Give this or `covariance`.
    ridge : float, or array of shape (assets,)
        Added to the covariance's diagonal.
    target_mean : float, optional
        The least mean that the portfolio must have.
    min_weight, max_weight, tolerance, device, solver
        As for `optimize`.
    objective, constraints : Objective, Constraints, optional
        As for `optimize`, with the inputs' period in place of a year: in the target volatility,
        the risk-free rate and `holding_years`. A benchmark and previous weights may be arrays.

    Returns
    -------
    Portfolio

    Raises
    ------
    NotCertifiedError
        If the gap stays above `tolerance`, with no limit on holdings.

    Examples
    --------
    >>> covariance = [[0.0004, 0.0001], [0.0001, 0.0009]]
    >>> portfolio = mvdask.solve([0.001, 0.003], covariance=covariance, target_mean=0.002)
    >>> portfolio.weights.round(3).tolist()
    [0.5, 0.5]
    """
    started = time.perf_counter()
    if (covariance is None) == (factor is None):
        raise InputError("give either covariance= or factor=")
    if not 0 < tolerance < 1 or (target_mean is not None and not math.isfinite(target_mean)):
        raise InputError("tolerance must be above 0 and below 1, and target_mean finite")
    window = given_window(mean, covariance, factor, ridge, device, solver is not None)
    assets, means = window.assets, window.mean
    assert means is not None
    lower = per_asset(min_weight, assets, "min_weight", default=0.0)
    upper = per_asset(max_weight, assets, "max_weight", default=1.0)
    if constraints is None:
        feasible_set(means, lower, upper, target_mean)
        # Without shorts, a cap above 1 is no cap.
        upper = np.where((upper > 1) & (lower.min() >= 0), np.inf, upper)
    settings = SolveSettings(
        min_weight=lower,
        max_weight=upper,
        target_return=None if target_mean is None else float(target_mean),
        objective=with_labels(objective, "benchmark", assets),
        constraints=with_labels(constraints, "previous_weights", assets),
        tolerance=float(tolerance),
        solver=solver,
        method="full",
    )
    [portfolio] = solve_window(window, settings, started).portfolios
    if portfolio.excluded:  # The weights still line up with `mean`.
        weights = portfolio.weights.reindex(assets, fill_value=0.0)
        shares = portfolio.risk_contributions
        shares = None if shares is None else shares.reindex(assets, fill_value=0.0)
        portfolio = replace(portfolio, weights=weights, risk_contributions=shares)
    return certified(replace(portfolio, periods_per_year=None, passes=None), settings)
