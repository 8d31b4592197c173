"""`optimize` as a scikit-learn estimator."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import fields, replace
from numbers import Real
from typing import Any, Concatenate, ParamSpec

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.options.declaration import argument_types, group_in, signature_of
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
    from skfolio import Portfolio as _Predicted
    from skfolio.optimization import BaseOptimization as _Base
except ImportError:
    _Base, _Predicted = BaseEstimator, object  # type: ignore[misc, assignment]

P = ParamSpec("P")
_DEFAULTS = {each.name: each.default for each in fields(EstimatorParameters)}
_FOR_SKFOLIO = inspect.get_annotations(EstimatorParameters).keys()
# The class of each parameter that holds options of its own.
_GROUPS = {
    name: kind
    for name, hint in argument_types(EstimatorParameters).items()
    if (kind := group_in(hint))
}


class PredictedPortfolio(_Predicted):
    """skfolio's portfolio, whose returns can be indexed, as scikit-learn does with a prediction."""

    __slots__ = ()

    def __getitem__(self, periods: Any) -> Any:
        return self.returns[periods]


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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, and if `deep`, nested options too, such as ``objective__max_sharpe``."""
        params = super().get_params(deep)
        for group in _GROUPS if deep else ():
            options = self._options(group)
            params |= {f"{group}__{f.name}": getattr(options, f.name) for f in fields(options)}
        return params

    def set_params(self, **params: Any) -> MeanVariance:
        """Set parameters or nested options. An option object is replaced, and never changed."""
        nested: dict[str, dict[str, Any]] = {}
        for key in list(params):
            group, _, name = key.partition("__")
            if name and group in _GROUPS:
                nested.setdefault(group, {})[name] = params.pop(key)
        for group, given in nested.items():
            options = (
                (params[group] or _GROUPS[group]()) if group in params else self._options(group)
            )
            names = [each.name for each in fields(options)]
            if unknown := given.keys() - set(names):
                raise InputError(
                    f"`{group}` has no option {min(unknown)!r}: choose from {', '.join(names)}"
                )
            # All at once, as options may be valid only together.
            if any(value is not getattr(options, name) for name, value in given.items()):
                params[group] = replace(options, **given)
        return super().set_params(**params)

    def _options(self, group: str) -> Any:
        options, kind = getattr(self, group), _GROUPS[group]
        return options if isinstance(options, kind) else kind()

    def fit(self, X: Any, y: Any = None) -> MeanVariance:
        """Solve on the simple returns `X`, of shape (periods, assets). `y` is ignored."""
        values = validate_data(self, X, dtype=[np.float64, np.float32], ensure_all_finite=False)
        if len(values) == 1:
            raise InputError("a covariance needs two periods or more, and X has 1 sample")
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

    if _Base is not BaseEstimator:

        def predict(self, X: Any) -> Any:
            """The skfolio portfolio that holds the fitted weights over the returns `X`."""
            if getattr(X, "ndim", 2) == 1:
                raise InputError("X must have a row for each period. Reshape your data to a table")
            portfolio = super().predict(X)
            if type(portfolio) is _Predicted:
                portfolio.__class__ = PredictedPortfolio
            return portfolio

        def fit_predict(self, X: Any, y: Any = None) -> Any:
            """Fit on `X`, and give the skfolio portfolio over it. `y` is ignored."""
            return self.fit(X).predict(X)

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
