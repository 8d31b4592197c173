"""Cross-validation: the mandate solved without each block of dates, and measured on that block."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from mvdask.errors import InputError
from mvdask.estimation.cross_validation import SPLITS, Split, Splits
from mvdask.estimation.first_pass import WHOLE_ASSETS
from mvdask.estimation.risk_model import PanelRisk, RiskModel
from mvdask.methods import method_for
from mvdask.methods.exact.cross_validation import SplitPasses
from mvdask.methods.exact.driver import drive
from mvdask.methods.exact.search import OptimumSearch, Search
from mvdask.methods.interface import Answer, Guide
from mvdask.options.settings import Settings
from mvdask.solver.cardinality.limits import Impossible, NoneFound
from mvdask.solver.certificate import Solved
from mvdask.solver.feasible import TARGET_SLACK, feasible_set
from mvdask.solver.linear import Infeasible
from mvdask.solver.mandate import Goal, Mandate
from mvdask.solver.objectives import NoHighestSharpeRatio, Request
from mvdask.stream.gram import Gram
from mvdask.stream.product import Product
from mvdask.stream.reduction import Reduction
from mvdask.stream.windows import fold_windows

Found = TypeVar("Found")
logger = logging.getLogger("mvdask")


class CrossValidation:
    """Forecasts the risk of the `answer` that the whole window gave to its `request`."""

    def __init__(
        self, splits: Splits, settings: Settings, request: Request, answer: Answer
    ) -> None:
        self._splits, self._settings = splits, settings
        self._request, self._answer, self._runner = request, answer, splits.bars.runner
        # `full` has the same optimum as `exact`.
        self._method = method_for(settings, "exact" if settings.method == "full" else None)
        is_plain = splits.summed is splits.plain and not request.mandate.benchmark.any()
        keeps_series = is_plain and len(request.goals) == 1
        self._passes = SplitPasses(self._runner, splits.summed, keeps_series)

    def forecasts(self) -> list[dict[str, float]]:
        """Each goal's annual forecasts of risk, by their names in the result."""
        dates, benchmark = self._splits.dates, self._request.mandate.benchmark
        with self._runner.stage("forecast"):
            daily = dates.compounded(self._left_out_returns(self._weights()))
        series = {"forecast_volatility": daily}
        if benchmark.any():
            own = daily[:-1]
            series = {"forecast_volatility": own, "forecast_tracking_error": own - daily[-1]}
        periods_per_year = self._splits.window.periods_per_year
        risks = [np.sqrt(periods_per_year * dates.variance_per_bar(s)) for s in series.values()]
        return [dict(zip(series, row, strict=True)) for row in np.transpose(risks).tolist()]

    def _weights(self) -> list[np.ndarray]:
        """Solve without each block of dates. Each split's weights have a row for each goal."""
        reduction, split_of = self._first_reduction(), self._passes.split_of
        points, guide = {}, None
        for place, split in enumerate(self._splits.estimate(reduction)):
            risk, request = split.risk, self._request_of(split)
            if isinstance(risk, PanelRisk) and not (self._method.is_exact and risk.whole()):
                if self._method.is_exact and not request.cardinality:
                    guide = guide or self._guide()
                    own = replace(guide, model=risk.approximation()) if risk.factors else guide
                    start = partial(OptimumSearch, risk, is_shared=True, guide=own)
                    split_of[self._reaching(start, request)] = place
                    continue
                risk = replace(risk, sample=risk.sample.with_sketch(self._settings.compression))
            points[place] = self._points(risk, request)
        drive(list(split_of), self._passes, self._solve_open)
        points |= {place: each.points for each, place in split_of.items()}
        gap = max(point.gap for found in points.values() for point in found)
        if self._method.must_certify and gap > self._request.tolerance:
            logger.info("the forecast rests on a split whose gap is %.1e", gap)
        return [np.stack([point.x for point in points[place]]) for place in range(SPLITS)]

    def _solve_open(self, searches: list[Search]) -> list[Search]:
        for each in searches:
            if each.open:
                self._reaching(each.solve, each.request)
        return searches

    def _points(self, risk: RiskModel, request: Request) -> list[Solved]:
        """Solve one split alone. A goal that limits on holdings rule out becomes the nearest."""
        try:
            return self._reaching(partial(self._method.solve, risk), request).points
        except (Impossible, NoneFound):
            if len(request.goals) > 1:
                raise
        ends = [Goal()] if request.goals[0].kind == "return" else [Goal(), Goal(share=1.0)]
        return self._method.solve(risk, replace(request, goals=ends)).points[-1:]

    def _first_reduction(self) -> Reduction | None:
        """What the splits' first pass sums besides the moments."""
        if self._settings.estimates.supplied:
            return None
        source, risk = self._splits.summed.whole, self._splits.window.risk
        some = self._splits.bars.sums.gram_columns
        everything = Gram(np.arange(len(source.assets)) if some is None else some)
        planned = self._method.first_pass(source, self._runner.workers, None).reduction
        if not self._method.is_exact or isinstance(planned, Gram):
            return planned
        if risk.factors:
            return everything if len(source.assets) <= WHOLE_ASSETS else planned
        return everything if isinstance(risk, PanelRisk) and risk.whole() else None

    def _guide(self) -> Guide:
        answer, risk = self._answer, self._splits.window.risk
        assert isinstance(risk, PanelRisk)
        if answer.guide:
            return answer.guide
        sample = risk.sample.with_sketch(self._settings.compression)
        return Guide(replace(risk, sample=sample).approximation(), risk.is_measured, answer.points)

    def _request_of(self, split: Split) -> Request:
        """The same mandate on the split's means, with the nearest goal that it can reach."""
        settings, (goal, *later) = self._settings, self._request.goals
        mandate = _without(self._request.mandate, split.is_unknown)
        if settings.estimates.uses_sample_means:
            mandate = replace(mandate, mean=split.mean - mandate.cash_rate)
        if settings.target_quantile is not None:
            means = mandate.mean[self._splits.window.universe.can_trade] + mandate.cash_rate
            goal = Goal(target=float(np.quantile(means, settings.target_quantile)))
        if goal.target is not None:
            goal = Goal(target=min(goal.target, mandate.best.value))
        elif goal.kind == "sharpe":
            rounding = TARGET_SLACK * float(np.abs(mandate.mean) @ np.abs(mandate.best.x))
            if mandate.best.value <= goal.level + rounding:
                goal = Goal(target=mandate.best.value)
        return replace(self._request, mandate=mandate, goals=[goal, *later])

    def _reaching(self, solve: Callable[[Request], Found], request: Request) -> Found:
        """Solve, aiming at the whole window's return if the split has no best Sharpe ratio."""
        try:
            return solve(request)
        except NoHighestSharpeRatio:
            wanted = self._request.mandate.net_return(self._answer.points[0].x)
            goal = Goal(target=min(wanted, request.mandate.best.value))
            return solve(replace(request, goals=[goal]))

    def _left_out_returns(self, weights: list[np.ndarray]) -> np.ndarray:
        """Each bar's return on the weights that never saw it: a row a goal, then any benchmark."""
        kept, benchmark = self._passes.series, self._request.mandate.benchmark
        if all(k in kept and np.array_equal(kept[k][0], x) for k, x in enumerate(weights)):
            return np.concatenate([kept[place][1] for place in range(SPLITS)], axis=1)
        if benchmark.any():
            weights = [np.vstack([x, benchmark]) for x in weights]
        universe, blocks = self._splits.window.universe, self._splits.plain.segments
        products = [Product(universe.widened(x), np.zeros(len(x)), True) for x in weights]
        sums = self._runner.fetch_all(fold_windows(self._runner, "forecast", blocks, products))
        return np.concatenate([each.deviations() for each in sums], axis=1)


def _without(mandate: Mandate, is_unknown: np.ndarray) -> Mandate:
    """The mandate with no active weight in these assets, if its limits allow that."""
    if is_unknown.any():
        neutral = np.clip(mandate.benchmark, mandate.lower, mandate.upper)
        lower, upper = (np.where(is_unknown, neutral, b) for b in (mandate.lower, mandate.upper))
        with suppress(InputError, Infeasible):
            feasible_set(mandate.mean, lower, upper)
            narrowed = replace(mandate, lower=lower, upper=upper)
            narrowed.best  # noqa: B018
            return narrowed
    return mandate
