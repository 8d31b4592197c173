"""NPGA's state on a device, and the iterations that run on it without a wait."""

from __future__ import annotations

import numpy as np

from mvdask.backends import backend_for
from mvdask.backends import npga_state as at
from mvdask.errors import InputError
from mvdask.risk.covariance import largest_eigenvalue
from mvdask.solver.npga.problem import Point, Problem
from mvdask.solver.npga.projection import project
from mvdask.solver.options import SolverOptions

# The power method estimates from below.
STEP_MARGIN = 1.05
GROWTH_PER_STEP = 0.93


class Iterate:
    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        self._problem, self._options = problem, options
        self._backend = problem.covariance.backend
        self._size = size = len(problem.variances)
        feasible = problem.feasible
        metric = problem.metric if options.diagonal_metric else np.full(size, problem.metric.max())

        # The host's copy: the constants, and the scalars as last seen.
        self._host = np.zeros(at.SCALARS + at.VECTORS * size)
        state, rows = self._host, self._rows(self._host)
        rows[at.MEAN], rows[at.LOWER], rows[at.UPPER] = (
            feasible.mean,
            feasible.lower,
            feasible.upper,
        )
        rows[at.METRIC], rows[at.RIDGE] = metric, problem.covariance.ridge
        rows[at.LINEAR] = problem.linear
        state[at.BUDGET] = feasible.budget
        state[at.TARGET] = feasible.target or 0.0
        state[at.HAS_TARGET] = feasible.target is not None
        state[at.BACKTRACKS] = options.step != "fixed"
        state[at.SHRINK] = GROWTH_PER_STEP if options.step == "adaptive" else 1.0
        state[at.RESTARTS] = options.restart
        state[at.LIPSCHITZ] = 2.0
        if options.step == "fixed":
            largest = largest_eigenvalue(problem.covariance, metric)
            state[at.LIPSCHITZ] = 2 * STEP_MARGIN * max(largest, 1.0)
        state[at.FIXED_MOMENTUM] = -1.0
        if options.momentum == "constant":
            convexity = (
                2 * ((problem.covariance.ridge + options.smallest_eigenvalue) / metric).min()
            )
            if convexity <= 0:
                raise InputError(
                    "constant momentum needs a strongly convex model: give a ridge or "
                    'smallest_eigenvalue, or use momentum="fista"'
                )
            root = np.sqrt(min(convexity / state[at.LIPSCHITZ], 1.0))
            state[at.FIXED_MOMENTUM] = (1 - root) / (1 + root)

    @property
    def accepted(self) -> int:
        return int(self._host[at.ACCEPTED])

    @property
    def evaluations(self) -> int:
        return int(self._host[at.EVALUATIONS])

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The feasible weights nearest to `x` in the metric."""
        return self._projected_step(x, np.zeros_like(x))

    def residual(self, point: Point) -> float:
        """The paper's stopping measure, ‖Π(x − α∇f(x)) − x‖."""
        return float(np.linalg.norm(self._projected_step(point.x, point.gradient) - point.x))

    def start_at(self, point: Point) -> None:
        rows = self._rows(self._host)
        rows[at.X] = rows[at.Y] = point.x
        rows[at.QX] = rows[at.QY] = point.product
        self._host[at.THETA] = self._host[at.STARTING] = 1.0
        self._state = self._backend.to_device(self._host.copy())
        on_device = self._rows(self._state)
        self._point, self._trial = on_device[at.POINT], on_device[at.TRIAL]
        self._product = on_device[at.QTRIAL]
        self._advance()

    def run(self, iterations: int) -> Point:
        """Iterate, then wait for the device once."""
        multiply, size = self._problem.covariance.multiply, self._size
        for _ in range(iterations):
            multiply(self._trial, self._product)
            self._advance()
        seen = self._backend.to_host(self._state[: at.SCALARS + 2 * size]).copy()
        self._host[: at.SCALARS] = seen[: at.SCALARS]
        x, product = seen[at.SCALARS :].reshape(2, size)
        return self._problem.evaluate(x, product)

    def _advance(self) -> None:
        backend = self._backend
        backend.advance(self._state, self._size)
        if self._options.projection == "bisection":
            projected = project(backend.to_host(self._point), self._problem.feasible)
            self._trial[:] = backend.to_device(projected)

    def _projected_step(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        state = self._host.copy()
        rows = self._rows(state)
        rows[at.Y], rows[at.LINEAR] = x, gradient
        rows[at.QY] = rows[at.RIDGE] = 0.0
        state[at.STARTING] = 1.0
        backend_for("cpu").advance(state, self._size)
        return rows[at.TRIAL].copy()

    def _rows(self, state: np.ndarray) -> np.ndarray:
        return state[at.SCALARS :].reshape(at.VECTORS, self._size)
