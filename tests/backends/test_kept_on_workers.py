"""A panel that is kept across the GPUs of a cluster."""

from functools import partial

import numpy as np
import pytest
from distributed import Client

from mvdask.backends import backend_for
from mvdask.errors import InputError
from mvdask.panel.store import Store
from mvdask.runtime.runner import Runner
from mvdask.stream.fold import fold
from mvdask.stream.gram import Gram
from mvdask.stream.moments import Moments
from mvdask.stream.resident import keep_rows
from tests.backends import double, plug, traffic
from tests.oracles import centred_factor, random_returns
from tests.runtime.processes import Processes, die_once, in_stage, until

RETURNS = random_returns(0, 256, 40, missing=0.02).astype("f4")


def plug_in_and_count(builds):
    plug.plug_in(builds)
    backend_for("cuda")
    traffic.count_traffic(plug._patch)


def bytes_moved():
    return dict(traffic.moved)


@pytest.fixture
def gpus(builds, tmp_path, monkeypatch):
    """The current client, on two workers with an emulated GPU each, which the test may kill."""
    monkeypatch.setattr("mvdask.stream.shares.LEAST_LANE_BYTES", 1000)
    processes = Processes(tmp_path)
    try:
        with Client(processes.scheduler()[0]) as client:
            for _ in range(2):
                processes.worker(client)
            client.run(plug_in_and_count, builds)
            yield client
    finally:
        processes.close()


def covariance(runner, source):
    with runner.stage("gram"):
        return runner.fetch(fold(runner, "gram", source, Gram(np.arange(40)))).cross / 255


def test_a_lost_workers_share_is_read_again(gpus, tmp_path):
    store = Store.open(traffic.small_store(tmp_path / "panel.zarr", RETURNS, 64))
    half, factor = 2 * store.layout.chunk_bytes, centred_factor(RETURNS)[0]
    with Runner("cuda") as runner:
        keep_rows(runner, source := store.source())
        found = [covariance(runner, source) for _ in range(3)]
        runner.fetch(fold(runner, "sums", source.over(4), Gram(np.arange(40))))
        # Rows of the worker that does not solve.
        runner.keep(fold(runner, "part", source.rows(200, 250), Moments()), on=runner.solver)
        for moved in gpus.run(bytes_moved).values():
            assert moved["read"] == half and "downloaded" not in moved
        assert [worker.kept.size for worker in runner.workers] == [RETURNS.nbytes // 2] * 2
        gpus.run(in_stage, "gram", partial(die_once, tmp_path / "killed"))
        found += [covariance(runner, source) for _ in range(3)]
        ((_, moved),) = gpus.run(bytes_moved).items()
        assert moved["read"] == 2 * half
        assert [worker.kept.size for worker in runner.workers] == [RETURNS.nbytes]
        assert sum(gpus.run(double.bytes_in_use).values()) == RETURNS.nbytes
    until(lambda: not any(gpus.run(double.bytes_in_use).values()))
    for each in found:
        np.testing.assert_allclose(each, factor @ factor.T, atol=1e-17)


def test_a_share_is_not_read_again_from_a_changed_store(gpus, tmp_path):
    path = traffic.small_store(tmp_path / "panel.zarr", RETURNS, 64)
    with pytest.raises(InputError, match="not this store's current one"), Runner("cuda") as runner:
        keep_rows(runner, source := Store.open(path).source())
        traffic.small_store(path, 2 * RETURNS, 64)
        gpus.run(in_stage, "gram", partial(die_once, tmp_path / "killed"))
        covariance(runner, source)
