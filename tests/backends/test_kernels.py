"""The shipped .cu files against the CPU's kernels, and against plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest

from mvdask.backends import backend_for, check, trusted_gpu
from mvdask.backends import npga_state as at
from mvdask.backends.cuda import sources
from mvdask.risk.covariance import FactorCovariance
from mvdask.solver.feasible import feasible_set
from mvdask.solver.npga.iterate import Iterate
from mvdask.solver.npga.problem import Problem
from mvdask.solver.npga.projection import project
from mvdask.solver.options import SolverOptions
from tests.backends import double
from tests.backends.emulator import KernelFault
from tests.backends.plug import emulated_gpu
from tests.solver.problems import CATALOGUE, plain

CPU = backend_for("cpu")
# One of each, either side of a warp, and more assets than `advance` has threads.
SHAPES = [(1, 1, 1), (2, 31, 1), (17, 32, 40), (33, 33, 16), (70, 129, 17), (3, 2100, 5)]


def test_every_kernel_agrees_with_the_cpus_at_ragged_sizes(kernels):
    for shape in (check.Shape(*sizes) for sizes in SHAPES):
        for name, kernel in check.KERNELS.items():
            if shape.assets == 1 and "float" not in name:
                continue  # That problem's target needs two assets.
            ours, right = kernel(kernels, shape), kernel(CPU, shape)
            # The second run adds to accumulators that are no longer zero.
            for _ in range(2 if "float" in name else 1):
                assert check.disagreement(ours(), kernels, right()) < 1e-11, (name, shape)


def test_the_sketch_is_phi_times_the_returns(kernels):
    draws = np.random.default_rng(1)
    block = draws.normal(size=(200, 50)).astype("f4")
    block[draws.random(block.shape) < 0.3] = block[:, 3] = block[7] = np.nan
    block[5, 9] = np.inf
    buckets, signs = draws.integers(37, size=200, dtype="i4"), draws.choice([-1.0, 1.0], 200)
    moments, sums = kernels.xp.zeros((3, 45)), kernels.xp.zeros((37, 45))
    inputs = map(kernels.to_device, (block, np.ones(200), buckets, signs))
    kernels.add_sketch(*inputs, moments, sums)
    filled, right = np.where(np.isnan(block), 0, block)[:, :45].astype(float), np.zeros((37, 45))
    np.add.at(right, buckets, signs[:, None] * filled)
    # Each bucket adds its bars in time's order, so not even the last bit differs.
    np.testing.assert_array_equal(kernels.to_host(sums), right)
    counted = [(~np.isnan(block[:, :45])).sum(0), filled.sum(0), (filled**2).sum(0)]
    np.testing.assert_allclose(kernels.to_host(moments), counted, rtol=1e-13, atol=1e-13)


def feasible_of(case):
    bounds = (np.zeros(len(case.mean)) + bound for bound in (case.lower, case.upper))
    return feasible_set(case.mean, *bounds, case.target)


def iterated(backend, case, options):
    rows = backend.to_device(np.ascontiguousarray(case.factor.T))
    problem = Problem(FactorCovariance(rows, backend, 1e-3 * case.factor.var()), feasible_of(case))
    iterate = Iterate(problem, options)
    iterate.start_at(problem.evaluate(iterate.nearest(np.zeros(len(case.mean)))))
    return iterate.run(12).x, iterate.accepted, iterate.evaluations


def test_iterations_follow_the_cpus(kernels):
    wide = plain(0, assets=300)
    runs = {name: (make(0), SolverOptions()) for name, make in CATALOGUE.items()} | {
        "several warps": (wide, SolverOptions()),
        "with caps": (replace(wide, lower=-0.01, upper=0.02), SolverOptions(step="backtracking")),
        "constant momentum": (wide, SolverOptions(step="fixed", momentum="constant")),
        "as printed": (wide, SolverOptions.paper()),
    }
    sweeps = np.zeros(2)
    for name, run in runs.items():
        ours, right = iterated(kernels, *run), iterated(CPU, *run)
        np.testing.assert_allclose(ours[0], right[0], atol=1e-10, err_msg=name)
        assert ours[1] == right[1], name
        sweeps += ours[2], right[2]
    assert sweeps[0] < 1.1 * sweeps[1]


def test_the_projection_is_the_one_that_sorting_finds(kernels):
    is_active = set()
    for seed in range(24):
        draws = np.random.default_rng(seed)
        size = int(draws.choice([2, 33, 200, 700]))
        mean, point = draws.normal(size=size), draws.normal(size=size) * 10.0 ** (seed % 4 - 2)
        lower, upper = draws.uniform(-1, 0.2, size) / size, draws.uniform(2, 5, size) / size
        best = feasible_set(mean, lower, upper).cheapest(-mean)[0]
        share = (-0.5, 0.5, 0.999)[seed % 3]
        feasible = feasible_set(
            mean, lower, upper, mean.mean() + share * (mean @ best - mean.mean())
        )
        state = np.zeros(at.SCALARS + at.VECTORS * size)
        state[[at.BUDGET, at.LIPSCHITZ, at.STARTING]] = 1.0
        state[[at.HAS_TARGET, at.TARGET]] = feasible.target is not None, feasible.target or 0.0
        rows = state[at.SCALARS :].reshape(at.VECTORS, size)
        rows[at.Y], rows[at.MEAN], rows[at.METRIC] = point, feasible.mean, 1.0
        rows[at.LOWER], rows[at.UPPER] = feasible.lower, feasible.upper
        on_device = kernels.to_device(state)
        kernels.advance(on_device, size)
        state[:] = kernels.to_host(on_device)
        np.testing.assert_allclose(rows[at.TRIAL], project(point, feasible), atol=1e-11)
        is_active.add(bool(state[at.TARGET_PRICE] > 0))
    assert is_active == {True, False}


@pytest.mark.parametrize(("barrier", "module"), [(0, "npga.cu"), (1, "npga.cu"), (2, "float Real")])
def test_a_missing_barrier_is_caught(builds, monkeypatch, barrier, module):
    joined = sources._joined

    def without_one(*arguments):
        source = joined(*arguments)
        parts = source.split("__syncthreads();")
        assert len(parts) == 4, "give each barrier a case"
        parts[barrier : barrier + 2] = [parts[barrier] + parts[barrier + 1]]
        # Only a module that passes that barrier needs another build.
        return "__syncthreads();".join(parts) if module in source else source

    monkeypatch.setattr(sources, "_joined", without_one)
    causes = ""
    for backward in (False, True):
        with emulated_gpu(builds, backward):
            causes += getattr(trusted_gpu(), "cause", "")
    assert "differs from the CPU's" in causes or "only some" in causes


def test_the_double_refuses_what_a_gpu_would_get_wrong(emulated):
    backend = backend_for("cuda")
    block, weights = backend.to_device(np.ones((4, 6))), backend.to_device(np.ones(4))
    moments = backend.xp.zeros((3, 6))
    for misuse in (
        lambda: weights + np.ones(4),
        lambda: np.ones(4) * weights,
        lambda: np.asarray(weights),
        lambda: float(weights.sum()),
        lambda: backend.add_moments(block, np.ones(4), moments),
        lambda: backend.add_moments(block, backend.to_device(np.ones(4, "f4")), moments),
        lambda: backend._advance((1,), (32,), (moments, 6)),
    ):
        with pytest.raises(TypeError):
            misuse()
    with pytest.raises(ValueError, match="contiguous"):
        backend.add_moments(block[:, :3], weights, backend.xp.zeros((3, 3)))
    with pytest.raises(KernelFault, match="outside moments"):
        backend.add_moments(block, weights, backend.xp.zeros((2, 6)))
    pinned = double.empty_pinned(4)
    with pytest.raises(AssertionError, match="in flight"), double.Stream() as stream:
        pinned[:] = 1.0
        weights.set(pinned)
        pinned[:] = 2.0
        stream.record().synchronize()
