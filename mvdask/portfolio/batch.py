"""`Batch`: the results of many mandates, and the table that compares them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

import pandas as pd

from mvdask import formatting
from mvdask.errors import MvdaskError
from mvdask.portfolio.performance import Backtest, Performance
from mvdask.portfolio.result import Portfolio

Found = TypeVar("Found", Portfolio, Backtest)
_OF_PORTFOLIO = ["annual_return", "annual_volatility", "forecast_volatility", "sharpe_ratio"]
_OF_PORTFOLIO += ["tracking_error", "turnover", "cost"]
_OF_HALF = ["annual_return", "annual_volatility", "sharpe_ratio", "information_ratio"]


class Batch(Mapping[Hashable, Found], Generic[Found]):
    """Each mandate's result by its name, as `optimize_many` and `backtest_many` return them.

    Attributes
    ----------
    table : DataFrame
        A row for each mandate, in the order given, with its main figures and any `error`. Where
        there are returns out of sample, it also has figures for their first and second half.
    errors : dict
        The error of each mandate that failed. Those have no result.
    warnings : list of str
        Each warning once, with the names that it is about.
    passes : float
        The bytes that they read together, over the bytes of the panel.

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=10, periods=500)
    >>> found = mvdask.optimize_many("panel.zarr", {"tight": {"max_weight": 0.1}, "free": {}})
    >>> list(found), found.table.holdings["tight"].item()
    (['tight', 'free'], 10)
    """

    def __init__(
        self, outcomes: Mapping[Hashable, Found | MvdaskError], warnings: list[str], passes: float
    ) -> None:
        self._outcomes: dict[Hashable, Found | MvdaskError] = dict(outcomes)
        self.warnings, self.passes = warnings, passes

    @property
    def errors(self) -> dict[Hashable, MvdaskError]:
        return {k: v for k, v in self._outcomes.items() if isinstance(v, MvdaskError)}

    def __getitem__(self, name: Hashable) -> Found:
        if isinstance(found := self._outcomes[name], MvdaskError):
            raise KeyError(f"{name!r} failed: {found}")
        return found

    def __iter__(self) -> Iterator[Hashable]:
        return (k for k, v in self._outcomes.items() if not isinstance(v, MvdaskError))

    def __len__(self) -> int:
        return len(self._outcomes) - len(self.errors)

    @property
    def table(self) -> pd.DataFrame:
        rows: list[dict[str, Any]] = [
            {"certified": False, "error": str(each)}
            if isinstance(each, MvdaskError)
            else _row(each)
            for each in self._outcomes.values()
        ]
        names = pd.Index(list(self._outcomes), tupleize_cols=False, name="name")
        table: pd.DataFrame = pd.DataFrame(rows, names)
        last: list[str] = [name for name in ("gap", "certified", "error") if name in table]
        return table[[*table.columns.drop(last), *last]]

    def to_dict(self) -> dict[str, Any]:
        """The table, each result and each error, as values that JSON can hold."""
        return {
            "table": formatting.by_row(self.table),
            "results": {str(name): each.to_dict() for name, each in self.items()},
            "errors": {str(name): str(error) for name, error in self.errors.items()},
            "warnings": self.warnings,
            "passes": self.passes,
        }

    def _repr_html_(self) -> str:
        counts = f"{len(self):,} solved", f"{len(self.errors):,} failed"
        summary = formatting.Summary(
            formatting.counted(len(self._outcomes), "mandate"), *counts, {}
        )
        table = formatting.html_table(formatting.text_table(self.table, "Name"))
        return formatting.notebook_html("Batch", summary, self.warnings, table)

    def __repr__(self) -> str:
        return f"<Batch: {len(self):,} solved, {len(self.errors):,} failed>\n{self.table}"


def _row(result: Portfolio | Backtest) -> dict[str, Any]:
    proof = {"gap": result.gap, "certified": result.certified}
    if isinstance(result, Backtest):
        return result.statistics.loc["portfolio"].to_dict() | _halves(result) | proof
    row = {name: value for name in _OF_PORTFOLIO if (value := getattr(result, name)) is not None}
    row["holdings"] = len(result.holdings)
    if test := result.test:
        row |= test.statistics.loc["portfolio"].add_prefix("test_").to_dict() | _halves(test)
    return row | proof


def _halves(whole: Performance) -> dict[str, float]:
    """The figures of each half of the bars. A setting that leads in only one had luck."""
    middle, row = len(whole.returns) // 2, dict[str, float]()
    plain = Performance(
        returns=whole.returns,
        periods_per_year=whole.periods_per_year,
        risk_free_rate=whole.risk_free_rate,
    )
    for name, bars in (
        (("first", slice(middle)), ("second", slice(middle, None))) if middle > 1 else ()
    ):
        benchmark = None if whole.benchmark_returns is None else whole.benchmark_returns.iloc[bars]
        half = replace(plain, returns=whole.returns.iloc[bars], benchmark_returns=benchmark)
        figures = half.statistics.loc["portfolio"].filter(items=_OF_HALF)
        row |= figures.add_suffix(f"_{name}_half").to_dict()
    return row
