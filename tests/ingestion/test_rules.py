"""The data rules, in memory and across every boundary of the staged path."""

import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mvdask
from mvdask.errors import InputError
from mvdask.ingestion import inputs
from mvdask.ingestion.assembly.rules import looks_like_prices
from mvdask.ingestion.options import ReadOptions
from tests.ingestion.helpers import (
    as_long,
    assert_same,
    make_prices,
    read,
    returns_by_the_rules,
    stored,
    write,
)

NEW_YORK = "America/New_York"


@pytest.fixture(params=["in memory", "staged"])
def path_taken(request, monkeypatch, tiny_chunks):
    if request.param == "staged":
        monkeypatch.setattr(inputs, "IN_MEMORY_BYTES", 0)


def rough_prices(seed):
    """Gaps, zeros, thin bars, a late listing and a delisting."""
    prices = make_prices(8, 7, [f"A{n:02}" for n in range(12)], seed, gaps=0.25)
    rng = np.random.default_rng(seed)
    prices = prices.mask(rng.random(prices.shape) < 0.03, rng.choice([0.0, -1.0]))
    prices.iloc[rng.choice(len(prices), 6), 1:] = np.nan
    prices.iloc[:30, 3] = prices.iloc[20:, 4] = prices.iloc[5:45, 5] = np.nan
    return prices


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", ["wide", "shuffled", "by asset", "by day", "row groups"])
def test_rules_hold_across_boundaries(tmp_path, path_taken, form, seed):
    prices = rough_prices(seed)
    rows = as_long(prices).sample(frac=1, random_state=seed)
    if form == "row groups":
        rows.to_parquet(tmp_path / "p.parquet", row_group_size=50)
    elif form in ("wide", "shuffled"):
        write(tmp_path / "p.csv", (prices if form == "wide" else rows).to_csv())
    else:
        for key, group in rows.groupby(rows.ticker if form == "by asset" else rows.time.dt.date):
            write(tmp_path / f"{key}.csv", group.to_csv(index=False))
    expected = returns_by_the_rules(prices)
    assert len(expected) < len(prices) - 1
    assert_same(read(tmp_path), expected)


def test_a_fifth_of_the_busiest_bar_is_enough(path_taken):
    prices = make_prices(1, 4, list("ABCDEFGHIJ"))
    prices.iloc[1, 2:] = prices.iloc[2, 1:] = np.nan
    returns = read(prices)
    assert list(returns.index) == list(prices.index[[1, 3]])
    assert returns.A.iloc[1] == pytest.approx(prices.A.iloc[3] / prices.A.iloc[1] - 1)


def test_a_large_file_with_a_second_table_is_read_by_one_task(tmp_path, path_taken):
    prices = make_prices(days=30)
    path = write(tmp_path / "p.csv", f"{prices.to_csv()}\nVolumes\n{(prices * 3).to_csv()}")
    assert_same(read(path), returns_by_the_rules(prices))


def test_session_in_the_markets_zone(tmp_path, path_taken):
    prices = make_prices().tz_localize(NEW_YORK)
    path = write(tmp_path / "p.csv", prices.tz_convert("UTC").to_csv())
    with pytest.raises(InputError, match="`timezone`"):
        read(path, session="09:40-09:55")
    expected = returns_by_the_rules(prices.between_time("09:40", "09:55"))
    assert_same(read(path, session="09:40-09:55", timezone=NEW_YORK), expected)
    bare = write(tmp_path / "bare.csv", prices.tz_convert(None).to_csv())
    assert_same(read(bare, session="09:40-09:55", timezone=NEW_YORK, file_timezone="UTC"), expected)


@pytest.mark.parametrize("every", ["5min", "1h", "1d", "1w"])
def test_ticks_to_a_grid_by_last_price(tmp_path, path_taken, every):
    rng = np.random.default_rng(1)
    seconds = rng.choice(np.arange(0, 7200, 10), 600) + 86_400 * rng.integers(0, 15, 600)
    times = pd.Timestamp("2024-03-11 10:00") + pd.to_timedelta(seconds, "s")
    ticks = pd.DataFrame({"time": times, "ticker": rng.choice(list("ABC"), 600)})
    ticks = ticks.drop_duplicates().assign(price=lambda t: rng.uniform(9, 11, len(t)).round(3))
    for number in range(3):
        write(tmp_path / f"{number}.csv", ticks[number::3].to_csv(index=False))
    wide = ticks.pivot(index="time", columns="ticker", values="price")
    if every in ("1d", "1w"):
        grid = wide.resample({"1d": "D", "1w": "W-FRI"}[every]).last()
    else:
        grid = wide.resample(every, closed="right", label="right").last()
    assert_same(read(tmp_path, every=every), returns_by_the_rules(grid))


