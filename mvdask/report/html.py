"""A result as one HTML file, with no script and nothing to fetch."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from mvdask import __version__, formatting
from mvdask.allocators.shadow_prices import price_table
from mvdask.errors import InputError
from mvdask.mandate.exposures import is_weight
from mvdask.panel.calendar import label_text
from mvdask.panel.location import write_whole
from mvdask.pipeline.risk_split import largest_first
from mvdask.portfolio import analysis_tables
from mvdask.portfolio.analysis import Analyses, Analysis
from mvdask.portfolio.performance import Backtest, Performance
from mvdask.portfolio.result import Frontier, Portfolio, Result, holdings_table
from mvdask.report import charts
from mvdask.report.destinations import PAGES, PathLike, destination
from mvdask.report.weights import trades_table

Page = dict[str, Any]


def write_report(result: Result | Analysis | Analyses, path: PathLike) -> None:
    """Write a result as one HTML page of charts and tables, which opens offline.

    Parameters
    ----------
    result : Portfolio, Frontier, Backtest, Analysis or Analyses
        For a chart of the covariance's eigenvalues, solve with `spectrum=True`.
    path : str or path
        A local file that ends in `.html`. It is replaced if it exists.

    Examples
    --------
    >>> best = mvdask.solve([0.001, 0.002], covariance=[[1e-4, 0], [0, 4e-4]])
    >>> mvdask.write_report(best, "report.html")
    """
    file = destination(path, PAGES, "the report")
    if isinstance(result, Analysis | Analyses):
        return _write(file, "analysis.html", _analysis(result))
    if isinstance(result, Portfolio):
        page = _portfolio(result)
    elif isinstance(result, Frontier):
        page = _frontier(result)
    elif isinstance(result, Backtest):
        page = _backtest(result)
    else:
        raise InputError(
            f"a {type(result).__name__} has no report: give a Portfolio, Frontier or Backtest, "
            "or what `analyze` returns"
        )
    summary = result._summary()
    page |= {
        "scope": summary.scope,
        "proof": summary.proof,
        "certified": result.certified,
        "limits_holdings": result.limits_holdings,
        "headline": summary.figures,
        "warnings": result.warnings,
        "excluded": _by_reason(result.excluded),
        "run": _run(result),
    }
    return _write(file, "report.html", page)


def _write(file: str, template: str, page: Page) -> None:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mvdask.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["percent"] = lambda share: formatting.shown(share, formatting.PERCENT)
    templates.filters["figure"] = lambda value, of: formatting.shown(
        value, formatting.FIGURES[of][1]
    )
    text = templates.get_template(template).render(page, version=__version__)
    write_whole(file, text.encode(errors="replace"))


def _analysis(result: Analysis | Analyses) -> Page:
    books = analysis_tables.books_of(result)
    named = result.items() if isinstance(result, Analyses) else ()
    is_broken = any(each.broken is not None and len(each.broken) for each in books)
    return {
        "scope": analysis_tables.scope(books[0]),
        "verdict": analysis_tables.verdict(books),
        "is_sound": not is_broken and not result.warnings,
        "warnings": result.warnings,
        "headline": {} if named else analysis_tables.headline(books[0]),
        "sections": _sections(result),
        "books": [(label_text(name), _sections(each)) for name, each in named],
    }


def _sections(result: Analysis | Analyses) -> list[Page]:
    found = []
    for title, note, cells, values in analysis_tables.sections(result):
        scale = _Scale(np.array(values, float))
        bars = [scale.bar(value) for value in values] or [{}] * len(cells[1:])
        rows = [{"cells": row, "bar": bar} for row, bar in zip(cells[1:], bars, strict=True)]
        drawn = "Share of risk" if title.startswith("Risk by") else ""
        found.append(
            {"title": title, "note": note, "headings": cells[0], "rows": rows, "drawn": drawn}
        )
    return found


def _portfolio(result: Portfolio) -> Page:
    page: Page = {"title": "Portfolio"} | _positions(result)
    if result.previous_weights is not None or result.allocation:
        page["trades"] = trades_table(result).to_dict("records")
    if result.test:
        page |= _performance(result.test)
    if len(result.convergence):
        page["convergence"] = charts.gaps(
            result.convergence.set_index("iteration").gap, "Iteration"
        )
    is_compressed = result.method in ("sketch", "str")
    return page | _spectrum(result.spectrum, result.model) | {"is_compressed": is_compressed}


def _frontier(result: Frontier) -> Page:
    table = result.table
    page: Page = {
        "title": "Efficient frontier",
        "frontier": charts.frontier(result),
        "points": formatting.text_table(table, "Point"),
        "gaps": charts.gaps(table.gap, "Point"),
    }
    if table.sharpe_ratio.notna().any():
        best = int(table.sharpe_ratio.idxmax())
        page |= _positions(result.portfolios[best])
        page["holdings_of"] = f"at point {best}, which has the best Sharpe ratio"
    model = result.portfolios[0].model
    return page | _composition(result.weights, "Point") | _spectrum(result.spectrum, model)


def _backtest(result: Backtest) -> Page:
    last = result.weights.iloc[-1]
    last = last[last != 0].sort_values(key=abs, ascending=False, kind="stable")
    return {
        "title": "Backtest",
        "holdings": _bars(last.to_frame("weight")),
        "holdings_of": "at the last rebalance",
        "excluded_from": "the last window",
        "rebalances": formatting.text_table(result._rebalances_shown(), "Window's end"),
        "attribution": result.attribution._text_tables() if result.attribution else {},
        "turnover": charts.turnover(result.rebalances.turnover),
        "gaps": charts.gaps(result.rebalances.gap, ""),
        **_performance(result),
        **_composition(result.weights, ""),
    }


def _positions(result: Portfolio) -> Page:
    kinds = () if result.exposures is None else result.exposures.groupby("kind", sort=False)
    return (
        {
            "holdings": _bars(holdings_table(result)),
            "exposures": {kind: _exposure_bars(rows) for kind, rows in kinds},
        }
        | _risk_split(result)
        | _why(result)
    )


def _why(result: Portfolio) -> Page:
    page: Page = {}
    if result.shadow_prices is not None and result.priced_in and len(result.shadow_prices):
        page["prices"] = price_table(result.shadow_prices, result.priced_in)
    if result.entry_returns is not None and len(result.entry_returns):
        finite = result.entry_returns.replace(np.inf, np.nan)
        page["entries"] = formatting.text_table(finite.to_frame(), "Asset")
    return page


def _risk_split(result: Portfolio) -> Page:
    if result.risk_split is None or result.factor_exposures is None:
        return {}
    factors = largest_first(result.factor_exposures)
    rows: list[Page] = formatting.records(factors)
    for shares in factors.filter(like="risk"):
        rows = [row | bar for row, bar in zip(rows, _bars(factors[[shares]]), strict=True)]
    return {
        "risk_split": formatting.split_table(result.risk_split),
        "factors": rows,
    }


def _performance(result: Performance) -> Page:
    page: Page = {
        "statistics": formatting.statistics_table(result._statistics_shown()),
        "wealth": charts.wealth(result),
    }
    if figures := result._risk_figures():
        page |= {"risk_figures": figures, "risks": charts.risks(result)}
    return page


def _composition(weights: pd.DataFrame, label: str) -> Page:
    sizes = np.abs(weights.to_numpy()).sum(axis=0)
    order = np.argsort(-sizes, kind="stable")[: min(len(charts.PALETTE), np.count_nonzero(sizes))]
    leading = weights.iloc[:, order]
    legend = list(zip(map(str, leading.columns), charts.PALETTE, strict=False))
    if others := int(np.count_nonzero(sizes)) - len(order):
        legend.append((formatting.counted(others, "other"), charts.OTHERS))
    return {"composition": charts.composition(leading, weights, label), "legend": legend}


def _spectrum(eigenvalues: np.ndarray | None, model: dict[str, Any]) -> Page:
    eigenvalues = model.get("eigenvalues") if eigenvalues is None else eigenvalues
    if eigenvalues is None or not eigenvalues[0] > 0:
        return {}
    return {"spectrum": charts.spectrum(eigenvalues, model.get("rank"), model.get("ridge"))}


class _Scale:
    """Places values on a bar's track, in percent of its width. Zero is always on it."""

    def __init__(self, values: np.ndarray) -> None:
        values = np.append(values[np.isfinite(values)], 0.0)
        self._low, self._span = values.min(), np.ptp(values) or 1.0

    def at(self, value: float) -> float:
        return round(100 * float(value - self._low) / self._span, 2)

    def bar(self, value: float) -> dict[str, float]:
        left, right = sorted((self.at(0.0), self.at(value if np.isfinite(value) else 0.0)))
        return {"value": value, "left": left, "width": round(right - left, 2)}


