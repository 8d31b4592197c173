"""What a run left held, and what the bars since have made of it, by a backtest's own rules."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mvdask.formatting import by_name
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.trading import Holdings
from mvdask.panel.source import Source
from mvdask.portfolio.result import Portfolio
from mvdask.walkforward.book import after_costs, drifted
from mvdask.walkforward.calibration import Calibrate, RiskRecord

Weights = dict[str, float]


@dataclass(frozen=True)
class Position:
    """A run's holdings at the bar `end`. A job's state stores these fields."""

    end: str
    # As written, and as shares of the wealth that the trades' costs left.
    weights: Weights
    bought: Weights
    benchmark: Weights = field(default_factory=dict)
    # A year's: the model's volatility or tracking error, with no scale; the interest on cash; the
    # fee on the shorts, as a share of wealth; and the bars.
    risk: float = 0.0
    cash_rate: float = 0.0
    borrow_fee: float = 0.0
    year: float = 1.0
    # The fields of the `RiskRecord` that gave this run its scale.
    record: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        end: str,
        weights: Weights,
        result: Portfolio,
        aligned: AlignedMandate,
        record: RiskRecord,
    ) -> Position:
        """The position after trading to `weights`, which are the result's as they were written."""
        names = aligned.assets.astype(str)
        is_frozen = aligned.assets.isin(list(result.frozen))
        before = aligned.held or Holdings(aligned.held_weights)
        after = _over(names, weights)
        bought = after_costs(after, before.trade(after, aligned.rates)[1], is_frozen)
        risk = result.annual_volatility if aligned.benchmark is None else result.tracking_error
        return cls(
            end=end,
            weights=weights,
            bought=_named(names, bought),
            benchmark={} if aligned.benchmark is None else _named(names, aligned.whole_benchmark),
            risk=(risk or 0.0) / result.risk_scale,
            cash_rate=aligned.carry.cash_rate,
            borrow_fee=aligned.carry.fee(bought),
            year=result.periods_per_year or 1.0,
            record=record._asdict(),
        )

    def followed(self, panel: Source, rule: Calibrate | None) -> tuple[Weights, RiskRecord]:
        """The weights at the panel's last bar, and the record with the bars since `end` in it."""
        moment = pd.Timestamp if isinstance(panel.times, pd.DatetimeIndex) else int
        bars = panel.rows(int(panel.times.searchsorted(moment(self.end), "right")), panel.periods)
        names = pd.Index(list(self.weights | self.bought | self.benchmark), dtype=object)
        books = np.stack([_over(names, each) for each in (self.weights, self.benchmark)])
        growth, gains = _compounded(bars, names, books)
        record = RiskRecord(**self.record)
        if rule:
            record = record.after(gains, bars.times, self.risk, self.year, rule)
        bought = _over(names, self.bought)
        interest = (1 + self.cash_rate / self.year) ** bars.periods - 1
        carry = (1 - bought.sum()) * interest - self.borrow_fee * bars.periods / self.year
        return _named(names, drifted(bought, growth, carry)[0]), record


def _compounded(bars: Source, names: pd.Index, books: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What 1 in each name has become, and each book's gain by each bar.

    This process reads the bars, which are usually one date's. A missing return is zero.
    """
    columns = bars.assets.astype(str).get_indexer(names)
    growth, gains = np.ones(len(names)), [np.empty((0, len(books)))]
    for block in bars.reader.blocks(bars.offset, bars.stop) if bars.periods else ():
        returns = np.nan_to_num(block.take(columns, 1).astype(float)) * (columns >= 0)
        values = growth * np.cumprod(1 + returns, axis=0)
        growth = values[-1]
        gains.append((values - 1) @ books.T)
    return growth, np.concatenate(gains)


def _over(names: pd.Index, weights: Weights) -> np.ndarray:
    return np.array([weights.get(name, 0.0) for name in names], float)


def _named(names: pd.Index, weights: np.ndarray) -> Weights:
    return by_name(pd.Series(weights, names)[weights != 0])
