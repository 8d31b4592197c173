"""Where the mean and the covariance come from."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from mvdask.errors import InputError
from mvdask.options.declaration import (
    COLUMN_NAMES,
    Rule,
    TableLike,
    above,
    at_least,
    check_options,
    option,
    require_table,
)
from mvdask.options.table import Table

LEDOIT_WOLF = "ledoit-wolf"
RISK_MODELS = ("sample", "factor", "blend")


@runtime_checkable
class FactorTables(Protocol):
    """What the layers below `mvdask.FactorModel` know of it."""

    @property
    def exposures(self) -> Any: ...
    @property
    def factor_covariance(self) -> Any: ...
    @property
    def specific_variance(self) -> Any: ...
    @property
    def end(self) -> Any: ...
    @property
    def halted(self) -> tuple[Any, ...]: ...
    @property
    def excluded(self) -> tuple[Any, ...]: ...
    @property
    def young(self) -> tuple[Any, ...]: ...


def model_files(risk_model: object) -> list[str]:
    """The saved model, or the three tables, that a value of `risk_model` names. Often none."""
    if not isinstance(risk_model, str) and isinstance(risk_model, Mapping | FactorTables):
        return []
    files: list[Any] = list(risk_model) if isinstance(risk_model, list | tuple) else [risk_model]
    if len(files) == 3:
        files = [each.path if isinstance(each, Table) else each for each in files]
    if len(files) == 3 and any(hasattr(each, "ndim") for each in files):
        return []
    if not all(isinstance(each, str | os.PathLike) for each in files):
        raise InputError("`risk_model` must be a model's name, a path, or an mvdask.FactorModel")
    if isinstance(risk_model, str):
        if risk_model in RISK_MODELS:
            return []
        if "," in risk_model and not os.path.exists(risk_model):
            files = [each.strip() for each in risk_model.split(",")]
    if len(files) not in (1, 3):
        raise InputError(
            f"`risk_model` names {len(files)} files: give one saved model, or the exposures, the "
            "factor covariance and the specific variances"
        )
    return [os.fspath(each) for each in files]


def _is_shrinkage(value: object) -> bool:
    return 0 <= value <= 1 if isinstance(value, int | float) else value == LEDOIT_WOLF


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """How to estimate the mean and covariance, in place of the window's plain averages.

    Parameters
    ----------
    expected_returns : Series, dict or path, optional
        Annual returns by asset, in place of the sample means: 0.08 is 8% a year. A DataFrame of
        time × asset, or any dated table, gives each window its latest entry.
    half_life : float or str, optional
        A bar this much older counts half: a number of bars, or "60d", "6mo" or "1y".
    shrinkage : float or "ledoit-wolf"
        δ in (1 − δ)·Σ + δ·(average variance)·I, from 0 to 1. "ledoit-wolf" estimates it.
    risk_model : {"sample", "factor", "blend"}, FactorModel, or path
        The sample covariance; statistical factors plus each asset's own variance; or half of each.
        "blend" suits long-short books and short windows. docs/risk.md has the formulas.
        Or a model of your own, with which no panel is needed: a `FactorModel`, the path of a saved
        one, or a list of its three tables. For a model that changes, give a dict by date, a folder
        of saved models, or three tables with dates.
    factors : int, optional
        How many factors "factor" and "blend" have. By default, those that stand out from noise.
    horizon : int or str, optional
        Measure risk on overlapping returns over this long, which stale prices distort less: a
        number of bars, or "30min", "1h" or "5d".
    views : table, optional
        Black-Litterman views, which move the returns that the market implies. A row has an asset,
        a year's `return`, and optionally an asset that this is `versus`, and a `confidence` or a
        `variance`. As a dict: {"AAPL": 0.1, "XOM - CVX": {"return": 0.02, "confidence": 0.7}}.
    market_weights : table by asset, optional
        The market's weights or values, if it is not the objective's `benchmark`. Alone, it makes
        the implied returns the expected ones.
    market_columns : str or list of str, optional
        Its columns, as `Objective.benchmark_columns` names the benchmark's.
    market_risk_aversion : float, optional
        δ in the implied returns, risk-free rate + δ·Σ·market. By default 2.5.
    tau : float, optional
        The implied returns' uncertainty, as a multiple of Σ. By default 0.05.
    risk_scale : float
        Multiplies every volatility and tracking error, and so Σ by its square: at 2, a target of
        5% gives the weights of 2.5%. Results show the scaled risk. No expected return changes.

    Examples
    --------
    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(0, 0.01, (500, 4))
    >>> portfolio = mvdask.optimize(returns, estimates=mvdask.Estimates(shrinkage=1.0))
    >>> portfolio.weights.round(3).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """

    expected_returns: TableLike | None = option(
        None, "A year's return (asset,return), in place of the means."
    )
    half_life: float | str | None = option(
        None, "Halve the weight of older bars: 500 (bars), 60d, 6mo.", metavar="SPAN"
    )
    shrinkage: float | str = option(
        0.0,
        "Shrink the covariance towards a diagonal.",
        Rule(_is_shrinkage, f"from 0 to 1, or {LEDOIT_WOLF}"),
        metavar=f"SHARE|{LEDOIT_WOLF}",
    )
    risk_model: str | os.PathLike[str] | list[Any] | Mapping[Any, Any] | FactorTables = option(
        "sample",
        "The sample covariance, statistical factors, half of each, a saved model, or the three "
        "files EXPOSURES,COVARIANCE,SPECIFIC.",
        metavar="|".join([*RISK_MODELS, "MODEL"]),
    )
    factors: int | None = option(
        None, "How many factors.  [default: those above the noise]", at_least(1)
    )
    horizon: int | str | None = option(
        None, "Measure risk on overlapping returns: 12 (bars), 30min, 1h.", metavar="SPAN"
    )
    views: TableLike | None = option(
        None, "Black-Litterman views (asset,versus,return,confidence)."
    )
    market_weights: TableLike | None = option(
        None, "The weights that imply returns.  [default: the benchmark]"
    )
    market_columns: str | list[str] | None = option(
        None, "Their columns, if not those detected.", COLUMN_NAMES, metavar="[ASSET,]WEIGHT"
    )
    market_risk_aversion: float | None = option(
        None, "Scales the implied returns.  [default: 2.5]", above(0)
    )
    tau: float | None = option(None, "Their uncertainty.  [default: 0.05]", above(0))
    risk_scale: float = option(
        1.0,
        "Multiply the model's volatility by this.",
        Rule(lambda scale: 1e-7 <= scale <= 1e9, "above 0, such as 2 for twice the volatility"),
    )

    def __post_init__(self) -> None:
        check_options(self)
        model, is_supplied = self.risk_model, bool(model_files(self.risk_model))
        is_supplied |= not isinstance(model, str)
        is_word = is_supplied and isinstance(model, str) and re.fullmatch(r"[\w -]*", model)
        if is_word and not os.path.exists(str(model)):
            raise InputError(
                f"`risk_model` {model!r} is unknown: choose one of {', '.join(RISK_MODELS)}, or "
                "give a saved model"
            )
        if is_supplied and self.horizon is not None:
            raise InputError("`horizon` cannot change a supplied `risk_model`: leave it out")
        require_table(self, "market_weights", "market_columns")
        for name in ("tau", "market_risk_aversion"):
            if getattr(self, name) is not None and not self.has_views:
                raise InputError(f"`{name}` is for `views` or `market_weights`: give them")
        if self.has_views and self.expected_returns is not None:
            raise InputError("`views` and `market_weights` replace `expected_returns`: keep one")
        if self.factors is not None and not self.has_factors:
            raise InputError('`factors` needs `risk_model="factor"` or blend: choose one')
        if self.shrinkage and self.risk_model != "sample":
            raise InputError(
                "`shrinkage` is for the sample covariance: leave it or `risk_model` out"
            )

    @property
    def supplied(self) -> FactorTables | None:
        """The user's own model, once any files have been read."""
        model = self.risk_model
        return model if not isinstance(model, str) and isinstance(model, FactorTables) else None

    @property
    def has_views(self) -> bool:
        """Whether the expected returns are Black and Litterman's."""
        return self.views is not None or self.market_weights is not None

    @property
    def uses_sample_means(self) -> bool:
        """Whether the expected returns are the window's own means."""
        return self.expected_returns is None and not self.has_views

    @property
    def has_factors(self) -> bool:
        """Whether statistical factors are to be found in the panel."""
        return self.risk_model in ("factor", "blend")
