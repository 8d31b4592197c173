"""How portfolios did out of sample: what `backtest` and `test_start` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mvdask import formatting
from mvdask.formatting import Summary, by_name, records
from mvdask.panel.calendar import label_text


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Performance:
    """Out-of-sample returns of a portfolio, beside those of equal weights.

    Attributes
    ----------
    returns : DataFrame of shape (bars, 2)
        Each bar's return after costs, in the columns `portfolio` and `equal_weight`.
    periods_per_year, risk_free_rate : float
        The factor that annualises, and the annual rate in the Sharpe ratio.
    """

    returns: pd.DataFrame
    periods_per_year: float
    risk_free_rate: float = 0.0

    @property
    def wealth(self) -> pd.DataFrame:
        """What 1 has grown to at the end of each bar."""
        return (1 + self.returns).cumprod()

    @property
    def statistics(self) -> pd.DataFrame:
        """A row for each strategy. `annual_return` is the mean return times `periods_per_year`."""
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
    """The result of a walk-forward backtest, beside that of equal weights.

    Each rebalance is dated by its window's last bar, and trades at that bar's close. Rates are
    fractions: 0.12 is 12%. `wealth` compounds the returns, and `statistics` sums them up.

    Attributes
    ----------
    returns : DataFrame of shape (bars, 2)
        Each bar's return after costs, in the columns `portfolio` and `equal_weight`.
    weights : DataFrame of shape (rebalances, assets ever held)
        Shares of wealth just after each rebalance.
    previous_weights : DataFrame of the same shape
        Shares of wealth just before it, as the holdings had drifted.
    rebalances : DataFrame
        A row each: `window_start`, the counts `assets`, `excluded` and `holdings`, the in-sample
        `annual_return` and `annual_volatility`, the `gap`, and as shares of wealth `turnover`,
        `cost`, `equal_weight_turnover` and `equal_weight_cost`. `frozen` counts the holdings that
        could not be traded.
    from_cash : bool
        Whether the first rebalance bought from cash. If so, `annual_turnover` leaves it out.
    excluded : dict
        Each asset that was left out of the last window, and why.
    gap : float
        The largest of the rebalances' gaps.
    passes : float
        The bytes read, divided by the bytes of the panel from `start` to `end`.
    objective, certified, method, device, seconds, periods_per_year, risk_free_rate
        As in `Portfolio`.

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=10, periods=500)
    >>> found = mvdask.backtest("panel.zarr", window=300, every=100)
    >>> len(found.weights), found.returns.shape
    (2, (200, 2))
    >>> found.statistics.index.tolist()
    ['portfolio', 'equal_weight']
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
