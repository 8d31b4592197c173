"""`optimize` as a scikit-learn estimator."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.mandate.labels import PerAsset
from mvdask.options.compression import Compression
from mvdask.options.mandate import Constraints, Estimates, Objective
from mvdask.portfolio.optimize import optimize
from mvdask.solver.options import SolverOptions

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("MeanVariance needs scikit-learn: pip install 'mvdask[sklearn]'") from error
try:
    # skfolio's cross-validation takes only its own kind.
    from skfolio.optimization import BaseOptimization as _Base
except ImportError:
    _Base = BaseEstimator  # type: ignore[misc]

_FOR_SKFOLIO = ("previous_weights", "portfolio_params", "fallback", "raise_on_failure")


class MeanVariance(_Base):
    """The certified optimal portfolio of the returns `X`, with a row a period.

    The parameters are those of `optimize`, and four of skfolio's. Its cross-validation sets
    `previous_weights` from fold to fold; they take the place of those in `constraints`.
    With skfolio installed, `predict` gives a skfolio portfolio.

    weights_: in the order of X's columns, 0 for an excluded asset.
    portfolio_: the whole result, with its gap.
    """

    def __init__(
        self,
        *,
        target_return: float | None = None,
        target_quantile: float | None = None,
        min_weight: PerAsset = 0.0,
        max_weight: PerAsset = 1.0,
        objective: Objective | None = None,
        constraints: Constraints | None = None,
        estimates: Estimates | None = None,
        min_coverage: float = 0.9,
        periods_per_year: float | None = None,
        method: str = "exact",
        tolerance: float = 1e-8,
        device: str = "auto",
        compression: Compression | None = None,
        solver: SolverOptions | None = None,
        previous_weights: Any = None,
        portfolio_params: dict[str, Any] | None = None,
        fallback: Any = None,
        raise_on_failure: bool = True,
    ) -> None:
        self.target_return = target_return
        self.target_quantile = target_quantile
        self.min_weight = min_weight
        self.max_weight = max_weight
        self.objective = objective
        self.constraints = constraints
        self.estimates = estimates
        self.min_coverage = min_coverage
        self.periods_per_year = periods_per_year
        self.method = method
        self.tolerance = tolerance
        self.device = device
        self.compression = compression
        self.solver = solver
        self.previous_weights = previous_weights
        self.portfolio_params = portfolio_params
        self.fallback = fallback
        self.raise_on_failure = raise_on_failure

    def fit(self, X: Any, y: Any = None) -> MeanVariance:
        values = validate_data(self, X, dtype=[np.float64, np.float32], ensure_all_finite=False)
        returns = X if isinstance(X, pd.DataFrame) else values
        assets = X.columns if isinstance(X, pd.DataFrame) else pd.RangeIndex(values.shape[1])
        options = {k: v for k, v in self.get_params(deep=False).items() if k not in _FOR_SKFOLIO}
        if (previous := self.previous_weights) is not None:
            is_in_order = isinstance(previous, np.ndarray | list | tuple)
            previous = pd.Series(previous, assets) if is_in_order else previous
            options["constraints"] = replace(
                self.constraints or Constraints(), previous_weights=previous
            )
        self.portfolio_ = optimize(returns, kind="returns", **options)
        weights = self.portfolio_.weights
        # Every weight must land on a column.
        columns = assets.get_indexer(weights.index)
        assert (columns >= 0).all()
        self.weights_ = np.zeros(len(assets))
        self.weights_[columns] = weights.to_numpy()
        return self

    def score(self, X: Any, y: Any = None) -> float:
        """The Sharpe ratio per period on `X`, as skfolio's estimators give it."""
        if _Base is not BaseEstimator:
            return float(super().score(X))
        check_is_fitted(self, "weights_")
        values = validate_data(self, X, reset=False, ensure_all_finite="allow-nan")
        earned = np.nan_to_num(values) @ self.weights_
        return float(earned.mean() / earned.std(ddof=1))

    @property
    def needs_previous_weights(self) -> bool:
        """Tells skfolio to run the folds in order, and hand the weights on."""
        limits = self.constraints or Constraints()
        is_free = isinstance(limits.trading_cost, int | float) and limits.trading_cost == 0
        inherited = getattr(super(), "needs_previous_weights", False)
        return inherited or limits.max_turnover is not None or not is_free
