"""The solver on a mean and covariance that the user already has."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.backends import backend_for
from mvdask.errors import InputError
from mvdask.estimation.held_risk import HeldRisk
from mvdask.estimation.risk_model import RiskModel
from mvdask.estimation.statistics import WindowStatistics
from mvdask.estimation.supplied import supplied_factors
from mvdask.mandate.factor_model import FactorModel
from mvdask.mandate.infeasibility import refuse_risk_limit
from mvdask.mandate.labels import labelled, numbers, per_asset, positions, some
from mvdask.options.compression import Compression
from mvdask.options.declaration import PerAsset
from mvdask.options.mandate import Constraints, Objective
from mvdask.options.settings import OptimizeSettings
from mvdask.portfolio.result import Portfolio, require_certified
from mvdask.portfolio.window import aligned_mandate, portfolio_of
from mvdask.risk.covariance import DenseCovariance, FactorCovariance
from mvdask.risk.factors import Factors
from mvdask.runtime.devices import backend_here
from mvdask.runtime.gpu_use import fitted_to_gpu
from mvdask.solver.feasible import feasible_set
from mvdask.solver.holdings.search import solve_request
from mvdask.solver.options import SolverOptions
from mvdask.solver.tracking import RiskFunction

# A correlation matrix may be this far from symmetric, or below definite for each asset, by
# rounding: float32 and figures printed to seven digits both pass.
ROUNDING = 1e-6
# Below this, the shortfall is float64 noise and needs no repair.
NOISE = 1e-13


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
        A model may have more assets than a labelled `mean`. It is solved on the CPU.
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
    assets, risk = _risk(mean, covariance, factor, ridge, device)
    means = per_asset(mean, assets, "mean")
    if not np.isfinite(means).all():
        raise InputError(f"mean is infinite for {some(assets[np.isinf(means)])}: correct it")
    lower = per_asset(min_weight, assets, "min_weight", default=0.0)
    upper = per_asset(max_weight, assets, "max_weight", default=1.0)
    if constraints is None:
        feasible_set(means, lower, upper, target_mean)
        # Without shorts, a cap above 1 is no cap.
        upper = np.where((upper > 1) & (lower.min() >= 0), np.inf, upper)
    settings = _SolveSettings(
        min_weight=lower,
        max_weight=upper,
        target_return=None if target_mean is None else float(target_mean),
        objective=_in_order(objective, "benchmark", assets),
        constraints=_in_order(constraints, "previous_weights", assets),
        tolerance=float(tolerance),
        solver=solver,
        method="full",
    )
    aligned = aligned_mandate(assets, settings, 1)
    window = WindowStatistics.without_panel(assets, means, risk, is_member=aligned.is_member)
    with _in_any_units():
        request = aligned.build_request(window, aligned.held)
        request = replace(request, uses_npga=risk.factors is None or solver is not None)
        point = solve_request(risk.function, request)[0]
        if point.gap <= tolerance or request.holdings:
            refuse_risk_limit(request.mandate, point, 1.0)
    mandate, seconds = request.mandate, time.perf_counter() - started
    device = risk.function.covariance.backend.name
    run = {"device": device, "seconds": {"solve": seconds, "total": seconds}}
    benchmark_product = risk.times(mandate.benchmark[None])[0]
    portfolio = portfolio_of(window, aligned, mandate, point, benchmark_product, {}, run)
    portfolio = replace(portfolio, mean=mandate.gross_return(point.x), periods_per_year=None)
    kept = HeldRisk.in_memory(risk.function.covariance, assets, np.flatnonzero(point.x))
    portfolio = replace(portfolio, _held_risk=kept)
    if settings.solver.stop == "gap" and not request.holdings:
        require_certified(portfolio, tolerance)
    return portfolio


def _in_order(options: Any, name: str, assets: pd.Index) -> Any:
    """Weights with no labels are in the assets' order, as the other inputs are."""
    if not isinstance(weights := getattr(options, name, None), np.ndarray | list | tuple):
        return options
    return replace(options, **{name: pd.Series(per_asset(weights, assets, name), assets)})


class _SolveSettings(OptimizeSettings):
    def __post_init__(self) -> None:
        # In unknown units, no figure looks like a percentage.
        self._check()


