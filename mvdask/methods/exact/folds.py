"""`exact` for the folds of one window. They start from its answer, and share each pass."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mvdask.methods.exact.search import Search, certify_all, extend_all, growing_sets
from mvdask.methods.exact.working_set import WorkingSet
from mvdask.runtime.runner import Runner
from mvdask.stream.gram import Gram
from mvdask.stream.left_out import LeftOut, rows_of, stacked
from mvdask.stream.reduction import Combined, Partials


class FoldPasses:
    """`extend_all` and `certify_all` for searches by their fold, with each bar summed once."""

    def __init__(self, runner: Runner, rows: LeftOut, keeps_series: bool) -> None:
        self._runner, self._rows, self._keeps_series = runner, rows, keeps_series
        # By fold: the active weights last certified, and their return in each bar of its block.
        self.series: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def extend(self, searches: dict[int, Search]) -> None:
        """Working sets that have the same assets all take what any of them wants."""
        groups: dict[bytes, dict[int, WorkingSet]] = {}
        for fold, search in searches.items():
            for route in growing_sets([search]):
                groups.setdefault(route.assets.tobytes(), {})[fold] = route
        for routes in groups.values():
            if not self._extend_together(routes, searches[min(routes)].request.mandate.benchmark):
                for fold in routes:
                    extend_all([searches[fold]])

    def _extend_together(self, routes: dict[int, WorkingSet], benchmark: np.ndarray) -> bool:
        runner, rows, first = self._runner, self._rows, routes[min(routes)]
        wanted = np.unique(np.concatenate([route.wanted for route in routes.values()]))
        assets, sample = np.concatenate([first.assets, wanted]), first.risk.sample
        gram = Gram(sample.universe.columns[assets], len(first.assets))
        if not (sample.gram_fits(len(assets)) and rows.fits(runner, gram)):
            return False
        for route in routes.values():
            route.wanted = wanted
            route.leave_outside(benchmark)
        outside = np.stack([route.outside for route in routes.values()])
        pulls = [sample.product_pass(outside)] if outside.any() else []
        sums = rows.by_segment(runner, "gram", Combined(gram, *pulls))
        for row, (fold, route) in enumerate(routes.items()):
            total = rows.joined(runner, fold, sums)
            route.extend(runner.task("fold-join", partial(_own_pull, row), total))
        return True

    def certify(self, searches: dict[int, Search]) -> None:
        if not (searches := {fold: each for fold, each in searches.items() if each.open}):
            return
        runner, rows, everyone = self._runner, self._rows, list(searches.values())
        products = [each.risk.sample.product_pass(each.active_weights()) for each in everyone]
        product, places = stacked(products)
        refining = Combined(*(p for each in everyone for p in each.refining_pass()))
        if not rows.fits(runner, Combined(product, refining)):
            for each in everyone:
                certify_all([each])
            return
        if any(each.refining_pass() for each in everyone):
            certify_all(everyone)
            return
        product = replace(product, keep_series=self._keeps_series)
        sums = runner.fetch_all(rows.by_segment(runner, "certify", product))
        for (fold, search), own in zip(searches.items(), places, strict=True):
            if self._keeps_series:
                series = sums[fold].deviations()[own] + product.means[own, None]
                self.series[fold] = search.active_weights(), series
            search.certify(Partials((rows_of(own, rows.seen(fold, sums)),)), False)


def _own_pull(row: int, sums: Partials) -> Partials:
    gram, *pulls = sums.parts
    return Partials((gram, *(rows_of(slice(row, row + 1), [each]) for each in pulls)))
