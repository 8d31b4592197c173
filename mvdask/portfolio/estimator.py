"""`optimize` as a scikit-learn estimator."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import fields, replace
from numbers import Real
from typing import Any, Concatenate, ParamSpec

import numpy as np
import pandas as pd

from mvdask.options.declaration import signature_of
from mvdask.options.mandate import Constraints
from mvdask.options.settings import EstimatorParameters
from mvdask.portfolio.optimize import optimize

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

P = ParamSpec("P")
_DEFAULTS = {each.name: each.default for each in fields(EstimatorParameters)}
_FOR_SKFOLIO = inspect.get_annotations(EstimatorParameters).keys()


def _takes(declared: Callable[P, Any]) -> Callable[[Any], Callable[Concatenate[Any, P], None]]:
    """Give an `__init__` the fields of a dataclass as its signature, which scikit-learn reads."""

    def decorate(method: Any) -> Any:
        self = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        method.__signature__ = inspect.Signature(
            [self, *signature_of(declared).parameters.values()]
        )
        return method

    return decorate


class MeanVariance(_Base):
    """`optimize` as a scikit-learn estimator, fitted on returns of shape (periods, assets).

    It takes the parameters of `optimize` that pose and solve the problem, and four of skfolio's.
    With skfolio installed, `predict` gives a skfolio portfolio.

    Parameters
    ----------
    previous_weights : array of shape (assets,), Series or dict, optional
        Replaces those in `constraints`. skfolio's cross-validation sets it from fold to fold.
    portfolio_params, fallback, raise_on_failure
        As in skfolio's `BaseOptimization`.

    Attributes
    ----------
    weights_ : ndarray of shape (assets,)
        Fractions of wealth in the order of the columns, with 0 for an excluded asset.
    portfolio_ : Portfolio
        The whole result, with its gap.

    Examples
    --------
    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(0, 0.01, (500, 4))
    >>> mvdask.MeanVariance(max_weight=0.25).fit(returns).weights_.round(2).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """

    constraints: Constraints | None
    previous_weights: Any

    @_takes(EstimatorParameters)
    def __init__(self, **given: Any) -> None:
        if unknown := given.keys() - _DEFAULTS.keys():
            raise TypeError(f"MeanVariance() got an unexpected keyword argument {min(unknown)!r}")
        # scikit-learn requires that they are stored untouched.
        for name, value in (_DEFAULTS | given).items():
            setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older pickle lacks the newer parameters.
        super().__setstate__(_DEFAULTS | state)

    def fit(self, X: Any, y: Any = None) -> MeanVariance:
        """Solve on the simple returns `X`, of shape (periods, assets). `y` is ignored."""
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
        rates = limits.trading_cost, limits.impact
        has_costs = not all(isinstance(rate, Real) and rate == 0 for rate in rates)
        # Previous weights alone matter too, since a halted holding stays as it is.
        given: list[Any] = [limits.max_turnover, limits.max_trade]
        given += [limits.previous_weights, self.previous_weights]
        inherited = getattr(super(), "needs_previous_weights", False)
        return inherited or has_costs or any(each is not None for each in given)
