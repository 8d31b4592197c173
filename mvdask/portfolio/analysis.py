"""What `analyze` returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mvdask import formatting
from mvdask.formatting import counted
from mvdask.portfolio import analysis_tables
from mvdask.portfolio.book_figures import BookFigures, side_by_side


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Analysis(BookFigures):
    """The risk, losses, exposures and limits of one book, as `analyze` returns them.

    Weights, losses and costs are fractions of wealth: 0.02 is 2%. A loss is positive. What needs a
    panel, a benchmark, factors, limits or trades is None without them.

    Attributes
    ----------
    weights : Series
        Every holding, largest first. `long`, `short`, `gross` and `net` are their sums.
    mean, variance : float
        Per period. `annual_return` and `annual_volatility` annualise them.
    tracking_error, beta : float or None
        Against the benchmark. The first is annualised.
    by_asset : DataFrame
        For every asset that is held or could be: its `weight`; its share of the variance, `risk`;
        its `contribution` to the annual volatility; and `marginal_risk`, the slope of that
        volatility in its weight. With a benchmark, the same for the tracking error.
    by_group : DataFrame or None
        Those sums for each grouping and group.
    risk_split, factor_exposures : DataFrame or None
        As in `Portfolio`.
    var, cvar : float or None
        The value at risk in history, and the mean loss beyond it, at `var_level`
        over `var_horizon`.
    normal_var, normal_cvar : float
        The same, for normal returns with the risk model's volatility and no mean.
    daily_returns : Series or None
        What the book would have returned on each date. `worst_days` has the ten largest losses.
    stress_periods : DataFrame or None
        For each named period: its `start`, `end` and `bars`, the `loss` of the book if it was held
        throughout, and the gross weight that had no return in it, `unmeasured`.
    shocks : DataFrame or None
        For each scenario, the `loss` if the other factors stand still, and the `correlated_loss`
        if they move as their covariance implies.
    limits : DataFrame or None
        A row for each limit: `kind`, `name`, `value`, `min`, `max`, `excess` and `broken`. The
        attribute `broken` has only the rows that are.
    unmeasured, doubtful : DataFrame
        The `weight` and `reason` of each holding that the risk leaves out, and of each whose risk
        rests on a halted or short history.
    before : Analysis or None
        The book before its `trades`. `comparison` sets the two side by side.
    turnover, cost, borrow_cost : float or None
        Σ|trades|, what they cost, and what the shorts cost a year.
    risk_model, start, end, periods, periods_per_year, shrinkage, risk_scale, risk_free_rate
        What it was measured on.
    passes, seconds, warnings
        As in `Portfolio`, for the whole call.

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=10, periods=2000)
    >>> found = mvdask.analyze({"A00000": 1.0}, "panel.zarr", trades={"A00001": -0.25})
    >>> found.before.net, found.net, found.gross, found.turnover
    (1.0, 0.75, 1.25, 0.25)
    """

    def _repr_html_(self) -> str:
        return analysis_tables.notebook_view(self)

    def __repr__(self) -> str:
        parts = [counted(len(self.weights), "holding")]
        parts.append(f"volatility {self.annual_volatility:.2%} a year")
        return f"<Analysis: {', '.join(parts)}, {analysis_tables.verdict([self])}>"


class Analyses(Mapping[Hashable, Analysis]):
    """Each book's `Analysis` by its name, as `analyze` returns them for many books.

    Attributes
    ----------
    table : DataFrame
        A row for each book, with its `figures`, and the turnover and cost of any trades.
    passes, warnings
        Those of the whole call.

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=10, periods=2000)
    >>> books = {"Ann": {"A00000": 1.0}, "Bo": {"A00001": 0.5, "A00002": -0.5}}
    >>> mvdask.analyze(books, "panel.zarr").table.net.to_dict()
    {'Ann': 1.0, 'Bo': 0.0}
    """

    def __init__(self, books: Mapping[Hashable, Analysis]) -> None:
        self._books, first = dict(books), next(iter(books.values()))
        self.passes, self.warnings = first.passes, first.warnings

    def __getitem__(self, name: Hashable) -> Analysis:
        return self._books[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._books)

    def __len__(self) -> int:
        return len(self._books)

    @property
    def table(self) -> pd.DataFrame:
        return side_by_side(self)

    def to_dict(self) -> dict[str, Any]:
        """The table and each book's analysis, as values that JSON can hold."""
        books = {str(name): each.to_dict() for name, each in self.items()}
        run = {"passes": self.passes, "warnings": self.warnings}
        return {"table": formatting.by_row(self.table), "books": books} | run

    def _repr_html_(self) -> str:
        return analysis_tables.notebook_view(self)

    def __repr__(self) -> str:
        return f"<Analyses: {counted(len(self), 'book')}>\n{self.table}"
