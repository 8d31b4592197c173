"""How portfolios did out of sample: what `backtest` and `test_start` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask import formatting
from mvdask.formatting import Summary, by_name, records
from mvdask.panel.calendar import label_text

STRATEGIES = ["portfolio", "equal_weight"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Performance:
    """returns: for each bar, after costs, with the columns `portfolio` and `equal_weight`."""

    returns: pd.DataFrame
    periods_per_year: float
    risk_free_rate: float = 0.0

    @property
    def wealth(self) -> pd.DataFrame:
        """What 1 has grown to at the end of each bar."""
        return (1 + self.returns).cumprod()

    @property
    def statistics(self) -> pd.DataFrame:
        """A row a strategy. `annual_return` is the mean per period times periods per year."""
        wealth, gain = self.wealth, self.returns.mean() * self.periods_per_year
        volatility = self.returns.std() * np.sqrt(self.periods_per_year)
        return pd.DataFrame(
            {
                "total_return": wealth.iloc[-1] - 1,
                "annual_return": gain,
                "annual_volatility": volatility,
                "sharpe_ratio": (gain - self.risk_free_rate) / volatility.where(volatility > 0),
                "max_drawdown": (1 - wealth / wealth.cummax().clip(lower=1)).max(),
            }
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "start": label_text(self.returns.index[0]),
            "end": label_text(self.returns.index[-1]),
            "periods": len(self.returns),
            "periods_per_year": self.periods_per_year,
            "statistics": {name: by_name(row) for name, row in self.statistics.iterrows()},
        }

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.returns):,} periods>\n{self.statistics}"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Backtest(Performance):
    """A walk forward. Each rebalance is dated by its window's last bar, and trades at its close.

    weights: a row a rebalance, and a column for each asset that was ever held.
    previous_weights: the same table just before each rebalance, as the holdings had drifted.
    rebalances: a row each: `window_start`, `assets`, `excluded`, `holdings`, the window's
        `annual_return` and `annual_volatility`, `gap`, and the `turnover` and `cost` (shares of
        wealth) with `equal_weight_turnover` and `equal_weight_cost`.
    from_cash: the first rebalance bought from cash, so `annual_turnover` leaves it out.
    excluded: asset to reason, in the last window.
    gap: the largest of the rebalances'.
    passes: bytes read, over the bytes of the panel from `start` to `end`.
    """

    weights: pd.DataFrame
    previous_weights: pd.DataFrame
    rebalances: pd.DataFrame
    from_cash: bool
    excluded: dict[Any, str]
    objective: str
    gap: float
    certified: bool
    passes: float
    method: str
    device: str
    seconds: dict[str, float]

    @property
    def statistics(self) -> pd.DataFrame:
        table, years = self.rebalances, len(self.returns) / self.periods_per_year
        traded = table[["turnover", "equal_weight_turnover"]].iloc[int(self.from_cash) :]
        return super().statistics.assign(
            annual_turnover=traded.sum().to_numpy() / years,
            annual_cost=table[["cost", "equal_weight_cost"]].sum().to_numpy() / years,
        )

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. Zero weights are left out, and wealth is at the rebalances."""
        rebalances = records(self.rebalances.rename_axis("time").reset_index())
        wealth = self.wealth.reindex(self.weights.index, fill_value=1.0)
        for row, record in enumerate(rebalances):
            weights = self.weights.iloc[row]
            record |= {
                "wealth": by_name(wealth.iloc[row]),
                "weights": by_name(weights[weights != 0]),
            }
        plain = ("objective", "gap", "certified", "passes", "method", "device", "seconds")
        return (
            super().to_dict()
            | {name: getattr(self, name) for name in plain}
            | {"excluded": by_name(self.excluded), "rebalances": rebalances}
        )

    def _summary(self) -> Summary:
        first, last = (label_text(self.returns.index[end]) for end in (0, -1))
        rebalances = formatting.counted(len(self.weights), "rebalance")
        return Summary(
            f"{self.objective}, {rebalances}, {first} to {last}",
            "certified" if self.certified else "not certified",
            f"largest gap {self.gap:.1e}",
            formatting.text_figures(self.statistics.loc["portfolio"].drop("annual_cost").to_dict()),
        )

    def _repr_html_(self) -> str:
        table = formatting.html_table(formatting.statistics_table(self.statistics))
        return formatting.notebook_html("Backtest", self._summary(), table)
