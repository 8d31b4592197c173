"""Budgets and costs as the command line takes and shows them."""

import json

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import InputError
from mvdask.tables.reader import Tables
from tests.mandates import named_returns

RETURNS = named_returns(0, 120, 6)
NEUTRAL = ["--budget", "0", "--min-weight", "-20%", "--max-weight", "20%", "--risk-aversion", "1"]


@pytest.fixture
def panel(tmp_path):
    dated = RETURNS.set_axis(pd.bdate_range("2024", periods=len(RETURNS), name="date"))
    dated.to_csv(tmp_path / "p.csv")
    return [tmp_path / "p.csv", "--kind", "returns"]


def rows(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_cash_and_borrow_fees_are_shown_and_rounding_stays_neutral(cli, panel, tmp_path):
    files = ["--out", tmp_path / "w.csv", "--decimals", 2, "--report", tmp_path / "r.html"]
    shown = rows(cli("optimize", *panel, *NEUTRAL, "--borrow-cost", "1%", *files)[1])
    weights = np.array(
        list(
            json.loads(cli("optimize", *panel, *NEUTRAL, "--borrow-cost", "1%", "--json")[1])[
                "weights"
            ].values()
        )
    )
    fee = f"{-0.01 * weights[weights < 0].sum():.3%} of wealth a year"
    assert "cash 100.00%" in shown and f"borrow cost {fee}" in shown
    assert fee in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert pd.read_csv(tmp_path / "w.csv").weight.sum() == pytest.approx(0, abs=1e-12)


def test_a_backtest_states_its_borrow_fees(cli, panel):
    asked = [*NEUTRAL, "--borrow-cost", "1%", "--window", 80, "--every", 20, "--json"]
    found = json.loads(cli("backtest", *panel, *asked)[1])
    shorts = [-sum(min(w, 0) for w in each["weights"].values()) for each in found["rebalances"]]
    stated = found["statistics"]["portfolio"]["annual_borrow_cost"]
    assert stated == pytest.approx(0.01 * np.mean(shorts)) and stated > 0


def test_one_file_serves_every_cost(tmp_path):
    columns = {"weight": 0.5, "Impact": 0.02, "borrow_cost (%)": 0.4, "max-trade": 0.04}
    pd.DataFrame(columns, RETURNS.columns).to_csv(file := tmp_path / "costs.csv")
    tables = Tables(RETURNS.columns, None)
    for option, right in {"impact": 0.02, "borrow_cost": 0.004, "max_trade": 0.04}.items():
        np.testing.assert_allclose(tables.values(file, option), [right] * 6)
    with pytest.raises(InputError, match="head just one 'max'"):
        tables.values(file, "max_active_weight")


@pytest.mark.parametrize("given", [{"budget": (80, 100)}, {"borrow_cost": 2}])
def test_a_percentage_given_as_a_number_is_warned_of(given):
    with pytest.warns(mvdask.MvdaskWarning, match=f"a `{next(iter(given))}` of .* means"):
        limits = mvdask.Constraints(**given)
        mvdask.optimize(RETURNS, kind="returns", max_weight=np.inf, constraints=limits)