def _bars(table: pd.DataFrame) -> list[Page]:
    """All columns share a scale, so that a weight can be compared with its share of the risk."""
    scale = _Scale(table.to_numpy(float).ravel())
    return [
        {"name": str(name)} | {column: scale.bar(value) for column, value in row.items()}
        for name, row in zip(table.index, table.to_dict("records"), strict=True)
    ]


def _exposure_bars(table: pd.DataFrame) -> list[Page]:
    scale, rows = _Scale(table[["value", "min", "max"]].to_numpy(float).ravel()), []
    for row in table.sort_values("value", ascending=False, kind="stable").to_dict("records"):
        limits = [row[end] for end in ("min", "max") if np.isfinite(row[end])]
        # A linear row's units are the user's own.
        form = formatting.PERCENT if is_weight(row["kind"]) else "z.4g"
        rows.append(
            {key: formatting.shown(row[key], form) for key in ("value", "min", "max")}
            | {
                "name": str(row["name"]),
                "bar": scale.bar(row["value"]),
                "marks": [scale.at(limit) for limit in limits],
                "binds": bool(np.isclose(row["value"], limits, rtol=1e-6, atol=1e-8).any()),
            }
        )
    return rows


def _by_reason(excluded: dict[Any, str]) -> dict[str, list[str]]:
    names = defaultdict(list)
    for asset, reason in excluded.items():
        names[reason].append(str(asset))
    return names


