"""Made-up prices, and the data rules in plain pandas to judge the readers by."""

import numpy as np
import pandas as pd

from mvdask.ingestion.inputs import load
from mvdask.ingestion.options import ReadOptions
from mvdask.panel.store import Store

NAMES = ["000001", "=cmd()", "BRK.B", "NA", "TRUE"]


def make_prices(days=4, bars=6, names=NAMES, seed=0, gaps=0.0, start="2024-03-07"):
    """The default days span a change of the clocks in New York."""
    rng = np.random.default_rng(seed)
    steps = pd.timedelta_range("09:35:00", periods=bars, freq="5min")
    times = pd.DatetimeIndex(
        [day + step for day in pd.bdate_range(start, periods=days) for step in steps]
    )
    levels = np.geomspace(3, 2500, len(names))
    values = levels * np.exp(np.cumsum(rng.normal(0, 0.01, (len(times), len(names))), axis=0))
    values[rng.random(values.shape) < gaps] = np.nan
    return pd.DataFrame(values.round(2), times.rename("time"), list(names))


def as_long(prices):
    rows = prices.rename_axis(columns="ticker").stack().dropna()
    return rows.rename("close").reset_index()


def returns_by_the_rules(prices):
    prices = prices.where(prices > 0).dropna(how="all").sort_index()
    counts = prices.count(axis=1)
    prices = prices[5 * counts >= counts.groupby(prices.index.date).transform("max")]
    return (prices / prices.ffill().shift() - 1).iloc[1:]


def frame_of(source):
    blocks = [
        block[:, : len(source.assets)].copy() for block in source.reader.blocks(0, source.periods)
    ]
    return pd.DataFrame(np.concatenate(blocks), source.times, source.assets)


def read(source, **options):
    with load(source, ReadOptions(**options)) as panel:
        return frame_of(panel)


def stored(url, storage_options=None):
    return frame_of(Store.open(url, storage_options).source())


def assert_same(actual, expected):
    assert sorted(actual.columns) == sorted(expected.columns)
    assert list(actual.index) == list(expected.index)
    rounding = 2e-7 if actual.dtypes.iloc[0] == np.float32 else 1e-12
    np.testing.assert_allclose(actual[list(expected.columns)], expected, rounding, atol=1e-15)


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def files_of(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
