"""How portfolios did out of sample: what `backtest` and `test_start` return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mvdask import formatting
from mvdask.formatting import PERCENT, Summary, by_name, records
from mvdask.notices import KeepsWarnings
from mvdask.panel.calendar import DAY, label_text, wall_clock
from mvdask.portfolio.attribution import Attribution

# A tracking error below this is that of the benchmark itself, which has no information ratio.
ROUNDING_ERROR = 1e-7
# Each statistic of daily returns, and the same of bars.
DAILY = {"daily_volatility": "annual_volatility", "daily_sharpe_ratio": "sharpe_ratio"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Performance:
    """Out-of-sample returns of a portfolio, beside those of equal weights.

    Attributes
    ----------
    returns : DataFrame of shape (bars, 2)
        Each bar's return after costs, in the columns `portfolio` and `equal_weight`.
    periods_per_year, risk_free_rate : float
        The factor that annualises, and the annual rate in the Sharpe ratio.
    predicted_risk, forecast_risk : float or None
        The annual volatility in sample, and by cross-validation if that was asked for. With a
        benchmark they are tracking errors, and so is `realised_risk`.
    benchmark_returns : Series of shape (bars,) or None
        Each bar's return on the benchmark, with no costs.
    """

    returns: pd.DataFrame
    periods_per_year: float
    risk_free_rate: float = 0.0
    predicted_risk: float | None = None
    forecast_risk: float | None = None
    benchmark_returns: pd.Series | None = None

    @property
    def wealth(self) -> pd.DataFrame:
        """What 1 has grown to at the end of each bar."""
        return (1 + self.returns).cumprod()

    @property
    def statistics(self) -> pd.DataFrame:
        """A row for each strategy and any benchmark. `annual_return` is the mean return a year.

        The `daily_` columns are from the returns compounded within each date. With a benchmark,
        `active_return` and `tracking_error` are the annual mean and deviation of each bar's return
        less the benchmark's, and `information_ratio` is the one over the other.
        """
        returns = self.returns
        if self.benchmark_returns is not None:
            returns = returns.assign(benchmark=self.benchmark_returns.to_numpy())
        daily = self._by_date(returns)
        excess = daily.mean() * self._dates_a_year - self.risk_free_rate
        risk = daily.std() * np.sqrt(self._dates_a_year)
        table = self._statistics_of_bars(returns).assign(
            daily_volatility=risk, daily_sharpe_ratio=excess / risk.where(risk > 0)
        )
        if self.benchmark_returns is None:
            return table
        active = returns.sub(self.benchmark_returns.to_numpy(), axis=0)
        gain = active.mean() * self.periods_per_year
        error = active.std() * np.sqrt(self.periods_per_year)
        return table.assign(
            active_return=gain,
            tracking_error=error,
            information_ratio=gain / error.where(error > ROUNDING_ERROR),
        )

    @property
    def realised_risk(self) -> float:
        """The annual volatility, or tracking error, of the portfolio's daily returns."""
        return float(self._daily_risks().std())

    @property
    def realised_over_predicted(self) -> float | None:
        """Above 1, the risk in sample was too low."""
        return self.realised_risk / self.predicted_risk if self.predicted_risk else None

    @property
    def realised_over_forecast(self) -> float | None:
        """Above 1, the cross-validated risk was too low."""
        return self.realised_risk / self.forecast_risk if self.forecast_risk else None

    def _statistics_of_bars(self, returns: pd.DataFrame) -> pd.DataFrame:
        wealth, gain = (1 + returns).cumprod(), returns.mean() * self.periods_per_year
        volatility = returns.std() * np.sqrt(self.periods_per_year)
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
        risks = ["predicted_risk", "forecast_risk", "realised_risk"]
        risks += ["realised_over_predicted", "realised_over_forecast"]
        return {
            "start": label_text(self.returns.index[0]),
            "end": label_text(self.returns.index[-1]),
            "periods": len(self.returns),
            "periods_per_year": self.periods_per_year,
            "statistics": formatting.by_row(self.statistics),
        } | by_name({name: getattr(self, name) for name in risks})

    @property
    def _date_ends(self) -> np.ndarray:
        """The last row of each date. A bar that is undated, or a day or longer, stands alone."""
        times = self.returns.index
        if not isinstance(times, pd.DatetimeIndex):
            return np.arange(len(times))
        return np.append(np.flatnonzero(np.diff(wall_clock(times) // DAY)), len(times) - 1)

    @property
    def _is_intraday(self) -> bool:
        return len(self._date_ends) < len(self.returns)

    @property
    def _dates_a_year(self) -> float:
        """By the dates' mean length, so that short ones do not lower the volatility."""
        return self.periods_per_year * len(self._date_ends) / len(self.returns)

    def _by_date(self, returns: pd.DataFrame) -> pd.DataFrame:
        """Compounded within each date, and labelled by its last bar."""
        if not self._is_intraday:
            return returns
        ends = self._date_ends
        growth = np.multiply.reduceat(1 + returns.to_numpy(), np.append(0, ends[:-1] + 1))
        return pd.DataFrame(growth - 1, returns.index[ends], returns.columns)

    def _daily_risks(self) -> pd.Series:
        """Daily returns over any benchmark's, scaled so that their deviation is annual."""
        benchmark = 0.0 if self.benchmark_returns is None else self.benchmark_returns.to_numpy()
        daily = self._by_date(self.returns.assign(benchmark=benchmark))
        return (daily.portfolio - daily.benchmark) * np.sqrt(self._dates_a_year)

    @property
    def _risk_name(self) -> str:
        return "volatility" if self.benchmark_returns is None else "tracking error"

    def _risk_figures(self) -> dict[str, str]:
        """Realised risk beside each prediction of it, by heading."""
        if self.predicted_risk is None:
            return {}
        figures = {f"Realised {self._risk_name}": formatting.shown(self.realised_risk, PERCENT)}
        for name, risk, ratio in (
            ("predicted", self.predicted_risk, self.realised_over_predicted),
            ("cross-validated", self.forecast_risk, self.realised_over_forecast),
        ):
            if risk is not None:
                figures[f"{name.capitalize()} {self._risk_name}"] = formatting.shown(risk, PERCENT)
                figures[f"Realised over {name}"] = formatting.shown(ratio, ",.2f")
        return figures

    def _statistics_shown(self) -> pd.DataFrame:
        """Each daily figure beside that of the bars, or left out if bars are not within days."""
        table = self.statistics
        for name, beside in DAILY.items():
            daily = table.pop(name)
            if self._is_intraday:
                table.insert(list(table).index(beside) + 1, name, daily)
        return table

    def _html_tables(self) -> list[str]:
        tables = [formatting.statistics_table(self._statistics_shown())]
        if figures := self._risk_figures():
            tables.append([list(figures), list(figures.values())])
        return [formatting.html_table(table) for table in tables]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.returns):,} periods>\n{self.statistics}"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Backtest(Performance, KeepsWarnings):
    """The result of a walk-forward backtest, beside that of equal weights.

    Each rebalance is dated by its window's last bar, and trades at that bar's close, or after a
    `lag`. Rates are fractions: 0.12 is 12%. `wealth` compounds the returns, and `statistics` sums
    them up.

    Attributes
    ----------
    returns : DataFrame of shape (bars, 2)
        Each bar's return after costs, in the columns `portfolio` and `equal_weight`.
    weights : DataFrame of shape (rebalances, assets ever held)
        Shares of wealth just after each rebalance's trades.
    previous_weights : DataFrame of the same shape
        Shares of wealth just before them, as the holdings had drifted.
    target_weights : DataFrame or None
        Under a `lag`, the weights that each rebalance chose. A halt may keep `weights` from them.
        `rebalances` then has `filled_at`, and the orders that lapsed as `unfilled`.
    attribution : Attribution or None
        The return by asset, side, group, factor and period. A result from before 0.3.0 has None.
    rebalances : DataFrame
        A row each: `window_start`, the counts `assets`, `excluded` and `holdings`, the in-sample
        `annual_return` and `annual_volatility`, the `gap`, and as shares of wealth `turnover`,
        `cost`, `equal_weight_turnover` and `equal_weight_cost`. `frozen` counts the holdings that
        could not be traded, and `bars` the bars until the next rebalance.
    risk_scale : float
        What the model's volatility is multiplied by after the last bar, for today's `optimize`.
        With `calibrate` or a `risk_scale`, `rebalances` has each one's, which its risk includes.
    from_cash : bool
        Whether the first rebalance bought from cash. If so, `annual_turnover` leaves it out.
    excluded : dict
        Each asset that was left out of the last window, and why.
    gap : float
        The largest of the rebalances' gaps.
    passes : float
        The bytes read, divided by the bytes of the panel from `start` to `end`.
    predicted_risk, forecast_risk : float or None
        The rebalances' annual volatility in sample, and by cross-validation if that was asked for,
        each as a root mean square over the bars held. `realised_risk` is that of the daily returns
        that followed, and `risks` has all three by rebalance. With a benchmark they are tracking
        errors, against `benchmark_returns`.
    objective, certified, limits_holdings, method, device, seconds, periods_per_year, risk_free_rate
        As in `Portfolio`.
    warnings : list of str
        Each warning that the run gave.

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
    target_weights: pd.DataFrame | None = None
    attribution: Attribution | None = None
    from_cash: bool
    excluded: dict[Any, str]
    objective: str
    gap: float
    certified: bool
    limits_holdings: bool = False
    passes: float
    method: str
    device: str
    seconds: dict[str, float]
    warnings: list[str] = field(default_factory=list)
    risk_scale: float = 1.0

    @property
    def risks(self) -> pd.DataFrame:
        """A row for each rebalance: `predicted_risk`, any `forecast_risk`, and `realised_risk`.

        The last is NaN if the weights were held for fewer than two dates.
        """
        table, daily = predictions(self.rebalances), self._daily_risks()
        period = np.repeat(np.arange(len(table)), self._bars_held)
        realised = daily.groupby(period[self._date_ends]).std().reindex(range(len(table)))
        return table.assign(realised_risk=realised.to_numpy())

    @property
    def _bars_held(self) -> np.ndarray:
        if "bars" in self.rebalances:
            return self.rebalances["bars"].to_numpy()
        # A pickle from 0.1.0 has only the labels.
        starts = self.returns.index.get_indexer_for(self.rebalances.index[1:]) + 1
        return np.diff([0, *starts, len(self.returns)])

    def _statistics_of_bars(self, returns: pd.DataFrame) -> pd.DataFrame:
        table, years = self.rebalances, len(self.returns) / self.periods_per_year
        traded = table[["turnover", "equal_weight_turnover"]].iloc[int(self.from_cash) :]
        sums = {
            "annual_turnover": traded.sum().to_numpy(),
            "annual_cost": table[["cost", "equal_weight_cost"]].sum().to_numpy(),
        }
        if "borrow_cost" in table and table.borrow_cost.any():
            sums["annual_borrow_cost"] = np.array([table.borrow_cost.sum(), 0.0])
        # The benchmark's trades are not counted, so it has none of these figures.
        trading = pd.DataFrame(sums, self.returns.columns) / years
        return super()._statistics_of_bars(returns).join(trading)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. Zero weights are left out, and wealth is at the rebalances."""
        rebalances = records(self._rebalances_shown().rename_axis("time").reset_index())
        wealth = self.wealth.shift(fill_value=1.0).iloc[self._bars_held.cumsum() - self._bars_held]
        for row, record in enumerate(rebalances):
            weights = self.weights.iloc[row]
            record |= {
                "wealth": by_name(wealth.iloc[row]),
                "weights": by_name(weights[weights != 0]),
            }
            if self.target_weights is not None:
                chosen = self.target_weights.iloc[row]
                record["target_weights"] = by_name(chosen[chosen != 0])
        plain = ["objective", "gap", "certified", "limits_holdings", "passes", "method", "device"]
        plain += ["seconds", "warnings", "risk_scale"]
        return (
            super().to_dict()
            | {name: getattr(self, name) for name in plain}
            | {"excluded": by_name(self.excluded), "rebalances": rebalances}
            | {"attribution": self.attribution and self.attribution.to_dict()}
        )

    def _risk_figures(self) -> dict[str, str]:
        figures = super()._risk_figures()
        if "risk_scale" in self.rebalances:
            figures["Risk scale at the end"] = formatting.shown(self.risk_scale, ",.2f")
        return figures

    def _rebalances_shown(self) -> pd.DataFrame:
        table = self.rebalances.copy()
        if self.predicted_risk is not None:
            realised = self.risks.realised_risk.to_numpy()
            table.insert(list(table).index("gap"), "realised_risk", realised)
        return table

    def _shortfall(self) -> str:
        return f"the gap is {self.gap:.2g} at {label_text(self.rebalances['gap'].idxmax())}"

    def _summary(self) -> Summary:
        first, last = (label_text(self.returns.index[end]) for end in (0, -1))
        rebalances = formatting.counted(len(self.weights), "rebalance")
        figures = self.statistics.loc["portfolio"].drop(["annual_cost", *DAILY])
        return Summary(
            f"{self.objective}, {rebalances}, {first} to {last}",
            formatting.verdict(self.certified, self.limits_holdings),
            f"largest gap {self.gap:.1e}",
            formatting.text_figures(figures.to_dict()),
        )

    def _repr_html_(self) -> str:
        parts = [self.attribution._repr_html_()] if self.attribution else []
        return formatting.notebook_html(
            "Backtest", self._summary(), self.warnings, *self._html_tables(), *parts
        )


def predictions(rebalances: pd.DataFrame) -> pd.DataFrame:
    """Each rebalance's `predicted_risk`, and its `forecast_risk` if it was cross-validated."""
    names = {"annual_volatility": "predicted_risk", "tracking_error": "predicted_risk"}
    names |= {"forecast_volatility": "forecast_risk", "forecast_tracking_error": "forecast_risk"}
    return rebalances.filter(items=list(names)).rename(columns=names)
