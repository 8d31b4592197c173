"""What `analyze` returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from mvdask import formatting
from mvdask.formatting import by_name, by_row, counted, records
from mvdask.panel.calendar import label_text
from mvdask.pipeline.stress import WORST_DAYS
from mvdask.portfolio import analysis_tables

_FIGURES = ["annual_return", "annual_volatility", "tracking_error", "beta", "var", "cvar"]
_FIGURES += ["normal_var", "normal_cvar", "long", "short", "gross", "net", "borrow_cost"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Analysis:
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
    >>> mvdask.synth("panel.zarr", assets=10, periods=500)
    >>> found = mvdask.analyze({"A00000": 1.0}, "panel.zarr", trades={"A00001": -0.25})
    >>> found.before.net, found.net, found.gross, found.turnover
    (1.0, 0.75, 1.25, 0.25)
    """

    weights: pd.Series
    mean: float | None
    variance: float
    tracking_error: float | None
    beta: float | None
    by_asset: pd.DataFrame
    by_group: pd.DataFrame | None
    risk_split: pd.DataFrame | None
    factor_exposures: pd.DataFrame | None
    var_level: float
    var_horizon: str
    normal_var: float
    normal_cvar: float
    var: float | None = None
    cvar: float | None = None
    daily_returns: pd.Series | None = None
    stress_periods: pd.DataFrame | None = None
    shocks: pd.DataFrame | None = None
    limits: pd.DataFrame | None = None
    unmeasured: pd.DataFrame
    doubtful: pd.DataFrame
    before: Analysis | None = None
    turnover: float | None = None
    cost: float | None = None
    borrow_cost: float | None = None
    risk_model: str
    start: Any = None
    end: Any = None
    periods: int | None
    periods_per_year: float
    shrinkage: float
    risk_scale: float
    risk_free_rate: float
    passes: int
    seconds: dict[str, float]
    warnings: list[str] = field(default_factory=list)

    @property
    def annual_return(self) -> float | None:
        return None if self.mean is None else self.mean * self.periods_per_year

    @property
    def annual_volatility(self) -> float:
        return (self.variance * self.periods_per_year) ** 0.5

    @property
    def long(self) -> float:
        return float(self.weights[self.weights > 0].sum())

    @property
    def short(self) -> float:
        """The size of the short positions, as a positive figure."""
        return float(self.weights[self.weights < 0].abs().sum())

    @property
    def gross(self) -> float:
        return self.long + self.short

    @property
    def net(self) -> float:
        return self.long - self.short

    @property
    def worst_days(self) -> pd.Series | None:
        """The ten largest losses on one date, or in one bar if the panel has no dates."""
        if self.daily_returns is None:
            return None
        return (0.0 - self.daily_returns).nlargest(WORST_DAYS).rename("loss")

    @property
    def broken(self) -> pd.DataFrame | None:
        """The rows of `limits` that are broken."""
        return None if self.limits is None else self.limits[self.limits.broken]

    @property
    def trades(self) -> pd.DataFrame | None:
        """Each traded asset's weight `before` and `after`, and the `trade`, largest first."""
        if self.before is None:
            return None
        table = pd.concat(
            {"before": self.before.weights, "after": self.weights}, axis=1, sort=False
        )
        table = table.fillna(0.0).assign(trade=lambda rows: rows.after - rows.before)
        return table[table.trade != 0].sort_values("trade", key=abs, ascending=False, kind="stable")

    @property
    def figures(self) -> pd.Series:
        """The main figures that apply, by name. `unmeasured` is a gross weight."""
        found = {name: value for name in _FIGURES if (value := getattr(self, name)) is not None}
        found |= {"holdings": len(self.weights), "unmeasured": self.unmeasured.weight.abs().sum()}
        if self.limits is not None:
            found["broken"] = self.limits.broken.sum()
        return pd.Series(found, dtype=float)

    @property
    def comparison(self) -> pd.DataFrame | None:
        """The `figures` `before` and `after` the trades, and their `change`."""
        if self.before is None:
            return None
        before, after = self.before.figures, self.figures
        return pd.DataFrame({"before": before, "after": after, "change": after - before})

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. It has the worst days, and not every day."""
        names = [each.name for each in fields(self) if each.name != "daily_returns"]
        names += [*_FIGURES, "worst_days", "broken", "trades"]
        record = {name: getattr(self, name) for name in names}
        for name, value in record.items():
            if isinstance(value, pd.Series):
                record[name] = by_name(value.rename(label_text) if name == "worst_days" else value)
            elif isinstance(value, pd.DataFrame):
                is_listed = name in ("limits", "broken", "by_group")
                listed = value.reset_index() if name == "by_group" else value
                record[name] = records(_named_in_text(listed)) if is_listed else by_row(value)
        ends = {end: label_text(record[end]) for end in ("start", "end") if self.periods}
        return record | ends | {"before": self.before and self.before.to_dict()}

    def _repr_html_(self) -> str:
        return analysis_tables.notebook_view(self)

    def __repr__(self) -> str:
        parts = [counted(len(self.weights), "holding")]
        parts.append(f"volatility {self.annual_volatility:.2%} a year")
        return f"<Analysis: {', '.join(parts)}, {analysis_tables.verdict([self])}>"


def _named_in_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(name=table["name"].map(str)) if "name" in table else table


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
    >>> mvdask.synth("panel.zarr", assets=10, periods=500)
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
        rows = [
            each.figures.to_dict()
            | ({"turnover": each.turnover, "cost": each.cost} if each.before else {})
            for each in self.values()
        ]
        table = pd.DataFrame(rows, pd.Index(list(self), tupleize_cols=False, name="book"))
        return table.astype({name: int for name in ("holdings", "broken") if name in table})

    def to_dict(self) -> dict[str, Any]:
        """The table and each book's analysis, as values that JSON can hold."""
        books = {str(name): each.to_dict() for name, each in self.items()}
        run = {"passes": self.passes, "warnings": self.warnings}
        return {"table": formatting.by_row(self.table), "books": books} | run

    def _repr_html_(self) -> str:
        return analysis_tables.notebook_view(self)

    def __repr__(self) -> str:
        return f"<Analyses: {counted(len(self), 'book')}>\n{self.table}"
