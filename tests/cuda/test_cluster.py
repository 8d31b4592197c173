"""The real Dask-CUDA and CuPy, on a machine that only claims to have GPUs."""

import os
from functools import cache

import numpy as np
import psutil
import pytest

import mvdask
from mvdask import backends
from mvdask.backends import driver
from mvdask.errors import MvdaskWarning
from mvdask.panel.arrays import ArrayReader
from mvdask.runtime.cluster import connect
from mvdask.runtime.gpu_use import start_deferred_cluster
from mvdask.runtime.placement import Placement
from mvdask.runtime.progress import Meter
from mvdask.runtime.runner import current_client
from mvdask.stream.held_rows import load_rows
from tests.backends import plug

pytestmark = pytest.mark.cuda_packages


@pytest.fixture
def claimed_gpus(monkeypatch):
    if driver.version():
        pytest.skip("needs a machine with no NVIDIA driver")
    monkeypatch.setattr(driver, "missing", lambda: None)
    monkeypatch.setattr(driver, "gpu_count", lambda: 2)
    monkeypatch.setattr(backends, "_checked_gpu", cache(backends._checked_gpu.__wrapped__))


def listeners():
    sockets = psutil.Process().net_connections("tcp")
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}


def visible_gpus():
    return os.environ["CUDA_VISIBLE_DEVICES"]


def test_the_main_job_runs_on_a_local_cuda_cluster(claimed_gpus, monkeypatch, builds, market_store):
    from dask_cuda import LocalCUDACluster

    monkeypatch.setenv("DASK_CUDA_TEST_DISABLE_DEVICE_SPECIFIC", "1")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    right = mvdask.optimize(market_store, target_quantile=0.6, device="cpu")
    with connect(Placement()):
        assert current_client() is None
        start_deferred_cluster()
        client = current_client()
        assert isinstance(client.cluster, LocalCUDACluster)
        assert sorted(client.run(visible_gpus).values()) == ["0,1", "1,0"]
        assert listeners().union(*client.run(listeners).values()) == {"127.0.0.1"}
        # Its workers find no driver, and do the job on the CPU.
        runs = [mvdask.optimize(market_store, target_quantile=0.6)]
        client.run(plug.plug_in, builds)
        runs.append(mvdask.optimize(market_store, target_quantile=0.6, device="cuda"))
        counts = client.run(plug.counts).values()
    assert [best.device for best in runs] == ["cpu", "cuda"]
    # The quick check makes two sketches; the rest are each worker's share of the pass.
    assert all(each["add_sketch"] > 2 for each in counts)
    for best in runs:
        assert best.certified and best.variance == pytest.approx(right.variance, rel=1e-8)


def test_auto_survives_a_driver_that_cupy_and_dask_cuda_cannot_use(claimed_gpus, cli, market_store):
    outcome = cli("optimize", market_store, "--json")
    assert outcome.status == 0 and outcome.json["device"] == "cpu"
    assert "warning: Dask-CUDA did not start (NVMLError" in outcome.err
    assert "warning: using the CPU, as the GPU failed its check (CUDARuntimeError" in outcome.err
    with pytest.warns(MvdaskWarning, match="using the CPU"):
        assert mvdask.solve([0.0, 0.0], covariance=np.eye(2)).certified
    assert cli("optimize", market_store, "--device", "cuda").status == 1
    outcome = cli("doctor")
    assert outcome.status == 1 and "CuPy cannot build the kernels" in outcome.out


def test_dask_cuda_files_and_spills_a_piece_as_device_memory(builds, tmp_path):
    from dask_cuda.device_host_file import DeviceHostFile

    values = np.random.default_rng(0).normal(size=(200, 50)).astype("f4")
    data = DeviceHostFile(tmp_path, device_memory_limit=1.5 * values.nbytes, memory_limit=10**9)
    with plug.emulated_gpu(builds):
        for key, device in (("first", "cuda"), ("on the host", "cpu"), ("second", "cuda")):
            data[key] = load_rows(0, 200, 50, device, Meter(), ArrayReader(values))
        assert data.device_keys == {"first", "second"} and set(data.device) == {"second"}
        assert set(data.host) == {"first", "on the host"}
        np.testing.assert_array_equal(np.concatenate([*data["first"].blocks(0, 200)]), values)
