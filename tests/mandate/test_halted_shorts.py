"""A short that cannot be bought back counts in every limit and cost, whatever `min_weight` is."""

import numpy as np
import pandas as pd
import pytest

import mvdask

BARS = pd.DataFrame(
    np.random.default_rng(1).normal(0, 0.01, (150, 3)),
    pd.bdate_range("2023-01-02", periods=150),
    [*"SAB"],
)
BARS.iloc[95:125, 0] = np.nan
HELD = {"S": -0.25, "A": 0.6, "B": 0.65}
SEEKS = {
    "objective": mvdask.Objective(risk_aversion=0.1),
    "estimates": mvdask.Estimates(expected_returns=dict.fromkeys("SAB", 0.2)),
}
pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")


def test_it_counts_in_the_gross_exposure():
    limits = mvdask.Constraints(previous_weights=HELD, max_gross=1.1, budget=(0, 1))
    best = mvdask.optimize(BARS[:100], constraints=limits, **SEEKS)
    assert best.weights[["A", "B"]].sum() == pytest.approx(0.85)
    assert "gross exposure" in best.shadow_prices["name"].tolist()
    assert not any("changes nothing" in each for each in best.warnings)
    with pytest.raises(mvdask.InputError, match=r"gross exposure at most 120%.*150.*'S'"):
        mvdask.optimize(
            BARS[:100], constraints=mvdask.Constraints(previous_weights=HELD, max_gross=1.2)
        )


def test_it_counts_after_a_dated_bound_has_ruled_out_shorts():
    floors = pd.DataFrame([[-0.25] * 3, [0.0] * 3], BARS.index[[0, 90]], BARS.columns)
    signal = mvdask.Estimates(expected_returns={"S": -0.5, "A": 0.2, "B": 0.2})
    limits = mvdask.Constraints(max_gross=1.1, budget=(0, 1))
    options = SEEKS | {"estimates": signal, "constraints": limits, "min_weight": floors}
    weights = mvdask.backtest(BARS, window=50, every=25, **options).weights
    assert weights["S"].iloc[2] < -0.1
    assert weights.iloc[2].abs().sum() == pytest.approx(1.1)


def test_it_can_be_hedged_in_a_neutral_book_with_no_other_shorts():
    limits = mvdask.Constraints(previous_weights=HELD, budget=0)
    best = mvdask.optimize(BARS[:100], constraints=limits, **SEEKS)
    assert best.weights[["A", "B"]].sum() == pytest.approx(0.25)
    with pytest.raises(mvdask.InputError, match="needs shorts"):
        mvdask.optimize(BARS[:90], constraints=limits, **SEEKS)


def test_it_pays_the_highest_borrow_rate_if_it_has_none():
    runs = [
        mvdask.backtest(
            BARS,
            window=100,
            every=50,
            min_weight={"A": -0.1, "B": -0.1},
            constraints=mvdask.Constraints(previous_weights=HELD, borrow_cost=rates),
        )
        for rates in ({"A": 0.01, "B": 0.04}, {"A": 0.01, "B": 0.04, "S": 0.04})
    ]
    assert runs[0].returns.equals(runs[1].returns)
    paid = 0.25 * 0.04 * 50 / runs[0].periods_per_year
    assert runs[0].rebalances["borrow_cost"].iloc[0] == pytest.approx(paid, rel=0.02)
    assert [any("no value for 'S'" in w for w in run.warnings) for run in runs] == [True, False]
