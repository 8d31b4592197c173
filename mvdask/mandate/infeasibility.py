"""Says why a mandate cannot be met, and what can be reached."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.mandate.exposures import Exposure
from mvdask.solver import linear
from mvdask.solver.certificate import Solved
from mvdask.solver.feasible import TARGET_SLACK
from mvdask.solver.limits import TURNOVER
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.reach import highest_return
from mvdask.tables.labels import some

LIMITS_SHOWN = 6


def refuse_required_exclusions(excluded: dict[Any, str], required: pd.Index) -> None:
    for asset in required:
        if reason := excluded.get(asset):
            raise InputError(
                f"the bounds require holding {asset}, which is excluded ({reason}): let its "
                "weight be 0, or change `min_coverage`, `max_stale` or the window"
            )


@contextmanager
def naming_frozen(frozen: pd.Series) -> Iterator[None]:
    """Add these holdings to a refusal, since they may be its cause."""
    try:
        yield
    except InputError as error:
        if frozen.empty:
            raise
        raise InputError(
            f"{error} (the limits count {frozen.sum():.2%} held in {some(frozen.index)}, which "
            "cannot be traded)"
        ) from None


def refuse_conflict(mandate: Mandate, limits: list[Exposure], sold: float) -> None:
    """Raise if no weights meet all the limits, and name those that conflict.

    `limits` are the mandate's rows, and `sold` is the turnover spent on excluded assets.
    """
    try:
        if limits and not _is_plainly_feasible(mandate):
            mandate.best  # noqa: B018
        return
    except linear.Infeasible:
        found = linear.conflict(mandate)
    *others, last = (limits[member] for member in found.members)
    reachable, note = found.reachable - last.origin, ""
    if last.total == TURNOVER and sold:
        reachable, note = reachable + sold, f", with {sold:.2%} to sell excluded assets"
    named = [each.text for each in others[:LIMITS_SHOWN]]
    named += [f"{len(others) - LIMITS_SHOWN:,} more"] * (len(others) > LIMITS_SHOWN)
    rivals = f"{', '.join(named)} and " if named else ""
    side, asked = ("at most", last.low) if found.is_floor else ("no less than", last.high)
    shown = _percentages(asked, reachable)[1] if last.is_weight else f"{reachable:.9g}"
    who = "the other limits" if found.is_enough else "these alone"
    cure = "loosen one of them" + ("" if found.is_enough else ", and check the rest again")
    raise InputError(
        f"the limits conflict: {last.text} cannot hold with {rivals}the weights' bounds and sum; "
        f"{who} allow {side} {shown}{note}: {cure}"
    )


def _is_plainly_feasible(mandate: Mandate) -> bool:
    """Whether the previous weights or the benchmark, brought within bounds and budget, will do."""
    for guess in (mandate.previous, mandate.benchmark):
        x = np.clip(guess, *mandate.bounds)
        short = np.clip(x.sum(), *mandate.budget) - x.sum()
        room = mandate.upper - x if short > 0 else x - mandate.lower
        x = np.clip(x + short * room / (room.sum() or 1.0), *mandate.bounds)
        if mandate.allows(x, tolerance=1e-13):
            return True
    return False


def reachable(mandate: Mandate, goal: Goal, periods_per_year: float, per_year: str) -> Goal:
    """Raise if the goal is out of reach. A target too high only by rounding is lowered."""
    if goal.target is None and goal.kind != "sharpe":
        return goal
    best, net = mandate.best, " after costs" if mandate.largest_rate else ""
    rounding = TARGET_SLACK * float(np.abs(mandate.mean) @ np.abs(best.x))
    wanted = goal.level if goal.target is None else goal.target
    if best.value <= wanted + rounding:
        best = best._replace(value=highest_return(mandate))
    if goal.target is None:
        if best.value <= goal.level + rounding:
            rate, most = goal.level * periods_per_year, best.value * periods_per_year
            raise InputError(
                f"no portfolio has a return above the risk-free rate of {rate:.2%}{per_year}, "
                f"so none has a positive Sharpe ratio: these limits allow at most "
                f"{most:.2%}{net}; lower the rate, or choose another objective"
            )
        return goal
    if goal.target > best.value + rounding:
        asked, highest = _percentages(periods_per_year * goal.target, periods_per_year * best.value)
        raise InputError(
            f"target return {asked}{per_year} is out of reach: these limits allow at most "
            f"{highest}{net}"
        )
    return replace(goal, target=min(goal.target, best.value))


def refuse_empty_book(mandate: Mandate, goal: Goal) -> None:
    """Raise if the objective itself asks for a book of no size, whatever the returns."""
    if mandate.benchmark.any() or not mandate.budget[0] <= 0 <= mandate.budget[1]:
        return
    if not goal.needs_return and mandate.allows(np.zeros(len(mandate.mean))):
        raise InputError(
            "this `budget` allows an empty book, which has the least risk: give `target_return`, "
            "`target_volatility`, `risk_aversion` or `max_sharpe`"
        )
    if goal.kind == "sharpe" and mandate.costs.impact.any() and mandate.is_scale_free(goal.level):
        raise InputError(
            "with `impact` and nothing held, the Sharpe ratio only rises as the book shrinks: "
            "give `target_volatility` or `risk_aversion`, which set its size"
        )


class RiskOutOfReach(InputError):
    """The target volatility is below `least`, the lowest that the limits allow."""

    least: float


def refuse_risk_limit(
    mandate: Mandate, solved: Solved, periods_per_year: float, per_year: str, scale: float = 1.0
) -> None:
    """Raise if the target volatility is below the minimum, which only a solve can tell."""
    if solved.misses_risk_limit:
        risk = "tracking error" if mandate.benchmark.any() else "volatility"
        variances = (solved.goal.level, solved.at.variance)
        risks = [scale * math.sqrt(periods_per_year * each) for each in variances]
        asked, least = _percentages(*risks)
        error = RiskOutOfReach(
            f"target {risk} {asked}{per_year} is out of reach: these limits allow no less "
            f"than {least}" + f" at a `risk_scale` of {scale:.3g}" * (scale != 1)
        )
        error.least = risks[1]
        raise error


def _percentages(asked: float, limit: float) -> tuple[str, str]:
    """Both as percentages, with the limit rounded so that the figure shown can be asked for."""
    asked, limit = 100 * asked, 100 * limit
    room = min(abs(asked - limit), abs(limit) / 20 or math.inf)
    digits = next((d for d in range(1, 12) if 10**-d < room), 12)
    scaled = round(limit * 10**digits, 7)
    shown = (math.floor(scaled) if asked > limit else math.ceil(scaled)) / 10**digits
    return f"{asked:.{digits}f}%", f"{shown:.{digits}f}%"
