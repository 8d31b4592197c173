"""Bars from different calendars share dates, in memory, in a store and over appends."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from tests.ingestion.helpers import assert_same, read, returns_by_the_rules, stored, write

pytestmark = pytest.mark.filterwarnings("error::mvdask.MvdaskWarning")


def walks(dates, names="ABC"):
    steps = np.random.default_rng(3).normal(0, 0.01, (len(dates), len(names)))
    return pd.DataFrame(30 * np.exp(steps.cumsum(axis=0)), dates.rename("date"), list(names))


def assert_every_route(tmp_path, write_rows, cuts, expected):
    """`write_rows(folder, rows)` writes a slice of the input."""
    whole = write_rows(tmp_path / "whole", slice(None))
    assert_same(read(whole), expected)
    mvdask.ingest(whole, tmp_path / "whole.zarr")
    assert_same(stored(tmp_path / "whole.zarr"), expected)
    for start, stop in zip([0, *cuts], [*cuts, None], strict=True):
        piece = write_rows(tmp_path / f"piece{start}", slice(start, stop))
        mvdask.ingest(piece, tmp_path / "p.zarr", append=start > 0)
    mvdask.ingest(whole, tmp_path / "p.zarr", append=True)
    assert_same(stored(tmp_path / "p.zarr"), expected)


@pytest.mark.parametrize(("hour", "in_utc"), [(0, False), (16, False), (0, True)])
def test_daily_bars_keep_their_exchanges_dates(tmp_path, hour, in_utc):
    prices = walks(pd.bdate_range("2022-03-01", periods=30))
    zones = dict(zip(prices, ["America/Chicago", "Asia/Kolkata", "Asia/Seoul"], strict=True))

    def write_rows(folder, rows):
        for asset, zone in zones.items():
            close = prices[asset].shift(hour, "h").tz_localize(zone).rename("close").iloc[rows]
            write(folder / f"{asset}.csv", (close.tz_convert("UTC") if in_utc else close).to_csv())
        return folder

    cuts = [20] if in_utc else [20, 21]
    assert_every_route(tmp_path, write_rows, cuts, returns_by_the_rules(prices))


@pytest.mark.parametrize("kind", ["prices", "returns"])
def test_a_coins_weekend_folds_into_monday(tmp_path, kind):
    prices = walks(pd.date_range("2022-01-03", periods=47))
    weekend = prices.index.day_of_week >= 5
    prices.loc[weekend, ["A", "B"]] = np.nan
    table = prices if kind == "prices" else returns_by_the_rules(prices)

    def write_rows(folder, rows):
        return write(folder / "p.csv", table.iloc[rows].to_csv())

    # The pieces of prices include one that is only a weekend.
    cuts = [33, 35] if kind == "prices" else [32]
    assert_every_route(tmp_path, write_rows, cuts, returns_by_the_rules(prices[~weekend]))


def test_one_share_does_not_take_the_weekend_from_the_coins(tmp_path):
    prices = walks(pd.date_range("2022-01-03", periods=47))
    prices.loc[prices.index.day_of_week >= 5, "A"] = np.nan
    assert_same(read(write(tmp_path / "p.csv", prices.to_csv())), returns_by_the_rules(prices))


@pytest.mark.parametrize(("last", "other"), [("ME", "BME"), ("ME", "MS"), ("W-FRI", "W-MON")])
def test_weeks_and_months_align_whatever_their_labels(tmp_path, last, other):
    prices = walks(pd.date_range("2018-01-01", periods=24, freq=last))
    relabelled = prices.set_axis(pd.date_range("2018-01-01", periods=24, freq=other, name="date"))

    def write_rows(folder, rows):
        write(folder / "here.csv", prices[["A", "B"]].iloc[rows].to_csv())
        write(folder / "there.csv", relabelled[["C"]].iloc[rows].to_csv())
        return folder

    assert_every_route(tmp_path, write_rows, [17, 18], returns_by_the_rules(prices))
