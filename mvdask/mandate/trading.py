"""What is held, and what trading and holding it cost, for each asset of the panel."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from mvdask.errors import InputError
from mvdask.options.declaration import from_percent
from mvdask.options.mandate import Constraints
from mvdask.solver.costs import Costs
from mvdask.tables.reader import Tables

# The option behind each field of `Costs`, the value that it must stay below, and how to give it.
RATES = {
    "trading": ("trading_cost", 1.0, "from 0 to below 1: 0.001 is 10 basis points"),
    "impact": ("impact", np.inf, "0 or more"),
    "borrow": ("borrow_cost", 10.0, "a yearly rate from 0 to below 10: 0.02 is 2%"),
}


@dataclass(frozen=True)
class Holdings:
    """What is held before a rebalance."""

    weights: np.ndarray
    # The turnover and cost of selling what is not in the panel at all.
    other_turnover: float = 0.0
    other_cost: float = 0.0
    # The weights that have just become cash, by column.
    delisted: dict[int, float] = field(default_factory=dict)
    # The cash that was left over because a halt kept orders from filling.
    unspent: float = 0.0

    @property
    def proceeds(self) -> float:
        """The cash that halts have left in the book, against the mandate's will."""
        return sum(self.delisted.values()) + self.unspent

    def cashed(self, is_delisted: np.ndarray) -> Holdings:
        """These holdings, with the delisted ones as cash at their last value."""
        delisted = {int(at): self.weights[at] for at in np.flatnonzero(self.weights * is_delisted)}
        return replace(self, weights=np.where(is_delisted, 0.0, self.weights), delisted=delisted)

    def trade(self, weights: np.ndarray, rates: Costs) -> tuple[float, float]:
        """The turnover and cost of moving to these weights."""
        traded = np.abs(weights - self.weights)
        cost = rates.of_trades(traded)[traded > 0].sum()
        return float(traded.sum() + self.other_turnover), float(cost + self.other_cost)


@dataclass(frozen=True)
class Carry:
    """What a book earns on its cash and pays on its shorts. The rates are a year's."""

    cash_rate: float
    borrow: np.ndarray

    def fee(self, weights: np.ndarray) -> float:
        return float(self.borrow[weights < 0] @ -weights[weights < 0])

    def after(self, weights: np.ndarray, bars: Any, periods_per_year: float) -> Any:
        """The gain after so many bars. The fee is on the shorts' value when they were set."""
        interest = self.interest(bars, periods_per_year)
        return (1 - weights.sum()) * interest - self.fee(weights) * bars / periods_per_year

    def interest(self, bars: Any, periods_per_year: float) -> Any:
        """What 1 in cash earns in so many bars."""
        return (1 + self.cash_rate / periods_per_year) ** bars - 1


def read_rates(constraints: Constraints, tables: Tables) -> Costs:
    """Each asset's rates of cost, with NaN where a table has no figure for it."""
    found = {
        name: by_asset(getattr(constraints, option), option, tables, most, wanted)
        for name, (option, most, wanted) in RATES.items()
    }
    return Costs(**found)


def dearest_where_unknown(rates: Costs) -> Costs:
    found = vars(rates).values()
    return Costs(*(np.nan_to_num(each, nan=np.nan_to_num(each).max()) for each in found))


def by_asset(
    given: Any, option: str, tables: Tables, below: float = np.inf, wanted: str = "0 or more"
) -> np.ndarray:
    """A number or a table of numbers, none negative, over the assets. NaN where it has none."""
    if isinstance(given, str) and (share := from_percent(given)) is not None:
        given = share
    with tables.about(option):
        if isinstance(given, Real):
            values = stated = np.full(len(tables.assets), float(given))
        else:
            table = tables.values(given, option)
            values, stated = table.reindex(tables.assets).to_numpy(float), table.to_numpy()
        if not ((stated >= 0) & (stated < below)).all():
            raise InputError(f"`{option}` must be {wanted}")
    return values


def extra_turnover(max_turnover: float | None, proceeds: float) -> float:
    """What is added to the limit when it alone would leave a delisting's cash uninvested."""
    return abs(proceeds) if max_turnover is not None and abs(proceeds) >= max_turnover else 0.0