@dataclass(frozen=True)
class _GivenRisk(RiskModel):
    """The caller's covariance. It is solved here, so it has no runner."""

    function: RiskFunction
    factors: Factors | None = None

    @property
    def variances(self) -> np.ndarray:
        return self.function.variances

    def times(self, portfolios: np.ndarray, stage: str = "certify") -> np.ndarray:
        products = np.array([self.function.times(x) for x in portfolios])
        return products + self.function.covariance.ridge * portfolios

    def spectrum(self, compression: Compression) -> np.ndarray:
        raise NotImplementedError


@contextmanager
def _in_any_units() -> Iterator[None]:
    """A mandate's refusals speak of years, which these inputs need not be in."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace("% a year", "%")) from None


def _risk(
    mean: Any, covariance: Any, factor: Any, ridge: PerAsset, device: str
) -> tuple[pd.Index, _GivenRisk]:
    what, given = ("covariance", covariance) if factor is None else ("factor", factor)
    given = given.to_pandas() if hasattr(given, "indexes") and given.indexes else given
    is_model = isinstance(given, FactorModel)
    assets = _assets(mean, given.exposures if is_model else given)
    ridges = per_asset(ridge, assets, "ridge")
    if not ((ridges >= 0) & np.isfinite(ridges)).all():
        raise InputError("ridge must be finite, and 0 or more")
    if is_model:
        if device != "auto":  # A model is solved on the host, but a wrong device is refused.
            backend_here(device, 0)
        factors = supplied_factors(given, assets, 1.0)
        factors = replace(factors, specific=factors.specific + ridges)
        form = FactorCovariance(factors.loadings, backend_for("cpu"), factors.specific)
        return assets, _GivenRisk(RiskFunction(form), factors)
    matrix = _matrix(given, assets, what)
    backend = backend_here(device, matrix.size)
    kind = DenseCovariance if factor is None else FactorCovariance
    matrix = _definite(matrix, assets) if factor is None else np.ascontiguousarray(matrix.T)
    return assets, _GivenRisk(RiskFunction(kind(backend.to_device(matrix), backend, ridges)))


def _assets(mean: Any, matrix: Any) -> pd.Index:
    if (series := labelled(mean)) is not None:
        assets = series.index
    elif isinstance(matrix, pd.DataFrame):
        assets = matrix.index
    else:
        assets = pd.RangeIndex(np.size(mean))
    if len(assets) == 0:
        raise InputError("mean is empty: give one for each asset")
    if assets.has_duplicates:
        raise InputError(f"asset name {some(assets[assets.duplicated()])} is repeated: keep one")
    return assets


def _matrix(given: Any, assets: pd.Index, what: str) -> np.ndarray:
    matrix = numbers(given, what)
    if isinstance(given, pd.DataFrame):
        matrix = matrix[positions(given.index, assets, what, complete=True)]
        if what == "covariance":
            matrix = matrix[:, positions(given.columns, assets, what, complete=True)]
    count = len(assets)
    wanted = (count, count if what == "covariance" else "factors")
    is_table = matrix.ndim == 2 and len(matrix) == count and matrix.size > 0
    if not is_table or (what == "covariance" and matrix.shape != wanted):
        raise InputError(f"{what} has shape {matrix.shape}, and {count:,} means need {wanted}")
    if len(faulty := assets[~np.isfinite(matrix).all(axis=1)]):
        raise InputError(f"{what} holds NaN or infinity for {some(faulty)}: drop or correct them")
    return matrix


def _definite(matrix: np.ndarray, assets: pd.Index) -> np.ndarray:
    """The covariance, symmetric and positive semidefinite, if only rounding kept it from that."""
    variances = matrix.diagonal()
    floor = NOISE * max(np.abs(variances).max(), np.finfo(float).tiny)
    if (variances < -floor).any():
        raise InputError(
            f"covariance is indefinite: {some(assets[variances < -floor])} has a negative variance"
        )
    volatility = np.sqrt(np.where(variances > 0, variances, floor))
    correlation = matrix / volatility / volatility[:, None]
    if np.abs(correlation - correlation.T).max() > ROUNDING:
        raise InputError("covariance is not symmetric: check its rows' and columns' order")
    correlation = (correlation + correlation.T) / 2
    try:
        np.linalg.cholesky(correlation + NOISE * len(matrix) * np.eye(len(matrix)))
        return np.ascontiguousarray((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
    if values[0] < -ROUNDING * max(values[-1], np.sqrt(len(matrix))):
        raise InputError(
            f"covariance is indefinite: its correlation matrix has the eigenvalue {values[0]:.3g}; "
            "estimate it from rows with no gaps, or repair it first"
        )
    # The proof needs convexity, so the negative part goes.
    root = volatility[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    return root @ root.T
