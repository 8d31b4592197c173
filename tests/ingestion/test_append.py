from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvdask
from mvdask.errors import InputError, MvdaskWarning
from mvdask.ingestion.notes import Notes, summarize
from mvdask.ingestion.options import ReadOptions
from mvdask.panel.store import Store
from tests.ingestion.helpers import (
    as_long,
    assert_same,
    files_of,
    frame_of,
    make_prices,
    returns_by_the_rules,
    stored,
    write,
)
from tests.ingestion.test_rules import rough_prices

pytestmark = pytest.mark.usefixtures("tiny_chunks")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "panel.zarr"


@pytest.fixture
def add(tmp_path, store):
    def add(prices, name="piece.csv", date_format=None, **options):
        text = as_long(prices).to_csv(index=False, date_format=date_format)
        path = write(tmp_path / name, text)
        return mvdask.ingest(path, store, append=store.exists(), options=ReadOptions(**options))

    return add


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("overlap", [0, 10, 99])
def test_pieces_give_the_same_panel_as_one_ingest(tmp_path, store, add, seed, overlap):
    prices = rough_prices(seed)
    edges = [0, *sorted(np.random.default_rng(seed).choice(np.arange(7, 56, 7), 3, False)), 56]
    for start, stop in pairwise(edges):
        pieces = add(prices[max(start - overlap, 0) : stop])
    assert_same(stored(store), returns_by_the_rules(prices))
    whole = mvdask.ingest(prices, tmp_path / "whole.zarr")
    expected = stored(tmp_path / "whole.zarr")
    assert stored(store)[expected.columns].equals(expected)
    for key in ("periods", "start", "end", "missing_share", "largest_moves"):
        assert pieces[key] == whole[key]
    zeros = "prices that are zero or negative"
    assert overlap or pieces["dropped"][zeros] == whole["dropped"][zeros]


def test_a_store_can_begin_with_a_single_day(store, add):
    prices = make_prices(days=3, bars=1)
    for day in range(3):
        add(prices[day : day + 1])
    assert_same(stored(store), returns_by_the_rules(prices))


def test_appending_the_same_files_changes_nothing(tmp_path, store, add):
    prices = rough_prices(0)
    prices.iloc[12:, 0] *= 1e-4
    add(prices[:28], max_move=0.5)
    add(prices[28:])
    before = files_of(store)
    for again in (
        prices[28:],
        prices[:28],
        prices,
        prices[10:20],
        prices.iloc[::3, ::2],
        prices[:0],
    ):
        add(again)
        assert files_of(store) == before


@pytest.mark.parametrize("row", [0, 5, 17])
def test_a_price_that_contradicts_the_store_is_refused(store, add, row):
    prices = make_prices()
    add(prices[:18])
    before = files_of(store)
    prices.iloc[row, 4] += 0.01
    with pytest.raises(InputError, match=rf'piece\.csv: "TRUE" at {prices.index[row]} is'):
        add(prices[row:])
    assert files_of(store) == before


def test_the_past_cannot_be_filled_in(store, add):
    prices = make_prices()
    held = prices.drop(index=prices.index[4], columns="NA")[:15].copy()
    held.iloc[7, 0] = np.nan
    add(held)
    for late in (prices.iloc[4:5, :3], prices.iloc[8:9, :1], prices.iloc[10:, 2:]):
        with pytest.raises(InputError, match="the store has nothing there"):
            add(late)


def test_listings_overflow_into_more_chunks_and_leave_the_past_alone(store, add):
    prices = make_prices(days=9, names=[f"A{n:02}" for n in range(40)])
    prices.iloc[:18, 3:] = prices.iloc[:36, 9:] = np.nan
    add(prices[:18])
    early, before = Store.open(store).source(), files_of(store / "returns/c")
    add(prices[18:36])
    assert Store.open(store).layout.first_chunk_rows == (0,)
    add(prices[36:])
    assert Store.open(store).layout.first_chunk_rows == (0, 4, 4, 4)
    expected = returns_by_the_rules(prices)
    assert_same(stored(store), expected)
    assert_same(xr.open_zarr(store).returns.to_pandas(), expected)
    assert_same(frame_of(early), expected.iloc[:17, :3])
    after = files_of(store / "returns/c")
    assert sorted(str(key) for key in before if before[key] != after[key]) == ["2/0"]


