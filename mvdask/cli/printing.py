"""Results, on standard output."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from mvdask.cli.terminal import printable

if TYPE_CHECKING:
    import pandas as pd

    from mvdask.portfolio.performance import Backtest, Performance
    from mvdask.portfolio.result import Frontier, Portfolio

HOLDINGS_SHOWN, FACTORS_SHOWN, LIMITS_SHOWN = 10, 5, 5
# Figures not named here are percentages.
_FORMATS = {"sharpe_ratio": ".2f", "information_ratio": "z.2f", "holdings": ",", "gap": ".1e"}
_FORMATS |= {"exposure": "z,.3f", "active_exposure": "z,.3f", "daily_sharpe_ratio": ".2f"}
# Those not named here are called by their fields.
_HEADINGS = {"risk": "share of risk", "active_risk": "share of active risk"}
_HEADINGS |= dict.fromkeys(["daily_volatility", "daily_sharpe_ratio"], "  from daily returns")


def print_json(record: dict[str, Any]) -> None:
    click.echo(json.dumps(record, allow_nan=False))


def print_rows(rows: dict[str, object]) -> None:
    width = max(len(name) for name in rows)
    for name, value in rows.items():
        click.echo(f"{name:<{width}}  {printable(value)}")


def print_portfolio(portfolio: Portfolio) -> None:
    holdings = portfolio.holdings
    shown = holdings[:HOLDINGS_SHOWN]
    click.echo(f"\nLargest of {len(holdings):,} holdings")
    names = [printable(asset) for asset in shown.index]
    for name, weight in zip(names, shown, strict=True):
        click.echo(f"  {name:<{max(map(len, names))}}  {weight:7.2%}")
    click.echo()
    rows: dict[str, object] = {**_scope(portfolio), "objective": portfolio.objective}
    if portfolio.annual_return is not None:
        rows["return"] = f"{portfolio.annual_return:.2%} a year"
    rows["volatility"] = f"{portfolio.annual_volatility:.2%} a year"
    if portfolio.forecast_volatility is not None:
        rows["volatility"] = _beside(portfolio.annual_volatility, portfolio.forecast_volatility)
    if portfolio.sharpe_ratio is not None:
        rows["Sharpe ratio"] = f"{portfolio.sharpe_ratio:.2f}"
    if portfolio.tracking_error is not None:
        rows["tracking error"] = f"{portfolio.tracking_error:.2%} a year"
    if (forecast := portfolio.forecast_tracking_error) is not None:
        rows["tracking error"] = _beside(portfolio.tracking_error, forecast)
    if portfolio.turnover is not None:
        rows["turnover"] = f"{portfolio.turnover:.2%}"
    if portfolio.cost:
        rows["cost"] = f"{portfolio.cost:.3%} of wealth"
    if portfolio.borrow_cost:
        rows["borrow cost"] = f"{portfolio.borrow_cost:.3%} of wealth a year"
    if portfolio.cash is not None:
        rows["cash"] = f"{portfolio.cash:z.2%}"
    if portfolio.shrinkage:
        how = " (estimated)" if portfolio.shrinkage_estimated else ""
        rows["shrinkage"] = f"{portfolio.shrinkage:.4g}{how}"
    if portfolio.allocation:
        rows |= {name.lower(): text for name, text in portfolio.allocation._figures().items()}
    print_rows(rows | _proof_and_run(portfolio))
    _print_risk_split(portfolio)
    _print_shadow_prices(portfolio)
    if portfolio.test:
        _print_performance(portfolio.test)


def print_frontier(frontier: Frontier) -> None:
    click.echo()
    _print_table(_formatted(frontier.table.drop(columns="certified")))
    click.echo()
    print_rows(_scope(frontier.portfolios[0]) | _proof_and_run(frontier))


def print_backtest(backtest: Backtest) -> None:
    _print_performance(backtest)
    if backtest.attribution:
        click.echo("\nReturn from")
        _print_table(_formatted(backtest.attribution._shown()))
    click.echo()
    rows: dict[str, object] = {"objective": backtest.objective, "rebalances": len(backtest.weights)}
    print_rows(rows | _proof_and_run(backtest))


def _print_risk_split(portfolio: Portfolio) -> None:
    from mvdask.pipeline.risk_split import largest_first

    if portfolio.risk_split is None or portfolio.factor_exposures is None:
        return
    click.echo("\nRisk in sample")
    parts = portfolio.risk_split.drop(columns=["variance", "active_variance"], errors="ignore")
    _print_table(_formatted(parts))
    factors = largest_first(portfolio.factor_exposures)
    is_cut = len(factors) > FACTORS_SHOWN
    click.echo(f"\nLargest of {len(factors):,} factors" if is_cut else "\nFactors")
    _print_table(_formatted(factors.iloc[:FACTORS_SHOWN]).rename(printable))


def _print_shadow_prices(portfolio: Portfolio) -> None:
    from mvdask.allocators.shadow_prices import price_table

    prices, entry = portfolio.shadow_prices, portfolio.entry_returns
    if prices is not None and portfolio.priced_in and len(prices):
        table = price_table(prices.iloc[:LIMITS_SHOWN], portfolio.priced_in)
        rows = [[printable(cell) for cell in row] for row in table]
        first, second, third = (max(map(len, column)) for column in zip(*rows, strict=True))
        click.echo()
        for label, now, gain in rows:
            click.echo(f"{label:<{first}}  {now:>{second}}  {gain:>{third}}")
    if entry is not None and len(entry := entry[entry < float("inf")]):
        nearest = (
            f"{printable(name)} +{1e4 * more:,.2f} bp" for name, more in entry.iloc[:3].items()
        )
        click.echo(f"\nReturn a year needed to enter: {', '.join(nearest)}")


def _beside(in_sample: float | None, forecast: float) -> str:
    return f"{in_sample:.2%} a year in sample, {forecast:.2%} forecast"


def _print_performance(performance: Performance) -> None:
    from mvdask.panel.calendar import label_text

    first, last = (printable(label_text(performance.returns.index[row])) for row in (0, -1))
    click.echo(f"\nOut of sample, {first} to {last}")
    _print_table(_formatted(performance._statistics_shown()).T.rename(_heading))
    if figures := performance._risk_figures():
        click.echo()
        print_rows({name.lower(): value for name, value in figures.items()})


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    def shown(column: pd.Series) -> pd.Series:
        style = _FORMATS.get(str(column.name), "z.2%")
        return column.map(lambda value: format(value, style) if value == value else "-")

    return table.apply(shown)


def _heading(name: str) -> str:
    return _HEADINGS.get(name) or name.replace("_", " ").replace("sharpe", "Sharpe")


def _print_table(table: pd.DataFrame) -> None:
    click.echo(table.rename(columns=_heading).to_string(index_names=False))


def _scope(portfolio: Portfolio) -> dict[str, object]:
    if portfolio.periods is None:
        return {"risk model": f"{portfolio.assets:,} assets, with no panel"}
    size = f"{portfolio.assets:,} assets × {portfolio.periods:,} periods"
    return {"panel": f"{size}, {portfolio.periods_per_year:,g} a year"}


def _proof_and_run(result: Portfolio | Frontier | Backtest) -> dict[str, object]:
    passes = f"{round(result.passes or 0, 1):g} pass{'' if result.passes == 1 else 'es'}"
    name = "gap" if getattr(result, "residual", None) is None else "residual"
    verdict = result._summary().verdict
    if verdict == "best found":
        verdict += f", proven within {max(result.gap, 1e-4):.2%} of the optimum"
    scale = getattr(getattr(result, "portfolios", [None])[0] or result, "risk_scale", 1)
    is_shown = scale != 1 and not hasattr(result, "rebalances")  # Those show it among their risks.
    return ({"risk scale": f"{scale:.3g} times the model's volatility"} if is_shown else {}) | {
        name: f"{result.gap:.1e} ({verdict})",
        "run": f"{result.method} on {result.device}, {passes}, {result.seconds['total']:.2f} s",
    }
