"""An append moves bytes in proportion to its own size."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import mvdask
from tests.panel.mock_stores import GoogleStore

URL, BARS = "gs://desk/panel.zarr", 48


def days(first, count, assets):
    dates = pd.bdate_range("2020-01-01", periods=first + count)[first:]
    steps = pd.timedelta_range("09:35:00", periods=BARS, freq="5min")
    times = pd.DatetimeIndex(np.add.outer(dates.values, steps.values).ravel())
    values = np.random.default_rng(first).normal(0, 0.002, (len(times), assets))
    return pd.DataFrame(values.astype("float32"), times).add_prefix("S")


@pytest.fixture
def moved(monkeypatch):
    GoogleStore.installed(monkeypatch)
    moved, read, write = Counter(), GoogleStore.cat_file, GoogleStore.pipe_file

    def cat_file(self, path, *arguments, **options):
        moved["read"] += len(data := read(self, path, *arguments, **options))
        return data

    def pipe_file(self, path, value, **options):
        moved["written"] += len(value)
        write(self, path, value, **options)

    monkeypatch.setattr(GoogleStore, "cat_file", cat_file)
    monkeypatch.setattr(GoogleStore, "pipe_file", pipe_file)
    return moved


def test_a_day_costs_little_in_a_store_that_has_grown(moved):
    pieces = [days(0, 10, 300), days(10, 30, 900), days(40, 1, 900)]
    for number, piece in enumerate(pieces):
        moved.clear()
        mvdask.ingest(piece, URL, append=number > 0)
    own = 4 * pieces[-1].size
    # It is compared with the last 20 dates, and rewrites 512 bars and the chunk of times.
    assert moved["read"] < 40 * own
    assert moved["written"] < 16 * own
    np.testing.assert_array_equal(mvdask.open_panel(URL), pd.concat(pieces))
