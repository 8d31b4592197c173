"""Stalls a writer before each of its writes in turn, while another takes over and commits."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

import mvdask
from mvdask.ingestion.assembly import build
from mvdask.panel import folders, lease, location
from tests.oracles import random_returns

# Unless this is set, a writer is not stalled at writes to its own folders, and the S3 server, on
# which each stall costs a second, takes two of the changes.
ALL = "MVDASK_ALL_STALLS" in os.environ
TIMES = pd.bdate_range("2020-01-01", periods=12, name="time")
TRUE = pd.DataFrame(random_returns(3, 12, 14).astype("float32"), TIMES).add_prefix("S")
OLD, WRONG = TRUE.iloc[:10, :3], TRUE + np.float32(0.001)
APPEND, REVISE = {"append": True}, {"append": True, "revise": True}
# The store at first, the late writer's change, and the other's. Where that puts back the bytes
# that were there at first, S3 gives them their old ETag.
CHANGES = {
    "append": (OLD, (WRONG.iloc[10:11], APPEND), (TRUE.iloc[:, :3], {"overwrite": True})),
    "append twice": (OLD, (WRONG.iloc[10:11, :3], APPEND), (TRUE.iloc[:, :3], REVISE)),
    "revision": (OLD, (WRONG.iloc[8:10, :3], REVISE), (OLD, REVISE)),
    "drop": (OLD, (None, APPEND | {"drop_from": "2020-01-09"}), (OLD, APPEND)),
    "overwrite": (OLD, (WRONG.iloc[:5, :4], {"overwrite": True}), (OLD, {"overwrite": True})),
    "first": (None, (WRONG.iloc[:, :4], {}), (OLD[:6], {"overwrite": True})),
}


@dataclass
class Storage:
    protocol: str
    # It calls its `before_write(path)` as each write or removal arrives.
    server: Any
    contents: Callable[[], dict[str, bytes]]
    restore: Callable[[dict[str, bytes]], None]
    options: dict = field(default_factory=dict)


def prepare(monkeypatch):
    """Every lease has lapsed, chunks have 8 bars, and writes come one at a time."""
    monkeypatch.setattr(lease, "_is_alive", lambda *_: False)
    monkeypatch.setattr(build, "rows_per_block", lambda columns: 8)
    monkeypatch.setattr(folders, "FILES_AT_ONCE", 1)
    monkeypatch.setattr(location, "RETRY_DELAYS", (0, 0, 0))
    monkeypatch.setitem(dask.config.config, "num_workers", 1)


def each_stall(storage, late, other, counts=lambda path: True, wakes_at=lambda path: False):
    """For each write of `late` that `counts`: stall it there, run `other`, wake it, and yield.

    It wakes sooner if a write of the other's is one that it `wakes_at`. This yields the stalled
    path, and the storage's contents when the other had ended.
    """
    first = storage.contents()
    for turn in count():
        storage.restore(first)
        if not (outcome := _stall(storage, late, other, turn, counts, wakes_at)):
            assert turn
            return
        yield outcome


def _stall(storage, late, other, turn, counts, wakes_at):
    paths, stalled = [], []
    has_stopped, may_go, has_ended = threading.Event(), threading.Event(), threading.Event()

    def before_write(path):
        if not stalled:
            paths.append(path)
            # Before its first write, which takes the lease, it is no writer yet.
            if len(paths) > 1 and counts(path) and sum(map(counts, paths[1:])) > turn:
                stalled.append(path)
                has_stopped.set()
                assert may_go.wait(120)
        elif not may_go.is_set() and wakes_at(path):
            may_go.set()
            assert has_ended.wait(120)

    storage.server.before_write = before_write
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(late)
        run.add_done_callback(lambda _: (has_stopped.set(), has_ended.set()))
        try:
            has_stopped.wait()
            if stalled:
                other()
            committed = storage.contents()
        finally:
            may_go.set()
    storage.server.before_write = lambda path: None
    if error := run.exception():
        is_told = "another process" in str(error) and isinstance(error, mvdask.InputError)
        if not (stalled and is_told):
            raise error
    return stalled and (stalled[0], committed)


def assert_undisturbed(storage, change, everywhere=ALL, wakes_at=lambda path: False):
    url = f"{storage.protocol}://desk/stalled.zarr"
    first, (wrong, late), (true, other) = CHANGES[change]

    def ingest(frame, arguments):
        return lambda: mvdask.ingest(frame, url, storage_options=storage.options, **arguments)

    def counts(path):
        return everywhere or not any(name in path for name in ("/.staged", "/.draft", "/.revision"))

    storage.restore({})
    if first is not None:
        ingest(first, {})()
    start = storage.contents()
    ingest(true, other)()
    names = storage.contents().keys()
    storage.restore(start)
    stalls = each_stall(storage, ingest(wrong, late), ingest(true, other), counts, wakes_at)
    paths = []
    for path, committed in stalls:
        paths.append(path)
        files = storage.contents()
        assert files.keys() == names, path
        assert all(files[name] == committed[name] for name in names), path
        _assert_plain_zarr_has(files, true)
    assert "desk/stalled.zarr/zarr.json" in paths
    assert any(path.startswith("desk/stalled.zarr/returns/c/") for path in paths)


def _assert_plain_zarr_has(files, expected):
    buffers = {path.split("/", 2)[2]: Buffer.from_bytes(data) for path, data in files.items()}
    for consolidated in (True, False):
        dataset = xr.open_zarr(MemoryStore(buffers), consolidated=consolidated, chunks=None)
        np.testing.assert_array_equal(dataset["returns"], expected)
        assert list(dataset["asset"].values) == list(expected.columns)
        np.testing.assert_array_equal(dataset["time"], expected.index)
