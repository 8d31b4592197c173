import csv
import json
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mvdask
from mvdask.ingestion.parsing.cells import from_cell, to_cell
from mvdask.report.weights import rounded
from tests.report.conftest import LATE, NAMES


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".JSON"])
def test_weights_read_back_as_previous_weights(portfolio, returns, tmp_path, suffix):
    path = tmp_path / "new" / f"weights{suffix}"
    mvdask.write_weights(portfolio, path)
    again = mvdask.optimize(returns, constraints=mvdask.Constraints(previous_weights=path))
    assert set(again.previous_weights.index) == set(NAMES)
    np.testing.assert_allclose(again.previous_weights[NAMES], portfolio.weights[NAMES], rtol=1e-14)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".json"])
@pytest.mark.parametrize(
    "names", [[0, 1, 2], ["001", "1", "1.0"], ["weights", "asset", "None"], [" a", "a", "b\nc"]]
)
def test_other_names_read_back_too(returns, tmp_path, suffix, names):
    panel, path = returns.iloc[:, :3].set_axis(names, axis=1), tmp_path / f"weights{suffix}"
    first = mvdask.optimize(panel, min_weight=0.1)
    mvdask.write_weights(first, path)
    again = mvdask.optimize(panel, constraints=mvdask.Constraints(previous_weights=path))
    assert again.previous_weights.to_dict() == pytest.approx(first.weights.to_dict())


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text("'=+-@ \t\ra1", max_size=5))
def test_no_cell_is_a_formula_and_each_can_be_undone(name):
    assert not to_cell(name).lstrip(" ").startswith(tuple("=+-@\t\r"))
    assert from_cell(to_cell(name)) == name


def test_the_csv_has_no_formula_and_its_rounded_weights_sum_to_one(portfolio, tmp_path):
    assert portfolio.weights.round(2).sum() != pytest.approx(1)
    mvdask.write_weights(portfolio, tmp_path / "w.csv", decimals=2)
    rows = rows_of(tmp_path / "w.csv")
    assert {"'=1+1", "''=1+1", "000001", 'a,"b";c'} < {row["asset"] for row in rows}
    assert sum(Decimal(row["weight"]) for row in rows) == 1
    assert all(Decimal(row["weight"]) % Decimal("0.01") == 0 for row in rows)


@pytest.mark.parametrize("decimals", [1, 2, 4, 12])
def test_rounding_moves_each_weight_by_under_a_unit_and_keeps_caps_and_zeros(decimals):
    for seed in range(20):
        free = np.random.default_rng(seed).normal(0, 0.05, 200)
        weights = pd.Series([0.0, 0.3, -0.1, *(free + (0.8 - free.sum()) / 200)])
        result = rounded(weights, decimals)
        assert sum(Decimal(repr(weight)) for weight in result) == 1
        assert (result - weights).abs().max() < 10.0**-decimals
        assert list(result[:3]) == [0.0, 0.3, -0.1]


def test_trades_lead_from_the_previous_weights_to_the_written_ones(portfolio, tmp_path):
    mvdask.write_trades(portfolio, tmp_path / "t.parquet", decimals=3)
    mvdask.write_weights(portfolio, tmp_path / "w.json", decimals=3)
    trades = pd.read_parquet(tmp_path / "t.parquet").set_index("asset")
    assert trades.loc[LATE].to_dict() == {"previous": 0.2, "weight": 0.0, "trade": -0.2}
    after = trades.trade.add(pd.Series({"NA": 0.5, "=1+1": 0.3, LATE: 0.2}), fill_value=0)
    assert after.drop(LATE).to_dict() == pytest.approx(
        json.loads((tmp_path / "w.json").read_text())
    )
    assert trades.trade.abs().is_monotonic_decreasing


def test_a_portfolio_that_is_already_held_has_no_trades(portfolio, tmp_path):
    held = replace(portfolio, previous_weights=portfolio.holdings + 1e-16)
    mvdask.write_trades(held, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "asset,previous,weight,trade\n"


def test_a_frontier_and_a_backtest_are_written_a_row_a_holding(frontier, backtest, tmp_path):
    for result, key in ((frontier, "point"), (backtest, "time")):
        mvdask.write_weights(result, tmp_path / "w.parquet")
        wide = pd.read_parquet(tmp_path / "w.parquet").pivot(index=key, columns="asset").weight
        assert list(wide.index) == list(result.weights.index)
        np.testing.assert_array_equal(
            wide.reindex(columns=result.weights.columns).fillna(0), result.weights
        )
    mvdask.write_weights(backtest, tmp_path / "w.csv")
    mvdask.write_weights(backtest, tmp_path / "w.json")
    first = json.loads((tmp_path / "w.json").read_text())[0]
    assert first["time"] == rows_of(tmp_path / "w.csv")[0]["time"] == "2022-05-20"


def test_a_backtests_trades_start_from_the_drifted_holdings(backtest, returns, tmp_path):
    mvdask.write_trades(backtest, tmp_path / "t.parquet")
    trades = pd.read_parquet(tmp_path / "t.parquet")
    grown = backtest.weights.iloc[0] * (1 + returns.iloc[100:150]).prod()
    drifted = grown[grown > 0] / grown.sum()
    second = trades[trades.time == returns.index[149]].set_index("asset")
    assert second.previous[second.previous > 0].to_dict() == pytest.approx(drifted.to_dict())
    traded = trades.trade.abs().groupby(trades.time).sum()
    np.testing.assert_allclose(traded, backtest.rebalances.turnover)


def test_a_refused_write_leaves_the_old_file(portfolio, tmp_path):
    path = tmp_path / "w.csv"
    path.write_text("old")
    for result, decimals in ((portfolio, 0), (portfolio, 2.0), (portfolio.weights, None)):
        with pytest.raises(mvdask.InputError, match=r"`decimals`|give a Portfolio"):
            mvdask.write_weights(result, path, decimals)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_list_of_trades_given_as_holdings_is_warned_of(tmp_path):
    problem = {"mean": {"A": 0.1, "B": 0.2}, "covariance": [[0.01, 0], [0, 0.04]]}
    mvdask.write_trades(mvdask.solve(**problem), path := tmp_path / "trades.csv")
    with pytest.warns(mvdask.MvdaskWarning, match="is a list of trades"):
        mvdask.solve(**problem, constraints=mvdask.Constraints(previous_weights=path))
