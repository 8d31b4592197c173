"""Chooses the assets whose exact covariance is worth forming."""

from __future__ import annotations

from functools import partial

import numpy as np

from mvdask.estimation.risk_model import PanelRisk
from mvdask.methods.interface import solve_on_worker
from mvdask.solver.certificate import Solved
from mvdask.solver.feasible import Feasible
from mvdask.solver.mandate import Mandate
from mvdask.solver.npga.polish import free_assets
from mvdask.solver.objectives import Request
from mvdask.solver.options import SolverOptions
from mvdask.solver.tracking import RiskFunction

# The screen only ranks, so it need not converge far, or try every point of a frontier.
SCREEN_TOLERANCE = 1e-3
SCREEN_OPTIONS = SolverOptions(max_iterations=600)
SCREEN_GOALS = 7
SCREEN_BLOCK = 1400
# Assets taken beyond those that the screen holds, and beyond the violators of a later round.
# Fewer make the Gram pass quicker, but more often cost a second round of two passes.
FIRST_SPARE = 600
LATER_SPARE = 300
# Past this share of the assets, take them all and save the certifying pass.
MOST_OF = 0.8


def choose_assets(
    risk: PanelRisk, request: Request, takes_all_held: bool = False
) -> tuple[np.ndarray, np.ndarray | None, float]:
    """Solve the sketch's factor model. Returns the assets, and a first x and return weight."""
    mandate, approximation = request.mandate, risk.approximation()
    if approximation is None:
        return np.arange(len(mandate.mean)), None, 0.0
    # Closer together at a frontier's start, where most assets are held.
    places = np.ceil(np.linspace(0, 1, SCREEN_GOALS) ** 2 * (len(request.goals) - 1))
    goals = [request.goals[place] for place in np.unique(places).astype(int)]
    rough = Request(mandate, goals, SCREEN_TOLERANCE, SCREEN_OPTIONS)
    function = partial(RiskFunction, largest_block=SCREEN_BLOCK)
    points = solve_on_worker(risk.runner, "screen", rough, approximation, function)
    first = points[0].x
    is_held = may_change(mandate, first) if takes_all_held else np.zeros(len(first), bool)
    box = Feasible(mandate.lower, mandate.upper, mandate.mean)
    for point in points:
        free = free_assets(point.x, box)
        is_held[free[(point.x[free] != 0) & (point.x[free] != mandate.previous[free])]] = True
        is_held |= point.x != first
    held = np.flatnonzero(is_held)
    spare = cheapest(entry_costs(risk, mandate, points), held, len(held) // 2 + FIRST_SPARE or 1)
    return np.concatenate([held, spare]), first, points[0].return_weight


def may_change(mandate: Mandate, x: np.ndarray) -> np.ndarray:
    """Which assets are held in `x` or before it, beyond what their bounds require."""
    return (x != np.clip(0.0, mandate.lower, mandate.upper)) | (mandate.previous != 0)


def entry_costs(risk: PanelRisk, mandate: Mandate, points: list[Solved]) -> np.ndarray:
    """Each asset's least reduced cost over the points, scaled by its and their volatility."""
    costs = [point.reduced_costs(mandate) / (point.at.variance**0.5 or 1.0) for point in points]
    return np.min(costs, axis=0) / np.sqrt(risk.variances)


def cheapest(costs: np.ndarray, chosen: np.ndarray, count: int) -> np.ndarray:
    """The `count` cheapest assets besides those `chosen`."""
    others = np.setdiff1d(np.arange(len(costs)), chosen)
    if len(chosen) + count >= MOST_OF * len(costs):
        return others
    return np.sort(others[np.argsort(costs[others], kind="stable")[:count]])
