"""The report's charts, as SVG. No user's text is drawn in one: names stand in HTML tables."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from functools import wraps
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mvdask.formatting import STRATEGY_NAMES
from mvdask.portfolio.performance import Backtest, Performance
from mvdask.portfolio.result import Frontier

BLUE, ORANGE, GREY, OTHERS = "#1f5fa8", "#d9730d", "#8793a1", "#dde2e8"
PALETTE = [BLUE, ORANGE, "#1e8a6e", "#8b4fa8", "#c9a227", "#5fb0d9", "#c2455f", "#7fae4a"]
# Inches: a whole row of the page, and half of one.
WIDE, HALF = (10.4, 3.3), (5.0, 2.9)
MOST_POINTS = 2000
# Realised risk is drawn over this many daily returns, if there are twice as many.
ROLLING_DATES = 20
SMALLEST_GAP = 1e-16
STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "mvdask",
    "text.parse_math": False,
    "font.sans-serif": ["Segoe UI", "Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.edgecolor": "#c5ccd6",
    "axes.labelcolor": "#5b6673",
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e9ecf0",
    "xtick.color": "#c5ccd6",
    "xtick.labelcolor": "#5b6673",
    "ytick.labelcolor": "#5b6673",
    "ytick.left": False,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
}


def _chart(
    size: tuple[float, float], heights: tuple[int, ...] = (1,)
) -> Callable[[Callable[..., None]], Callable[..., str]]:
    """Turns a function that draws on axes into one that returns a data URL."""

    def decorate(draw: Callable[..., None]) -> Callable[..., str]:
        @wraps(draw)
        def url(*arguments: Any) -> str:
            # Neither pyplot nor the user's own style is involved.
            with matplotlib.style.context(["default", STYLE]):
                figure, svg = Figure(figsize=size, layout="constrained"), io.BytesIO()
                draw(figure.subplots(len(heights), sharex=True, height_ratios=heights), *arguments)
                figure.savefig(svg, format="svg", metadata={"Date": None})
            return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()

        return url

    return decorate


@_chart(WIDE)
def frontier(axes: Axes, result: Frontier) -> None:
    table, assets = result.table, result.asset_statistics
    risk = "tracking_error" if "tracking_error" in table else "annual_volatility"
    x, y = table[risk], table.annual_return
    axes.plot(x, y, "o-", color=BLUE, markersize=3.5, label="Frontier", zorder=3)
    if (forecast := "forecast_" + risk.removeprefix("annual_")) in table:
        label = "Its risk, cross-validated"
        axes.plot(table[forecast], y, "o--", color=PALETTE[2], markersize=3.5, label=label)
    if table.sharpe_ratio.notna().any():
        best = table.sharpe_ratio.idxmax()
        label = f"Best Sharpe ratio: point {best}"
        axes.plot(x[best], y[best], "o", color=ORANGE, markersize=8, label=label, zorder=4)
    if risk == "annual_volatility":
        # A few wild assets must not squeeze the frontier into a corner.
        right = 1.1 * max(x.max(), table.get(forecast, x).max(), assets.annual_volatility.median())
        floor = min(y.min(), max(assets.annual_return.quantile(0.1), y.min() - (y.max() - y.min())))
        seen = assets[(assets.annual_volatility <= right) & (assets.annual_return >= floor)]
        some = "" if len(seen) == len(assets) else f" ({len(seen):,} of {len(assets):,} in view)"
        axes.plot(
            seen.annual_volatility,
            seen.annual_return,
            "o",
            color=GREY,
            alpha=0.7 if len(seen) < 200 else 0.45,
            markersize=4 if len(seen) < 200 else 2.5,
            markeredgewidth=0,
            label=f"Single assets{some}",
        )
        if some:
            axes.set(xlim=(None, right), ylim=(floor - 0.03 * (y.max() - floor) or None, None))
    name = "Volatility" if risk == "annual_volatility" else "Tracking error"
    axes.set(xlabel=f"{name} a year", ylabel="Return a year")
    _percent(axes.xaxis, axes.yaxis)
    _legend(axes)


@_chart(WIDE)
def composition(axes: Axes, leading: pd.DataFrame, weights: pd.DataFrame, label: str) -> None:
    """A stacked bar a row: the `leading` assets in the palette's colours, then the others."""
    rest, rows = weights.drop(columns=leading.columns).to_numpy(), np.arange(len(weights))
    layers = [*leading.to_numpy().T, rest.clip(min=0).sum(axis=1), rest.clip(max=0).sum(axis=1)]
    colours = [*PALETTE[: leading.shape[1]], OTHERS, OTHERS]
    edges = np.append(rows, len(rows)) - 0.5
    for side in (np.maximum, np.minimum):
        base = np.zeros(len(rows))
        for layer, colour in zip(layers, colours, strict=True):
            top = base + side(layer, 0)
            if (top != base).any():
                axes.stairs(top, edges, baseline=base, fill=True, color=colour, linewidth=0)
            base = top
    if len(rows) <= 60:
        for edge in edges[1:-1]:
            axes.axvline(edge, color="white", linewidth=1)
    ticks = rows[:: -(-len(rows) // 8)]
    index = weights.index
    names = _numbers(index)
    if isinstance(index, pd.DatetimeIndex):
        names = index.strftime("%Y-%m-%d" if index.normalize().is_unique else "%Y-%m-%d\n%H:%M")
    axes.set_xticks(ticks, [str(names[tick]) for tick in ticks])
    axes.set(xlabel=label, ylabel="Weight", xlim=(edges[0], edges[-1]))
    axes.set_ylim(min(1.05 * base.min(), 0), None)
    _percent(axes.yaxis)


@_chart((WIDE[0], 4.2), heights=(3, 1))
def wealth(panels: tuple[Axes, Axes], performance: Performance) -> None:
    (above, below), table = panels, performance.wealth
    for name, colour, order in (("portfolio", BLUE, 3), ("equal_weight", GREY, 2)):
        above.plot(*_thinned(table[name]), color=colour, label=STRATEGY_NAMES[name], zorder=order)
    if performance.benchmark_returns is not None:
        index = (1 + performance.benchmark_returns).cumprod()
        above.plot(*_thinned(index), color="#333c48", linewidth=1, ls="--", label="Benchmark")
    if table.min(axis=None) > 0 and table.max(axis=None) > 20 * table.min(axis=None):
        _logarithmic(above, "y")
    above.axhline(1, color="#c5ccd6", linewidth=0.8, zorder=1)
    above.set_ylabel("Value of 1 invested")
    _legend(above)
    loss = table / table.cummax().clip(lower=1) - 1
    below.plot(*_thinned(loss.equal_weight), color=GREY, linewidth=0.9)
    below.fill_between(*_thinned(loss.portfolio), color=BLUE, alpha=0.5, linewidth=0, zorder=3)
    below.set_ylabel("Drawdown")
    for axes in panels:
        axes.set_xmargin(0.005)
    _percent(below.yaxis)
    _time_axis(below, table.index)


@_chart(WIDE)
def risks(axes: Axes, performance: Performance) -> None:
    """Each prediction while its weights were held, and the risk of the dates around each date."""
    daily, bars = performance._daily_risks(), performance.returns.index
    span = min(ROLLING_DATES, max(len(daily) // 2, 2))
    realised = daily.rolling(span, center=True).std()
    realised.index = _positions(bars)[performance._date_ends]
    unit = "days" if performance._is_intraday else "bars"
    label = f"Realised, over {span} {unit}"
    axes.plot(*_thinned(realised.dropna()), color=BLUE, label=label, zorder=3)
    names = ["predicted_risk", "forecast_risk"]
    table = pd.DataFrame([{name: getattr(performance, name) for name in names}]).dropna(axis=1)
    lengths = np.array([len(bars)])
    if isinstance(performance, Backtest):
        table, lengths = performance.risks, performance._bars_held
    edges = _positions(bars)[np.append(0, np.cumsum(lengths) - 1)]
    labels, colours = ("Predicted in sample", "Cross-validated"), (ORANGE, PALETTE[2])
    for name, label, colour in zip(names, labels, colours, strict=True):
        if name in table:
            steps = np.append(table[name], table[name].iloc[-1])
            axes.step(edges, steps, where="post", color=colour, label=label)
    axes.set(ylabel=f"{performance._risk_name.capitalize()} a year", xmargin=0.005)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    _percent(axes.yaxis)
    _time_axis(axes, bars)
    _legend(axes)


@_chart(HALF)
def spectrum(axes: Axes, eigenvalues: np.ndarray, rank: int | None, ridge: float | None) -> None:
    values = eigenvalues[eigenvalues > 1e-14 * eigenvalues[0]]
    marker = "o" if len(values) <= 50 else None
    axes.plot(np.arange(1, len(values) + 1), values, color=BLUE, marker=marker, markersize=3)
    if rank:
        axes.axvline(rank, color=ORANGE, linestyle="--", label=f"STR's cut: {rank:,} kept")
    if ridge:
        axes.axhline(ridge, color=GREY, linestyle=":", label=f"Ridge: {ridge:.2g}")
    _logarithmic(axes, "xy")
    axes.set(xlabel="Factor", ylabel="Eigenvalue")
    if rank or ridge:
        _legend(axes)


@_chart(HALF)
def gaps(axes: Axes, gap: pd.Series, label: str) -> None:
    marker = "o" if len(gap) <= 60 else None
    x = _positions(gap.index)
    axes.plot(x, gap.clip(lower=SMALLEST_GAP), color=BLUE, marker=marker, markersize=4)
    axes.set(xlabel=label, ylabel="Proven gap")
    axes.set(yscale="log", ylim=(SMALLEST_GAP / 10, max(10 * gap.max(), 10)))
    _logarithmic(axes, "y")
    if label == "Iteration":
        axes.set_xlim(0, 1.05 * x.max() + 1)
    _time_axis(axes, gap.index)


@_chart(HALF)
def turnover(axes: Axes, traded: pd.Series) -> None:
    x = _positions(traded.index)
    axes.vlines(x, 0, traded, color=BLUE, linewidth=float(np.clip(180 / len(x), 0.5, 8)))
    axes.set(ylabel="Buys plus sells", ylim=(0, None))
    _percent(axes.yaxis)
    _time_axis(axes, traded.index)


def _numbers(index: pd.Index) -> np.ndarray:
    return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))


def _positions(index: pd.Index) -> np.ndarray:
    """Timestamps on their own clock, or numbers."""
    is_dated = isinstance(index, pd.DatetimeIndex)
    return index.tz_localize(None).to_numpy() if is_dated else _numbers(index)


def _thinned(series: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Few enough points for a small file, keeping each stretch's highest and lowest."""
    x, y = _positions(series.index), series.to_numpy()
    if len(y) <= MOST_POINTS:
        return x, y
    kept = [0, len(y) - 1]
    for rows in np.array_split(np.arange(len(y)), MOST_POINTS // 2):
        kept += [rows[y[rows].argmin()], rows[y[rows].argmax()]]
    return x[np.unique(kept)], y[np.unique(kept)]


def _time_axis(axes: Axes, index: pd.Index) -> None:
    if isinstance(index, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=9)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, min_n_ticks=1))


def _logarithmic(axes: Axes, which: str) -> None:
    # The default labels are mathtext.
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        low, high = axis.get_view_interval()
        if high < 30 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(_power_label)
        axis.set_minor_locator(ticker.NullLocator())


def _power_label(value: float, _: object) -> str:
    return f"{value:,g}" if value >= 0.01 else f"{value:.0e}".replace("e-0", "e-")


def _percent(*axis: Any) -> None:
    for each in axis:
        each.set_major_formatter(lambda value, _: f"{100 * value:z,.6g}%".replace("-", "−"))


def _legend(axes: Axes) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0.2)
