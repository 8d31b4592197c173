"""A run uses the workers that come, and outlasts those that go."""

import math
import pickle
import threading
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream

import mvdask
from benchmarks import slow_disk
from mvdask.methods.exact import screen
from mvdask.methods.exact.route_costs import RouteCosts
from mvdask.panel.store import Store
from mvdask.runtime import faults, progress
from mvdask.runtime.runner import Runner
from mvdask.stream import shares
from mvdask.stream.fold import fold
from mvdask.stream.moments import Moments
from tests.backends.traffic import small_store
from tests.oracles import random_returns
from tests.runtime.processes import assert_least_variance, die, in_stage, stored_returns

RETURNS = random_returns(0, 1024, 60).astype("f4")
SCREENED = {"compression": mvdask.Compression(size=40)}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return small_store(tmp_path_factory.mktemp("elastic") / "panel.zarr", RETURNS, 16)


@pytest.fixture(autouse=True)
def as_a_large_panel(monkeypatch):
    for name in ("LEAST_LANE_BYTES", "LEAST_TASK_BYTES"):
        monkeypatch.setattr(shares, name, 1)
    monkeypatch.setattr(shares, "BYTES_READ_PER_PARTIAL_BYTE", 0)
    monkeypatch.setattr(faults, "SECONDS_BETWEEN_LOOKS", 0.05)
    monkeypatch.setattr(RouteCosts, "products", lambda self, free: math.inf)
    monkeypatch.setattr(screen, "FIRST_SPARE", 3)
    slow_disk.mount(latency=0)


def slowed(stage, seconds):
    """Run on a worker: each block of that stage takes so long."""
    in_stage(stage, partial(time.sleep, seconds))


def tasks_by_worker(stream, name):
    return Counter(task["worker"] for task in stream.data if key_split(task["key"]) == name)


def assert_pass_is_right(store):
    with Runner("cpu") as runner, runner.stage("test"):
        mean = runner.fetch(fold(runner, "test", Store.open(store).source(), Moments())).mean
    np.testing.assert_allclose(mean, RETURNS.mean(axis=0, dtype=float), atol=1e-15)


def test_a_worker_ten_times_as_slow_takes_under_half_of_an_equal_share(pair, store):
    assert_pass_is_right(store)
    slow, fast = pair.nthreads()
    for address, seconds in ((slow, 0.3), (fast, 0.03)):
        pair.run(slowed, "test", seconds, workers=[address])
    with get_task_stream(pair) as stream:
        assert_pass_is_right(store)
    done = tasks_by_worker(stream, "test")
    assert done[slow] < done.total() / 4


def test_a_worker_that_joins_helps_in_the_pass_under_way(pair, processes, store):
    pair.retire_workers(list(pair.nthreads())[:1])
    pair.run(slowed, "test", 0.1)
    added = []
    joining = threading.Thread(target=lambda: added.append(processes.worker(pair)))

    def on_first_read(event):
        if event["kind"] == "read" and not joining.ident:
            joining.start()

    with progress.listening(on_first_read), get_task_stream(pair) as stream:
        assert_pass_is_right(store)
    joining.join()
    assert tasks_by_worker(stream, "test")[added[0]] > 0


