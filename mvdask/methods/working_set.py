"""One window's search: screen with the sketch, solve a working set, and widen it until proven."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from mvdask.backends.interface import Backend
from mvdask.estimation.first_pass import Scan, part
from mvdask.methods.interface import judged, solve_on_worker
from mvdask.risk.covariance import DenseCovariance
from mvdask.solver.linear import Infeasible
from mvdask.solver.mandate import Mandate
from mvdask.solver.npga.minimise import Check
from mvdask.solver.objectives import Solved
from mvdask.solver.solve import Request
from mvdask.solver.tracking import Risk
from mvdask.stream.gram import Gram, GramSums
from mvdask.stream.product import Product, ProductSums
from mvdask.stream.reduction import Together


class WorkingSet:
    """Assets whose exact covariance is on the workers. All the goals share them.

    Every other asset is held where `anchor` has it. The caller makes the passes, so that several
    windows can share them: `extension` then `extend`, and `certification` then `judge`.
    """

    def __init__(
        self, scan: Scan, wanted: np.ndarray, start: np.ndarray | None, tilt: float = 0.0
    ) -> None:
        self.scan = scan
        self.assets = np.empty(0, int)
        # The assets that the next pass is to add.
        self.wanted = wanted
        self.request: Request | None = None
        # One for each goal, over all the assets, and the places of those not yet proven.
        self.points: list[Solved] = []
        self.open: list[int] = []
        self.anchor = np.zeros(len(scan.mean)) if start is None else start.copy()
        self._start, self._tilt = start, tilt
        self._strips: list[Delayed] = []
        # Σ(anchor − benchmark) of the assets outside, if any of that is not zero.
        self.has_pull, self._pull = False, np.zeros(len(scan.mean))

    @property
    def is_whole(self) -> bool:
        return len(self.assets) == len(self.anchor)

    @property
    def size(self) -> int:
        return len(self.assets) + len(self.wanted)

    @property
    def latest(self) -> np.ndarray | None:
        """The best weights so far for the first goal."""
        return self.points[0].x if self.points else self._start

    def extension(self, benchmark: np.ndarray) -> Together:
        """The new rows of the covariance, and the pull of the assets left outside."""
        assets = np.concatenate([self.assets, self.wanted])
        outside = self.anchor - benchmark
        outside[assets] = 0.0
        self.has_pull = bool(outside.any())
        pulls = [self.scan.product(outside[None])] if self.has_pull else []
        return Together(Gram(self.scan.universe.columns[assets], len(self.assets)), *pulls)

    def extend(self, sums: Delayed) -> None:
        runner = self.scan.runner
        self.assets, self.wanted = np.concatenate([self.assets, self.wanted]), np.empty(0, int)
        self.anchor[self.assets] = 0.0
        self._strips.append(runner.task("gram", partial(part, 0), sums))
        self._pull = np.zeros(len(self.anchor))
        if self.has_pull:
            pulls = runner.fetch(runner.task("gram", partial(part, 1), sums))
            self._pull = self.scan.kept * self.scan.covariance_of(pulls)[0]

    def solve(self, request: Request) -> None:
        """The open goals' optima over the working set; their gaps are that set's until judged."""
        if request is not self.request or 0 in self.open:
            # The later goals are set by the first one's answer.
            self.open, goals = list(range(len(request.goals))), request.goals
        else:
            goals = [self.points[place].goal for place in self.open]
        mandate, scan = request.mandate, self.scan
        outside = self.anchor - mandate.benchmark
        outside[self.assets] = 0.0
        constant = float(outside @ self._pull + scan.ridge * outside @ outside)
        pose = partial(_working_risk, scan.divisor, scan.ridge, self._pull[self.assets], constant)
        # Tighter, to leave the outsiders their share of the tolerance.
        narrowed = Request(self._restricted(request), goals, request.tolerance / 2, request.options)
        start = self.points[self.open[0]].x if self.points else self._start
        start = None if start is None else start[self.assets]
        found = solve_on_worker(
            scan.runner, "solve", narrowed, pose, *self._strips, start=start, tilt=self._tilt
        )
        widened = dict(zip(self.open, map(self._widened, self.open, found), strict=True))
        self.points = list((dict(enumerate(self.points)) | widened).values())
        self.request, self._tilt = request, found[0].tilt
        if self.is_whole:
            self.open = []

    def certification(self) -> Product:
        return self.scan.product(self._active_weights())

    def judge(self, sums: ProductSums) -> list[Solved]:
        """Prove the open goals over all assets. Returns those that more assets could improve."""
        assert self.request
        scan, tolerance = self.scan, self.request.tolerance
        products = scan.shrunk(scan.covariance_of(sums), self._active_weights())
        still_open = []
        for place, product in zip(self.open, products, strict=True):
            local = self.points[place]
            point = judged(scan, self.request.mandate, local, product)
            check = Check(point.iterations, point.at.variance, point.gap, np.nan)
            self.points[place] = replace(point, history=[*point.history, check])
            gave_up = local.goal.kind == "risk" and local.gap > tolerance
            if point.gap > tolerance and not gave_up:
                still_open.append(place)
        self.open = still_open
        return [self.points[place] for place in still_open]

    def _active_weights(self) -> np.ndarray:
        assert self.request
        weights = np.stack([self.points[place].x for place in self.open])
        return weights - self.request.mandate.benchmark

    def _restricted(self, request: Request) -> Mandate:
        """Raises `Infeasible` if the mandate has changed so that these assets cannot meet it."""
        mandate, target = (
            request.mandate.restricted(self.assets, self.anchor),
            request.goals[0].target,
        )
        start = self.latest
        if start is None or request.mandate.allows(start, target):
            return mandate
        if not mandate.allows(mandate.best.x, target):
            raise Infeasible("the working set cannot reach the target")
        return mandate

    def _widened(self, place: int, solved: Solved) -> Solved:
        """In the universe's order, after the rounds before it."""
        x, product = self.anchor.copy(), np.zeros(len(self.anchor))
        x[self.assets], product[self.assets] = solved.x, solved.at.product
        earlier = self.points[place] if self.points else replace(solved, iterations=0, history=[])
        later = [c._replace(iteration=earlier.iterations + c.iteration) for c in solved.history]
        return replace(
            solved,
            at=replace(solved.at, x=x, product=product),
            iterations=earlier.iterations + solved.iterations,
            history=earlier.history + later,
        )


def _working_risk(
    divisor: float,
    ridge: float,
    pull: np.ndarray,
    constant: float,
    backend: Backend,
    *strips: GramSums,
) -> Risk:
    matrix = np.empty((len(pull), len(pull)))
    for strip in strips:
        stop = strip.cross.shape[1]
        start = stop - len(strip.cross)
        matrix[start:stop, :stop] = strip.cross
        matrix[:start, start:stop] = strip.cross[:, :start].T
    matrix /= divisor
    return Risk(DenseCovariance(backend.to_device(matrix), backend, ridge), pull, constant)
