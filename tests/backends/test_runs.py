"""Whole runs on the CUDA back end, and what they may ask of the device."""

import pickle
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.backends import backend_for
from mvdask.errors import InputError
from mvdask.methods.exact import method as exact
from mvdask.options.compression import Compression
from mvdask.panel import arrays
from mvdask.risk.covariance import DenseCovariance, FactorCovariance
from mvdask.runtime.runner import Runner
from mvdask.solver.npga import minimise as npga
from mvdask.solver.npga.problem import Problem
from mvdask.solver.options import SolverOptions
from mvdask.stream.fold import fold
from mvdask.stream.gram import Gram
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import Moments
from mvdask.stream.product import Product
from mvdask.stream.reduction import Combined
from mvdask.stream.resident import keep_rows
from mvdask.stream.sketch import Sketching
from tests.backends.test_kernels import feasible_of
from tests.oracles import centred_factor, least_variance, random_returns
from tests.solver.problems import CATALOGUE, plain

RETURNS = random_returns(0, 260, 70, missing=0.02).astype("f4")
ASKED = {"target_quantile": 0.7, "max_weight": 0.2, "kind": "returns"}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(arrays, "rows_per_block", lambda *_: 48)


@pytest.fixture(scope="module")
def optimum():
    factor, mean = centred_factor(RETURNS)
    return least_variance(factor, mean, np.quantile(mean, 0.7), upper=0.2)[1]


def source_of(values):
    return arrays.array_source(values, pd.RangeIndex(len(values)), pd.RangeIndex(values.shape[1]))


def test_exact_and_full_reach_clarabels_optimum(cuda, optimum, monkeypatch):
    runs = [mvdask.optimize(RETURNS, method=name, **ASKED) for name in ("exact", "full")]
    # As for a wide panel: a screen, a working set and a certifying pass.
    monkeypatch.setattr(exact, "WHOLE_ASSETS", 10)
    monkeypatch.setattr("mvdask.methods.exact.screen.FIRST_SPARE", 3)
    runs.append(mvdask.optimize(RETURNS, **ASKED))
    assert runs[-1].passes >= 3
    for best in runs:
        assert best.device == "cuda" and best.certified
        assert best.variance == pytest.approx(optimum, rel=1e-8)
        pickle.dumps(best)  # The double's arrays refuse.


def test_sketch_and_str_give_the_cpus_portfolio(cuda):
    for method, kind in (("sketch", "count"), ("str", "count"), ("str", "gaussian")):
        asked = {**ASKED, "method": method, "compression": Compression(size=90, kind=kind)}
        ours, right = (mvdask.optimize(RETURNS, device=on, **asked) for on in ("cuda", "cpu"))
        assert (ours.device, right.device) == ("cuda", "cpu")
        assert ours.model["variance"] == pytest.approx(right.model["variance"], rel=1e-8)
        np.testing.assert_allclose(ours.weights, right.weights, atol=1e-6)
        pickle.dumps(ours)


def test_solve_certifies_the_catalogue(cuda):
    for name, make in CATALOGUE.items():
        case = make(1)
        best = mvdask.solve(case.mean, factor=case.factor, device="cuda", **case.arguments())
        right = mvdask.solve(case.mean, factor=case.factor, device="cpu", **case.arguments())
        assert best.device == "cuda" and best.certified, name
        assert best.variance == pytest.approx(right.variance, rel=2e-8, abs=1e-18), name


def test_every_reduction_reads_a_panel_held_on_the_gpu(cuda):
    x = np.random.default_rng(0).normal(size=(5, 70))
    products = Product(x[:1], np.ones(1), keep_series=True), Product(x, np.ones(5))
    everything = Combined(Sketching(20), Gram(np.arange(5, 40), 7), *products)
    found = []
    for device in ("cuda", "cpu"):
        with Runner(device) as runner:
            keep_rows(runner, source := source_of(RETURNS))
            window = source.rows(11, 250)
            sketch, gram, one, many = runner.fetch(fold(runner, "test", window, everything)).parts
        moments = sketch.moments
        found.append(
            [sketch.sums, moments.sums, moments.last.row, gram.cross, one.deviations(), many.pulls]
        )
    for ours, right in zip(*found, strict=True):
        np.testing.assert_allclose(ours, right, rtol=1e-10, atol=1e-13)

    faulty = RETURNS.copy()
    faulty[200, 4] = np.inf
    with Runner("cuda") as runner, pytest.raises(InputError, match=r"asset 4 has an inf.* at 200"):
        keep_rows(runner, held := source_of(faulty))
        refuse_infinite(runner, held, runner.fetch(fold(runner, "test", held, Moments())))


def test_a_factor_too_large_for_one_gpu_is_held_as_rows(emulated, optimum, monkeypatch):
    # The plan wants twice the float64 factor, or half as much again as the float32 rows.
    emulated.memory = 4 * RETURNS.nbytes
    monkeypatch.setattr("mvdask.stream.fold.BLOCK_BYTES", 1000)
    backend_for("cuda")
    emulated.counts.clear()
    with dask.config.set(num_workers=2):
        best = mvdask.optimize(RETURNS, method="full", device="cuda", **ASKED)
    assert best.variance == pytest.approx(optimum, rel=1e-8)
    # The panel goes up once. A later pass sends only weights.
    assert best.passes > 20
    assert emulated.counts["uploaded"] < (1 + best.passes / 10) * RETURNS.nbytes


def test_the_plan_counts_the_gpus_memory(emulated):
    emulated.memory = 1_000_000
    with pytest.raises(InputError, match='on a GPU that has 1 MB: pass `device="cpu"`'):
        mvdask.optimize(RETURNS, method="sketch", device="cuda", **ASKED)


def test_a_sketch_takes_one_copy_and_two_launches_a_block(emulated):
    with dask.config.set(num_workers=1), Runner("cuda") as runner:
        counted = []
        for bars in (96, 240):
            emulated.counts.clear()
            runner.fetch(fold(runner, "sketch", source_of(RETURNS[:bars]), Sketching(20)))
            counted.append(emulated.counts.copy())
    extra = counted[1] - counted[0]
    del extra["uploaded"]
    # Each wait is for the copy before last, to reuse its buffer. None is for a kernel.
    assert extra == {"uploads": 3, "launches": 6, "add_sketch": 3, "note_values": 3, "waits": 3}


@pytest.mark.parametrize("form", ["factor", "dense"])
def test_an_iteration_keeps_to_its_budget_of_launches_and_waits(emulated, monkeypatch, form):
    backend, case = backend_for("cuda"), plain(0)
    covariance = FactorCovariance(backend.to_device(case.factor.T), backend)
    if form == "dense":
        covariance = DenseCovariance(backend.to_device(case.factor @ case.factor.T), backend)
    # The worst case: every polish that is allowed is tried, judged and restarted from.
    polishes = []

    def never_done(self, x, product=None):
        return replace(evaluate(self, x, product), gap=0.4 ** len(polishes))

    def polish(problem, point):
        polishes.append(problem.covariance.block(np.arange(3)))
        return point.x

    evaluate = Problem.evaluate
    monkeypatch.setattr(Problem, "evaluate", never_done)
    monkeypatch.setattr(npga, "polish", polish)
    emulated.counts.clear()
    options = replace(SolverOptions(), max_iterations=900)
    solution = npga.minimise(Problem(covariance, feasible_of(case)), 1e-300, options)
    assert solution.iterations == 900 and len(polishes) >= 5
    assert emulated.counts["launches"] <= 5 * 900
    assert emulated.counts["waits"] <= 900 / 25