@pytest.mark.parametrize("least", [0, 1])
def test_an_adaptive_cluster_grows(store, least):
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", **loopback}
    slow_disk.mount(latency=0.2)
    with (
        LocalCluster(n_workers=least, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(
            minimum=least, maximum=4, interval="100ms", target_duration="200ms", wait_count=20
        )
        with get_task_stream(client) as stream:
            best = mvdask.optimize(f"slow://{store}", **SCREENED)
    assert len(tasks_by_worker(stream, "load")) > 1
    assert_least_variance(best.weights, stored_returns(store))


def die_so_often(folder, times):
    for number in range(times):
        if not (marker := folder / f"death {number}").exists():
            marker.touch()
            die()


def arm(stage, folder, times):
    slow_disk.mount(latency=0)
    in_stage(stage, partial(die_so_often, folder, times))


@contextmanager
def one_worker_at_a_time(processes, setup):
    """A client whose only worker is replaced, after a pause, whenever it dies."""
    from distributed import WorkerPlugin

    class Setup(WorkerPlugin):
        def setup(self, worker):
            pickle.loads(self.call)()

    plugin, stop = Setup(), threading.Event()
    plugin.call = pickle.dumps(setup)

    def replace():
        while not stop.wait(0.05):
            if not client.nthreads():
                time.sleep(0.2)
                processes.worker(client, waits=False)

    with Client(processes.scheduler()[0]) as client:
        client.register_plugin(plugin)
        processes.worker(client)
        (nanny := threading.Thread(target=replace)).start()
        try:
            yield client
        finally:
            stop.set()
            nanny.join()


@pytest.mark.parametrize(
    ("stage", "source", "times"),
    [
        ("load", "remote", 1),
        ("sketch", "local", 6),
        ("gram", "remote", 1),
        ("solve", "remote", 1),
        ("certify", "frame", 5),
        ("hold", "remote", 1),
    ],
)
def test_every_worker_is_replaced_during_a_pass(
    processes, store, stage, source, times, tmp_path, caplog
):
    returns = stored_returns(store)
    source = {"remote": f"slow://{store}", "local": store, "frame": returns}[source]
    run = partial(mvdask.backtest, window=800, every=100) if stage == "hold" else mvdask.optimize
    undisturbed = run(store, **SCREENED)
    with (
        one_worker_at_a_time(processes, partial(arm, stage, tmp_path, times)),
        caplog.at_level("INFO", "mvdask"),
    ):
        found = run(source, **SCREENED)
    assert len(list(tmp_path.glob("death *"))) == times and "no workers: waiting" in caplog.text
    np.testing.assert_allclose(found.weights, undisturbed.weights, atol=1e-9)
    if stage != "hold":
        assert_least_variance(found.weights, returns)


def test_a_worker_that_retires_hands_on_its_rows(pair, store):
    pair.run(slow_disk.mount, 0.01)
    served = []

    def retire_after_loading(event):
        if event["kind"] == "end" and not served:
            served.extend(pair.run(slow_disk.counts).items())
            pair.retire_workers([served[0][0]])

    with progress.listening(retire_after_loading):
        best = mvdask.optimize(f"slow://{store}", **SCREENED)
    [(staying, counts)] = pair.run(slow_disk.counts).items()
    assert served[0][1]["bytes"] > RETURNS.nbytes / 8
    assert counts["bytes"] == dict(served)[staying]["bytes"]
    assert_least_variance(best.weights, stored_returns(store))


def test_dask_knows_the_size_of_each_result_of_a_backtest(pair, market_store):
    def sizes(dask_worker):
        found = [(dask_worker.state.tasks[k].nbytes, v) for k, v in dask_worker.data.items()]
        return [(counted, len(pickle.dumps(value))) for counted, value in found]

    seen = []

    def look(event):
        if event["kind"] == "end":
            seen.extend(row for each in pair.run(sizes).values() for row in each)

    with progress.listening(look):
        mvdask.backtest(market_store, window=1700, every=400)
    counted, true = np.sum(seen, axis=0)
    assert true > 1e7 and counted == pytest.approx(true, rel=0.1)


def out_of_memory():
    class OutOfMemoryError(MemoryError):
        """As CuPy's is, on a client that lacks CuPy."""

        def __reduce__(self):
            return __import__, ("a_module_that_the_client_lacks",)

    raise OutOfMemoryError("out of memory allocating 8 GB")


def test_a_gpus_lack_of_memory_reaches_the_client_as_a_memory_error(pair):
    with Runner("cpu") as runner, pytest.raises(MemoryError, match="allocating 8 GB"):
        runner.fetch(runner.task("test", out_of_memory))
