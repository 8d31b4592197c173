"""A prepared panel and a batch give the answers of single calls, in fewer passes."""

import json
import pickle
import shutil
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest

import mvdask
from benchmarks import slow_disk
from mvdask import Constraints, Estimates, Objective
from tests.backends.traffic import small_store
from tests.mandates import force_route, named_returns
from tests.oracles import centred_factor, least_variance

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
RETURNS = named_returns(2, 330, 60).astype("f4")
RETURNS.iloc[-6:, 1] = RETURNS.iloc[200:240, 2] = np.nan
SCREENED = {"compression": mvdask.Compression(size=40)}
BOOK = dict.fromkeys(RETURNS.columns[:10], 0.1)
DATED = pd.DataFrame({"date": RETURNS.index[-1], "asset": list(BOOK), "weight": 0.1})
MANDATES = {
    "plain": {},
    "capped": {"max_weight": 0.05},
    "halted": {"constraints": Constraints(previous_weights=BOOK, max_turnover=0.4)},
    "dated": {"constraints": Constraints(previous_weights=DATED, max_turnover=0.4)},
    "short": {"min_weight": -0.05, "objective": Objective(risk_aversion=20)},
    "tracking": {
        "objective": Objective(benchmark=dict.fromkeys(RETURNS.columns[5:], 1 / 55)),
        "max_weight": {"a7": 0.0},
    },
    "parity": {"objective": Objective(risk_parity=True)},
    "blend": {"estimates": Estimates(risk_model="blend", half_life=100)},
    "factor": {"estimates": Estimates(risk_model="factor", factors=2)},
    "shrunk": {"estimates": Estimates(shrinkage="ledoit-wolf"), "cross_validate": True},
    "earlier": {"end": RETURNS.index[-40], "method": "str"},
}


def assert_same(found, alone):
    np.testing.assert_allclose(found.weights, alone.weights, atol=2e-6)
    assert (found.certified, found.warnings) == (alone.certified, alone.warnings)


@pytest.fixture(scope="module")
def alone():
    return {name: mvdask.optimize(RETURNS, **SCREENED, **own) for name, own in MANDATES.items()}


@pytest.mark.parametrize("route", ["gram", "products"])
def test_a_batch_and_a_prepared_panel_answer_as_single_calls_do(route, alone, monkeypatch):
    force_route(monkeypatch, route)
    with mvdask.prepare(RETURNS) as panel:
        batch = mvdask.optimize_many(panel, MANDATES, **SCREENED)
        for name, own in MANDATES.items():
            assert_same(batch[name], alone[name])
            assert_same(mvdask.optimize(panel, **SCREENED, **own), alone[name])
    right = least_variance(centred_factor(RETURNS.drop(columns=["a1", "a2"]))[0], upper=0.05)[1]
    assert batch["capped"].variance == pytest.approx(right, rel=1e-7)
    assert batch.table.loc["halted", "turnover"] == pytest.approx(0.4)
    assert json.dumps(batch.to_dict(), allow_nan=False) and "<table" in batch._repr_html_()
    assert pickle.loads(pickle.dumps(batch)).table.equals(batch.table)


def test_many_accounts_take_the_passes_of_one(monkeypatch):
    options = force_route(monkeypatch, "corrected gram")
    caps = {cap: {"max_weight": cap} for cap in np.linspace(0.05, 0.3, 12)}
    batch = mvdask.optimize_many(RETURNS, caps, **options)
    assert batch.passes <= max(each.passes for each in batch.values()) + 1 < 10


def test_another_cap_reads_nothing_remote_and_takes_at_most_one_pass(tmp_path, monkeypatch):
    monkeypatch.setattr("mvdask.methods.exact.screen.FIRST_SPARE", 20)
    monkeypatch.setattr("mvdask.methods.exact.screen.CORRECTED_SPARE", 20)
    monkeypatch.setattr("mvdask.methods.exact.route_costs.PER_PASS", 1e12)
    values = named_returns(3, 600, 150).to_numpy("f4")
    slow_disk.mount(latency=0)
    with mvdask.prepare(f"slow://{small_store(tmp_path / 'p.zarr', values, 64)}") as panel:
        first, fetched = mvdask.optimize(panel, max_weight=0.2, **SCREENED), slow_disk.counts()
        second = mvdask.optimize(panel, max_weight=0.15, **SCREENED)
    assert slow_disk.counts()["bytes"] - fetched["bytes"] < 100
    assert second.passes <= 1 < first.passes
    right = least_variance(centred_factor(values)[0], upper=0.15)[1]
    assert second.variance == pytest.approx(right, rel=1e-7)


def test_one_that_fails_is_named_and_the_others_finish():
    mandates = {"a": {}, "greedy": {"target_return": 99}, "bad": {"max_turnover": -1}, "b": {}}
    with pytest.warns(mvdask.MvdaskWarning, match="'greedy' failed: target return") as caught:
        batch = mvdask.optimize_many(RETURNS, mandates, **SCREENED)
    assert {each.filename for each in caught} == {__file__}
    assert list(batch) == ["a", "b"] and list(batch.errors) == ["greedy", "bad"]
    assert batch.table.error.notna().tolist() == [False, True, True, False]
    with pytest.raises(KeyError, match="out of reach"):
        batch["greedy"]
    with pytest.raises(TypeError, match="'max_wieght' in 'a'"):
        mvdask.optimize_many(RETURNS, {"a": {"max_wieght": 0.1}})
    assert not [thread for thread in threading.enumerate() if "_member" in thread.name]


