"""When "auto" takes a GPU, with how many threads, and what it does where one is too small."""

from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import mvdask
from mvdask.backends import backend_for, check, driver
from mvdask.estimation.first_pass import moments_pass, sketch_pass, sketching_of
from mvdask.options.compression import Compression
from mvdask.panel.arrays import array_source
from mvdask.portfolio import device_benchmark
from mvdask.runtime import cluster, gpu_use, workers
from mvdask.runtime.placement import Placement
from mvdask.runtime.runner import Runner, current_client
from tests.backends.test_devices import machine
from tests.oracles import centred_factor, least_variance, random_returns

RETURNS = random_returns(3, 120, 30)
LEAST = gpu_use.LEAST_RETURNS, gpu_use.LEAST_MATRIX_ENTRIES


def test_a_small_problem_never_touches_the_gpu_unless_forced(emulated, monkeypatch, market_store):
    with monkeypatch.context() as patch:
        patch.setattr(gpu_use, "LEAST_RETURNS", LEAST[0])
        patch.setattr(gpu_use, "LEAST_MATRIX_ENTRIES", LEAST[1])
        assert mvdask.optimize(RETURNS, kind="returns").device == "cpu"
        assert mvdask.backtest(RETURNS, window=80, every=20, kind="returns").device == "cpu"
        assert mvdask.solve([0.0], covariance=[[1.0]]).device == "cpu"
        mvdask.sketch(market_store, size=20)
        assert not emulated.counts
        assert mvdask.optimize(RETURNS, kind="returns", device="cuda").device == "cuda"
        assert (Runner("auto", 10**8 - 1).device, Runner("auto", 10**8).device) == ("cpu", "auto")


@pytest.mark.parametrize(
    ("gpus", "asked", "returns", "starts"),
    [
        (1, {}, 10**9, 0),
        (1, {"device": "cuda"}, 10**9, 0),
        (1, {"workers": 1}, 10, 1),
        (1, {"dashboard": True}, 10, 1),
        (2, {}, 10, 0),
        (2, {}, 10**9, 1),
        (2, {"device": "cuda"}, 10, 1),
    ],
)
def test_a_cluster_starts_only_if_asked_or_for_several_gpus(
    emulated, monkeypatch, gpus, asked, returns, starts
):
    started = []

    def start(*_, **options):
        from distributed import LocalCluster

        started.append(options)
        return LocalCluster(n_workers=1, processes=False, protocol="tcp://", **options)

    monkeypatch.setattr(cluster, "start_on_gpus", start)
    monkeypatch.setattr(driver, "gpu_count", lambda: gpus)
    placement = Placement(**asked)
    with monkeypatch.context() as patch, cluster.connect(placement):
        patch.setattr(gpu_use, "LEAST_RETURNS", LEAST[0])
        clients = [Runner(placement.device, returns).client for _ in range(2)]
    assert len(started) == starts and all(bool(client) == bool(starts) for client in clients)
    assert current_client() is None


@pytest.mark.parametrize(("cores", "memory", "assets"), [(128, 40e9, 20_000), (32, 24e9, 50_000)])
def test_a_large_machines_plan_is_accepted(emulated, monkeypatch, cores, memory, assets):
    emulated.memory = int(memory)
    monkeypatch.setattr(workers, "free_memory", lambda: 128 * 10**9)
    values = np.broadcast_to(np.float32(0), (100_000, assets))
    source = array_source(values, pd.RangeIndex(len(values)), pd.RangeIndex(assets))
    plan = sketch_pass(source, sketching_of(Compression()))
    with dask.config.set(num_workers=cores):
        runner = Runner("cuda")
        assert (runner.threads, Runner("cpu").threads) == (8, cores)
    plan.reading.require(runner.workers)
    plan.solving.require([runner.solver])
    assert not plan.reading.fits([replace(runner.solver, threads=cores, memory=2**62)])


def test_a_small_gpu_is_fed_by_fewer_threads_and_then_left(emulated, caplog):
    caplog.set_level("INFO", "mvdask")
    factor, mean = centred_factor(RETURNS)
    least = least_variance(factor, mean, None)[1]
    source = array_source(RETURNS, pd.RangeIndex(120), pd.RangeIndex(30))
    for memory, device, said in [
        (4 * moments_pass(source).reading.device_per_thread, "cuda", "feeding each GPU with"),
        (1_000_000, "cpu", "on a GPU that has 1 MB)"),
    ]:
        emulated.memory = memory
        with dask.config.set(num_workers=32):
            best = mvdask.optimize(RETURNS, kind="returns", method="full")
        assert best.device == device and said in caplog.text
        assert best.variance == pytest.approx(least, rel=1e-7)
    assert mvdask.backtest(RETURNS, window=80, every=20, kind="returns").device == "cpu"


def test_auto_leaves_a_gpu_whose_memory_runs_out(emulated, monkeypatch):
    def full(_):
        raise MemoryError("out of memory")

    monkeypatch.setattr(backend_for("cuda"), "to_device", full)
    best = mvdask.solve([0.0, 0.0], covariance=np.diag([1.0, 3.0]))
    assert best.device == "cpu" and best.weights.tolist() == pytest.approx([0.75, 0.25])
    with pytest.raises(MemoryError):
        mvdask.solve([0.0, 0.0], covariance=np.eye(2), device="cuda")


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_solve_gets_the_cores_and_gives_them_back(client):
    with Runner("cpu") as runner:
        cores = min(runner.threads, dask.system.CPU_COUNT)
        assert runner.solve("solve", blas_threads) == {cores}
        assert runner.fetch(runner.task("pass", blas_threads), on=runner.solver) == {1}


BENCHMARK = "doctor", "--benchmark", "--scale", 0.005


def test_the_benchmark_compares_the_devices(emulated, cli, monkeypatch):
    monkeypatch.setattr(check, "FULL", check.Shape(40, 70, 9))
    monkeypatch.setattr(device_benchmark, "WARM_RUNS", 1)
    outcome = cli(*BENCHMARK, "--json")
    found = outcome.json["benchmark"]
    assert outcome.status == 0 and [run["device"] for run in found["runs"]] == ["cpu", "cuda"]
    assert found["comparison"]["agree"] and found["comparison"]["largest_weight_difference"] < 1e-6

    def wrong_on_gpu(store, **options):
        best = mvdask.optimize(store, **options)
        return replace(best, variance=best.variance * (1 + 1e-6 * (best.device == "cuda")))

    monkeypatch.setattr(device_benchmark, "optimize", wrong_on_gpu)
    outcome = cli(*BENCHMARK)
    assert outcome.status == 1 and "DISAGREE" in outcome.out


def test_the_benchmark_runs_on_the_cpu_alone(cli, monkeypatch):
    machine(monkeypatch)
    outcome = cli(*BENCHMARK)
    assert outcome.status == 0 and "27 assets × 242 bars" in outcome.out
    assert "Only the CPU was timed." in outcome.out
    assert cli("doctor", "--scale", 0.1).status == 2
