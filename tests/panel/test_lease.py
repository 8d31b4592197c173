"""Writers that stall past their leases, on mocks of Google's and Azure's stores."""

import numpy as np
import pytest

import mvdask
from mvdask.jobs.job import load_job
from mvdask.jobs.run import run_job
from mvdask.notices import collecting
from mvdask.panel import lease
from mvdask.panel.location import Location
from mvdask.panel.lock import sole_writer
from tests.panel import stalls
from tests.panel.mock_stores import AzureStore, GoogleStore, PlainStore
from tests.panel.stalls import OLD, TRUE

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")


class Server:
    def __init__(self, kind, monkeypatch):
        self.files = kind.installed(monkeypatch)
        self.before_write = lambda path: None
        monkeypatch.setattr(kind, "before_write", lambda _, path: self.before_write(path))

    def restore(self, contents):
        self.files.blobs.clear()
        self.files.blobs.update(contents)


def storage_of(kind, monkeypatch):
    stalls.prepare(monkeypatch)
    server = Server(kind, monkeypatch)
    return stalls.Storage(kind.protocol[0], server, server.files.blobs.copy, server.restore)


@pytest.fixture(params=[GoogleStore, AzureStore])
def storage(request, monkeypatch):
    return storage_of(request.param, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("change", stalls.CHANGES)
def test_a_late_write_undoes_nothing(storage, change):
    stalls.assert_undisturbed(storage, change)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["append twice", "first"])
def test_a_writer_that_wakes_just_before_the_next_commit_undoes_nothing(storage, change):
    def is_commit(path):
        return path == "desk/stalled.zarr/zarr.json"

    stalls.assert_undisturbed(storage, change, everywhere=False, wakes_at=is_commit)


def test_without_conditions_a_late_write_does_harm_and_is_warned_of_once(monkeypatch):
    storage = storage_of(PlainStore, monkeypatch)
    with collecting() as warnings:
        mvdask.ingest(OLD, "plain://desk/panel.zarr")
        mvdask.sketch("plain://desk/panel.zarr", "plain://desk/panel.sketch", size=4)
    assert sum("no conditional writes" in message for message in warnings) == 1
    with pytest.raises(AssertionError, match=r"stalled\.zarr/"):
        stalls.assert_undisturbed(storage, "append twice", everywhere=False)


def test_a_late_renewal_or_release_leaves_the_next_lease(storage):
    url, held = f"{storage.protocol}://desk/folder", []

    def late():
        with sole_writer(folder := Location(url)):
            folder.lease.write(folder, lease.LEASE, folder.read(lease.LEASE))

    def other():
        held[:] = [folder := Location(url), lock := sole_writer(folder)]
        lock.__enter__()

    for path, _ in stalls.each_stall(storage, late, other):
        assert held[0].lease.is_held(), path
        held[1].__exit__(None, None, None)


def test_a_late_sketch_does_not_replace_the_next(storage):
    out = f"{storage.protocol}://desk/panel.sketch"
    mvdask.sketch(OLD, out, size=4)
    for path, _ in stalls.each_stall(
        storage,
        lambda: mvdask.sketch(OLD, out, size=5, overwrite=True),
        lambda: mvdask.sketch(TRUE, out, size=6, overwrite=True),
    ):
        assert list(mvdask.Sketch.open(out).assets) == list(TRUE.columns), path
        assert list(storage.contents()) == ["desk/panel.sketch"]


@pytest.mark.slow
def test_a_late_job_replaces_neither_state_nor_outputs(storage, tmp_path):
    desk = f"{storage.protocol}://desk"
    mvdask.ingest(TRUE.iloc[:, :3], tmp_path / "panel.zarr")

    def job(end):
        (path := tmp_path / f"{end}.toml").write_text(f"""
            name = "nightly"
            store = "panel.zarr"
            records = "{desk}/records"
            [risk_model]
            out = "{desk}/model.nc"
            end = {end}
            [optimize]
            out = "{desk}/weights.csv"
            end = {end}
        """)
        return lambda: run_job(load_job(path))

    paths = []
    for path, committed in stalls.each_stall(
        storage, job("2020-01-14"), job("2020-01-16"), lambda path: "/.staged" not in path
    ):
        paths.append(path)
        for name in ("model.nc", "weights.csv", "records/.nightly.state.json"):
            assert storage.contents()[f"desk/{name}"] == committed[f"desk/{name}"], path
    assert {"desk/model.nc", "desk/weights.csv", "desk/records/.nightly.state.json"} <= set(paths)


def test_a_write_whose_answer_was_lost_is_made_again(storage, monkeypatch):
    url, kind, lost = f"{storage.protocol}://desk/panel.zarr", type(storage.server.files), set()
    put = kind._put

    def unanswered(self, path, *more):
        put(self, path, *more)
        if "/." not in path and path not in lost:
            lost.add(path)
            raise TimeoutError

    monkeypatch.setattr(kind, "_put", unanswered)
    mvdask.ingest(OLD, url)
    np.testing.assert_array_equal(mvdask.open_panel(url), OLD)
    assert storage.contents().keys() == lost
