"""Arrays and tables that other programs saved: Feather, NetCDF, HDF5 and Zarr."""

import json
import shutil
import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import mvdask
from mvdask import InputError, ReadOptions
from mvdask.ingestion.inputs import open_source
from mvdask.panel import foreign
from tests.ingestion.helpers import as_long, assert_same, frame_of, make_prices, read, stored
from tests.ingestion.helpers import returns_by_the_rules as by_the_rules

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
PRICES = make_prices(days=10).rename_axis(columns="asset")
PRICES.columns = PRICES.columns.astype(object)
RIGHT = by_the_rules(PRICES)
FIELDS = xr.Dataset({"volume": PRICES * 1e3, "close": PRICES})


def opened(data, **options):
    with open_source(data, ReadOptions(**options)) as panel:
        return frame_of(panel)


def by_ticker(path):
    for name in PRICES:
        PRICES[name].rename("close").to_frame().assign(volume=9).to_hdf(path, key=name)


def plain_hdf5(path):
    import h5py

    with h5py.File(path, "w") as file:
        file["close"], file["tickers"] = PRICES.to_numpy(), np.array(PRICES.columns, "S")
        file["dates"] = np.array(PRICES.index.astype(str), "S")


WRITERS = {
    "wide.feather": lambda path: PRICES.to_feather(path),
    "long.arrow": lambda path: as_long(PRICES).to_feather(path, chunksize=70),
    "three.nc": lambda path: FIELDS.to_netcdf(path, engine="scipy"),
    "four.nc": lambda path: FIELDS.transpose().to_netcdf(path, engine="h5netcdf"),
    "fixed.h5": lambda path: PRICES.asfreq("5min").to_hdf(path, key="prices"),
    "table.h5": lambda path: as_long(PRICES).to_hdf(path, key="bars", format="table"),
    "text.h5": lambda path: as_long(PRICES).astype({"ticker": object}).to_hdf(path, key="bars"),
    "blosc.h5": lambda path: as_long(PRICES).to_hdf(path, key="b", complib="blosc", complevel=3),
    "cube.nc": lambda path: FIELDS.to_dataarray("field").to_netcdf(path, engine="scipy"),
    "tickers.h5": by_ticker,
    "plain.h5": plain_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(tmp_path, name):
    with warnings.catch_warnings(action="ignore"):
        WRITERS[name](tmp_path / name)
    assert_same(read(tmp_path), RIGHT)


def test_hdf5_tables_are_chosen_and_no_unknown_class_is_unpickled(tmp_path):
    zoned = PRICES.tz_localize("Asia/Tokyo")
    zoned.to_hdf(path := tmp_path / "p.h5", key="first", format="table")
    (zoned + 1).to_hdf(path, key="second")
    with pytest.raises(InputError, match=r'"first", "second".*`sheet`'):
        read(path)
    assert_same(read(path, sheet="first"), by_the_rules(zoned))
    with pd.HDFStore(path) as store:
        store.get_storer("first").attrs.remark = Fraction(1, 3)
    with pytest.raises(InputError, match=r"pickled \"fractions\.Fraction"):
        read(path, sheet="first")


def test_a_group_and_a_zipped_zarr(tmp_path):
    FIELDS.to_zarr(tmp_path / "p.zarr")
    inner = shutil.make_archive(tmp_path / "inner", "zip", tmp_path / "p.zarr")
    outer = shutil.make_archive(tmp_path / "outer", "zip", tmp_path, "p.zarr")
    for source in (zarr.open_group(tmp_path / "p.zarr"), inner, outer):
        assert_same(opened(source), RIGHT)
        mvdask.ingest(source, tmp_path / "out.zarr", overwrite=True)
        assert_same(stored(tmp_path / "out.zarr"), RIGHT)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -999.0},
        {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -32768},
        {"dtype": "uint16", "scale_factor": 1e-4, "add_offset": -1.0, "_FillValue": 0},
        None,
    ],
)
def test_encodings_are_undone_and_zeros_stay(tmp_path, version, encoding):
    right, path = RIGHT.round(4), tmp_path / "p.zarr"
    right.iloc[::3, 0], right.iloc[5, 1] = 0.0, np.nan
    if encoding:
        xr.Dataset({"r": right}).to_zarr(path, zarr_format=version, encoding={"r": encoding})
    else:
        zarr.open_group(path, zarr_format=version).create_array("r", data=right.to_numpy())
    for source in (path, path / "r", zarr.open(path / "r")):
        np.testing.assert_allclose(opened(source), right, atol=1e-7)


@pytest.mark.parametrize("searched_bytes", [10**9, 100])
def test_every_array_agrees_with_a_dataframe_on_empty_rows(monkeypatch, searched_bytes):
    monkeypatch.setattr(foreign, "SLAB_BYTES", 2000)
    monkeypatch.setattr(foreign, "SEARCHED_BYTES", searched_bytes)
    days = pd.bdate_range("2024-01-01", periods=60, name="time")
    right = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (60, 20)), days)
    right.iloc[7, :18] = np.nan
    array = xr.DataArray(right.asfreq("D"), dims=("time", "asset"))
    for source in (array, array.chunk(time=9), array.T.chunk(asset=16)):
        assert_same(opened(source), right)
    np.testing.assert_array_equal(opened(array.to_numpy()), right)


def test_a_lazy_array_folds_a_weekend_as_a_dataframe_does():
    days = pd.date_range("2024-01-01", periods=57, name="time")
    given = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (57, 4)), days)
    given.iloc[days.dayofweek > 4, 1:] = np.nan
    right = (1 + given).groupby(days + pd.offsets.BDay(0)).prod() - 1
    assert_same(opened(xr.DataArray(given).chunk()).round(12), right.round(12))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("shape", "chunks", "said"),
    [([10**11, 5], [100, 5], "limit"), ([90, 5], [0, 5], "chunk"), ([90, 5], [10**11, 5], "GiB")],
)
def test_limits_on_a_zarr(cli, tmp_path, version, shape, chunks, said):
    group = zarr.open_group(tmp_path / "p.zarr", zarr_format=version)
    group.create_array("r", shape=(90, 5), dtype="f4")
    path = tmp_path / "p.zarr/r" / ("zarr.json" if version == 3 else ".zarray")
    document = json.loads(path.read_text()) | {"shape": shape}
    grid = document["chunk_grid"]["configuration"] if version == 3 else document
    grid["chunk_shape" if version == 3 else "chunks"] = chunks
    path.write_text(json.dumps(document))
    for command in (("optimize", path.parent), ("info", path.parent.parent)):
        status, _, err = cli(*command)
        assert (status, err.count("\n")) == (2, 1) and said in err


def test_limits_on_a_job_file(cli, tmp_path):
    dots = "a." * 40_000
    for text in (f"{dots}b = 1", f"[{dots}b]", "x = {" + '"a".' * 40_000 + "b = 1}"):
        (tmp_path / "job.toml").write_text(text)
        status, _, err = cli("run", tmp_path / "job.toml")
        assert (status, err.count("\n")) == (2, 1) and "64 levels" in err
    (tmp_path / "job.toml").write_text(f'# {dots}\nstore = """{dots}"""\nversion = 9')
    assert "version = 1" in cli("run", tmp_path / "job.toml").err
