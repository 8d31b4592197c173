"""Remote rows are fetched once, or stream with requests in flight. Local ones are mapped."""

import os
import shutil

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvdask
from benchmarks import slow_disk
from mvdask.panel import mapped, mounts
from mvdask.panel.store import Store
from mvdask.runtime import progress
from mvdask.runtime.runner import Runner
from mvdask.runtime.scratch import Room
from mvdask.stream import resident
from mvdask.stream.fold import fold
from mvdask.stream.moments import Moments
from tests.backends.traffic import small_store
from tests.needs import require
from tests.oracles import random_returns
from tests.runtime.processes import assert_least_variance

RETURNS = random_returns(0, 768, 60).astype("f4")
FRAME = pd.DataFrame(RETURNS).add_prefix("A")
SCREENED = {"compression": mvdask.Compression(size=40)}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return small_store(tmp_path_factory.mktemp("kept") / "panel.zarr", RETURNS, 16)


@pytest.fixture
def fetched(store):
    """How many times the slow disk has served the panel."""
    slow_disk.mount(latency=0.005)
    layout = Store.open(store).layout
    with dask.config.set(num_workers=2):
        yield lambda: slow_disk.counts()["bytes"] / (layout.row_chunks * layout.chunk_bytes)


@pytest.mark.parametrize(
    ("room", "where"), [(Room(10**9, 0), "in memory"), (Room(0, 10**9), "on the scratch disk")]
)
def test_remote_rows_are_fetched_once(store, fetched, room, where, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(resident, "room_to_keep", lambda *_: room)
    files = []
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        progress.listening(lambda _: files.extend(tmp_path.iterdir())),
        caplog.at_level("INFO", "mvdask"),
    ):
        best = mvdask.optimize(f"slow://{store}", cross_validate=True, **SCREENED)
    assert_least_variance(best.weights, FRAME)
    assert best.passes > 2 and 1 <= fetched() < 1.01
    assert f"kB {where}" in caplog.text and not files


@pytest.mark.parametrize("why", ["turned off", "no room"])
def test_what_is_not_kept_streams_with_requests_in_flight(store, fetched, why, monkeypatch, caplog):
    if why == "no room":
        monkeypatch.setattr(resident, "room_to_keep", lambda *_: Room(0, 0))
    with dask.config.set(num_workers=1), caplog.at_level("INFO", "mvdask"):
        best = mvdask.optimize(f"slow://{store}", keep_rows=why == "no room", **SCREENED)
    assert_least_variance(best.weights, FRAME)
    assert fetched() == pytest.approx(best.passes, abs=0.01) and best.passes > 1
    assert slow_disk.counts()["most"] >= 4 and "streaming the panel" in caplog.text


@pytest.mark.parametrize("model", ["sample", "blend"])
def test_a_backtest_fetches_once(store, fetched, model):
    options = {
        "window": 400,
        "every": 90,
        "estimates": mvdask.Estimates(risk_model=model, horizon=3),
    }
    found, local = (mvdask.backtest(each, **options) for each in (f"slow://{store}", store))
    assert fetched() < 1.01 and found.passes == local.passes > 2
    np.testing.assert_allclose(found.returns, local.returns, atol=1e-10)


def test_a_lazy_array_is_computed_once():
    computed = []

    def counted(block):
        computed.append(len(block))
        return block

    lazy = xr.DataArray(RETURNS, dims=["time", "asset"]).chunk(time=96)
    lazy = lazy.copy(data=lazy.data.map_blocks(counted, meta=RETURNS[:0]))
    best = mvdask.optimize(lazy, kind="returns", **SCREENED)
    assert_least_variance(best.weights, pd.DataFrame(RETURNS))
    # Opening it looks at some rows too.
    assert best.passes >= 2 and sum(computed) < 2 * len(RETURNS)


def test_a_cluster_fetches_once_and_keeps_nothing_after(store, fetched, client):
    client.run(slow_disk.mount, 0.005)
    best = mvdask.optimize(f"slow://{store}", **SCREENED)
    assert_least_variance(best.weights, FRAME)
    served = sum(each["bytes"] for each in client.run(slow_disk.counts).values())
    stored = 48 * Store.open(store).layout.chunk_bytes
    assert best.passes > 1 and served == pytest.approx(stored, rel=0.01)
    assert not [key for key in client.futures if "load" in str(key)]


@pytest.mark.parametrize("fault", ["damaged", "swapped", "removed"])
def test_a_local_chunk_is_checked_once_and_a_later_fault_is_still_found(
    store, fault, tmp_path, monkeypatch
):
    require(mounts.may_be_mapped(str(tmp_path)), "needs a local disk")
    monkeypatch.setattr(mapped, "LEAST_MAPPED_BYTES", 0)
    monkeypatch.setattr(mapped, "SETTLED_NS", 0)
    summed, crc = [], mapped.crc32c
    monkeypatch.setattr(mapped, "crc32c", lambda b, *s: summed.append(len(b)) or crc(b, *s))
    copy = shutil.copytree(store, tmp_path / "copy.zarr")
    source, chunk = Store.open(copy).source(), copy / "returns/c/3/0"
    with Runner("cpu") as runner:
        for _ in range(3):
            mean = runner.fetch(fold(runner, "test", source, Moments())).mean
            np.testing.assert_allclose(mean, RETURNS.mean(axis=0, dtype=float), atol=1e-15)
        assert sum(summed) == 48 * source.reader.layout.chunk_bytes
        before, data = chunk.stat(), chunk.read_bytes()
        if fault == "removed":
            chunk.unlink()
        else:
            other = (copy / "returns/c/4/0").read_bytes()
            chunk.write_bytes(other if fault == "swapped" else data[:9] + b"?!" + data[11:])
            os.utime(chunk, ns=(before.st_atime_ns, before.st_mtime_ns))
        with pytest.raises(mvdask.InputError, match="returns/c/3/0"):
            runner.fetch(fold(runner, "test", source, Moments()))


def test_a_network_folder_is_never_mapped_and_is_fetched_once(store, monkeypatch, caplog):
    monkeypatch.setattr(mounts, "_kind", lambda path: "nfs4" if "panel" in path else "ext4")
    monkeypatch.setattr(mapped, "LEAST_MAPPED_BYTES", 0)
    monkeypatch.setattr(mapped, "MappedChunks", None)
    with caplog.at_level("INFO", "mvdask"):
        assert_least_variance(mvdask.optimize(store, **SCREENED).weights, FRAME)
    assert "keeping the panel" in caplog.text
