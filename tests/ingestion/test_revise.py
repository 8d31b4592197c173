"""Revisions, renames and splits must give the panel that ingesting the right prices gives."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import InputError, MvdaskWarning
from mvdask.panel import writer
from mvdask.panel.location import Location
from mvdask.panel.store import Store
from tests.ingestion.helpers import files_of, returns_by_the_rules, stored

pytestmark = [
    pytest.mark.usefixtures("tiny_chunks"),
    pytest.mark.filterwarnings("error::mvdask.MvdaskWarning"),
]
PRICES = mvdask.ReadOptions(kind="prices")


def daily(days=30, names="ABCDEF", seed=0, gaps=0.0):
    rng = np.random.default_rng(seed)
    values = 80 * np.exp(np.cumsum(rng.normal(0, 0.01, (days, len(names))), axis=0))
    values[rng.random(values.shape) < gaps] = np.nan
    return pd.DataFrame(values, pd.bdate_range("2023-05-01", periods=days), list(names))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "panel.zarr"


@pytest.fixture
def add(store):
    def add(frame, options=PRICES, **more):
        return mvdask.ingest(frame, store, append=store.exists(), options=options, **more)

    return add


def assert_holds(store, prices, storage_options=None):
    actual, expected = stored(store, storage_options), returns_by_the_rules(prices)
    assert sorted(actual.columns) == sorted(expected.columns)
    assert list(actual.index) == list(expected.index)
    np.testing.assert_allclose(actual[expected.columns], expected, 2e-7, 1e-6)
    Store.open(store, storage_options).verify()


def date(prices, row):
    return str(prices.index[row].date())


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
@pytest.mark.parametrize("seed", range(3))
def test_any_corrections_and_late_bars_give_the_right_panel(store, add, seed):
    rng = np.random.default_rng(seed)
    right = daily(names="ABCDEFGHIJKLMN", seed=seed, gaps=0.1)
    wrong = right * np.where(rng.random(right.shape) < 0.05, 1.02, 1)
    # Two dates are late, as are more assets than a chunk has room for.
    add(wrong.iloc[:, :3].drop(right.index[[0, 17]])[:25])
    for piece in rng.permutation(3):
        summary = add(right[10 * piece : 10 * piece + 10], revise=True)
    assert_holds(store, right)
    assert summary["missing_share"] == pytest.approx(stored(store).isna().to_numpy().mean())
    before = files_of(store)
    add(right)
    assert files_of(store) == before


def test_a_revision_writes_only_from_its_first_change(store, add):
    prices = daily(40)
    add(prices)
    before, chunks = stored(store), sorted(store.glob("returns/c/*/0"))
    inodes = [chunk.stat().st_ino for chunk in chunks]
    prices.iloc[28, 2] *= 1.03
    with pytest.raises(InputError, match="revise=True"):
        add(prices)
    add(prices, revise=True)
    assert_holds(store, prices)
    same = [chunk.stat().st_ino == inode for chunk, inode in zip(chunks, inodes, strict=True)]
    assert same == [True, True, True, False, False]
    assert (stored(store) != before).to_numpy().sum() == 2


def test_a_store_of_returns_takes_a_correction(store, add):
    returns, options = daily().pct_change()[1:], mvdask.ReadOptions(kind="returns")
    add(returns.drop(returns.index[9]), options)
    returns.iloc[20, 1] = 0.05
    add(returns.iloc[[9, 20]], options, revise=True)
    np.testing.assert_allclose(stored(store), returns, 2e-7)


def test_prices_that_a_vendor_adjusted_anew_leave_earlier_returns(store, add):
    prices = daily()
    add(prices[:29])
    prices.iloc[:29, 0] *= 0.99
    add(prices[20:], revise=True)
    assert_holds(store, prices)


def test_a_cut_off_price_is_refused_or_mended(store, add):
    prices = daily()
    add(prices[:29])
    cut, before = prices[29:].assign(F=8.0), files_of(store)
    with pytest.warns(MvdaskWarning, match='"F" moves -9.%|moves -8.%'):
        with pytest.raises(InputError, match="unchanged"):
            add(cut, strict=True)
        assert files_of(store) == before
        add(cut)
    add(prices[29:], revise=True, strict=True)
    add(prices)
    assert_holds(store, prices)


def test_a_market_whose_small_shares_jump_daily_still_shows_a_split(add):
    prices = daily(names=[f"S{number}" for number in range(30)])
    prices *= np.where(np.tri(30, dtype=bool), 2.5, 1)
    with warnings.catch_warnings(action="ignore"):
        add(prices[:28])
        add(prices[28:29], strict=True)
        with pytest.raises(InputError, match=r'as "S3" moves -[45].% at 2023-06-09: '):
            add(prices[29:].assign(S3=prices["S3"] / 2), strict=True)


def test_a_thin_date_is_found_and_a_weekend_is_not(add):
    prices = daily(names="ABCDEFGHIJ").set_axis(pd.date_range("2023-05-01", periods=30))
    prices.loc[prices.index.day_of_week > 4, "G":] = np.nan
    add(prices[:26])
    add(prices[26:29], strict=True)
    with pytest.warns(MvdaskWarning, match="2023-05-30 has 6 of the usual 10 assets"):
        add(prices.iloc[29:, :6])


def test_a_day_that_ends_early_is_found(add):
    days = pd.bdate_range("2023-05-01 10:00", periods=6, normalize=False)
    times = [day + pd.Timedelta(hours=hour) for day in days for hour in range(6)]
    prices = daily(36).set_axis(pd.DatetimeIndex(times))
    add(prices[:24])
    add(prices[24:30], strict=True)
    with pytest.warns(MvdaskWarning, match="end at 12:00, and those of other days at 15:00"):
        add(prices[30:33])


def test_a_mistyped_year_is_found_and_can_be_dropped(store, add):
    prices = daily()
    add(prices[:25])
    with pytest.warns(MvdaskWarning, match="2032-06-04 is 9 years after"):
        add(prices[25:26].set_axis(pd.DatetimeIndex(["2032-06-04"])))
    with pytest.raises(InputError, match='drop_from="2032-06-04"'):
        add(prices[25:])
    add(None, drop_from="2032-06-04")
    assert_holds(store, prices[:25])
    add(prices)
    assert_holds(store, prices)


@pytest.mark.parametrize("nights", [0, 3])
def test_a_renamed_asset_keeps_its_history(store, add, nights):
    prices = daily(names="ABCDEFG")
    prices.iloc[:23, 6] = np.nan
    add(prices.iloc[:22, :6])
    later = prices[22:].rename(columns={"B": "Z"})
    if nights:
        add(later[:nights])
    add(later[nights:], rename={"B": "Z"})
    add(prices[:22], rename={"B": "Z"})
    assert list(stored(store)) == list("AZCDEFG")
    assert_holds(store, prices.rename(columns={"B": "Z"}))


def test_two_assets_are_not_joined(store, add):
    add(daily())
    before = files_of(store)
    with pytest.raises(InputError, match="two assets"):
        add(None, rename={"A": "B"})
    with pytest.raises(InputError, match="no asset here"):
        add(None, rename={"Q": "R"})
    assert files_of(store) == before


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_split_is_applied_once(store, add, is_stored):
    prices = daily()
    raw, split = prices.copy(), f"C=3:1@{date(prices, 20)}"
    raw.iloc[20:, 2] /= 3
    add(raw[:20])
    if is_stored:
        with pytest.warns(MvdaskWarning, match=split):
            add(raw[20:25])
    add(raw[20:27], split=split, strict=True)
    add(raw[:28], split=split)
    add(raw[28:])
    assert_holds(store, prices)
    with pytest.warns(MvdaskWarning, match="loses the `split`"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "suspect")
        mvdask.ingest(raw, store, overwrite=True)


def test_a_rebuild_says_what_it_loses(store, add):
    prices = daily()
    add(prices)
    mvdask.ingest(prices, store, overwrite=True, strict=True)
    with (
        pytest.warns(MvdaskWarning, match='loses 20 of its 29 bars.*history of "F"'),
        pytest.raises(InputError, match="unchanged"),
    ):
        mvdask.ingest(prices.iloc[20:, :5], store, overwrite=True, strict=True)
    assert_holds(store, prices)


def test_a_window_that_is_not_filled_says_so(store, add):
    add(daily())
    mvdask.sketch(store, size=8, window=29)
    with pytest.warns(MvdaskWarning, match="does not fill the `window` of 60"):
        mvdask.sketch(store, size=8, window=60)
    with pytest.warns(MvdaskWarning, match="begins at 2023-05-02"):
        mvdask.optimize(store, start="2022")


def test_a_sketch_follows_a_revision(store, add, tmp_path):
    prices, path = daily(), tmp_path / "panel.sketch"
    add(prices)
    mvdask.sketch(store, path, size=8, seed=3, window=20)
    prices.iloc[15, 0] *= 1.02
    add(prices[15:16], revise=True, rename={"B": "Z"})
    updated, fresh = (
        mvdask.sketch(store, path, update=True),
        mvdask.sketch(store, size=8, seed=3, window=20),
    )
    pd.testing.assert_frame_equal(updated.factor, fresh.factor)


def test_a_simulated_store_takes_no_other_market(store):
    mvdask.synth(store, assets=4, periods=20)
    for frame in (daily(), daily().pct_change()[1:]):
        with pytest.raises(InputError, match="simulated market"):
            mvdask.ingest(frame, store, append=True)


class Killed(BaseException):
    """No handler of ours tidies up after this."""


@pytest.mark.parametrize("is_local", [True, False])
def test_a_kill_at_any_step_leaves_the_old_panel_or_the_new(store, monkeypatch, is_local):
    url = store if is_local else f"memory://{store.parent.name}/panel.zarr"
    old, steps = daily(20), []
    new = old.rename(columns={"A": "Z"})
    new.iloc[3, 1] *= 1.05
    change = {"append": True, "revise": True, "rename": {"A": "Z"}}

    def dying(function):
        def wrapped(*arguments):
            if steps and not steps.pop():
                raise Killed
            return function(*arguments)

        return wrapped

    monkeypatch.setattr(writer, "_sync", dying(writer._sync))
    monkeypatch.setattr(writer, "_settle", dying(writer._settle))
    move = os.replace

    def moving(source, target):
        return (move if ".partial" in str(source) else dying(move))(source, target)

    monkeypatch.setattr(os, "replace", moving)
    seen = set()
    for survived in (1, 3, 5) if is_local else (1, 3):
        mvdask.ingest(old, url, overwrite=True)
        steps[:] = [False] + [True] * survived
        with pytest.raises(Killed):
            mvdask.ingest(new, url, **change)
        seen.add(is_new := "Z" in stored(url))
        assert_holds(url, new if is_new else old)
        mvdask.ingest(new, url, **change)
        assert_holds(url, new)
        assert sorted(writer.entries(Location(url))) == ["asset", "returns", "time", "zarr.json"]
        mvdask.ingest(None, url, append=True, rename={"Z": "A"})
    assert seen == {False, True}


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
@pytest.mark.parametrize(
    ("first", "then"), [({12: 3}, {}), ({}, {12: 3}), ({12: 1.6}, {14: 0.6}), ({29: 4}, {})]
)
def test_a_revision_under_max_move_equals_one_ingest(store, add, tmp_path, first, then):
    options = mvdask.ReadOptions(kind="prices", max_move=0.5)
    old, new = daily(), daily()
    for prices, ticks in ((old, first), (new, then)):
        prices.iloc[8, 0] *= 5
        for row, factor in ticks.items():
            prices.iloc[row, 1] *= factor
    add(old, options)
    add(new.iloc[sorted(first | then), [1]], revise=True)
    mvdask.ingest(new, tmp_path / "whole.zarr", options=options)
    np.testing.assert_allclose(stored(store), stored(tmp_path / "whole.zarr"), atol=1e-6)
