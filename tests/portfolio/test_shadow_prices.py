"""Shadow prices and entry returns, against finite differences of Clarabel's optimum."""

import json

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Constraints, Objective
from tests.books import AIMS, RATE, Book, random_book

STEP = 2e-5


@pytest.fixture(scope="module")
def returns():
    draws = np.random.default_rng(3)
    values = draws.normal(0, 0.01, (300, 2)) @ draws.normal(0.5, 0.5, (2, 18))
    values += draws.normal(0, 0.012, values.shape)
    return pd.DataFrame(values.astype("float32").astype(float)).rename(columns="A{}".format)


def achieved(book):
    score = book.score(book.oracle())
    return -((-score) ** 0.5) if book.aim == "target" else score


def loosen(book, row, prices, step):
    sign = 1 if row.side == "max" else -1
    if row.name is None:
        if row.kind.endswith("group"):
            book.rows = [(each, low - step, high + step) for each, low, high in book.rows]
        for member in prices[(prices.kind == row.kind) & prices.name.notna()].itertuples():
            if not row.kind.endswith("group"):
                loosen(book, member, prices, step)
    elif row.kind == "target":
        book.level += sign * step
    elif row.name in ("gross exposure", "turnover"):
        name = row.name.split()[0]
        setattr(book, name, getattr(book, name) + step)
    elif row.name == "budget":
        book.budget = (book.budget[0] - step * (sign < 0), book.budget[1] + step * (sign > 0))
    elif row.kind.endswith("group"):
        each, low, high = book.rows[place := int(row.name[1:])]
        book.rows[place] = (each, low - step * (sign < 0), high + step * (sign > 0))
    else:
        (book.upper if sign > 0 else book.lower)[int(row.name[1:])] += sign * step


def assert_priced(make, portfolio, rows):
    prices, before = portfolio.shadow_prices, achieved(make())
    for row in rows.itertuples():
        loosen(book := make(), row, prices, STEP)
        slope = (achieved(book) - before) / STEP
        assert row.price == pytest.approx(slope, rel=0.01, abs=1e-3 * prices.price.max()), row


# At seed 7 Clarabel gives up on a loosened book, and at seed 11 no limit binds.
@pytest.mark.parametrize("seed", [*range(7), 8, 9, 10, 13, 15])
def test_each_kind_of_price_is_the_slope_of_the_optimum(returns, seed):
    portfolio = mvdask.optimize(returns, **random_book(returns, seed).arguments)
    prices = portfolio.shadow_prices
    assert len(prices) and prices.price.is_monotonic_decreasing
    kinds = (
        prices.kind + prices.name.isna().astype(str) + prices.name.where(prices.kind == "total", "")
    )
    assert_priced(lambda: random_book(returns, seed), portfolio, prices[~kinds.duplicated()])


@pytest.mark.parametrize("aim", AIMS[:3])
def test_sectors_that_add_up_to_the_budget_gain_only_together(returns, aim):
    def make():
        book = Book(returns, aim, (0.0, 0.0), ("groups",))
        book.rows = [(each, 0.0, 0.0) for each, _, _ in book.rows]
        return book

    arguments = make().arguments
    groups = arguments["constraints"].groups
    arguments["constraints"] = Constraints(
        budget=0, groups=groups, group_limits=dict.fromkeys(groups, (0, 0))
    )
    portfolio = mvdask.optimize(returns, **arguments)
    sectors = portfolio.shadow_prices.query("kind == 'group'")
    assert sectors.price.iloc[0] > 0 and sectors.name.iloc[0] is None
    assert sectors.price.iloc[1:].tolist() == [0.0] * 6
    assert_priced(make, portfolio, sectors.iloc[:2])


def test_a_corner_is_priced_by_the_best_asset_left_out():
    """The two best assets are at their caps, and the risk is far below its limit."""
    best = mvdask.solve(
        pd.Series([0.10, 0.08, 0.05, 0.01], list("ABCD")),
        covariance=0.04 * np.eye(4),
        max_weight=0.5,
        objective=Objective(target_volatility=0.9),
    )
    # Together, A's extra weight comes from B. Alone, B has nowhere better to take it from.
    assert best.shadow_prices.name.tolist() in (["A", None], [None, "A"])
    assert best.shadow_prices.price.tolist() == pytest.approx([0.02, 0.02])
    assert best.entry_returns.to_dict() == pytest.approx({"C": 0.03, "D": 0.07})


@pytest.mark.parametrize("aim", AIMS)
def test_an_asset_enters_at_its_entry_return(returns, aim):
    def make():
        book = Book(returns, aim, (1.0, 1.0), ("trading", "groups"))
        book.lower, book.upper = 0 * book.lower, 0.3 + 0 * book.upper
        book.level += 0.04 * (aim == "target")
        return book

    bounds = {"min_weight": 0.0, "max_weight": 0.3}
    target = {"target_return": make().level} if aim == "target" else {}
    portfolio = mvdask.optimize(returns, **make().arguments | bounds | target)
    entry = portfolio.entry_returns
    assert set(entry.index) == set(portfolio.weights.index[portfolio.weights == 0])
    for asset in entry.index[[0, -1]]:
        for change, enters in ((-2e-4, False), (2e-4, True)):
            book = make()
            book.mean[int(asset[1:])] += entry[asset] + change
            assert (book.oracle()[int(asset[1:])] > 1e-6) == enters


def test_the_least_risk_has_no_entry_returns_and_an_unproven_answer_no_prices(returns):
    least = mvdask.optimize(returns, max_weight=0.1, periods_per_year=252)
    assert least.entry_returns is None and least.priced_in == "volatility"
    assert set(least.shadow_prices.name.dropna()) == set(least.weights.index[least.weights == 0.1])
    rough = mvdask.optimize(
        returns, method="sketch", compression=mvdask.Compression(size=40), periods_per_year=252
    )
    assert rough.shadow_prices is None


def test_prices_are_in_the_json_and_the_report(returns, tmp_path):
    named = returns.rename(columns=lambda name: f"<b>{name}")
    objective = Objective(max_sharpe=True, risk_free_rate=RATE)
    best = mvdask.optimize(named, max_weight=0.15, objective=objective, periods_per_year=252)
    record = json.loads(json.dumps(best.to_dict(), allow_nan=False))
    assert record["priced_in"] == "Sharpe ratio" and record["shadow_prices"][0]["name"] is None
    assert record["entry_returns"] == best.entry_returns.to_dict()
    mvdask.write_report(best, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "max weight &lt;b&gt;A" in page and "<b>A" not in page
    assert f"{best.shadow_prices.price[0] / 100:.4f}" in page and "What it takes to enter" in page
