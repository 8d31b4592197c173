"""`drop_from` removes damaged chunks, and the store goes on as if they had never been."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import mvdask
from mvdask import InputError, MvdaskWarning
from mvdask.ingestion.assembly.state import State
from mvdask.panel.store import Store
from tests.ingestion.helpers import files_of, returns_by_the_rules, stored
from tests.ingestion.test_revise import assert_holds, daily, date

pytestmark = [
    pytest.mark.usefixtures("tiny_chunks"),
    pytest.mark.filterwarnings("error::mvdask.MvdaskWarning"),
]
# Chunks have 8 bars, so the last has prices 25 to 29. B is halted across its start, C is listed
# in it, and D has left before it.
PRICES = daily(34)
PRICES.loc[PRICES.index[22:27], "B"] = np.nan
PRICES.loc[PRICES.index[:27], "C"] = np.nan
PRICES.loc[PRICES.index[6:], "D"] = np.nan
DAMAGE = {
    "flipped": lambda path: path.write_bytes(b"\xff" + path.read_bytes()[1:]),
    "emptied": lambda path: path.write_bytes(b""),
    "missing": lambda path: path.unlink(),
}


def damaged(tmp_path, frame=PRICES, rows=(3,), damage="flipped", **options):
    store = tmp_path / "panel.zarr"
    mvdask.ingest(frame[:26], store, options=mvdask.ReadOptions(**options))
    mvdask.ingest(frame[26:30], store, append=True)
    for row in rows:
        DAMAGE[damage](store / f"returns/c/{row}/0")
    return store


@pytest.mark.parametrize("damage", DAMAGE)
def test_the_error_names_the_date_that_cures_it(tmp_path, damage):
    store = damaged(tmp_path, damage=damage)
    for frame, drop_from in ((PRICES[30:], None), (None, date(PRICES, 27))):
        with pytest.raises(InputError, match="returns/c/3/0") as error:
            mvdask.ingest(frame, store, append=True, drop_from=drop_from)
        assert re.search(r'drop_from="(.*)"', str(error.value))[1] == date(PRICES, 25)
    summary = mvdask.ingest(None, store, append=True, drop_from=date(PRICES, 25))
    assert_holds(store, PRICES[:25])
    assert summary["missing_share"] == pytest.approx(stored(store).isna().to_numpy().mean())
    mvdask.ingest(PRICES[25:], store, append=True)
    assert_holds(store, PRICES)


def test_a_store_of_returns_may_lose_several_chunks(tmp_path):
    returns = returns_by_the_rules(PRICES).astype("float32")
    store = damaged(tmp_path, returns, rows=(2, 3), kind="returns")
    summary = mvdask.ingest(returns[13:], store, append=True, drop_from=date(returns, 13))
    np.testing.assert_array_equal(stored(store)[returns.columns], returns)
    assert summary["missing_share"] == pytest.approx(returns.isna().to_numpy().mean())


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
def test_a_move_that_was_cut_in_the_damaged_chunk_is_undone_too(tmp_path):
    wrong = PRICES.copy()
    wrong.loc[wrong.index[27:], "A"] *= 3
    store = damaged(tmp_path, wrong, max_move=0.5)
    mvdask.ingest(PRICES[25:], store, append=True, drop_from=date(PRICES, 25))
    assert_holds(store, PRICES)


@pytest.mark.parametrize("rows", [(3,), (2,)])
def test_prices_that_the_store_cannot_work_out_come_from_the_files(tmp_path, rows):
    store, cut = damaged(tmp_path, rows=rows), 8 * rows[0] + 1
    if rows == (3,):  # As release 0.2.0 wrote it.
        root = json.loads((store / "zarr.json").read_text())
        state = replace(State.of(Store.open(store)), last_chunk=np.empty(0))
        root["attributes"]["mvdask"]["ingest"] = state.saved()
        (store / "zarr.json").write_text(json.dumps(root))
    before, drop = files_of(store), {"append": True, "drop_from": date(PRICES, cut)}
    for frame in (None, PRICES[cut:], PRICES[cut - 4 :].drop(columns="A")):
        with pytest.raises(InputError, match=f'"A".*at or before {date(PRICES, cut - 1)}'):
            mvdask.ingest(frame, store, **drop)
    assert files_of(store) == before
    with pytest.warns(MvdaskWarning, match='^"D" had no price'):
        mvdask.ingest(PRICES[cut - 4 :], store, **drop)
    assert_holds(store, PRICES)
