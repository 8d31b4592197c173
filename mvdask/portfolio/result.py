"""What `optimize`, `solve` and `frontier` return."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from mvdask import formatting
from mvdask.estimation.held_risk import HeldRisk
from mvdask.formatting import ROWS_SHOWN, Summary, by_name, counted, html_table, records, text_table
from mvdask.notices import KeepsWarnings
from mvdask.pipeline.risk_split import largest_first
from mvdask.portfolio.allocation import Allocation, Book
from mvdask.portfolio.performance import Backtest, Performance
from mvdask.solver.npga.minimise import Check


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Portfolio(KeepsWarnings):
    """Optimal weights with their proven gap, as `optimize` and `solve` return them.

    Rates are fractions: 0.12 is 12%. From `solve`, what needs a panel of returns is None.

    Attributes
    ----------
    weights : Series of shape (assets,)
        Shares of wealth, summing to 1 or the `budget`. Excluded assets are left out.
    mean, variance : float
        Per period and before costs. Whatever the method, they are measured on the whole panel,
        under any `Estimates`. `annual_return` and `annual_volatility` annualise them.
        `mean` is None for a supplied risk model with neither a panel nor expected returns.
    gap : float
        A proven bound on how far the objective is from its optimum, relative to its value.
    certified : bool
        Whether the gap is within the tolerance.
    limits_holdings : bool
        Whether holdings were limited. If so, weights that are not certified are the best found.
    objective, method, device : str
        What was optimised, how, and on what.
    assets, periods, iterations, passes : int
        The assets and bars used, the solver's iterations, and the reads of the whole panel.
    periods_per_year, risk_free_rate : float
        The factor that annualises, and the annual rate in `sharpe_ratio`.
    excluded : dict
        Each asset that was left out, and why.
    seconds : dict
        The time of each stage, and the `total`.
    convergence : DataFrame
        A row for each time that the solver measured the gap.
    model : dict
        The compressed model's own figures, for the `sketch` and `str` methods.
    risk_contributions : Series of shape (assets,)
        Each asset's share of the variance, summing to 1.
    exposures : DataFrame or None
        A row for each group and other limit: `kind`, `name`, `value`, `min` and `max`.
    previous_weights : Series or None
        The non-zero weights before trading, those of excluded assets too.
    turnover, cost : float or None
        Σ|weights − previous_weights|, and the share of wealth that those trades cost.
    tracking_error : float or None
        Annualised, against the benchmark.
    shrinkage : float
        The intensity used, from 0 to 1.
    risk_scale : float
        What the model's volatility was multiplied by. The risks shown include it.
    shrinkage_estimated : bool
        Whether Ledoit-Wolf's intensity came from random probes, for lack of memory.
    spectrum : ndarray or None
        The covariance's eigenvalues, largest first, if asked for or if the method is `str`.
    test : Performance or None
        The `returns`, `wealth` and `statistics` of these weights from `test_start` on.
    frozen : tuple
        The held assets that could not be traded, and so keep their previous weights.
    cash, borrow_cost : float or None
        1 less the weights' sum, under a `budget`; and the share of wealth that shorts cost a year.
    residual : float or None
        For risk parity, the largest |share of risk / budget − 1|, up to 1. It is also the `gap`.
    expected_returns : Series or None
        Each asset's annual return under Black-Litterman `views`.
    allocation : Allocation or None
        The trades in whole lots, if `capital` was given.
    shadow_prices : DataFrame or None
        A row for each limit that binds, dearest first: `kind`, `name`, `side`, `limit` and `price`.
        Loosening it by 0.01 betters `priced_in` by 0.01 × `price`. A row with no name is for all
        of its kind together. None unless certified.
    priced_in : str or None
        The annual figure that the objective seeks, such as "volatility" or "Sharpe ratio".
    entry_returns : Series or None
        For each asset that is not held, how much higher its annual return must be for it to be
        bought, nearest first. None where returns do not decide the weights.
    risk_split : DataFrame or None
        Under a model with factors, the rows `factors` and `specific`. Their `variance` adds up to
        the portfolio's, `annual_volatility` annualises it, and `risk` is its share. With a
        benchmark there are also `active_variance`, `tracking_error` and `active_risk`.
    factor_exposures : DataFrame or None
        A row for each factor: the `exposure`, and its share of the variance, `risk`. With a
        benchmark there are also `active_exposure` and `active_risk`.
    forecast_volatility, forecast_tracking_error : float or None
        With `cross_validate`: the annualised risk of daily returns that the weights had not seen.
    warnings : list of str
        Each warning that the run gave.

    Examples
    --------
    >>> best = mvdask.solve([0.001, 0.002], covariance=[[1e-4, 0], [0, 4e-4]])
    >>> best.weights.round(6).tolist(), best.certified
    ([0.8, 0.2], True)
    """

    weights: pd.Series
    mean: float | None
    variance: float
    gap: float
    certified: bool
    assets: int
    method: str
    device: str
    seconds: dict[str, float]
    iterations: int
    convergence: pd.DataFrame
    passes: int | None = None
    periods: int | None = None
    periods_per_year: float | None = None
    excluded: dict[Any, str] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)
    objective: str = "minimum variance"
    risk_contributions: pd.Series | None = None
    exposures: pd.DataFrame | None = None
    previous_weights: pd.Series | None = None
    turnover: float | None = None
    cost: float | None = None
    tracking_error: float | None = None
    risk_free_rate: float = 0.0
    shrinkage: float = 0.0
    shrinkage_estimated: bool = False
    spectrum: np.ndarray | None = None
    test: Performance | None = None
    frozen: tuple[Any, ...] = ()
    cash: float | None = None
    borrow_cost: float | None = None
    residual: float | None = None
    expected_returns: pd.Series | None = None
    allocation: Allocation | None = None
    _held_risk: HeldRisk | None = None
    shadow_prices: pd.DataFrame | None = None
    priced_in: str | None = None
    entry_returns: pd.Series | None = None
    limits_holdings: bool = False
    risk_split: pd.DataFrame | None = None
    factor_exposures: pd.DataFrame | None = None
    forecast_volatility: float | None = None
    forecast_tracking_error: float | None = None
    warnings: list[str] = field(default_factory=list)
    risk_scale: float = 1.0

    @property
    def annual_return(self) -> float | None:
        return (
            None
            if self.mean is None
            else self.periods_per_year and self.mean * self.periods_per_year
        )

    @property
    def annual_volatility(self) -> float | None:
        return self.periods_per_year and (self.variance * self.periods_per_year) ** 0.5

    @property
    def sharpe_ratio(self) -> float | None:
        """The annual return over the risk-free rate, for each unit of volatility, before costs."""
        if self.annual_return is None or not self.annual_volatility:
            return None
        return (self.annual_return - self.risk_free_rate) / self.annual_volatility

    @property
    def holdings(self) -> pd.Series:
        """The weights that are not zero, largest first."""
        return self.weights[self.weights != 0].sort_values(key=abs, ascending=False, kind="stable")

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. Zero weights are left out."""
        record = {each.name: getattr(self, each.name) for each in fields(self)}
        del record["convergence"], record["spectrum"], record["_held_risk"]
        expected = self.expected_returns
        holdings, shares, previous = self.holdings, self.risk_contributions, self.previous_weights
        return record | {
            "weights": by_name(holdings),
            "annual_return": self.annual_return,
            "annual_volatility": self.annual_volatility,
            "sharpe_ratio": self.sharpe_ratio,
            "excluded": by_name(self.excluded),
            "risk_contributions": None if shares is None else by_name(shares.loc[holdings.index]),
            "exposures": None if self.exposures is None else records(self.exposures),
            "shadow_prices": None if self.shadow_prices is None else records(self.shadow_prices),
            "entry_returns": None if self.entry_returns is None else by_name(self.entry_returns),
            "previous_weights": None if previous is None else by_name(previous),
            "expected_returns": None if expected is None else by_name(expected),
            "allocation": self.allocation and self.allocation.to_dict(),
            "frozen": [str(asset) for asset in self.frozen],
            "risk_split": formatting.by_row(self.risk_split),
            "factor_exposures": formatting.by_row(self.factor_exposures),
            "test": self.test and self.test.to_dict(),
            "model": {key: value for key, value in self.model.items() if np.isscalar(value)},
        }

    def _shortfall(self) -> str:
        name = "gap" if self.residual is None else "residual"
        return f"the {name} is {self.gap:.2g} after {self.iterations:,} iterations"

    def _book(self) -> Book:
        held = self.weights, self.previous_weights, self.frozen
        return Book(*held, self.cost or 0.0, self._held_risk, self.periods_per_year or 1.0)

    def _summary(self) -> Summary:
        names = (
            ["annual_return", "annual_volatility"]
            if self.periods_per_year
            else ["mean", "variance"]
        )
        names += ["forecast_volatility", "sharpe_ratio", "tracking_error"]
        names += ["forecast_tracking_error", "turnover", "cash"]
        figures = {name: getattr(self, name) for name in names} | {"holdings": len(self.holdings)}
        figures |= {} if self.risk_scale == 1 else {"risk_scale": self.risk_scale}
        return Summary(
            f"{self.objective}, {_panel_size(self)}",
            _verdict(self.certified, self),
            f"{'gap' if self.residual is None else 'residual'} {self.gap:.1e}",
            formatting.text_figures(figures),
        )

    def _repr_html_(self) -> str:
        summary, table = self._summary(), holdings_table(self)
        parts = [
            html_table([list(summary.figures), list(summary.figures.values())]),
            html_table(text_table(table.iloc[:ROWS_SHOWN], "Asset")),
        ]
        if len(table) > ROWS_SHOWN:
            parts.append(f"<p>and {len(table) - ROWS_SHOWN:,} more; see <code>.holdings</code></p>")
        if self.risk_split is not None and self.factor_exposures is not None:
            factors = largest_first(self.factor_exposures)
            parts.append(html_table(formatting.split_table(self.risk_split)))
            parts.append(html_table(text_table(factors.iloc[:ROWS_SHOWN], "Factor")))
            if (more := len(factors) - ROWS_SHOWN) > 0:
                parts.append(f"<p>and {more:,} more; see <code>.factor_exposures</code></p>")
        if self.test:
            parts += ["<p>Out of sample</p>", *self.test._html_tables()]
        return formatting.notebook_html("Portfolio", summary, self.warnings, *parts)

    def __repr__(self) -> str:
        proof = formatting.verdict(self.certified, self.limits_holdings)
        risk = f"variance {self.variance:.6g}"
        if self.forecast_volatility is not None:
            risk += f", volatility {self.annual_volatility:.2%} in sample"
            risk += f" and {self.forecast_volatility:.2%} forecast"
        return (
            f"<Portfolio: {len(self.holdings):,} of {self.assets:,} assets held, "
            f"{risk}, gap {self.gap:.1e} ({proof})>"
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Frontier(KeepsWarnings):
    """Efficient portfolios from the least risk to the highest return, in equal steps of return.

    Attributes
    ----------
    portfolios : list of Portfolio
        One for each point. `table` and `weights` put them side by side.
    asset_statistics : DataFrame of shape (assets, 2)
        Each asset's own `annual_return` and `annual_volatility`, as fractions.
    passes, seconds
        As in `Portfolio`, for the whole run, which the points share.
    excluded, method, device, spectrum, warnings
        As in `Portfolio`.

    Examples
    --------
    >>> mvdask.synth("panel.zarr", assets=10, periods=500)
    >>> found = mvdask.frontier("panel.zarr", points=3)
    >>> found.weights.shape, found.certified
    ((3, 10), True)
    >>> found.table.annual_volatility.is_monotonic_increasing
    True
    """

    portfolios: list[Portfolio]
    asset_statistics: pd.DataFrame
    excluded: dict[Any, str]
    passes: int
    method: str
    device: str
    seconds: dict[str, float]
    spectrum: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def gap(self) -> float:
        """The largest of the points' gaps."""
        return max(point.gap for point in self.portfolios)

    @property
    def certified(self) -> bool:
        return all(point.certified for point in self.portfolios)

    @property
    def limits_holdings(self) -> bool:
        return self.portfolios[0].limits_holdings

    @property
    def weights(self) -> pd.DataFrame:
        """The weights, with shape (points, assets)."""
        rows = np.stack([point.weights for point in self.portfolios])
        return pd.DataFrame(rows, columns=self.portfolios[0].weights.index).rename_axis("point")

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point: its annualised figures, number of holdings and gap."""
        names = ["annual_return", "annual_volatility", "sharpe_ratio"]
        if self.portfolios[0].forecast_volatility is not None:
            names.insert(2, "forecast_volatility")
        optional = ("tracking_error", "forecast_tracking_error", "turnover", "cost")
        names += [name for name in optional if getattr(self.portfolios[0], name) is not None]
        rows = [
            {name: getattr(point, name) for name in names}
            | {"holdings": len(point.holdings), "gap": point.gap, "certified": point.certified}
            for point in self.portfolios
        ]
        return pd.DataFrame(rows).astype(dict.fromkeys(names, float)).rename_axis("point")

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. What all the points share is given once."""
        points = [point.to_dict() for point in self.portfolios]
        shared = ["assets", "periods", "periods_per_year", "excluded", "passes", "method"]
        shared += ["device", "seconds", "previous_weights", "shrinkage", "shrinkage_estimated"]
        shared += ["expected_returns", "warnings", "risk_scale"]
        return {name: points[0][name] for name in shared} | {
            "gap": self.gap,
            "certified": self.certified,
            "limits_holdings": self.limits_holdings,
            "warnings": self.warnings,
            "points": [{name: row[name] for name in row if name not in shared} for row in points],
        }

    def _shortfall(self) -> str:
        failed = sum(not point.certified for point in self.portfolios)
        return f"{failed} of {len(self.portfolios)} points have a gap of up to {self.gap:.2g}"

    def _summary(self) -> Summary:
        table, first = self.table, self.portfolios[0]
        figures = {"Points": f"{len(table):,}"}
        for name in table.filter(["annual_return", "annual_volatility", "forecast_volatility"]):
            ends = (formatting.shown(end, "z,.1%") for end in table[name].agg(["min", "max"]))
            figures[formatting.FIGURES[name][0]] = " to ".join(ends)
        figures["Best Sharpe ratio"] = formatting.shown(table.sharpe_ratio.max(), "z.2f")
        if first.risk_scale != 1:
            figures |= formatting.text_figures({"risk_scale": first.risk_scale})
        verdict = _verdict(self.certified, first)
        return Summary(_panel_size(first), verdict, f"largest gap {self.gap:.1e}", figures)

    def _repr_html_(self) -> str:
        table = self.table
        rows = sorted({round(i * (len(table) - 1) / (ROWS_SHOWN - 1)) for i in range(ROWS_SHOWN)})
        parts = [html_table(text_table(table.iloc[rows], "Point"))]
        if len(rows) < len(table):
            parts.append(f"<p>{len(rows)} of {len(table):,} points; see <code>.table</code></p>")
        return formatting.notebook_html("Frontier", self._summary(), self.warnings, *parts)

    def __repr__(self) -> str:
        proof = formatting.verdict(self.certified, self.limits_holdings)
        return f"<Frontier: {len(self.portfolios):,} points, gap {self.gap:.1e} ({proof})>"


Result = Portfolio | Frontier | Backtest


def holdings_table(portfolio: Portfolio) -> pd.DataFrame:
    """Each holding's `weight`, and its share of the `risk` where that is known."""
    table = portfolio.holdings.to_frame("weight")
    if portfolio.risk_contributions is not None:
        table["risk"] = portfolio.risk_contributions.loc[table.index]
    return table


def _panel_size(portfolio: Portfolio) -> str:
    periods = f" × {counted(portfolio.periods, 'period')}" if portfolio.periods else ""
    return counted(portfolio.assets, "asset") + periods


def _verdict(certified: bool, portfolio: Portfolio) -> str:
    # A run on a sketch with no panel says so under this key.
    if "figures" in portfolio.model:
        return "not certified: the model's figures"
    return formatting.verdict(certified, portfolio.limits_holdings)


def convergence_table(history: list[Check]) -> pd.DataFrame:
    """The solver's checks of the gap, a row each."""
    return pd.DataFrame(np.array(history).reshape(-1, 4), columns=Check._fields)
