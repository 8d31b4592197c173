import numpy as np
import pytest

import mvdask
from mvdask import theory
from mvdask.risk.truncation import energy_rank, knee_rank
from mvdask.stream.hashing import buckets_and_signs
from tests.oracles import centred_factor, least_variance, random_returns


def test_the_rank_rules():
    assert knee_rank(np.array([100, 50, 49, 48, 10, 9.9, 0.01, 0.001])) == 6
    assert knee_rank(np.array([100, 50, 49, 48, 10, 9.9, 0.01]), floor=0.2) == 4
    assert knee_rank(0.99 ** np.arange(50)) is None
    assert [energy_rank(np.array([5, 3, 1, 1]), share) for share in (0.5, 0.81, 1)] == [1, 3, 4]


@pytest.mark.parametrize("seed", range(3))
def test_str_solves_the_papers_model_within_its_bounds(seed):
    returns = random_returns(seed, 4000, 10)
    factor, _ = centred_factor(returns)
    buckets, signs = buckets_and_signs(np.arange(4000), 0, 900)
    sketched = factor @ (np.eye(900)[buckets] * signs[:, None])
    basis, singular, _ = np.linalg.svd(sketched, full_matrices=False)
    kept, ridge = basis[:, :6] * singular[:6], singular[0] ** 2 / 49
    compression = mvdask.Compression(size=900, rank=6, condition=50)
    ours = mvdask.optimize(returns, method="str", compression=compression)
    np.testing.assert_allclose(ours.weights, least_variance(kept, ridge=ridge)[0], atol=1e-6)

    sigma, model = factor @ factor.T, kept @ kept.T + ridge * np.eye(10)
    values, tail = np.linalg.eigvalsh(sigma), singular[6] ** 2
    epsilon = theory.distortion(factor, sketched)
    ratios = np.linalg.eigvals(np.linalg.solve(sigma, sketched @ sketched.T)).real
    assert epsilon == pytest.approx(np.abs(ratios - 1).max()) and epsilon < 1
    error = np.linalg.norm(sketched @ sketched.T - sigma, 2)
    assert error <= theory.sketch_error(epsilon, values[-1])
    assert values[-7] <= theory.tail_eigenvalue(epsilon, tail)
    assert np.linalg.norm(model - sigma, 2) <= theory.str_error(epsilon, values[-1], tail, ridge)
    assert np.linalg.cond(model) == pytest.approx(theory.str_condition(singular[0] ** 2, ridge))
    threshold = theory.conditioning_threshold(epsilon, values[-1], values[0])
    assert np.linalg.cond(kept @ kept.T + threshold * np.eye(10)) <= np.linalg.cond(sigma)
