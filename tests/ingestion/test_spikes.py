"""`max_move` removes a bad price, wherever the edges of bands, tasks and appends fall."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import ReadOptions
from mvdask.ingestion.inputs import open_source
from tests.ingestion.helpers import files_of, stored
from tests.mandates import named_returns

pytestmark = pytest.mark.usefixtures("tiny_chunks")
CLEAN = 50 * (1 + named_returns(4, 130, 24)).cumprod()
HALF = ReadOptions(max_move=0.5)


def returns_of(prices):
    return prices.ffill().pct_change().where(prices.notna())[1:]


def spoiled(factors):
    """Prices with bad ticks on bars of every phase, and the returns without those prices."""
    prices, right = CLEAN.copy(), CLEAN.copy()
    for column in range(24):
        for row in (3 + column, 80 + column):
            prices.iloc[row, column] *= factors[column % len(factors)]
            right.iloc[row, column] = np.nan
    # One comes after a long halt, and one before a short halt.
    for frame in (prices, right):
        frame.iloc[32:88, 8] = frame.iloc[90:100, 9] = np.nan
    return prices, returns_of(right)


def in_memory(data):
    with open_source(data, HALF) as panel:
        return np.concatenate(list(panel.reader.blocks(0, panel.periods)))


def test_both_legs_of_a_spike_go(tmp_path):
    prices, right = spoiled([1.6, 0.6, 100, 0.01, 1.95])
    mvdask.ingest(prices, tmp_path / "panel.zarr", options=HALF)
    for found in (stored(tmp_path / "panel.zarr"), in_memory(prices)):
        np.testing.assert_allclose(found, right, atol=1e-8)
    np.testing.assert_allclose(in_memory(returns_of(prices)), right, atol=1e-12)


def test_a_lasting_move_or_a_small_spike_takes_nothing_else_with_it():
    prices = CLEAN.copy()
    prices.iloc[40:, 0] /= 4
    prices.iloc[40:, 1] *= 0.6
    prices.iloc[40, 2] *= 1.4
    right = returns_of(prices)
    right.iloc[39, 0] = np.nan
    np.testing.assert_allclose(in_memory(prices), right, atol=1e-12)


@pytest.mark.parametrize("rows", [[40, 41, 42], [40, 42, 44]])
def test_repeated_bad_prices_leave_no_lasting_loss(rows):
    prices = CLEAN.copy()
    prices.iloc[rows, 0] *= 1.7
    found = pd.DataFrame(in_memory(prices))
    assert found[0].abs().max() < 0.1
    np.testing.assert_allclose((1 + found).prod(), CLEAN.iloc[-1] / CLEAN.iloc[0])


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
@pytest.mark.parametrize("factor", [1.6, 0.6])
def test_a_spike_across_an_append(tmp_path, factor):
    (prices, right), store = spoiled([factor]), tmp_path / "panel.zarr"
    mvdask.ingest(prices[:91], store, options=HALF)
    mvdask.ingest(prices[91:], store, append=True)
    if factor < 1:
        # The fall was within the limit and is stored, so the rise back has to stay too.
        right.iloc[60:, 9:11] = returns_of(prices).iloc[60:, 9:11]
    np.testing.assert_allclose(stored(store), right, atol=1e-7)
    before = files_of(store)
    mvdask.ingest(prices, store, append=True)
    assert files_of(store) == before
