"""Stores, sketches and job state on a file system as strict as Azure's."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.errors import InputError, MvdaskError
from mvdask.panel import location
from mvdask.panel.location import Location
from mvdask.panel.lock import sole_writer
from tests.oracles import random_returns
from tests.panel.mock_stores import AzureError, AzureStore
from tests.runtime.processes import assert_least_variance

STORE, SKETCH = "az://desk/panel.zarr", "az://desk/panel.sketch"
TIMES = pd.bdate_range("2020-01-01", periods=300, name="date")
RETURNS = pd.DataFrame(random_returns(3, 300, 25).astype("float32"), TIMES).add_prefix("S")


@pytest.fixture(autouse=True)
def azure(monkeypatch):
    monkeypatch.setattr(location, "RETRY_DELAYS", (0, 0, 0))
    return AzureStore.installed(monkeypatch)


def assert_reads_slice(folder):
    for data in (b"", b"abc", bytes(range(100))):
        folder.write("file", data)
        for start in (None, 0, 2, 3, 200, -1, -3, -8, -200):
            assert folder.read("file", start) == data[start:], (data, start)
    for start in (None, 2, -2):
        with pytest.raises(FileNotFoundError):
            folder.read("absent", start)


def test_a_read_is_a_slice(tmp_path):
    for url in ("az://desk/folder", tmp_path):
        assert_reads_slice(Location(url))


def test_another_writers_change_is_seen_through_the_listings(azure):
    folder = Location("az://desk/folder")
    folder.write("inner/file", b"short")
    azure.ls("desk/folder/inner")
    azure.blobs["desk/folder/inner/file"] = b"a longer file"
    assert folder.read("inner/file", -4) == b"file"
    azure.ls("desk")
    azure.blobs.clear()
    assert not folder.exists()


def test_a_file_replaced_between_its_size_and_its_end_is_read_again(azure, monkeypatch):
    def size(self, path):
        found, self.blobs[path] = len(self.blobs[path]), b"the second file"
        return found

    azure.blobs["desk/file"] = b"the first"
    monkeypatch.setattr(AzureStore, "size", size)
    assert Location("az://desk").read("file", -4) == b"file"


def test_a_store_and_its_sketch_are_built_updated_and_replaced(azure):
    mvdask.ingest(RETURNS[:200], STORE)
    mvdask.sketch(STORE, SKETCH, size=40)
    mvdask.ingest(RETURNS[200:], STORE, append=True)
    mvdask.sketch(STORE, SKETCH, update=True)
    azure.requests.clear()
    assert_least_variance(mvdask.optimize(STORE, sketch=SKETCH).weights, RETURNS)
    assert azure.requests["GET", "desk/panel.sketch"]

    revised = 2 * RETURNS
    mvdask.ingest(revised, STORE, overwrite=True)
    np.testing.assert_array_equal(mvdask.open_panel(STORE), revised)
    revised.iloc[-3] += np.float32(0.001)
    mvdask.ingest(revised[-5:], STORE, append=True, revise=True)
    np.testing.assert_array_equal(mvdask.open_panel(STORE), revised)
    assert not [key for key in azure.blobs if "/." in key]


def test_a_job_runs_from_the_store_to_the_store(azure, cli, tmp_path):
    azure.pipe_file("desk/vendor/returns.csv", RETURNS.astype(float).to_csv().encode())
    (tmp_path / "job.toml").write_text(f"""
        store = "{STORE}"
        [ingest]
        sources = ["az://desk/vendor"]
        [sketch]
        out = "{SKETCH}"
        [optimize]
        out = "az://desk/weights.csv"
    """)
    for _ in range(2):
        outcome = cli("run", tmp_path / "job.toml")
        assert outcome.status == 0, outcome.err
    with azure.open("desk/weights.csv") as file:
        assert_least_variance(pd.read_csv(file, index_col=0)["weight"], RETURNS)


def test_a_second_writer_and_a_misspelt_container_are_refused():
    with sole_writer(Location(STORE)), pytest.raises(InputError, match="another process"):
        mvdask.ingest(RETURNS, STORE)
    with pytest.raises(InputError, match="no bucket 'dsek'"):
        mvdask.ingest(RETURNS, "az://dsek/panel.zarr")


def test_a_refused_removal_does_not_show_its_signature(monkeypatch):
    def refuse(*_, **__):
        error = AzureError("?sig=SECRET")
        raise RuntimeError("Failed to remove", error) from error

    monkeypatch.setattr(AzureStore, "rm_file", refuse)
    with pytest.raises(MvdaskError, match="cannot write") as refusal:
        mvdask.ingest(RETURNS, STORE)
    assert "SECRET" not in str(refusal.value)
