import json
import os
import shutil

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import mvdask
from mvdask.cli.panels import info
from mvdask.ingestion.assembly import build
from mvdask.panel import writer
from mvdask.panel.location import shown

RETURNS = pd.DataFrame(
    np.random.default_rng(0).normal(0, 0.01, (30, 4)).astype(np.float32),
    pd.bdate_range("2024-01-01", periods=30),
    list("ABCD"),
)


@pytest.fixture
def small(tmp_path, monkeypatch):
    """Two full chunks and a half-filled one."""
    monkeypatch.setattr(build, "rows_per_block", lambda columns: 8)
    mvdask.ingest(RETURNS.iloc[:20, :3], tmp_path / "small")
    return tmp_path / "small"


@pytest.mark.parametrize("consolidated", [True, False])
def test_xarray_opens_a_store_as_we_do(market_store, consolidated):
    theirs = xr.open_zarr(market_store, consolidated=consolidated).returns
    ours = mvdask.open_panel(market_store)
    assert (ours.dims, ours.dtype) == (("time", "asset"), np.float32) and ours.chunks
    np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(ours.time, theirs.time)
    assert list(ours.asset.values) == list(theirs.asset.values)
    np.testing.assert_array_equal(ours[1030:1000:-7, 3], theirs[1030:1000:-7, 3])
    assert ours[1500, 2] == theirs[1500, 2]


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[100] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("chunk", ["returns/c/1/0", "time/c/0", "asset/c/0"])
@pytest.mark.parametrize(
    "harm", [flip_a_bit, lambda path: path.unlink(), lambda path: path.write_bytes(bytes(4))]
)
def test_a_harmed_chunk_is_named(market_store, tmp_path, chunk, harm):
    store = shutil.copytree(market_store, tmp_path / "panel")
    harm(store / chunk)
    with pytest.raises(mvdask.InputError, match=chunk):
        mvdask.optimize(store)
    with pytest.raises(mvdask.InputError, match=chunk):
        mvdask.open_panel(store).sum().compute()


@pytest.mark.parametrize("chunk", ["returns/c/2/0", "time/c/0", "asset/c/0"])
def test_a_chunk_from_an_older_backup_is_named(small, tmp_path, chunk, cli):
    backup = shutil.copytree(small, tmp_path / "backup")
    mvdask.ingest(RETURNS[20:22], small, append=True)
    assert cli("info", small, "--verify", "--json").json["verified"]
    shutil.copy(backup / chunk, small / chunk)
    with pytest.raises(mvdask.InputError, match=f"{chunk} .* not this store's current"):
        mvdask.open_panel(small).load()
    outcome = cli("info", small, "--verify")
    assert outcome.status == 2 and chunk in outcome.err


def test_swapped_chunks_are_both_named(small, cli):
    first, second = (small / f"returns/c/{row}/0" for row in (0, 1))
    saved = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(saved)
    with pytest.raises(mvdask.InputError, match="returns/c/0/0"):
        mvdask.optimize(small)
    assert cli("info", small).status == 0
    outcome = cli("info", small, "--verify")
    assert outcome.status == 2 and "c/0/0" in outcome.err and "c/1/0" in outcome.err


def test_format_1_stays_format_1(small, cli):
    document = json.loads((small / "zarr.json").read_text())
    ours = document["attributes"]["mvdask"]
    ours["format_version"] = 1
    del ours["checksums"], ours["shape"]
    (small / "zarr.json").write_text(json.dumps(document))
    mvdask.ingest(RETURNS.iloc[20:, :3], small, append=True)
    assert cli("info", small, "--verify", "--json").json["format_version"] == 1
    np.testing.assert_array_equal(mvdask.open_panel(small), RETURNS.iloc[:, :3])


def test_files_are_synced_before_the_commit(small, monkeypatch):
    root, synced = (small / "zarr.json").read_bytes(), set()

    def fsync(descriptor):
        if (small / "zarr.json").read_bytes() == root:
            synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", fsync)
    mvdask.ingest(RETURNS[20:], small, append=True)
    files = ["returns/c/2/0", "returns/c/3/0", "returns/c/3", "returns/c", "time/c/0", "zarr.json"]
    assert {(small / name).stat().st_ino for name in files} <= synced


