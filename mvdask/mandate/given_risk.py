"""Checks a covariance that the user already has, and makes a risk model of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.given_window import GivenWindow, MatrixWindow, ModelWindow
from mvdask.estimation.risk_model import RiskModel
from mvdask.mandate.factor_model import FactorModel
from mvdask.options.declaration import PerAsset
from mvdask.risk.covariance import Covariance, DenseCovariance, FactorCovariance, whole_times
from mvdask.runtime.devices import backend_here
from mvdask.runtime.runner import Runner
from mvdask.tables.labels import labelled, numbers, per_asset, positions, some

# A correlation matrix may be this far from symmetric, or below definite for each asset, by
# rounding: float32 and figures printed to seven digits both pass.
ROUNDING = 1e-6
# Below this, the shortfall is float64 noise and needs no repair.
NOISE = 1e-13


@dataclass(frozen=True)
class GivenRisk(RiskModel):
    """The user's own matrix, on this process's device."""

    runner: Runner
    covariance: Covariance
    suits_npga = True

    def in_memory(self) -> Covariance:
        return self.covariance

    @property
    def variances(self) -> np.ndarray:
        return self.covariance.variances() + self.covariance.ridge

    def times(self, portfolios: np.ndarray, stage: str = "certify") -> np.ndarray:
        return np.array([whole_times(self.covariance, x) for x in portfolios])


def given_window(
    mean: Any, covariance: Any, factor: Any, ridge: PerAsset, device: str, wants_npga: bool
) -> GivenWindow:
    """The assets, means and risk that `solve`'s arguments stand for."""
    what, given = ("covariance", covariance) if factor is None else ("factor", factor)
    given = given.to_pandas() if hasattr(given, "indexes") and given.indexes else given
    is_model = isinstance(given, FactorModel)
    assets = _assets(mean, given.exposures if is_model else given)
    ridges = per_asset(ridge, assets, "ridge")
    if not ((ridges >= 0) & np.isfinite(ridges)).all():
        raise InputError("ridge must be finite, and 0 or more")
    means = per_asset(mean, assets, "mean")
    if not np.isfinite(means).all():
        raise InputError(f"mean is infinite for {some(assets[np.isinf(means)])}: correct it")
    if is_model:
        if device != "auto":  # A model is solved on the host, but a wrong device is refused.
            backend_here(device, 0)
        runner = Runner("cpu", is_local=True)
        return ModelWindow(runner, given, assets, means, ridge=ridges, suits_npga=wants_npga)
    matrix = _matrix(given, assets, what)
    backend = backend_here(device, matrix.size)
    kind = DenseCovariance if factor is None else FactorCovariance
    matrix = _definite(matrix, assets) if factor is None else np.ascontiguousarray(matrix.T)
    runner = Runner(backend.name, is_local=True)
    risk = GivenRisk(runner, kind(backend.to_device(matrix), backend, ridges))
    return MatrixWindow(assets, means, risk)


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
