"""Results as text and small HTML tables, for notebooks and reports."""

from __future__ import annotations

from html import escape
from typing import Any

import pandas as pd

from mvdask.panel.calendar import label_text
from mvdask.portfolio.performance import Backtest, Performance
from mvdask.portfolio.result import Frontier, Portfolio

Result = Portfolio | Frontier | Backtest
ROWS_SHOWN = 10
PERCENT, COUNT = "z,.2%", ",.0f"
# Each figure's heading and format.
FIGURES = {
    "weight": ("Weight", PERCENT),
    "risk": ("Share of risk", PERCENT),
    "total_return": ("Total return", PERCENT),
    "annual_return": ("Return a year", PERCENT),
    "annual_volatility": ("Volatility a year", PERCENT),
    "mean": ("Mean", ".4g"),
    "variance": ("Variance", ".4g"),
    "sharpe_ratio": ("Sharpe ratio", "z.2f"),
    "max_drawdown": ("Worst drawdown", PERCENT),
    "tracking_error": ("Tracking error", PERCENT),
    "annual_turnover": ("Turnover a year", "z,.0%"),
    "annual_cost": ("Costs a year", PERCENT),
    "turnover": ("Turnover", PERCENT),
    "cost": ("Costs", "z.3%"),
    "assets": ("Assets", COUNT),
    "excluded": ("Excluded", COUNT),
    "holdings": ("Holdings", COUNT),
    "gap": ("Gap", ".1e"),
}
STRATEGY_NAMES = {"portfolio": "Portfolio", "equal_weight": "Equal weights"}


def shown(value: Any, form: str) -> str:
    return "–" if pd.isna(value) else format(value, form).replace("-", "−")


def text_table(table: pd.DataFrame, corner: str) -> list[list[str]]:
    """The headings, then the rows, for the columns that `FIGURES` knows. Nothing is escaped."""
    names = [name for name in table.columns if name in FIGURES]
    rows = [
        [label_text(label), *(shown(row[name], FIGURES[name][1]) for name in names)]
        for label, row in zip(table.index, table.to_dict("records"), strict=True)
    ]
    return [[corner, *(FIGURES[name][0] for name in names)], *rows]


def headline(result: Result) -> dict[str, str]:
    """The few figures that sum a result up, by heading."""
    if isinstance(result, Frontier):
        table = result.table
        spans = {
            FIGURES[name][0]: " to ".join(
                shown(end, "z,.1%") for end in table[name].agg(["min", "max"])
            )
            for name in ("annual_return", "annual_volatility")
        }
        best = shown(table.sharpe_ratio.max(), "z.2f")
        return {"Points": f"{len(table):,}", **spans, "Best Sharpe ratio": best}
    if isinstance(result, Backtest):
        figures = result.statistics.loc["portfolio"].drop("annual_cost").to_dict()
    else:
        names = ["annual_return", "annual_volatility"] if result.periods else ["mean", "variance"]
        names += ["sharpe_ratio", "tracking_error", "turnover"]
        figures = {name: getattr(result, name) for name in names}
        figures["holdings"] = len(result.holdings)
    return {
        FIGURES[name][0]: shown(value, FIGURES[name][1])
        for name, value in figures.items()
        if value is not None
    }


def scope(result: Result) -> str:
    """What was asked, of how much data."""
    if isinstance(result, Backtest):
        first, last = (label_text(result.returns.index[end]) for end in (0, -1))
        asked = f"{result.objective}, {counted(len(result.weights), 'rebalance')}"
        return f"{asked}, {first} to {last}"
    point = result if isinstance(result, Portfolio) else result.portfolios[0]
    data = counted(point.assets, "asset")
    data += f" × {counted(point.periods, 'period')}" if point.periods else ""
    return f"{point.objective}, {data}" if point is result else data


def proof(result: Result) -> str:
    gap = "gap" if isinstance(result, Portfolio) else "largest gap"
    return f"{verdict(result)}, {gap} {result.gap:.1e}"


def verdict(result: Result) -> str:
    point = result.portfolios[0] if isinstance(result, Frontier) else result
    if "figures" in getattr(point, "model", {}):
        return "not certified: the model's figures"
    return "certified" if result.certified else "not certified"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def holdings_table(portfolio: Portfolio) -> pd.DataFrame:
    table = portfolio.holdings.to_frame("weight")
    if portfolio.risk_contributions is not None:
        table["risk"] = portfolio.risk_contributions.loc[table.index]
    return table


def statistics_table(performance: Performance) -> list[list[str]]:
    return text_table(performance.statistics.rename(STRATEGY_NAMES), "")


def notebook_html(result: Result) -> str:
    """Plain tables with no colours of their own, so that they suit any notebook's theme."""
    title = f"{scope(result)} ({proof(result)})"
    parts = [f"<p><b>{type(result).__name__}</b>: {escape(title)}</p>"]
    if isinstance(result, Backtest):
        parts.append(_html(statistics_table(result)))
    elif isinstance(result, Frontier):
        table = result.table
        rows = sorted({round(i * (len(table) - 1) / (ROWS_SHOWN - 1)) for i in range(ROWS_SHOWN)})
        parts.append(_html(text_table(table.iloc[rows], "Point")))
        if len(rows) < len(table):
            parts.append(f"<p>{len(rows)} of {len(table):,} points; see <code>.table</code></p>")
    else:
        figures, table = headline(result), holdings_table(result)
        parts.append(_html([list(figures), list(figures.values())]))
        parts.append(_html(text_table(table.iloc[:ROWS_SHOWN], "Asset")))
        if len(table) > ROWS_SHOWN:
            parts.append(f"<p>and {len(table) - ROWS_SHOWN:,} more; see <code>.holdings</code></p>")
        if result.test:
            parts += ["<p>Out of sample</p>", _html(statistics_table(result.test))]
    # The classes keep MathJax from reading two names with dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html(table: list[list[str]]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in table[1:])
    return f"<table><thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table>"
