"""Figures and tables as text, as HTML for notebooks, and as values that JSON can hold."""

from __future__ import annotations

import math
from collections.abc import Mapping
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.panel.calendar import label_text

ROWS_SHOWN = 10
PERCENT, COUNT = "z,.2%", ",.0f"
# Each figure's heading and format.
FIGURES = {
    "weight": ("Weight", PERCENT),
    "risk": ("Share of risk", PERCENT),
    "total_return": ("Total return", PERCENT),
    "annual_return": ("Return a year", PERCENT),
    "annual_volatility": ("Volatility a year", PERCENT),
    "daily_volatility": ("From daily returns", PERCENT),
    "realised_risk": ("Realised", PERCENT),
    "risk_scale": ("Risk scale", ",.2f"),
    "exposure": ("Exposure", "z,.3f"),
    "active_exposure": ("Active exposure", "z,.3f"),
    "active_risk": ("Share of active risk", PERCENT),
    "entry_return": ("More return a year", PERCENT),
    "forecast_volatility": ("Forecast volatility", PERCENT),
    "forecast_tracking_error": ("Forecast tracking error", PERCENT),
    "mean": ("Mean", ".4g"),
    "variance": ("Variance", ".4g"),
    "active_return": ("Active return", PERCENT),
    "information_ratio": ("Information ratio", "z.2f"),
    "sharpe_ratio": ("Sharpe ratio", "z.2f"),
    "daily_sharpe_ratio": ("Daily Sharpe ratio", "z.2f"),
    "contribution": ("Contribution", PERCENT),
    "active_contribution": ("Active contribution", PERCENT),
    "unfilled": ("Unfilled", PERCENT),
    "max_drawdown": ("Worst drawdown", PERCENT),
    "tracking_error": ("Tracking error", PERCENT),
    "annual_turnover": ("Turnover a year", "z,.0%"),
    "annual_cost": ("Costs a year", PERCENT),
    "annual_borrow_cost": ("Borrow fees a year", PERCENT),
    "turnover": ("Turnover", PERCENT),
    "cost": ("Costs", "z.3%"),
    "cash": ("Cash", PERCENT),
    "assets": ("Assets", COUNT),
    "excluded": ("Excluded", COUNT),
    "holdings": ("Holdings", COUNT),
    "gap": ("Gap", ".1e"),
}
STRATEGY_NAMES = {
    "portfolio": "Portfolio",
    "equal_weight": "Equal weights",
    "benchmark": "Benchmark",
}


class Summary(NamedTuple):
    """A result in a few words, for the terminal, notebooks and reports."""

    # What was asked for, and of how much data.
    scope: str
    # Whether it is certified, and the gap.
    verdict: str
    gap: str
    # The main figures, by heading.
    figures: dict[str, str]

    @property
    def proof(self) -> str:
        return f"{self.verdict}, {self.gap}"


def verdict(certified: bool, limits_holdings: bool) -> str:
    """Under limits on holdings, an open gap is no fault."""
    return "certified" if certified else "best found" if limits_holdings else "not certified"


def shown(value: Any, form: str) -> str:
    return "–" if pd.isna(value) else format(value, form).replace("-", "−")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def text_figures(figures: Mapping[str, Any]) -> dict[str, str]:
    """Each figure that is not None, formatted, under its heading."""
    return {
        FIGURES[name][0]: shown(value, FIGURES[name][1])
        for name, value in figures.items()
        if value is not None
    }


def text_table(table: pd.DataFrame, corner: str) -> list[list[str]]:
    """The headings, then the rows, for the columns that `FIGURES` knows. Nothing is escaped."""
    names = [name for name in table.columns if name in FIGURES]
    rows = [
        [label_text(label), *(shown(row[name], FIGURES[name][1]) for name in names)]
        for label, row in zip(table.index, table.to_dict("records"), strict=True)
    ]
    return [[corner, *(FIGURES[name][0] for name in names)], *rows]


def statistics_table(statistics: pd.DataFrame) -> list[list[str]]:
    return text_table(statistics.rename(STRATEGY_NAMES), "")


def split_table(risk_split: pd.DataFrame) -> list[list[str]]:
    return text_table(risk_split.drop(columns="variance").rename(str.capitalize), "Risk")


def html_table(table: list[list[str]]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in table[1:])
    return f"<table><thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table>"


def notebook_html(kind: str, summary: Summary, warnings: list[str], *parts: str) -> str:
    """A title above `parts`, with no colours of its own, so that it suits any notebook's theme."""
    title = f"<p><b>{kind}</b>: {escape(f'{summary.scope} ({summary.proof})')}</p>"
    title += "".join(f"<p>Warning: {escape(each)}</p>" for each in warnings)
    # The classes keep MathJax from reading two names with dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{title}{"".join(parts)}</div>'


def by_name(values: pd.Series | Mapping[Any, Any]) -> dict[str, Any]:
    return {str(name): _plain(value) for name, value in values.items()}


def by_row(table: pd.DataFrame | None) -> dict[str, dict[str, Any]] | None:
    return None if table is None else dict(zip(map(str, table.index), records(table), strict=True))


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [by_name(row) for row in table.to_dict("records")]


def _plain(value: Any) -> Any:
    if isinstance(value, pd.Timestamp):
        return label_text(value)
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