def test_a_field_changes_the_shared_object_and_a_whole_object_replaces_it_with_a_warning():
    shared = Constraints(previous_weights=BOOK, max_turnover=0.3)
    mandates = {"field": {"max_turnover": 0.25}, "whole": {"constraints": Constraints(budget=0.9)}}
    batch = mvdask.optimize_many(RETURNS, mandates, constraints=shared)
    assert batch["field"].turnover == pytest.approx(0.25) and batch["whole"].turnover is None
    assert any(each.startswith("'whole': its own `constraints`") for each in batch.warnings)


@pytest.mark.parametrize("model", ["sample", "factor"])
def test_a_sweep_of_backtests_equals_single_ones(model):
    signal = 252 * RETURNS.rolling(30, min_periods=1).mean().fillna(0)
    shared = {"window": 150, "every": 45, "min_weight": -0.05, "max_weight": 0.2}
    shared["constraints"] = Constraints(trading_cost=0.001, max_turnover=1.0)
    shared["estimates"] = Estimates(risk_model=model, expected_returns=signal)
    sweep = {aversion: {"risk_aversion": aversion} for aversion in (10, 40, 160)}
    batch = mvdask.backtest_many(RETURNS, sweep, **shared)
    for aversion, found in batch.items():
        single = mvdask.backtest(RETURNS, objective=Objective(risk_aversion=aversion), **shared)
        pd.testing.assert_frame_equal(found.returns, single.returns, atol=1e-7)
        late = single.returns.portfolio[len(single.returns) // 2 :]
        sharpe = late.mean() / late.std() * single.periods_per_year**0.5
        assert batch.table.sharpe_ratio_second_half[aversion] == pytest.approx(sharpe, rel=1e-4)
    assert len(batch) == 3 and batch.passes < 2 * single.passes


def test_every_verb_takes_a_prepared_panel_and_memory_is_bounded():
    values = RETURNS.fillna(0.001).to_numpy(copy=True)
    calls = [
        partial(mvdask.frontier, points=3),
        partial(mvdask.backtest, window=200, every=70),
        lambda source: mvdask.risk_model(source, factors=2).exposures,
        lambda source: mvdask.sketch(source, size=20).factor,
    ]
    fresh = [call(values) for call in calls]
    with mvdask.prepare(values, memory="40kB") as panel:
        values *= 2
        for call, right in zip(calls * 2, fresh * 2, strict=True):
            found = call(panel)
            pair = (getattr(each, "weights", each) for each in (found, right))
            np.testing.assert_allclose(*pair, atol=1e-6)
            assert 0 < panel.remembered_bytes <= 40_000
        with pytest.raises(mvdask.InputError, match="give `percent` to `prepare`"):
            mvdask.optimize(panel, read=mvdask.ReadOptions(percent=True))
    with pytest.raises(mvdask.InputError, match="is closed"):
        mvdask.optimize(panel)


def test_a_prepared_store_stays_as_it_was_opened_or_says_that_it_was_replaced(tmp_path):
    values = RETURNS.fillna(0.001).to_numpy()
    store = small_store(tmp_path / "panel.zarr", values[:300], 64)
    later = pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=330)).add_prefix("A")[300:]
    with pytest.raises(mvdask.MvdaskError, match="replaced"), mvdask.prepare(store) as panel:
        mvdask.ingest(later, store, append=True)
        assert mvdask.optimize(panel).periods == 300
        shutil.rmtree(store)
        small_store(store, 2 * values, 64)
        with pytest.raises(mvdask.MvdaskError, match="was replaced while"):
            mvdask.optimize(panel, estimates=Estimates(half_life=50))


def test_a_question_may_not_reach_past_what_was_prepared():
    times, clean = RETURNS.index, RETURNS.iloc[:, 3:9]
    verbs = mvdask.optimize, mvdask.sketch, partial(mvdask.backtest, window=50, every=50)
    with mvdask.prepare(clean, start=times[20], end=times[-20]) as panel:
        for verb in verbs:
            for side, bound in (("start", times[19]), ("end", times[-19])):
                with pytest.raises(mvdask.InputError, match=f"give that `{side}` to `prepare`"):
                    verb(panel, **{side: bound})
        within = {"start": times[20], "end": times[-20]}
        assert_same(mvdask.optimize(panel, **within), mvdask.optimize(clean, **within))


def test_a_prepared_panel_lists_its_suspect_prices():
    prices = 50 * (1 + RETURNS.iloc[:, 3:9].astype(float)).cumprod()
    prices.iloc[150:, 0] /= 10
    with mvdask.prepare(prices, start=prices.index[20]) as panel:
        found = mvdask.suspect_prices(panel)
    assert found[["asset", "time"]].to_numpy().tolist() == [["a3", prices.index[150]]]


def test_slips_in_preparing_and_in_one_mandate_are_named():
    with pytest.raises(mvdask.InputError, match="was not entered"):
        mvdask.optimize(mvdask.prepare(RETURNS))
    slip = {"constraints": {"max_gross": 2}}
    found = mvdask.optimize_many(RETURNS, {"a": {}, "b": slip, "c": slip | {"budget": 1}})
    assert list(found) == ["a"]
    assert all("must be an mvdask.Constraints" in str(e) for e in found.errors.values())
