"""Kills, full disks, second writers, other people's folders and credentials."""

import errno
import logging
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import mvdask
from mvdask.errors import InputError, MvdaskError
from mvdask.panel import location
from mvdask.panel.location import Location
from mvdask.panel.writer import appending
from tests.ingestion.helpers import (
    as_long,
    assert_same,
    files_of,
    make_prices,
    returns_by_the_rules,
    stored,
    write,
)

pytestmark = pytest.mark.usefixtures("tiny_chunks")
PRICES = make_prices(days=5, names=[f"A{n:02}" for n in range(14)])
PRICES.iloc[:12, 3:] = np.nan
OLD, NEW = returns_by_the_rules(PRICES.iloc[:12, :3]), returns_by_the_rules(PRICES)

# For n = 1, 2, ... a forked copy ingests into folder n, and kills itself at its n-th change.
KILLER = """
import itertools, os, shutil, signal, sys
import dask
from mvdask.ingestion.assembly import build
from mvdask.ingestion.ingest import ingest

source, folder, mode = sys.argv[1:]
dask.config.set(num_workers=1)
build.rows_per_block = lambda columns: 8
ingest(source, f"{folder}/warm.zarr")
for fatal in itertools.count(1):
    store = f"{folder}/{fatal}/panel.zarr"
    if mode != "new":
        shutil.copytree(f"{folder}/old.zarr", store)
    if not os.fork():
        changes = itertools.count(1)
        def watch(event, _):
            if event in ("os.rename", "shutil.rmtree") and next(changes) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(watch)
        ingest(source, store, **({} if mode == "new" else {mode: True}))
        os._exit(0)
    if (status := os.wait()[1]) != signal.SIGKILL:
        print(fatal)
        sys.exit(bool(status))
"""


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "all.csv", as_long(PRICES).to_csv(index=False))


@pytest.fixture
def old(tmp_path, tiny_chunks):
    mvdask.ingest(PRICES.iloc[:12, :3], tmp_path / "old.zarr")
    return tmp_path / "old.zarr"


@pytest.mark.parametrize("mode", ["new", "append", "overwrite"])
def test_killed_at_every_step(tmp_path, source, old, mode):
    steps = int(subprocess.check_output([sys.executable, "-c", KILLER, source, tmp_path, mode]))
    committed = []
    for step in range(1, steps):
        store = tmp_path / str(step) / "panel.zarr"
        if (store / "zarr.json").exists():
            panel = stored(store)
            committed.append(len(panel) == len(NEW))
            assert_same(panel, NEW if committed[-1] else OLD)
        else:
            assert mode == "new"
            committed.append(False)
            with pytest.raises(InputError):
                mvdask.open_panel(store)
        finished = mode == "new" and committed[-1] and not (store / ".unfinished").exists()
        if not finished:
            mvdask.ingest(source, store, **({} if mode == "new" else {mode: True}))
            assert os.listdir(store.parent) == ["panel.zarr"]
        assert_same(stored(store), NEW)
        assert files_of(store).keys() == files_of(tmp_path / str(steps) / "panel.zarr").keys()
    assert committed == sorted(committed) and committed.count(False) > 6 and any(committed)


@pytest.mark.parametrize("mode", ["append", "overwrite"])
@pytest.mark.parametrize("full_at", [".scratch/", "returns/c/2/", "time/c", "zarr/zarr.json"])
def test_out_of_disk(tmp_path, source, old, monkeypatch, mode, full_at):
    write_whole = location.write_whole

    def until_full(path, *parts):
        if full_at in path.replace(".draft", ""):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_whole(path, *parts)

    before = files_of(old).keys()
    with monkeypatch.context() as patch:
        patch.setattr(location, "write_whole", until_full)
        with pytest.raises(MvdaskError, match=r"old\.zarr \(No space left"):
            mvdask.ingest(source, old, **{mode: True})
    assert_same(stored(old), OLD)
    assert files_of(old).keys() == before
    mvdask.ingest(source, old, **{mode: True})
    assert_same(xr.open_zarr(old, consolidated=False).returns.to_pandas(), NEW)


def test_a_second_writer_is_refused(tmp_path, source, old):
    (tmp_path / "link").symlink_to(old)
    with appending(Location(old)):
        for store, mode in ((old, "append"), (old, "overwrite"), (tmp_path / "link", "append")):
            with pytest.raises(InputError, match="another process is writing"):
                mvdask.ingest(source, store, **{mode: True})
    mvdask.ingest(source, tmp_path / "link", overwrite=True)
    assert_same(stored(old), NEW)


def test_only_a_store_is_replaced_and_only_when_asked(tmp_path, source, old):
    write(tmp_path / "thesis/chapter.txt", "years of work")
    xr.Dataset({"returns": ("x", [1.0])}).to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    bad = write(tmp_path / "bad.csv", "date,close\n2024-01-02,1\n2024-01-03,x\n")
    before = files_of(tmp_path)
    with pytest.raises(InputError, match="`overwrite=True`"):
        mvdask.ingest(source, old)
    with pytest.raises(InputError, match="line 3"):
        mvdask.ingest(bad, old, overwrite=True)
    for path in ("thesis", "theirs.zarr", "all.csv"):
        for mode in ("overwrite", "append"):
            with pytest.raises(InputError, match="not a panel store"):
                mvdask.ingest(source, tmp_path / path, **{mode: True})
    assert files_of(tmp_path) == before


def test_a_store_inside_the_source_folder_is_not_input(tmp_path, source):
    shutil.copy(source, write(tmp_path / "in/all.csv", ""))
    mvdask.ingest(tmp_path / "in", tmp_path / "in/panel.zarr")
    assert not mvdask.ingest(tmp_path / "in", tmp_path / "in/panel.zarr", overwrite=True)["dropped"]


@pytest.fixture
def s3(monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "made-up-key", "secret": "made-up-secret", "endpoint_url": url}
    filesystem = s3fs.S3FileSystem(**options)
    filesystem.mkdir("ingested")
    yield filesystem, options
    server.stop()


def test_s3(s3, source, caplog):
    filesystem, options = s3
    url, keys = "s3://ingested/panel.zarr", {"storage_options": options}
    filesystem.pipe("ingested/in/a.csv", PRICES.iloc[:12, :3].to_csv().encode())
    caplog.set_level(logging.INFO, "mvdask")
    mvdask.ingest("s3://ingested/in", url, **keys)
    with appending(Location(url, options)), pytest.raises(InputError, match="another process"):
        mvdask.ingest(source, url, append=True, **keys)
    filesystem.put(str(source), "ingested/in/b.csv")
    mvdask.ingest("s3://ingested/in/*.csv", url, append=True, **keys)
    assert_same(stored(url, options), NEW)
    mvdask.ingest("s3://ingested/in/a.csv", url, overwrite=True, **keys)
    assert_same(stored(url, options), OLD)
    with pytest.raises(InputError, match="no such file") as caught:
        mvdask.ingest("s3://ingested/absent.csv", url, append=True, **keys)
    filesystem.invalidate_cache()
    files = filesystem.cat(filesystem.find(url))
    assert not [name for name in files if "/." in name]
    assert "made-up" not in f"{files}{caplog.text}{caught.value}"
