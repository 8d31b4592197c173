"""The figures of an analysed book, and those that follow from them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import pandas as pd

from mvdask.formatting import by_name, by_row, records
from mvdask.panel.calendar import label_text

WORST_DAYS = 10
_FIGURES = ["annual_return", "annual_volatility", "tracking_error", "beta", "var", "cvar"]
_FIGURES += ["normal_var", "normal_cvar", "long", "short", "gross", "net", "borrow_cost"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BookFigures:
    """All of an `Analysis` but how it is shown. That class describes the fields."""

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
    before: Self | None = None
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


def _named_in_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(name=table["name"].map(str)) if "name" in table else table


def side_by_side(books: Mapping[Hashable, BookFigures]) -> pd.DataFrame:
    """A row for each book: its `figures`, and the turnover and cost of any trades."""
    rows = [
        each.figures.to_dict()
        | ({"turnover": each.turnover, "cost": each.cost} if each.before else {})
        for each in books.values()
    ]
    table = pd.DataFrame(rows, pd.Index(list(books), tupleize_cols=False, name="book"))
    return table.astype({name: int for name in ("holdings", "broken") if name in table})
