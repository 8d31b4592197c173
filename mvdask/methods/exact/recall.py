"""Starts a search from what the last one on the same risk model left with a prepared panel."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

from dask.base import tokenize

from mvdask.estimation.risk_model import PanelRisk
from mvdask.methods.exact.search import OptimumSearch, Search
from mvdask.methods.exact.working_set import WorkingSet
from mvdask.risk.covariance import FactorCovariance
from mvdask.solver.objectives import Request

# An earlier covariance is taken over if it has at most this many times the assets that are wanted.
MOST_SURPLUS = 3


def recalled_search(risk: PanelRisk, request: Request) -> OptimumSearch | None:
    """A search from the earlier answer and its covariance, or None if there is none."""
    if (key := _key(risk, request)) is None or not (earlier := risk.runner.memo.get(key)):  # type: ignore[union-attr]
        return None
    guide, formed = earlier
    # A model has working memory, which two threads must not share.
    model = FactorCovariance(guide.model.rows, guide.model.backend, guide.model.ridge)
    search = OptimumSearch(risk, request, guide=replace(guide, model=model))
    route = search.route
    if formed and isinstance(route, WorkingSet) and len(formed[0]) <= MOST_SURPLUS * route.size:
        route.adopt(formed, request)
    return search


def remember(search: Search) -> None:
    """Leave a search's answer and covariance for the next question."""
    key, guide, memo = (
        _key(search.risk, search.request),
        search.answer.guide,
        search.risk.runner.memo,
    )
    if key and memo and guide and guide.model:
        formed = search.route.formed if isinstance(search.route, WorkingSet) else None
        size = guide.model.rows.nbytes + (8 * len(formed[0]) ** 2 if formed else 0)
        memo.put(key, (guide, formed), size)


def _key(risk: PanelRisk, request: Request) -> Hashable | None:
    # A team's members would race for it, and so would not always take the same passes.
    if risk.runner.memo is None or risk.runner.is_in_team or request.is_parity:
        return None
    alike = tokenize(risk.variances, risk.diagonal, request.mandate.benchmark)
    return "search", risk.sample.key(), alike, len(request.goals)
