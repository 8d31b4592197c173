"""Runs go on through a revision of later bars, and stop at one of their own."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask.ingestion.assembly import build
from mvdask.runtime import progress
from tests.ingestion.helpers import make_prices, returns_by_the_rules
from tests.runtime.processes import assert_least_variance

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
PRICES = make_prices(days=20, names=list("ABCDE"))
# The run's last price is number 74, in the middle of a day and of a full chunk of 32 bars.
END = PRICES.index[74]
KNOWN = returns_by_the_rules(PRICES[:75]).astype("float32")


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "rows_per_block", lambda columns: 32)
    mvdask.ingest(PRICES, tmp_path / "panel.zarr")
    return tmp_path / "panel.zarr"


def revise(store, bar):
    mvdask.ingest(PRICES[bar : bar + 1] * 1.01, store, append=True, revise=True)


def damage(store):
    path = store / "returns/c/2/0"
    path.write_bytes(path.read_bytes()[:-9] + b"\xff" * 9)


def disturbed(run, change):
    """Make the change as the run's first pass begins."""
    done = []

    def listen(event):
        if event["kind"] == "begin" and not done:
            with ThreadPoolExecutor(1) as other:
                done.append(other.submit(change).result())

    with progress.listening(listen):
        result = run()
    assert done
    return result


def backtest(source, **more):
    return mvdask.backtest(source, window=40, every=12, **more)


@pytest.mark.parametrize("change", ["next bar", "later day", "drop"])
def test_a_change_after_the_last_bar_does_not_end_a_backtest(store, change):
    before = (store / "returns/c/2/0").read_bytes()
    change = {
        "next bar": partial(revise, store, 75),
        "later day": partial(revise, store, 90),
        "drop": partial(mvdask.ingest, None, store, append=True, drop_from=PRICES.index[78].date()),
    }[change]
    found, expected = disturbed(partial(backtest, store, end=END), change), backtest(KNOWN)
    assert (store / "returns/c/2/0").read_bytes() != before
    pd.testing.assert_index_equal(found.returns.index, expected.returns.index, exact=False)
    np.testing.assert_allclose(found.returns, expected.returns, atol=1e-9)


def test_nor_does_it_end_a_solve(store):
    best = disturbed(partial(mvdask.optimize, store, end=END), partial(revise, store, 75))
    assert_least_variance(best.weights, KNOWN)


@pytest.mark.parametrize("change", [partial(revise, bar=74), partial(revise, bar=40), damage])
def test_a_change_of_its_own_bars_or_damage_is_an_error(store, change):
    with pytest.raises(mvdask.MvdaskError, match=r"replaced while it was being read|is damaged"):
        disturbed(partial(backtest, store, end=END), partial(change, store))
