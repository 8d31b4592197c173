import numpy as np
import pytest

from mvdask.backends import backend_for
from mvdask.risk.covariance import DenseCovariance
from mvdask.solver.feasible import feasible_set
from mvdask.solver.npga.iterate import Iterate
from mvdask.solver.npga.problem import Problem
from mvdask.solver.npga.projection import dykstra, project
from mvdask.solver.options import SolverOptions


def nearest(point, metric, mean, target, lower, upper):
    import cvxpy as cp

    x = cp.Variable(len(point))
    limits = [cp.sum(x) == 1, x >= lower, x <= upper, mean / mean.max() @ x >= target / mean.max()]
    distance = cp.sum(cp.multiply(metric, (x - point) ** 2))
    cp.Problem(cp.Minimize(distance), limits).solve(
        cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13
    )
    return x.value


@pytest.mark.parametrize("seed", range(8))
def test_every_projection_finds_the_nearest_point(seed):
    draws = np.random.default_rng(seed)
    point, mean = draws.normal(0, 0.3, 30), draws.normal(1e-5, 1e-5, 30)
    lower, upper = np.full(30, -0.02 * (seed % 2)), np.full(30, (0.2, 1.0)[seed % 3 == 0])
    target = float(np.quantile(mean, (0.1, 0.8)[seed < 6]))
    feasible = feasible_set(mean, lower, upper, target)
    right = nearest(point, np.ones(30), mean, target, lower, upper)
    np.testing.assert_allclose(project(point, feasible), right, atol=1e-6)
    np.testing.assert_allclose(project(point, feasible, doublings=0), right, atol=1e-6)
    np.testing.assert_allclose(dykstra(point, feasible), right, atol=1e-6)

    metric = draws.lognormal(0, 1.5, 30)
    problem = Problem(DenseCovariance(np.diag(metric), backend_for("cpu")), feasible)
    weighted = Iterate(problem, SolverOptions()).nearest(point)
    right = nearest(point, metric, mean, target, lower, upper)
    np.testing.assert_allclose(weighted, right, atol=1e-6)
