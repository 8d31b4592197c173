"""Solves the sketch's model, and chooses the assets whose exact covariance is worth forming."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mvdask.risk.covariance import FactorCovariance
from mvdask.runtime.blas import one_blas_thread
from mvdask.solver.certificate import Solved
from mvdask.solver.mandate import Mandate
from mvdask.solver.objectives import Request, solve_objectives
from mvdask.solver.options import SolverOptions
from mvdask.solver.tracking import RiskFunction

# The screen only ranks, so it need not converge far, or try every point of a frontier.
SCREEN_TOLERANCE = 1e-3
SCREEN_GOALS = 7
# Assets taken beyond those that the model holds: by the sketch alone, and once an exact gradient
# has corrected it. Fewer make the Gram pass quicker, but more often cost two more passes.
FIRST_SPARE = 600
CORRECTED_SPARE = 100
# The same beyond the violators of a later round.
LATER_SPARE = 300
# Past this share of the assets, take them all and save the certifying pass.
MOST_OF = 0.8


def screen(model: FactorCovariance, request: Request) -> list[Solved]:
    """Rough answers to the first goal, and to a few of the others."""
    # Closer together at a frontier's start, where most assets are held.
    places = np.ceil(np.linspace(0, 1, SCREEN_GOALS) ** 2 * (len(request.goals) - 1))
    goals = [request.goals[place] for place in np.unique(places).astype(int)]
    rough = replace(on_model(request), goals=goals, tolerance=SCREEN_TOLERANCE)
    with one_blas_thread():
        return solve_objectives(RiskFunction(model), rough)


def on_model(request: Request) -> Request:
    """The request for a factor model, which Newton's method solves in a few steps."""
    return replace(request, options=SolverOptions(), uses_npga=False)


def choose_assets(
    mandate: Mandate,
    variances: np.ndarray,
    points: list[Solved],
    spare: int,
    takes_all_held: bool = False,
) -> np.ndarray:
    """Those that the points are free to move, half as many again, and `spare` more."""
    first = points[0].x
    is_held = may_change(mandate, first) if takes_all_held else np.zeros(len(first), bool)
    for point in points:
        is_held |= is_free(mandate, point.x) | (point.x != first)
    held = np.flatnonzero(is_held)
    costs = entry_costs(mandate, variances, points)
    return np.concatenate([held, cheapest(costs, held, len(held) // 2 + spare or 1)])


def is_free(mandate: Mandate, x: np.ndarray) -> np.ndarray:
    """Which weights are neither at a bound, nor zero, nor where they were."""
    return (x > mandate.lower) & (x < mandate.upper) & (x != 0) & (x != mandate.previous)


def may_change(mandate: Mandate, x: np.ndarray) -> np.ndarray:
    """Which assets are held in `x` or before it, beyond what their bounds require."""
    return (x != np.clip(0.0, mandate.lower, mandate.upper)) | (mandate.previous != 0)


def entry_costs(mandate: Mandate, variances: np.ndarray, points: list[Solved]) -> np.ndarray:
    """Each asset's least reduced cost over the points, scaled by its and their volatility."""
    costs = [point.reduced_costs(mandate) / (point.at.variance**0.5 or 1.0) for point in points]
    return np.min(costs, axis=0) / np.sqrt(variances)


def cheapest(costs: np.ndarray, chosen: np.ndarray, count: int) -> np.ndarray:
    """The `count` cheapest assets besides those `chosen`."""
    others = np.setdiff1d(np.arange(len(costs)), chosen)
    if len(chosen) + count >= MOST_OF * len(costs):
        return others
    return np.sort(others[np.argsort(costs[others], kind="stable")[:count]])
