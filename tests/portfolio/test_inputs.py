import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import mvdask
from mvdask.errors import MvdaskWarning
from tests.oracles import centred_factor, least_variance, random_returns

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated|Zarr V3 specification)")
VALUES = random_returns(3, 300, 12, missing=0.01)
FRAME = pd.DataFrame(VALUES, pd.bdate_range("2023-01-02", periods=300), list("abcdefghijkl"))
ARRAY = xr.DataArray(FRAME.rename_axis(index="date", columns="ticker"), name="ret")


def saved(path, write):
    write(path)
    return path


FORMS = {
    "frame": lambda path: FRAME,
    "shuffled frame": lambda path: FRAME.sample(frac=1, random_state=0),
    "array": lambda path: VALUES,
    "fortran array": lambda path: np.asfortranarray(VALUES),
    "masked array": lambda path: np.ma.masked_equal(np.nan_to_num(VALUES, nan=-9), -9),
    "dask array": lambda path: da.from_array(VALUES, chunks=(70, 5)),
    "xarray": lambda path: ARRAY,
    "transposed": lambda path: ARRAY.T,
    "newest first": lambda path: ARRAY[::-1].chunk(date=41),
    "chunked by asset": lambda path: ARRAY.T.chunk(ticker=1),
    "dataset": lambda path: ARRAY.to_dataset(),
    "zarr 3": lambda path: saved(path, ARRAY.T.chunk(date=64, ticker=5).to_zarr),
    "zarr 2": lambda path: saved(path, lambda to: ARRAY.chunk(date=64).to_zarr(to, zarr_format=2)),
    "bare zarr": lambda path: saved(
        path, lambda to: zarr.create_array(to, data=VALUES, chunks=(50, 7))
    ),
    "csv": lambda path: saved(path.with_suffix(".csv"), FRAME.to_csv),
    "parquet": lambda path: saved(path.with_suffix(".parquet"), FRAME.to_parquet),
}


@pytest.fixture(scope="module")
def right():
    return least_variance(centred_factor(VALUES)[0])[0]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_weights(form, right, tmp_path):
    best = mvdask.optimize(FORMS[form](tmp_path / "panel"))
    assert best.periods == 300
    np.testing.assert_allclose(best.weights, right, atol=1e-6)


@pytest.mark.parametrize("form", ["array", "dask array", "zarr 3", "persisted"])
def test_forms_on_a_cluster(form, right, tmp_path, client):
    if form == "persisted":
        panel = ARRAY.chunk(date=70, ticker=5).persist()
    else:
        panel = FORMS[form](tmp_path / "panel")
    np.testing.assert_allclose(mvdask.optimize(panel).weights, right, atol=1e-6)


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame, xr.DataArray])
def test_prices_are_not_taken_for_returns(wrap, right):
    prices = 50 * np.cumprod(np.vstack([np.ones(12), 1 + np.nan_to_num(VALUES)]), axis=0)
    np.testing.assert_allclose(mvdask.optimize(wrap(prices)).weights, right, atol=1e-5)


@pytest.mark.parametrize("name", ["time", "t"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_saved_row_counter_is_no_asset(name, suffix, right, tmp_path):
    frame = FRAME.set_axis(pd.Index(5 + 2 * np.arange(300), name=name))
    getattr(frame, f"to_{suffix}")(path := tmp_path / f"returns.{suffix}", index=True)
    np.testing.assert_allclose(mvdask.optimize(path).weights, right, atol=1e-6)


def test_a_changed_open_panel_is_read_as_changed(market_store):
    panel = mvdask.open_panel(market_store)
    whole = mvdask.optimize(panel)
    assert mvdask.optimize(2 * panel).variance == pytest.approx(4 * whole.variance, rel=1e-8, abs=0)
    renamed = panel.assign_coords(asset=[f"x{name}" for name in panel.asset.values])
    assert mvdask.optimize(renamed).holdings.index[0] == f"x{whole.holdings.index[0]}"
    part = panel[100:2000:2, 5:45]
    right = least_variance(centred_factor(xr.open_zarr(market_store).returns[100:2000:2, 5:45])[0])
    assert mvdask.optimize(part).variance == pytest.approx(right[1], rel=1e-7, abs=0)


def test_reading_options_are_not_ignored_on_a_store(market_store):
    with pytest.raises(mvdask.InputError, match=r"`max_move` applies when files"):
        mvdask.optimize(market_store, read=mvdask.ReadOptions(max_move=0.5))


def test_unnamed_dimensions_are_not_guessed():
    with pytest.raises(mvdask.InputError, match="which of the dimensions"):
        mvdask.optimize(xr.DataArray(VALUES, dims=("x", "y")))


def test_columns_with_two_levels_are_named_by_their_pairs(right):
    pairs = pd.MultiIndex.from_product([["US", "EU"], list("abcdef")])
    best = mvdask.optimize(FRAME.set_axis(pairs, axis=1))
    assert list(best.weights.index) == list(pairs)
    np.testing.assert_allclose(best.weights, right, atol=1e-6)


@pytest.mark.parametrize("dtype", ["category", "timestamp[ns][pyarrow]"])
def test_an_array_is_dated_whatever_holds_its_dates(dtype):
    panel = ARRAY.assign_coords(date=FRAME.index.astype(dtype))
    assert mvdask.optimize(panel).periods_per_year == 252


@pytest.mark.parametrize(
    ("panel", "cure"),
    [
        (FRAME.T, "transpose"),
        (1 + VALUES, "not 1.01"),
        (1 + ARRAY, "not 1.01"),
        (ARRAY.assign_coords(date=FRAME.index.tz_localize("Europe/Paris").astype(str)), "offsets"),
    ],
)
def test_what_would_be_misread_is_refused(panel, cure):
    with pytest.raises(mvdask.InputError, match=cure):
        mvdask.optimize(panel)


@pytest.mark.parametrize("fields", [["Adj Close"], ["Close", "Adj Close"]])
def test_a_level_of_price_fields_does_not_name_assets(fields):
    prices = (1 + FRAME.fillna(0)).cumprod()
    columns = {"Adj Close": prices, "Close": prices + 1}
    best = mvdask.optimize(pd.concat({field: columns[field] for field in fields}, axis=1))
    assert list(best.weights.index) == list(FRAME)
    np.testing.assert_allclose(
        best.weights, least_variance(centred_factor(VALUES[1:])[0])[0], atol=1e-6
    )


@pytest.mark.parametrize("names", [range(10, 22), [("US", name) for name in FRAME]])
def test_bounds_keep_their_labels_when_a_frame_becomes_a_store(names, right, tmp_path):
    mvdask.ingest(FRAME.set_axis(pd.Index(names), axis=1), store := tmp_path / "panel.zarr")
    largest, cap = names[right.argmax()], right.max() / 2
    assert mvdask.optimize(store, max_weight={largest: cap}).weights[str(largest)] == cap


def test_a_frame_that_looks_like_percent_is_not_taken_in_silence():
    percent = FRAME / FRAME.std()
    with pytest.warns(MvdaskWarning, match="`percent"):
        literal = mvdask.optimize(percent)
    scaled = mvdask.optimize(percent, read=mvdask.ReadOptions(percent=True))
    assert literal.variance == pytest.approx(1e4 * scaled.variance)