def test_an_append_reads_no_early_chunk(store, add):
    prices = make_prices(days=9)
    add(prices[:48])
    for row in range(5):
        (store / f"returns/c/{row}/0").unlink()
    assert add(prices[44:])["periods"] == 53


def test_a_day_that_goes_on_is_judged_by_its_stored_bars(store, add):
    prices = make_prices(2, names=list("ABCDEFGHIJ"))
    prices.iloc[3:5, 1:] = prices.iloc[6, 1:] = np.nan
    for piece in (prices[:3], prices[3:5], prices[5:6]):
        add(piece)
    assert_same(stored(store), returns_by_the_rules(prices[:6]))
    add(prices[6:7])
    with pytest.warns(MvdaskWarning, match="under a fifth"):
        add(prices[7:])


def test_a_stored_step_of_the_grid_stays_as_it_is(store, add):
    prices = make_prices(1, 30).set_axis(
        pd.date_range("2024-03-11 23:45", periods=30, freq="min", name="time")
    )
    add(prices[:15], every="5min")
    with pytest.warns(MvdaskWarning, match="5 rows fall in a step"):
        add(prices[15:])
    grid = prices.drop(prices.index[15]).resample("5min", closed="right", label="right").last()
    assert_same(stored(store), returns_by_the_rules(grid))
    before = files_of(store)
    add(prices)
    assert files_of(store) == before


def test_options_and_the_date_order_carry_over(store, add):
    prices = make_prices(start="2024-03-28")
    pattern, zone = "%d/%m/%Y %H:%M", "Europe/Berlin"
    add(prices[:12], date_format=pattern, session="09:40-09:55", timezone=zone)
    with pytest.raises(InputError, match='made with `session="09:40-09:55"`'):
        add(prices[12:], session="09:00-16:00")
    add(prices[12:], date_format=pattern)
    expected = returns_by_the_rules(prices.between_time("09:40", "09:55"))
    assert_same(stored(store), expected.tz_localize(zone))


def test_percent_carries_over_to_a_quiet_day(tmp_path, store):
    returns = returns_by_the_rules(make_prices())
    returns.iloc[-1] = 0.0001
    mvdask.ingest(write(tmp_path / "a.csv", (100 * returns[:-1]).to_csv()), store)
    mvdask.ingest(write(tmp_path / "b.csv", (100 * returns[-1:]).to_csv()), store, append=True)
    assert_same(stored(store), returns)


def test_a_simulated_store_takes_returns(tmp_path, store):
    mvdask.synth(store, assets=4, periods=100)
    old = stored(store)
    new = old[-20:].set_axis(old.index[-20:] + pd.Timedelta(days=7)).assign(NEW=0.01)
    with pytest.raises(InputError, match="holds prices"):
        mvdask.ingest((1 + new).cumprod() * 50, store, append=True)
    path = write(tmp_path / "new.csv", pd.concat([old[-3:], new]).to_csv())
    mvdask.ingest(path, store, append=True)
    assert_same(stored(store), pd.concat([old, new]))
    with pytest.raises(InputError, match="but the store has"):
        mvdask.ingest(new * 1.01, store, append=True)


def test_a_guess_that_an_older_store_wrote_with_a_flag_is_listed_once():
    before = {"files": 1, "dropped": {}, "largest_moves": []}
    before["guesses"] = ["the values are returns (--kind)", "in percent (--no-percent)"]
    guesses = ["the values are returns (`kind`)", "in percent (`percent=False`)"]
    notes = Notes(guesses=dict.fromkeys(guesses))
    assert summarize(pd.RangeIndex(3), 1, 3, [], notes, before)["guesses"] == guesses
