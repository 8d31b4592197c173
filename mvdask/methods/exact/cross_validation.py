"""`exact` for the splits of one window. They start from its answer, and share each pass."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mvdask.methods.exact.search import Search, extend_all, growing_sets, products_for
from mvdask.methods.exact.working_set import WorkingSet
from mvdask.runtime.runner import Runner
from mvdask.stream.gram import Gram
from mvdask.stream.left_out import LeftOut, rows_of, stacked
from mvdask.stream.reduction import Combined, Partials


class SplitPasses:
    """Takes the passes of a cross-validation's searches, with each bar summed once for them all."""

    def __init__(self, runner: Runner, rows: LeftOut, keeps_series: bool) -> None:
        self._runner, self._rows, self._keeps_series = runner, rows, keeps_series
        self.split_of: dict[Search, int] = {}
        # By split: the active weights last certified, and their return in each bar of its block.
        self.series: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def extend(self, wanting: list[Search]) -> None:
        """Grow the working sets. Those that have the same assets take what any of them wants."""
        searches = {self.split_of[each]: each for each in wanting if each.open}
        groups: dict[bytes, dict[int, WorkingSet]] = {}
        for split, search in searches.items():
            for route in growing_sets([search]):
                groups.setdefault(route.assets.tobytes(), {})[split] = route
        for routes in groups.values():
            if not self._extend_together(routes, searches[min(routes)].request.mandate.benchmark):
                for split in routes:
                    extend_all([searches[split]])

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
        for row, (split, route) in enumerate(routes.items()):
            total = rows.joined(runner, split, sums)
            route.extend(runner.task("split-join", partial(_own_pull, row), total))
        return True

    def certify(self, solved: list[Search]) -> None:
        if not (searches := {self.split_of[each]: each for each in solved if each.open}):
            return
        runner, rows, everyone = self._runner, self._rows, list(searches.values())
        products = [each.risk.sample.product_pass(each.active_weights()) for each in everyone]
        product, places = stacked(products)
        refining = Combined(*(p for each in everyone for p in each.refining_pass()))
        fits = rows.fits(runner, Combined(product, refining))
        if not fits or any(each.refining_pass() for each in everyone):
            for together in [everyone] if fits else [[each] for each in everyone]:
                for each, found in products_for(together):
                    each.certify(found, False)
            return
        product = replace(product, keep_series=self._keeps_series)
        sums = runner.fetch_all(rows.by_segment(runner, "certify", product))
        for (split, search), own in zip(searches.items(), places, strict=True):
            if self._keeps_series:
                series = sums[split].deviations()[own] + product.means[own, None]
                self.series[split] = search.active_weights(), series
            search.certify(Partials((rows_of(own, rows.seen(split, sums)),)), False)


def _own_pull(row: int, sums: Partials) -> Partials:
    gram, *pulls = sums.parts
    return Partials((gram, *(rows_of(slice(row, row + 1), [each]) for each in pulls)))