def _run(result: Result) -> dict[str, str]:
    rows = {"Method": f"{result.method} on {result.device}"}
    if result.passes is not None:
        rows["Passes over the panel"] = f"{round(result.passes, 1):,g}"
    point = result.portfolios[0] if isinstance(result, Frontier) else result
    if point.periods_per_year:
        rows["Periods a year"] = f"{point.periods_per_year:,g}"
    if point.risk_free_rate:
        rows["Risk-free rate"] = formatting.shown(point.risk_free_rate, formatting.PERCENT)
    if isinstance(point, Portfolio) and point.shrinkage:
        estimated = " (estimated)" if point.shrinkage_estimated else ""
        rows["Shrinkage"] = f"{point.shrinkage:.3g}{estimated}"
    if isinstance(result, Portfolio) and result.cost:
        rows["Trading costs"] = f"{result.cost:.3%} of wealth"
    if isinstance(result, Portfolio) and result.borrow_cost:
        rows["Borrow fees"] = f"{result.borrow_cost:.3%} of wealth a year"
    if isinstance(result, Portfolio) and result.allocation:
        rows |= result.allocation._figures()
    stages = ", ".join(f"{k}\xa0{v:.2f}" for k, v in result.seconds.items() if k != "total")
    return rows | {"Seconds": f"{result.seconds['total']:.2f} ({stages})"}
