"""Which device is chosen, and what the user is told of it."""

import re
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

import mvdask
from mvdask import backends
from mvdask.backends import check, driver
from mvdask.backends.cuda import sources
from mvdask.errors import InputError, MvdaskError, MvdaskWarning
from mvdask.runtime import cluster
from mvdask.runtime.progress import Meter
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold
from mvdask.stream.gram import Gram
from mvdask.stream.held_rows import load_rows
from mvdask.stream.resident import send_rows
from tests.backends import double, plug
from tests.backends.test_runs import source_of
from tests.oracles import centred_factor, random_returns

RETURNS = random_returns(3, 120, 30)


def machine(monkeypatch, *, cuda=None, extra=False, gpus=0, status=0, card=(8, 0)):
    """Stand in for the driver's library and for what is installed."""

    def answer(value):
        def call(pointer, *_):
            pointer._obj.value = value
            return 0

        return call

    library = SimpleNamespace(
        cuDriverGetVersion=answer(cuda),
        cuInit=lambda _: status,
        cuDeviceGetCount=answer(gpus),
        cuDeviceGet=answer(0),
        cuDeviceGetAttribute=lambda out, name, _: answer({75: card[0], 76: card[1]}[name])(out),
    )
    monkeypatch.setattr(driver, "_is_installed", lambda name: name == extra)
    monkeypatch.setattr(driver, "_library", lambda: library if cuda else None)
    monkeypatch.setattr(driver, "find_spec", lambda _: extra or None)
    monkeypatch.setattr(backends, "_checked_gpu", backends._checked_gpu.__wrapped__)


def spoil_the_sketch():
    """As a compiler's fault might: the signs are lost. `plug.unplug` undoes it."""
    joined = sources._joined
    plug._patch.setattr(sources, "_joined", lambda *a: joined(*a).replace("signs[t] * ", ""))


@pytest.mark.parametrize(
    ("has", "said"),
    [
        ({}, "no NVIDIA driver and no CUDA extra"),
        ({"extra": True}, "no NVIDIA driver is installed"),
        ({"cuda": 12080, "gpus": 1}, "extra is not installed: pip install 'mvdask[cuda12]'"),
        ({"cuda": 13000, "gpus": 1}, "extra is not installed: pip install 'mvdask[cuda13]'"),
        ({"cuda": 13000, "gpus": 1, "card": (7, 5)}, "pip install 'mvdask[cuda13]'"),
        ({"cuda": 13000, "gpus": 1, "card": (7, 0)}, "pip install 'mvdask[cuda12]'"),
        ({"cuda": 13000, "gpus": 1, "card": (6, 1), "extra": "cupy-cuda13x"}, "capability 6.1"),
        ({"cuda": 12080, "gpus": 1, "extra": "cupy-cuda13x"}, "too old for CUDA 13: install"),
        ({"cuda": 13000, "extra": True, "status": 100}, "no GPU is visible"),
        ({"cuda": 13000, "extra": True, "status": 803}, "does not start (CUDA error 803)"),
    ],
)
def test_device_cuda_says_what_is_missing(cli, monkeypatch, market_store, has, said):
    machine(monkeypatch, **has)
    outcome = cli("optimize", market_store, "--device", "cuda")
    assert outcome.status == 2 and said in outcome.err and outcome.err.count("\n") == 1
    with pytest.raises(InputError) as refusal:
        mvdask.solve([0.0], covariance=[[1.0]], device="cuda")
    assert said in str(refusal.value)


def test_auto_says_what_it_chose(emulated, monkeypatch, caplog):
    caplog.set_level("INFO", "mvdask")
    assert mvdask.solve([0.0], covariance=[[1.0]]).device == "cuda"
    plug.unplug()
    machine(monkeypatch, cuda=13000)
    assert mvdask.solve([0.0], covariance=[[1.0]]).device == "cpu"
    assert caplog.messages == [
        "device: cuda (Emulated GPU)",
        "device: cpu (the CUDA extra is not installed)",
    ]


def test_auto_without_a_gpu_imports_nothing_of_cuda():
    script = (
        "import sys; before = set(sys.modules);"
        "from mvdask.backends import NoGpu, trusted_gpu; assert isinstance(trusted_gpu(), NoGpu);"
        "print(*set(sys.modules) - before)"
    )
    command = ["env", "CUDA_VISIBLE_DEVICES=", sys.executable, "-c", script]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "mvdask.backends.driver" in imported
    assert not [name for name in imported if re.search("cuda|cupy|rmm|nvml|numba", name)]


def test_a_gpu_that_fails_its_check_is_not_trusted(emulated, cli, monkeypatch):
    spoil_the_sketch()
    with pytest.warns(MvdaskWarning, match=r"using the CPU, as .*sketch \(float32\) differs"):
        assert mvdask.optimize(RETURNS, kind="returns").device == "cpu"
    with pytest.raises(MvdaskError, match="failed its check") as refusal:
        mvdask.optimize(RETURNS, kind="returns", device="cuda")
    assert not isinstance(refusal.value, InputError)

    monkeypatch.setattr(check, "FULL", check.Shape(40, 70, 9))
    monkeypatch.setattr(cluster, "find_spec", lambda _: None)
    outcome = cli("doctor")
    failed = [line.split()[0] for line in outcome.out.splitlines() if "FAILED" in line]
    assert outcome.status == 1 and failed == ["sketch", "sketch"]
    assert outcome.out.count("  ok") == len(check.KERNELS) - 2