@pytest.mark.parametrize("mode", ["append", "overwrite"])
def test_a_writer_that_lost_its_lease_commits_and_removes_nothing(mode, monkeypatch, request):
    url, memory = "memory://leased/panel", fsspec.filesystem("memory")
    request.addfinalizer(lambda: memory.rm("/leased", recursive=True))
    mvdask.ingest(RETURNS[:20], url)
    theirs = {"/leased/panel/.lock": b'{"id": "other"}', "/leased/panel/returns/c/1/0": b"theirs"}
    write_assets = writer._write_assets

    def taken_over(*arguments):
        memory.pipe(theirs)
        return write_assets(*arguments)

    monkeypatch.setattr(writer, "_write_assets", taken_over)
    with pytest.raises(mvdask.InputError, match="took over"):
        mvdask.ingest(RETURNS, url, **{mode: True})
    assert memory.cat(list(theirs)) == theirs
    np.testing.assert_array_equal(mvdask.open_panel(url), RETURNS[:20])


HOURS = {"encoding": {"time": {"units": "hours since 2020-01-01"}}}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda data: data, {}),
        (lambda data: data, HOURS),
        (lambda data: data, {"consolidated": False}),
        (lambda data: data.isel(time=slice(3, 17), asset=[2, 0]), {}),
        (lambda data: data.transpose("asset", "time").drop_encoding(), {}),
        (lambda data: data.copy(data={"returns": 2 * data.returns.values}), {}),
    ],
)
def test_a_store_that_xarray_saved_again_is_foreign(small, tmp_path, change, options):
    data = change(xr.open_zarr(small).load())
    data.to_zarr(tmp_path / "again", **options)
    frame = data.returns.transpose("time", "asset").to_pandas().astype(float)
    found = mvdask.optimize(tmp_path / "again")
    assert list(found.weights.index) == list(frame.columns)
    volatility = (frame @ found.weights).std() * 252**0.5
    assert found.annual_volatility == pytest.approx(volatility, rel=1e-5)
    with pytest.raises(mvdask.InputError, match="saved it again"):
        mvdask.ingest(RETURNS[20:], tmp_path / "again", append=True)
    mvdask.ingest(tmp_path / "again", tmp_path / "ours")
    ours = mvdask.open_panel(tmp_path / "ours").to_pandas()
    np.testing.assert_allclose(ours, frame, 1e-6)
    assert list(ours.index) == list(frame.index)
    facts = json.loads(CliRunner().invoke(info, [str(tmp_path / "again"), "--json"]).stdout)
    assert (facts["periods"], facts["assets"]) == frame.shape
    assert facts["start"] == str(frame.index[0])


def test_a_later_format_is_refused(market_store, tmp_path):
    document = json.loads((market_store / "zarr.json").read_text())
    document["attributes"]["mvdask"]["format_version"] = 99
    (tmp_path / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(mvdask.InputError, match=r"version 99.*upgrade"):
        mvdask.open_panel(tmp_path)


def test_a_url_is_shown_without_its_secrets():
    assert shown("s3://me:secret@bucket/panel?token=secret") == "s3://bucket/panel"


def test_the_simulated_market_has_the_models_moments(market_store):
    values = mvdask.open_panel(market_store).values.astype(float)
    by_bar = (1 + 1.2 * np.exp(-np.arange(48) / 4)) / 1.15
    common = 1.1e-3**2 * 5 / 3 * 1.09 + 7e-4**2 * 1.09 + 8 * 2.5e-4**2
    variance = (common + 3.2e-3**2 * np.exp(2 * 0.3**2)) * (by_bar**2).mean()
    assert values.var() == pytest.approx(variance, rel=0.06)
    assert values[::48].std() / values[47::48].std() == pytest.approx(2.2, rel=0.06)


def test_the_geometric_model_has_its_spectrum(tmp_path):
    mvdask.synth(tmp_path / "panel", assets=30, periods=20_000, model="geometric", decay=0.8)
    singular = np.linalg.svd(mvdask.open_panel(tmp_path / "panel").values, compute_uv=False)
    np.testing.assert_allclose(singular[:20] / singular[0], 0.8 ** np.arange(20), rtol=0.05)


def test_a_longer_simulation_extends_a_shorter(market_store, tmp_path):
    mvdask.synth(tmp_path / "short", assets=1500, periods=1100, seed=1)
    short, long = mvdask.open_panel(tmp_path / "short"), mvdask.open_panel(market_store)
    np.testing.assert_allclose(short, long[:1100], atol=1e-8)
