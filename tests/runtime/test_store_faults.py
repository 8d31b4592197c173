import errno
import shutil
import sys
from collections import Counter
from functools import partial

import fsspec
import numpy as np
import pytest
from fsspec.implementations.local import LocalFileSystem

import mvdask
from mvdask.panel import location
from mvdask.runtime import progress
from tests.needs import require
from tests.runtime.processes import assert_least_variance, stored_returns


class FlakyDisk(LocalFileSystem):
    """Fails reads of the returns: `fails(path, how many reads of it so far)` says which."""

    protocol = "flaky"
    fails = None
    reads = Counter()  # noqa: RUF012

    @classmethod
    def _strip_protocol(cls, path):
        return LocalFileSystem._strip_protocol(str(path).removeprefix("flaky://"))

    def cat_file(self, path, *arguments, **options):
        if "returns/c/" in path:
            self.reads[path] += 1
            if type(self).fails(path, self.reads[path]):
                raise OSError(errno.EIO, "the disk hiccuped")
        return super().cat_file(path, *arguments, **options)


@pytest.fixture
def flaky(monkeypatch):
    fsspec.register_implementation("flaky", FlakyDisk, clobber=True)
    monkeypatch.setattr(location, "RETRY_DELAYS", (0, 0, 0))
    FlakyDisk.reads.clear()
    return lambda fails: monkeypatch.setattr(FlakyDisk, "fails", fails)


@pytest.mark.parametrize(("keep_rows", "least_reads"), [(False, 9), (True, 3)])
def test_a_read_that_fails_now_and_then_is_retried(
    flaky, market_store, market, keep_rows, least_reads
):
    flaky(lambda path, reads: reads % 3 != 0)
    best = mvdask.optimize(f"flaky://{market_store}", keep_rows=keep_rows)
    assert_least_variance(best.weights, market)
    assert min(FlakyDisk.reads.values()) >= least_reads


def test_a_read_that_always_fails_names_its_chunk(flaky, cli, market_store):
    flaky(lambda path, reads: path.endswith("returns/c/1/0"))
    outcome = cli("optimize", f"flaky://{market_store}", "--quiet")
    assert outcome.status == 1
    assert "panel.zarr/returns/c/1/0 after 4 tries (Input/output error)" in outcome.err


def test_reads_of_another_programs_zarr_are_retried_too(flaky, market, tmp_path):
    import xarray as xr

    returns = market.iloc[:400, :30]
    xr.DataArray(returns, name="returns").to_zarr(tmp_path / "own.zarr", consolidated=False)
    flaky(lambda path, reads: reads % 2 != 0)
    best = mvdask.optimize(f"flaky://{tmp_path}/own.zarr", kind="returns")
    assert_least_variance(best.weights, returns)
    assert min(FlakyDisk.reads.values()) >= 2


def after_the_first_pass(action):
    done = []

    def listen(event):
        if event["kind"] == "end" and not done:
            done.append(True)
            action()

    return progress.listening(listen)


def test_an_append_during_a_run_does_not_move_its_window(pair, market, tmp_path):
    store = tmp_path / "growing.zarr"
    known, later = market.iloc[:1200, :1100], market.iloc[1200:, :1150] * 5
    mvdask.ingest(known, store)
    with after_the_first_pass(lambda: mvdask.ingest(later, store, append=True)):
        best = mvdask.optimize(store)
    assert stored_returns(store).shape == (2500, 1150)
    assert (best.periods, best.assets, best.passes >= 3) == (1200, 1100, True)
    assert_least_variance(best.weights, known)
    assert best.variance == pytest.approx(np.var(known.to_numpy(float) @ best.weights, ddof=1))


def test_a_store_replaced_during_a_run_gives_no_answer(market_store, tmp_path):
    store = shutil.copytree(market_store, tmp_path / "panel.zarr")
    replace = partial(mvdask.synth, store, assets=1500, periods=2500, overwrite=True)
    with (
        after_the_first_pass(replace),
        pytest.raises(mvdask.MvdaskError, match="was replaced while it was being read"),
    ):
        mvdask.optimize(store)


@pytest.mark.parametrize("has_its_own", [False, True])
def test_a_worker_that_does_not_see_the_store_is_reported_first(
    pair, processes, tmp_path, monkeypatch, has_its_own
):
    require(sys.platform == "linux", "needs /proc")
    (tmp_path / "other host").mkdir()
    mvdask.synth(tmp_path / "p.zarr", assets=20, periods=50, seed=1)
    if has_its_own:
        shutil.copytree(tmp_path / "p.zarr", tmp_path / "other host/p.zarr")
        (tmp_path / "other host/p.zarr/returns/c/0/0").write_bytes(b"last month's")
    pair.retire_workers(list(pair.nthreads()))
    processes.worker(pair, tmp_path)
    stranger = processes.worker(pair, tmp_path / "other host")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mvdask.runtime.store_checks.DELAYS", (0, 0))
    events, fault = [], "sees another store at" if has_its_own else "cannot see"
    with progress.listening(events.append), pytest.raises(mvdask.InputError) as refusal:
        # One path that is another folder in each process, as a local disk is on each host.
        mvdask.optimize("/proc/self/cwd/p.zarr")
    assert str(refusal.value).startswith(f"worker {stranger} {fault} /proc/self/cwd/p.zarr")
    assert "read" not in {event["kind"] for event in events}


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("s3://KEY:se/cr+et@bucket/p.zarr", "s3://bucket/p.zarr"),
        ("sftp://me:p@ss?#@host:22/p.zarr", "sftp://host:22/p.zarr"),
        ("https://token@host/p.zarr?signature=1", "https://host/p.zarr"),
        ("http://host:9000/me@home/p.zarr", "http://host:9000/me@home/p.zarr"),
        ("simplecache::s3://a:b@bucket/p", "simplecache::s3://bucket/p"),
    ],
)
def test_urls_are_shown_without_credentials(url, expected):
    assert location.shown(url) == expected
