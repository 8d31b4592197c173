"""The last check: no weights that break a limit, and no figure that is not finite, leave a run."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from mvdask.allocators.interface import Solution
from mvdask.errors import MvdaskError
from mvdask.panel.calendar import label_text
from mvdask.pipeline.compliance import Compliance, Readings, limit_table

OUR_FAULT = "this is a fault in mvdask, so nothing is returned: please report it"


def require_sound(solution: Solution, compliance: Compliance, must_certify: bool) -> None:
    """Raise unless each point's figures are finite and its weights meet every limit."""
    _, window, request, answer = solution
    for point, solved in zip(answer.points, answer.modelled or answer.points, strict=True):
        if must_certify and not point.gap <= request.tolerance and math.isfinite(point.gap):
            continue  # The run ends in `NotCertifiedError`, which keeps these weights to look at.
        weights = window.universe.widened(point.x[None])[0]
        figures = {
            "weight": np.abs(weights).sum(),
            "variance": point.at.variance,
            "return": compliance.mean @ point.x,
            "cost": compliance.cost(weights),
            "gap": point.gap,
        }
        for name in (name for name, value in figures.items() if not math.isfinite(value)):
            raise MvdaskError(f"the {name} found{_when(solution)} is not finite: {OUR_FAULT}")
        # A compressed model meets a target by its own measure, and `Checks` warns of the truth.
        is_measured_anew = window.risk.in_memory() is not None and not answer.modelled
        variance = None if is_measured_anew else solved.at.variance
        least = None if (target := point.goal.target) is None else window.periods_per_year * target
        readings = compliance.limits(weights) + compliance.targets(weights, variance, least)
        if broken := [each for each in readings if each.is_broken.any()]:
            raise MvdaskError(f"the weights found{_when(solution)} {_breach(broken)}: {OUR_FAULT}")


def require_finite_returns(returns: pd.DataFrame, benchmark: pd.Series | None = None) -> None:
    """Raise if a strategy or the benchmark has a return out of sample that is not finite."""
    columns = dict(returns.items()) | ({} if benchmark is None else {"benchmark": benchmark})
    for name, column in columns.items():
        if not (is_finite := np.isfinite(column.to_numpy())).all():
            when = label_text(column.index[is_finite.argmin()])
            raise MvdaskError(f"the return of {name!r} at {when} is not finite: {OUR_FAULT}")


def _when(solution: Solution) -> str:
    times = solution.window.times
    return f" for {label_text(times[-1])}" if len(times) else ""


def _breach(readings: list[Readings]) -> str:
    table = limit_table(readings)
    table = table[table["broken"]]
    kind, name, value, low, high, *_ = table.iloc[0]
    limit = f"below its min of {low:.9g}" if value < low else f"above its max of {high:.9g}"
    more = f", and {len(table) - 1:,} more" if len(table) > 1 else ""
    return f"break a limit ({kind} {name!r} is {value:.9g}, {limit}{more})"