def test_doctor_runs_and_times_every_kernel(cuda, cli, monkeypatch):
    if cuda.xp is double.cupy:
        monkeypatch.setattr(check, "FULL", check.Shape(40, 70, 9))
    monkeypatch.setattr(cluster, "find_spec", lambda _: None)
    outcome = cli("doctor", "--json")
    (worker,) = outcome.json["workers"]
    assert outcome.status == 0 and outcome.json["versions"]["numpy"] == np.__version__
    assert (worker["device"], worker["gpu"]) == ("cuda", cuda.model)
    assert [trial["kernel"] for trial in worker["kernels"]] == list(check.KERNELS)
    assert all(t["error"] < 1e-11 and t["seconds"] * t["cpu_seconds"] for t in worker["kernels"])


def test_doctor_passes_a_machine_without_a_gpu(cli, monkeypatch):
    machine(monkeypatch, extra=True)
    outcome = cli("doctor")
    assert outcome.status == 0
    assert "this process: cpu (no NVIDIA driver is installed)" in outcome.out


def test_doctor_advises_by_the_card(cli, monkeypatch):
    machine(monkeypatch, cuda=13000, gpus=1, card=(7, 0), extra="cupy-cuda13x")
    said = " ".join(cli("doctor").out.split())
    assert "compute capability 7.0 extra to use cuda12" in said
    assert "to use the GPU: install 'mvdask[cuda12]'" in said
    monkeypatch.setattr(driver, "_is_installed", lambda name: name == "cupy-cuda12x")
    assert driver.missing() is None


def test_a_worker_for_each_gpu_and_a_pool_where_rmm_is(monkeypatch):
    monkeypatch.setattr(cluster, "find_spec", lambda _: None)
    options = cluster.gpu_cluster_options(4, None)
    assert options["n_workers"] == 4 and "rmm_pool_size" not in options
    monkeypatch.setattr(cluster, "find_spec", lambda _: True)
    options = cluster.gpu_cluster_options(4, 3)
    assert options["n_workers"] == 3 and options["rmm_allocator_external_lib_list"] == ["cupy"]
    with pytest.warns(MvdaskWarning, match="starting 2 worker"):
        assert cluster.gpu_cluster_options(2, 8)["n_workers"] == 2


def hide_gpu():
    plug._patch.setattr(backends, "_checked_gpu", lambda: backends.NoGpu("it has none", "add one"))


@contextmanager
def one_of_each(client, builds):
    """The addresses of a worker with an emulated GPU and of one without."""
    gpu, cpu = sorted(client.nthreads())
    try:
        client.run(plug.plug_in, builds, workers=[gpu])
        client.run(hide_gpu, workers=[cpu])
        yield gpu, cpu
    finally:
        client.run(plug.unplug)


def test_a_cluster_with_both_kinds_of_worker(client, builds, market_store, caplog, cli):
    caplog.set_level("INFO", "mvdask")
    right = mvdask.optimize(market_store, target_quantile=0.6, device="cpu")
    with one_of_each(client, builds) as (gpu, cpu):
        best = mvdask.optimize(market_store, target_quantile=0.6)
        counts = client.run(plug.counts, workers=[gpu])[gpu]
        with pytest.raises(InputError, match=f'"cuda"` on worker {cpu}, as it has none'):
            mvdask.optimize(market_store, device="cuda")
    assert "device: cuda (Emulated GPU) on 1 worker; cpu (it has none) on 1 worker" in caplog.text
    assert best.device == "cuda" and best.variance == pytest.approx(right.variance, rel=1e-8)
    # The quick check makes two sketches; the rest are this worker's share of the pass.
    assert counts["add_sketch"] > 2 and counts["advance"] > best.iterations


def test_a_piece_held_on_a_gpu_can_move_to_a_cpu_worker(client, builds):
    with one_of_each(client, builds) as (gpu, cpu), Runner() as runner:
        held = source_of(RETURNS).rows(9, 110)
        send_rows(runner, held)
        kept = runner.kept.find(held)
        loads = [
            runner.task("load", partial(load_rows, *rows, 30, "auto", Meter()), piece, on=worker)
            for rows, piece, worker in zip(
                pairwise(kept.edges), kept.pieces, runner.slots(2), strict=True
            )
        ]
        runner.kept.keep(kept := replace(kept, pieces=runner.keep_all(loads)))
        pieces = [piece.dask[piece.key] for piece in kept.pieces]

        def kinds(worker):
            where = {"workers": [worker], "pure": False}
            return client.gather(client.map(lambda p: type(p.values).__module__, pieces, **where))

        assert "tests.backends.double" in kinds(gpu)
        assert set(kinds(cpu)) == {"numpy"}
        gram = runner.fetch(fold(runner, "gram", held, Gram(np.arange(30))))
    factor = centred_factor(RETURNS[9:110])[0]
    np.testing.assert_allclose(gram.cross / 100, factor @ factor.T, atol=1e-18)


def test_a_workers_failed_check_warns_the_client(client, builds):
    with one_of_each(client, builds) as (gpu, _):
        client.run(spoil_the_sketch, workers=[gpu])
        with pytest.warns(MvdaskWarning, match=f"using the CPU on worker {gpu}"):
            assert mvdask.optimize(RETURNS, kind="returns").device == "cpu"
