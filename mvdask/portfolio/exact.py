"""The `exact` method: screen with the sketch, solve a working set, and certify over all assets."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from mvdask.backends.interface import Backend
from mvdask.portfolio.answer import Answer, Request, solve_on_worker, true_gap
from mvdask.portfolio.full import solve_streamed
from mvdask.portfolio.scan import Scan, part
from mvdask.risk.covariance import DenseCovariance
from mvdask.risk.screening import screening_model
from mvdask.solver.certificate import gains
from mvdask.solver.feasible import Feasible
from mvdask.solver.npga import Check, Solution
from mvdask.solver.options import SolverOptions
from mvdask.solver.polish import free_assets
from mvdask.solver.problem import Problem
from mvdask.stream.fold import fold
from mvdask.stream.gram import Gram, GramSums
from mvdask.stream.product import ProductSums
from mvdask.stream.reduction import Together
from mvdask.stream.sketch import SketchSums

# The screen only ranks, so it need not converge far.
SCREEN_TOLERANCE = 1e-3
SCREEN_OPTIONS = SolverOptions(max_iterations=600)
# Assets taken beyond those that the screen holds, and beyond the violators of a later round.
FIRST_SPARE = 600
LATER_SPARE = 300
# Past this share of the assets, take them all and save the certifying pass.
MOST_OF = 0.8
logger = logging.getLogger("mvdask")


def solve_exact(scan: Scan, request: Request) -> Answer:
    runner, source, columns = scan.runner, scan.source, scan.universe.columns
    if scan.gram is not None:
        pose = partial(_whole_problem, columns, source.divisor)
        return Answer.of(solve_on_worker(runner, "solve", request, pose, scan.gram))

    assert scan.sketch is not None
    feasible = request.feasible
    rough = Request(feasible, SCREEN_TOLERANCE, SCREEN_OPTIONS)
    pose = partial(_screening_problem, columns, source.divisor, scan.variances)
    screen = solve_on_worker(runner, "screen", rough, pose, scan.sketch).point
    x, reduced = screen.x, screen.certificate.reduced_costs(screen.gradient, feasible)
    held = free_assets(x, feasible)
    working = _WorkingSet(scan)
    wanted = _best_ranked(scan, feasible, x, reduced, held, len(held) // 2 + FIRST_SPARE)
    history: list[Check] = []
    iterations = 0
    while True:
        if not scan.gram_fits(len(working.assets) + len(wanted)):
            logger.info("too many assets are held to form their covariance: streaming instead")
            return solve_streamed(scan, request, start=x)
        x, solution = working.extend_and_solve(wanted, x, request)
        history += [
            check._replace(iteration=iterations + check.iteration) for check in solution.history
        ]
        iterations += solution.iterations
        if len(working.assets) == len(columns):
            product, gap = np.empty_like(x), solution.point.gap
            product[working.assets] = solution.point.product
            return Answer(x, product, gap, iterations, history)

        product, gap = true_gap(scan, feasible, x)
        history.append(Check(iterations, float(x @ product), gap, np.nan))
        # The working set's own multipliers say which outsiders would improve on it.
        reduced = solution.point.certificate.reduced_costs(2 * product, feasible)
        is_violator = gains(x, reduced, feasible) > 0
        is_violator[working.assets] = False
        unfinished = solution.point.gap > request.tolerance
        if gap <= request.tolerance or not is_violator.any() or unfinished:
            return Answer(x, product, gap, iterations, history)
        count = min(2 * int(is_violator.sum()), len(working.assets)) + LATER_SPARE
        wanted = _best_ranked(scan, feasible, x, reduced, working.assets, count)
        wanted = wanted[len(working.assets) :]


def _best_ranked(
    scan: Scan,
    feasible: Feasible,
    x: np.ndarray,
    reduced_costs: np.ndarray,
    chosen: np.ndarray,
    count: int,
) -> np.ndarray:
    """`chosen`, then the `count` others whose move off a bound costs least for its volatility."""
    cost = np.where(x >= feasible.upper, -reduced_costs, reduced_costs) / np.sqrt(scan.variances)
    cost[feasible.lower == feasible.upper] = np.inf
    others = np.setdiff1d(np.arange(len(x)), chosen)
    if len(chosen) + count < MOST_OF * len(x):
        others = np.sort(others[np.argsort(cost[others], kind="stable")[:count]])
    return np.concatenate([chosen, others])


class _WorkingSet:
    """Assets whose exact covariance is on the workers, in strips of new rows."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self.assets = np.empty(0, int)
        self._strips: list[Delayed] = []

    def extend_and_solve(
        self, new: np.ndarray, x: np.ndarray, request: Request
    ) -> tuple[np.ndarray, Solution]:
        """One pass, then the optimum with every other asset held where it is in `x`."""
        scan, runner, source = self._scan, self._scan.runner, self._scan.source
        known, self.assets = len(self.assets), np.concatenate([self.assets, new])
        columns = scan.universe.columns[self.assets]
        anchor = x.copy()
        anchor[self.assets] = 0.0
        anchored = [scan.product(anchor[None])] if anchor.any() else []
        with runner.stage("gram", source.nbytes):
            reduction = Together(Gram(columns, known), *anchored)
            sums = runner.keep(fold(runner, "gram", source, reduction), on=runner.solver)
        self._strips.append(runner.task("gram", partial(part, 0), sums))
        linear, constant = np.zeros(len(columns)), 0.0
        if anchored:
            pulls: ProductSums = runner.fetch(runner.task("gram", partial(part, 1), sums))
            product = pulls.covariance_times(scan.moments.mean, source.divisor)[0]
            linear, constant = 2 * product[columns], anchor @ product[scan.universe.columns]
        # Tighter, to leave the outsiders their share of the tolerance.
        restricted = replace(
            request,
            feasible=request.feasible.restricted(self.assets, anchor),
            tolerance=request.tolerance / 2,
        )
        pose = partial(_working_problem, source.divisor, linear, float(constant))
        start = x[self.assets]
        solution = solve_on_worker(runner, "solve", restricted, pose, *self._strips, start=start)
        anchor[self.assets] = solution.point.x
        return anchor, solution


def _whole_problem(
    columns: np.ndarray, divisor: float, backend: Backend, feasible: Feasible, gram: GramSums
) -> Problem:
    matrix = gram.cross.take(columns, axis=0).take(columns, axis=1) / divisor
    return Problem(DenseCovariance(backend.to_device(matrix), backend), feasible)


def _screening_problem(
    columns: np.ndarray,
    divisor: float,
    variances: np.ndarray,
    backend: Backend,
    feasible: Feasible,
    sketch: SketchSums,
) -> Problem:
    rows = sketch.factor_rows(columns, divisor, backend)
    return Problem(screening_model(rows, variances, backend), feasible)


def _working_problem(
    divisor: float,
    linear: np.ndarray,
    constant: float,
    backend: Backend,
    feasible: Feasible,
    *strips: GramSums,
) -> Problem:
    matrix = np.empty((len(linear), len(linear)))
    for strip in strips:
        stop = strip.cross.shape[1]
        start = stop - len(strip.cross)
        matrix[start:stop, :stop] = strip.cross
        matrix[:start, start:stop] = strip.cross[:, :start].T
    matrix /= divisor
    return Problem(DenseCovariance(backend.to_device(matrix), backend), feasible, linear, constant)
