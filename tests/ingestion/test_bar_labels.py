"""Bars that come labelled by their start are labelled by their end."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import InputError, MvdaskWarning, ReadOptions
from tests.ingestion.helpers import assert_same, read, returns_by_the_rules, stored, write

STARTS = pd.date_range("2024-03-01", periods=6 * 48, freq="30min", tz="UTC")
CLOSES = (50 * np.exp(np.random.default_rng(0).normal(0, 0.003, len(STARTS)).cumsum())).round(3)
BY_START = pd.DataFrame({"AA": CLOSES}, STARTS)
BY_END = BY_START.shift(freq="30min")


def klines(folder, rows=slice(None), header=False):
    opens = STARTS.as_unit("ms").asi8
    columns = {"open_time": opens, "open": CLOSES, "high": CLOSES + 0.1, "low": CLOSES - 0.1}
    columns |= {"close": CLOSES, "volume": 7000.5, "close_time": opens + 1_799_999}
    return write(folder / "AA.csv", pd.DataFrame(columns)[rows].to_csv(index=False, header=header))


@pytest.mark.parametrize("header", [True, False])
def test_a_file_that_gives_both_ends(tmp_path, header):
    path = klines(tmp_path, header=header)
    assert_same(read(path), returns_by_the_rules(BY_END))
    hours = BY_END.resample("2h", label="right", closed="right").last()
    assert_same(read(path, every="2h"), returns_by_the_rules(hours))
    # The bar that ends at midnight closes the day before.
    assert_same(read(path, every="1d"), returns_by_the_rules(BY_START.resample("D").last()))
    assert_same(read(path, bar_label="end"), returns_by_the_rules(BY_START))


def test_a_header_or_the_option_says_so(tmp_path):
    path = write(tmp_path / "AA.csv", BY_START.rename_axis("window_start").to_csv())
    assert_same(read(path), returns_by_the_rules(BY_END))
    assert_same(read(BY_START, bar_label="start"), returns_by_the_rules(BY_END))
    assert_same(read(BY_START[::48], bar_label="start"), returns_by_the_rules(BY_START[::48]))
    # The bar that starts at 15:30 is the session's last.
    inside = read(BY_START, bar_label="start", session="10:15-15:45", timezone="UTC")
    assert_same(inside, returns_by_the_rules(BY_END.between_time("10:30", "16:00")))


@pytest.mark.filterwarnings("error")
def test_a_store_keeps_its_convention(tmp_path):
    new, old, told = (tmp_path / f"{name}.zarr" for name in ("new", "old", "told"))
    mvdask.ingest(klines(tmp_path, slice(240)), new)
    mvdask.ingest(BY_START[:240], old)
    for store, right in ((new, BY_END), (old, BY_START)):
        mvdask.ingest(klines(tmp_path, slice(240, None)), store, append=True, strict=True)
        assert_same(stored(store), returns_by_the_rules(right))
    with pytest.raises(InputError, match="an append keeps to that"):
        mvdask.ingest(BY_START, old, append=True, options=ReadOptions(bar_label="start"))
    mvdask.ingest(BY_START[:-1], told, options=ReadOptions(bar_label="start"))
    mvdask.ingest(BY_START[-1:], told, append=True)
    assert_same(stored(told), returns_by_the_rules(BY_END))


def test_assets_with_times_of_their_own_are_told_to_take_a_grid():
    rng, minutes = np.random.default_rng(0), pd.date_range("2024-03-01", periods=90, freq="min")
    own = {
        name: pd.Series(50 + rng.normal(0, 0.05, 90).cumsum(), minutes + pd.Timedelta(late, "s"))
        for name, late in (("AA", 3), ("BB", 4), ("CC", 11))
    }
    with pytest.warns(MvdaskWarning, match='every="1min"'), pytest.raises(InputError, match="1min"):
        mvdask.optimize(pd.DataFrame(own))
