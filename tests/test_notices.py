"""A run's warnings: given once, at the caller's line, kept on the result, and apart on threads."""

import html
import json
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mvdask
from tests.mandates import named_returns

RETURNS = named_returns(1, 200, 6)
EQUAL = dict.fromkeys(RETURNS.columns, 0.15)


def with_stranger(name):
    return mvdask.Constraints(previous_weights=EQUAL | {name: 0.1})


VERBS = {
    "optimize": lambda **given: mvdask.optimize(RETURNS, **given),
    "frontier": lambda **given: mvdask.frontier(RETURNS, points=3, **given),
    "backtest": lambda **given: mvdask.backtest(RETURNS, window=100, every=30, **given),
    "solve": lambda **given: mvdask.solve(RETURNS.mean(), covariance=RETURNS.cov(), **given),
    "estimator": lambda **given: mvdask.MeanVariance(**given).fit(RETURNS).portfolio_,
}


@pytest.mark.parametrize("verb", VERBS)
def test_a_warning_points_at_the_caller_and_stays_with_the_result(verb, tmp_path):
    if verb == "estimator":
        pytest.importorskip("sklearn")
    with pytest.warns(mvdask.MvdaskWarning) as caught:
        found = VERBS[verb](constraints=with_stranger("<b>&X"), max_weight=5)
    said = [str(each.message) for each in caught]
    assert len(said) == len(set(said)) and any("<b>&X" in each for each in said)
    assert {each.filename for each in caught} == {__file__}
    assert found.warnings == said == json.loads(json.dumps(found.to_dict()))["warnings"]
    assert pickle.loads(pickle.dumps(found)).warnings == said
    mvdask.write_report(found, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    top = page[page.index("<body>") : page.index('id="headline"')]
    assert "<b>" not in top and 'class="good"' not in top
    assert all(each in html.unescape(top) for each in said)


def test_a_clean_run_has_none():
    assert mvdask.optimize(RETURNS).warnings == []


def test_each_dates_entry_does_not_repeat_a_warning():
    lists = {date: [*RETURNS.columns, f"gone {date}"] for date in RETURNS.index[::20]}
    with pytest.warns(mvdask.MvdaskWarning, match="not in the panel") as caught:
        VERBS["backtest"](constraints=mvdask.Constraints(universe=lists))
    assert len(caught) == 1


def test_a_bad_entry_is_named_by_its_date():
    costs = pd.DataFrame(0.001, RETURNS.index[::20], RETURNS.columns)
    costs.iloc[6, 2] = -1
    with pytest.raises(mvdask.InputError, match=f"entry of {costs.index[6].date()}, `trading_c"):
        VERBS["backtest"](constraints=mvdask.Constraints(trading_cost=costs))


def test_runs_on_threads_keep_their_own_warnings_and_silence_nothing():
    signal = pd.DataFrame(0.1, RETURNS.index[::20], RETURNS.columns)

    def run(name):
        estimates = mvdask.Estimates(expected_returns=signal)
        options = {"estimates": estimates, "compression": mvdask.Compression(size=20)}
        return mvdask.optimize(RETURNS, constraints=with_stranger(name), **options).warnings

    names = [f"X{number:02}" for number in range(24)]
    with warnings.catch_warnings(record=True, action="always") as caught, threadpool_limits(2):
        before = {each["filepath"]: each["num_threads"] for each in threadpool_info()}
        with ThreadPoolExecutor(6) as pool:
            found = list(pool.map(run, names))
        after = {each["filepath"]: each["num_threads"] for each in threadpool_info()}
        warnings.warn("the user's own", stacklevel=1)
    assert before.items() <= after.items()
    assert [[name in each for each in said] for name, said in zip(names, found, strict=True)] == [
        [True]
    ] * len(names)
    assert len(caught) == len(names) + 1 and str(caught[-1].message) == "the user's own"


def test_a_command_and_a_job_keep_warnings_in_their_own_words(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    halted = RETURNS.copy()
    halted.iloc[-3:, 0] = np.nan
    mvdask.ingest(halted, "panel.zarr")
    pd.Series(EQUAL, name="weight").rename_axis("asset").to_csv("held.csv")
    [said] = cli("optimize", "panel.zarr", "--previous-weights=held.csv", "--json").json["warnings"]
    assert said.endswith("raise --max-stale")
    step = 'optimize = { carry_weights = true, report = "report.html" }'
    (tmp_path / "job.toml").write_text(f'store = "panel.zarr"\n{step}')
    [said] = cli("run", "job.toml", "--json").json["warnings"]
    assert "buys from cash" in said and said in (tmp_path / "report.html").read_text()
