import json
import shutil

import numpy as np
import pytest
import xarray as xr

import mvdask
from mvdask.panel.location import shown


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