@pytest.mark.parametrize("apart", [False, True], ids=["one file", "two files"])
def test_repeats_collapse_and_conflicts_are_named(tmp_path, path_taken, apart):
    prices = make_prices(days=10)
    rows = as_long(prices)

    def save(again):
        first = rows if apart else pd.concat([rows, again])
        write(tmp_path / "a.csv", first.to_csv(index=False))
        write(tmp_path / "b.csv", again.to_csv(index=False) if apart else "")

    save(rows[:40])
    assert_same(read(tmp_path), returns_by_the_rules(prices))
    save(rows[8:9].assign(close=7.0))
    files = r"a\.csv and .*b\.csv" if apart else r"a\.csv"
    with pytest.raises(InputError, match=f'{files}: "NA" at 2024-03-07 09:40:00 .*`duplicates`'):
        read(tmp_path)
    assert_same(read(tmp_path, duplicates="first"), returns_by_the_rules(prices))
    prices.iloc[1, 3] = 7.0
    assert_same(read(tmp_path, duplicates="last"), returns_by_the_rules(prices))


def test_the_numbers_of_trades_are_not_assets(tmp_path):
    rows = ["7,10,1710374400000", "8,11,1710374400000", "9,22,1710374460000"]
    path = write(tmp_path / "BTCUSDT-trades-2024-03.csv", "\n".join(["id,price,time", *rows]))
    assert read(path, duplicates="last").to_dict("list") == {"BTCUSDT": [1]}


def test_the_summary_shows_a_split_and_only_max_move_changes_it(tmp_path, cli):
    prices = make_prices()
    prices.iloc[10:, 2] /= 4
    prices.iloc[3, 0] = 0
    write(tmp_path / "in/p.csv", pd.concat([prices, prices[-1:]]).to_csv())
    write(tmp_path / "in/empty.csv", "")
    expected, store = returns_by_the_rules(prices), tmp_path / "panel.zarr"
    summary = cli("ingest", tmp_path / "in", "--out", store, "--json").json
    assert_same(stored(store), expected)
    assert (summary["assets"], summary["periods"], summary["files"]) == (5, 23, 2)
    assert summary["missing_share"] == pytest.approx(1 / 115)
    assert summary["dropped"] == {
        "empty files": 1,
        "prices that are zero or negative": 1,
        "repeated values": 5,
    }
    largest = [move["return"] for move in summary["largest_moves"]]
    assert largest == pytest.approx(sorted(expected.stack().dropna(), key=abs)[:-6:-1])
    assert "2024-03-08 09:55:00  BRK.B" in cli("info", store).out

    outcome = cli("ingest", tmp_path / "in", "--out", store, "--overwrite", "--max-move", 0.5)
    assert "larger than --max-move: 1" in outcome.out
    assert_same(stored(store), expected.mask(expected.abs() > 0.5))


def test_frames_and_arrays(path_taken, caplog):
    prices = rough_prices(0)
    expected = returns_by_the_rules(prices)
    lazy = xr.DataArray(prices, dims=("time", "asset")).chunk(time=9)
    long = as_long(prices)
    frames = [prices[::-1], prices.reset_index(), long, long.set_index(["time", "ticker"])]
    frames += [prices.rename(index=str), prices.astype("Float64"), expected]
    with caplog.at_level(logging.INFO, "mvdask"):
        for source in (*frames, lazy, lazy.T):
            assert_same(read(source), expected)
    assert "the values are prices" in caplog.text and "zero or negative" in caplog.text


def test_a_frames_labels_and_units_are_kept():
    frame = pd.DataFrame(np.random.default_rng(0).normal(0, 3, (50, 3))).rename(index="T{}".format)
    with pytest.warns(mvdask.MvdaskWarning, match="percent"):
        assert_same(read(frame), frame)


def test_looks_like_prices():
    prices = rough_prices(1)
    returns = returns_by_the_rules(prices)
    assert looks_like_prices(prices.abs().to_numpy()) and looks_like_prices(prices.to_numpy() / 1e6)
    for sample in (returns, 100 * returns, returns + 0.02, 0 * returns, returns[:0]):
        assert not looks_like_prices(sample.to_numpy())


def test_on_a_cluster(tmp_path, client):
    prices = rough_prices(2)
    for name, rows in as_long(prices).groupby("ticker"):
        write(tmp_path / f"in/{name}.csv", rows.to_csv(index=False))
    mvdask.ingest(tmp_path / "in", tmp_path / "panel.zarr", options=ReadOptions(timezone=NEW_YORK))
    assert_same(stored(tmp_path / "panel.zarr"), returns_by_the_rules(prices).tz_localize(NEW_YORK))
    write(tmp_path / "in/bad.csv", "date,close\n2024-01-02,1\n2024-01-03,x\n")
    with pytest.raises(InputError, match=r"bad\.csv, line 3"):
        mvdask.ingest(tmp_path / "in", tmp_path / "other.zarr")


def test_a_small_file_needs_no_heavy_package(tmp_path):
    code = """if True:
        import sys
        from mvdask.ingestion.inputs import ReadOptions, load
        with load(sys.argv[1], ReadOptions()) as source:
            print(source.periods, *{"zarr", "xarray", "distributed", "numba"} & set(sys.modules))
    """
    path = write(tmp_path / "p.csv", make_prices().to_csv())
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "23\n"
