import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import EqualWeighted
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import mvdask
from tests.oracles import centred_factor, least_variance, random_returns

FOLDS = WalkForward(train_size=100, test_size=40)


@pytest.fixture
def returns():
    times = pd.bdate_range("2023-01-02", periods=220)
    return pd.DataFrame(random_returns(1, 220, 8), times, list("HCAFBGED"))


def test_each_fold_of_skfolios_walk_forward_holds_its_windows_optimum(returns):
    returns.iloc[:90, 2] = np.nan
    walk = cross_val_predict(mvdask.MeanVariance(max_weight=0.3), returns, cv=FOLDS)
    assert len(walk) == 3
    for fold, (train, test) in zip(walk, FOLDS.split(returns), strict=True):
        window = returns.iloc[train]
        kept = window.columns[window.notna().mean() >= 0.9]
        best = pd.Series(least_variance(centred_factor(window[kept])[0], upper=0.3)[0], kept)
        best = best.reindex(returns.columns, fill_value=0)
        np.testing.assert_allclose(fold.weights, best, atol=1e-6)
        np.testing.assert_allclose(fold.returns, returns.iloc[test].fillna(0) @ best, atol=1e-7)


@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray])
def test_the_turnover_limit_holds_from_fold_to_fold(returns, form):
    start, limits = np.full(8, 1 / 8), mvdask.Constraints(max_turnover=0.1)
    model = mvdask.MeanVariance(constraints=limits, previous_weights=start)
    walk = cross_val_predict(model, form(returns), cv=FOLDS)
    steps = np.diff([start, *(fold.weights for fold in walk)], axis=0)
    np.testing.assert_allclose(np.abs(steps).sum(axis=1), 0.1, atol=1e-7)


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
@pytest.mark.parametrize("limits", [{"max_trade": 0.02}, {"impact": 0.3}, {}])
def test_each_fold_starts_from_the_one_before(returns, limits):
    returns.iloc[135:140, 0] = np.nan  # Halted at the second fold.
    held = pd.Series(1 / 8, returns.columns)
    shared = {"objective": mvdask.Objective(risk_aversion=30), "min_weight": 0.05}
    model = mvdask.MeanVariance(
        constraints=mvdask.Constraints(**limits), previous_weights=held.to_numpy(), **shared
    )
    walk = cross_val_predict(model, returns, cv=FOLDS)
    assert walk[1].weights[0] == walk[0].weights[0] != 1 / 8
    for fold, (train, _) in zip(walk, FOLDS.split(returns), strict=True):
        start = mvdask.Constraints(previous_weights=held, **limits)
        held = mvdask.optimize(returns.iloc[train], constraints=start, **shared).weights
        np.testing.assert_allclose(fold.weights, held[returns.columns], atol=1e-7)


@pytest.mark.parametrize("columns", [[9, 3, 5], ["b ", " a", "NA"]])
def test_weights_follow_the_columns_whatever_their_labels(returns, columns):
    panel = returns.iloc[:, :3].set_axis(columns, axis=1)
    best = least_variance(centred_factor(panel)[0])[0]
    np.testing.assert_allclose(mvdask.MeanVariance().fit(panel).weights_, best, atol=1e-6)


def test_a_grid_search_scores_by_the_sharpe_ratio(returns):
    search = GridSearchCV(mvdask.MeanVariance(), {"max_weight": [0.125, 0.5]}, cv=FOLDS).fit(
        returns
    )
    equal = [returns.iloc[test].mean(axis=1) for _, test in FOLDS.split(returns)]
    expected = np.mean([earned.mean() / earned.std() for earned in equal])
    assert search.cv_results_["mean_test_score"][0] == pytest.approx(expected)
    assert search.best_estimator_.portfolio_.certified


def test_an_impossible_fold_raises_or_falls_back(returns):
    with pytest.raises(mvdask.InputError, match="out of reach"):
        mvdask.MeanVariance(target_return=50).fit(returns)
    model = mvdask.MeanVariance(target_return=50, fallback=EqualWeighted()).fit(returns)
    np.testing.assert_allclose(model.weights_, 1 / 8)


def test_a_search_reaches_nested_options(returns):
    given = mvdask.Objective(risk_free_rate=0.01)
    model = mvdask.MeanVariance(objective=given, periods_per_year=252)
    grid = {"objective__risk_aversion": [5, 500], "estimates__shrinkage": [0.0, 0.5]}
    search = GridSearchCV(model, grid, cv=[(np.arange(150), np.arange(150, 220))], refit=False)
    results = search.fit(returns).cv_results_
    assert len(set(results["mean_test_score"])) == 4
    for params, score in zip(results["params"], results["mean_test_score"], strict=True):
        aversion = params["objective__risk_aversion"]
        weights = mvdask.optimize(
            returns[:150],
            objective=mvdask.Objective(risk_aversion=aversion, risk_free_rate=0.01),
            estimates=mvdask.Estimates(shrinkage=params["estimates__shrinkage"]),
            periods_per_year=252,
        ).weights
        earned = returns[150:] @ weights
        assert score == pytest.approx(earned.mean() / earned.std())
    assert model.objective is given and given.risk_aversion is None


def test_nested_options_are_set_together_and_checked():
    model = mvdask.MeanVariance(objective=mvdask.Objective(max_sharpe=True))
    model.set_params(objective__risk_aversion=3, objective__max_sharpe=False)
    assert model.get_params()["objective__risk_aversion"] == 3
    assert model.set_params(**model.get_params()).constraints is None
    model.set_params(objective=None, objective__risk_free_rate=0.02)
    assert model.objective == mvdask.Objective(risk_free_rate=0.02)
    with pytest.raises(mvdask.InputError, match="no option 'aversion'"):
        model.set_params(objective__aversion=3)


def test_it_passes_scikit_learns_checks(returns):
    check_estimator(mvdask.MeanVariance(), on_skip=None)
    predicted = mvdask.MeanVariance().fit_predict(returns)
    assert pickle.loads(pickle.dumps(predicted))[-1] == predicted.returns[-1]


def test_it_works_without_skfolio_and_names_the_extra_without_scikit_learn():
    script = """
import sys, numpy as np, pytest, mvdask
sys.modules["skfolio"] = sys.modules["sklearn"] = None
with pytest.raises(ImportError, match=r"mvdask.sklearn"):
    mvdask.MeanVariance
del sys.modules["sklearn"]
returns = np.random.default_rng(0).normal(0, 0.01, (50, 4))
earned = returns.mean(axis=1)
score = mvdask.MeanVariance(max_weight=0.25).fit(returns).score(returns)
assert score == pytest.approx(earned.mean() / earned.std(ddof=1))
from sklearn.utils.estimator_checks import check_estimator
check_estimator(mvdask.MeanVariance(), on_skip=None)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
