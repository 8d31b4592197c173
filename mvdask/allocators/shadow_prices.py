"""Why this portfolio: what each binding limit costs, and how far each asset is from entering."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mvdask import formatting
from mvdask.estimation.statistics import WindowStatistics
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.exposures import TOTAL, Exposure, is_weight
from mvdask.solver.certificate import Solved
from mvdask.solver.feasible import FULLY_INVESTED
from mvdask.solver.mandate import Mandate
from mvdask.solver.sensitivity import AT_BOUND, Sensitivity

COLUMNS = ["kind", "name", "side", "limit", "price"]
TARGET, SIDES = "target", {1: "max", -1: "min"}
Row = tuple[str, Any, str | None, float, float]


def explained(
    window: WindowStatistics, aligned: AlignedMandate, mandate: Mandate, point: Solved
) -> dict[str, Any]:
    """`Portfolio`'s fields that explain a proven optimum."""
    year, goal = window.periods_per_year, point.goal
    scale = aligned.risk_scale
    risk = scale * (year * point.at.variance) ** 0.5
    if point.at.is_riskless or point.misses_risk_limit:
        return {}
    rates = Sensitivity(mandate, point)
    weight = rates.return_weight
    # How much of the user's figure one unit of the solver's objective is.
    if goal.kind == "risk":
        unit = year * scale**2 / (2 * risk)
        figure = "volatility" if aligned.benchmark is None else "tracking error"
    else:
        assert weight
        unit = year / weight / (risk if goal.kind == "sharpe" else 1.0)
        figure = {"sharpe": "Sharpe ratio", "utility": "utility"}.get(goal.kind, "return")

    limited = [each for each in aligned.exposures(window, mandate) if each.is_limited]
    if aligned.budget != FULLY_INVESTED:
        limited = [Exposure(TOTAL, "budget", *aligned.budget), *limited]
    rows = list(_of_exposures(rates, limited, int(aligned.budget == FULLY_INVESTED)))
    rows += _of_bounds(rates, window, aligned, mandate, point.x)
    if goal.target is not None and rates.at_high[-1]:
        gain = rates.of_rows(np.array([-1]), 1)[0] / year
        rows.append((TARGET, "return", "min", year * goal.target, gain))
    if goal.kind == "return" and not rates.is_below_risk_limit:
        name = "volatility" if aligned.benchmark is None else "tracking error"
        limit = scale * (year * goal.level) ** 0.5
        rows.append((TARGET, name, "max", limit, 2 * risk / (year * scale**2)))
    rows.sort(key=lambda row: -row[-1])
    cells = [np.fromiter((row[at] for row in rows), object) for at in range(len(COLUMNS))]
    columns = [pd.Series(texts, dtype=object) for texts in cells[:3]]
    columns += [cells[3].astype(float), unit * cells[4].astype(float)]
    table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), copy=False)
    fields = {"shadow_prices": table, "priced_in": figure}
    if not weight:
        return fields
    is_out = (point.x == 0) & rates.can_rise
    needed = -rates.least(-rates.rising[is_out]) * year / weight
    needed = needed.clip(0) + 0.0
    order = np.argsort(needed, kind="stable")
    assets = window.universe.assets.take(np.flatnonzero(is_out)[order])
    return fields | {"entry_returns": pd.Series(needed[order], assets, name="entry_return")}


def _of_exposures(rates: Sensitivity, limited: list[Exposure], first: int) -> Iterator[Row]:
    """`limited` are the mandate's rows from `first` on."""
    by_kind: dict[str, dict[int, list[np.ndarray]]] = {}
    for sign, binds in ((1, rates.at_high), (-1, rates.at_low)):
        places = np.flatnonzero(binds[first : first + len(limited)])
        for place, gain in zip(places, rates.of_rows(places + first, sign), strict=True):
            each = limited[place]
            yield each.kind, each.name, SIDES[sign], each.high if sign > 0 else each.low, gain
            sides = by_kind.setdefault(each.kind, {}).setdefault(int(place), [])
            sides.append(sign * rates.multipliers[place + first])
    for kind, members in by_kind.items():
        if len(members) > 1 and kind != TOTAL and is_weight(kind):
            gain = rates.together(np.concatenate(list(members.values())))
            yield kind, None, None, np.nan, gain


def _of_bounds(
    rates: Sensitivity,
    window: WindowStatistics,
    aligned: AlignedMandate,
    mandate: Mandate,
    x: np.ndarray,
) -> Iterator[Row]:
    """Of two bounds at the same weight, loosening one gains nothing, so neither is listed."""
    universe, limits = window.universe, aligned.limits
    kept, zero = universe.columns, np.zeros(len(x))
    around = {"max_active_weight": (mandate.benchmark, limits.max_active[kept])}
    if aligned.held is not None:
        around["max_trade"] = (mandate.previous, limits.max_trade[kept])
    found: dict[str, list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]] = {}
    for sign, own, bound, costs in (
        (1, "max_weight", limits.upper[kept], rates.rising),
        (-1, "min_weight", limits.lower[kept], rates.falling),
    ):
        options = {own: (zero, sign * bound)} | around
        binds = {
            option: np.abs(centre + sign * reach - x) <= AT_BOUND
            for option, (centre, reach) in options.items()
        }
        # That an asset may not be sold short is no news: its entry return says more.
        is_listed = (sum(binds.values()) == 1) & universe.can_trade & ~(binds[own] & (x == 0))
        for option, at_bound in binds.items():
            assets = np.flatnonzero(at_bound & is_listed)
            given = bound if option == own else options[option][1]
            found.setdefault(option, []).append((sign, assets, given[assets], -costs[assets]))
    for option, sides in found.items():
        for sign, assets, given, gains in (side for side in sides if len(side[1])):
            for row in zip(universe.assets[assets], given, rates.least(gains), strict=True):
                if row[2] > 0:
                    yield option, row[0], SIDES[sign], row[1], row[2]
        if len(gains := np.concatenate([side[-1] for side in sides])) > 1:
            given = np.concatenate([side[2] for side in sides])
            yield (
                option,
                None,
                None,
                given[0] if np.ptp(given) == 0 else np.nan,
                rates.together(gains),
            )


def price_table(prices: pd.DataFrame, figure: str) -> list[list[str]]:
    """The headings, then the rows, as text. Nothing is escaped."""
    lowers = figure in ("volatility", "tracking error")
    rows = [["Limit", "Now", f"One point looser {'lowers' if lowers else 'raises'} {figure} by"]]
    for kind, name, side, limit, price in prices.itertuples(index=False):
        is_bound = kind in ("min_weight", "max_weight", "max_trade", "max_active_weight")
        what = kind.replace("_", " ") if is_bound else kind
        label = f"{what}, all together" if name is None else f"{what} {name}"
        now = formatting.shown(limit, formatting.PERCENT if is_weight(kind) else "z.4g")
        if not (is_bound or name is None):
            now = f"{'at most' if side == 'max' else 'at least'} {now}"
        gain = f"{price / 100:.4f}" if figure == "Sharpe ratio" else f"{100 * price:,.2f} bp"
        rows.append([label.removeprefix(f"{TOTAL} "), now, gain])
    return rows
