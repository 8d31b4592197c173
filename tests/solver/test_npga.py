import numpy as np
import pytest

import mvdask
from mvdask import SolverOptions
from mvdask.backends import backend_for
from mvdask.risk.covariance import FactorCovariance, largest_eigenvalue
from mvdask.solver.feasible import feasible_set
from mvdask.solver.npga.minimise import minimise
from mvdask.solver.npga.problem import Problem
from tests.needs import shared_data
from tests.oracles import least_variance
from tests.solver.problems import CATALOGUE, perfect_hedge, plain

# Clarabel's own error.
ORACLE = 2e-8


def assert_feasible(result, case):
    x = result.weights.to_numpy()
    assert abs(x.sum() - 1) <= 1e-12
    assert (x >= case.lower).all() and (x <= case.upper).all()
    if case.target is not None:
        assert case.mean @ x >= case.target - 1e-11 * np.abs(case.mean).max()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_optimum_agrees_and_the_gap_is_never_too_small(name, seed):
    case = CATALOGUE[name](seed)
    best = case.optimum()
    for form in ({"factor": case.factor}, {"covariance": case.factor @ case.factor.T}):
        result = mvdask.solve(case.mean, **form, **case.arguments())
        assert result.certified and result.gap <= 1e-8
        assert result.variance == pytest.approx(best, rel=1e-6, abs=0)
        assert_feasible(result, case)
    for iterations in (1, 3, 10, 30):
        options = SolverOptions(max_iterations=iterations, polish=False)
        try:
            early = mvdask.solve(case.mean, factor=case.factor, solver=options, **case.arguments())
        except mvdask.NotCertifiedError as error:
            early = error.result
            assert not early.certified
        assert_feasible(early, case)
        variance = ((case.factor.T @ early.weights.to_numpy()) ** 2).sum()
        assert early.gap >= (variance - best) / variance - ORACLE


@pytest.mark.parametrize("seed", range(3))
def test_a_perfect_hedge_has_no_variance(seed):
    case = perfect_hedge(seed)
    result = mvdask.solve(case.mean, factor=case.factor)
    assert result.certified
    assert result.holdings[:2].to_dict() == pytest.approx({0: 2 / 3, 1: 1 / 3}, abs=1e-6)


def test_limits_are_met_where_variances_span_twelve_orders():
    result = mvdask.solve([1e-5, 2e-5], covariance=np.diag([1e-12, 1.0]), target_mean=1.999e-5)
    np.testing.assert_allclose(result.weights, [0.001, 0.999], atol=1e-12)


def test_a_riskless_asset_takes_all_among_long_and_short():
    case = plain(0)
    factor = np.vstack([np.zeros(200), case.factor[1:]])
    result = mvdask.solve(case.mean, factor=factor, min_weight=-1)
    np.testing.assert_allclose(result.weights, np.eye(40)[0], atol=1e-12)


def test_assets_not_held_are_true_zeros():
    case = plain(0)
    oracle = least_variance(case.factor, case.mean, case.target)[0]
    weights = mvdask.solve(case.mean, factor=case.factor, target_mean=case.target).weights
    assert list(weights != 0) == list(oracle > 1e-7)


@pytest.mark.parametrize(
    "options",
    [
        SolverOptions.paper(check_every=20),
        SolverOptions.paper(check_every=20, step="backtracking"),
        SolverOptions.paper(check_every=20, momentum="constant"),
        SolverOptions.paper(check_every=20, projection="newton"),
        SolverOptions(step="fixed", momentum="constant", polish=False),
        SolverOptions(polish=False),
    ],
)
def test_every_variant_reaches_the_optimum_with_a_ridge(options):
    case = plain(4, periods=15, assets=25)
    best = least_variance(case.factor, case.mean, case.target, ridge=2e-5)[1]
    result = mvdask.solve(
        case.mean, factor=case.factor, ridge=2e-5, target_mean=case.target, solver=options
    )
    assert result.variance == pytest.approx(best, rel=1e-7, abs=0)
    if options.stop == "residual":
        assert result.convergence.residual.iloc[-1] <= 1e-8 < result.convergence.residual.iloc[0]


def test_the_papers_settings_are_algorithm_1():
    case = plain(1, assets=8)
    sigma = case.factor @ case.factor.T
    covariance = FactorCovariance(case.factor.T.copy(), backend_for("cpu"))
    estimate = largest_eigenvalue(covariance, np.ones(8))
    assert 0.96 < estimate / np.linalg.eigvalsh(sigma)[-1] <= 1 + 1e-12

    def onto_simplex(v):
        top = np.sort(v)[::-1]
        return np.maximum(v - ((np.cumsum(top) - 1) / np.arange(1, 9)).max(), 0)

    x = y = np.full(8, 1 / 8)
    t = 1.0
    for _ in range(12):
        x, before = onto_simplex(y - sigma @ y / (1.05 * estimate)), x
        t, t_before = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        y = x + (t_before - 1) / t * (x - before)
    options = SolverOptions.paper(max_iterations=12)
    ours = mvdask.solve(case.mean, factor=case.factor, solver=options)
    np.testing.assert_allclose(ours.weights, x, atol=1e-12)


def test_the_warm_projection_takes_few_sweeps():
    case = plain(2, periods=400, assets=300)
    feasible = feasible_set(case.mean, np.zeros(300), np.ones(300), case.target)
    problem = Problem(FactorCovariance(case.factor.T.copy(), backend_for("cpu")), feasible)
    solution = minimise(problem, 1e-8, SolverOptions(polish=False))
    assert solution.evaluations < 6 * solution.iterations


def test_published_frontiers():
    instances = sorted((shared_data() / "orlib").glob("port?.txt"))
    assert instances
    for path in instances:
        numbers = np.array(path.read_text().split(), float)
        count = int(numbers[0])
        mean, deviation = numbers[1 : 1 + 2 * count].reshape(count, 2).T
        first, second, value = numbers[1 + 2 * count :].reshape(-1, 3).T
        rows, columns = first.astype(int) - 1, second.astype(int) - 1
        correlation = np.zeros((count, count))
        correlation[rows, columns] = correlation[columns, rows] = value
        covariance = correlation * np.outer(deviation, deviation)
        frontier = np.loadtxt(path.with_name(path.name.replace("port", "portef")))
        for target, variance in [*frontier[::40], frontier[-1]]:
            result = mvdask.solve(mean, covariance=covariance, target_mean=target)
            assert result.variance == pytest.approx(variance, rel=1e-5, abs=0), (path.name, target)
