"""Which column is a signal's forecast, its units, and entries that a weekend makes late."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Estimates, InputError, MvdaskWarning, Objective, Table
from mvdask.tables.dated_tables import dated
from mvdask.tables.reader import Tables

pytestmark = pytest.mark.filterwarnings("error::mvdask.errors.MvdaskWarning")
TABLES = Tables(pd.Index(["AA", "BB"]), None)
WANTED = {"AA": 0.08, "BB": 0.02}


def signal(wanted, *others):
    columns = {name: [0.3, -0.1] for name in others} | {wanted: list(WANTED.values())}
    return pd.DataFrame(columns, list(WANTED))


@pytest.mark.parametrize(
    "headings",
    [
        ("prediction", "return"),
        ("y_pred", "y_true", "ret"),
        ("PredictedReturn", "ActualReturn"),
        ("expected_return", "momentum", "score"),
        ("score", "label"),
        ("signal", "fwd_ret_1m"),
        ("alpha", "realized_return", "zscore"),
        ("forecast", "forecast_std", "next_month_return"),
    ],
)
def test_the_forecast_is_taken_and_never_what_came_true(headings):
    assert TABLES.values(signal(*headings), "expected_returns").to_dict() == WANTED


@pytest.mark.parametrize(
    "headings",
    [
        ("xgb", "return"),
        ("score", "return"),
        ("pred_a", "pred_b"),
        ("fwd_return",),
        ("rank", "ret"),
    ],
)
def test_a_doubtful_signal_stops_until_its_column_is_stated(headings):
    with pytest.raises(InputError, match=r"Table\(path, value="):
        TABLES.values(signal(*headings), "expected_returns")
    table = Table(signal(*headings), value=headings[0])
    assert TABLES.values(table, "expected_returns").to_dict() == WANTED


@pytest.mark.parametrize(
    ("heading", "times", "cause", "stated"),
    [
        ("mu", 100, "like percent", {"unit": "percent"}),
        ("mu", 1 / 252, "look daily", {"per": "day"}),
        ("monthly_return", 1 / 12, "headed as a month's", {"per": "month"}),
        ("score", 10, "like scores", {"unit": 0.1}),
    ],
)
def test_odd_units_get_a_warning_whose_cure_works(heading, times, cause, stated):
    with pytest.warns(MvdaskWarning, match=cause):
        TABLES.values(signal(heading) * times, "expected_returns")
    found = TABLES.values(Table(signal(heading) * times, **stated), "expected_returns")
    assert found.to_dict() == pytest.approx(WANTED)


def test_a_second_date_or_a_second_model_is_not_passed_over():
    rows = pd.DataFrame({"ticker": [*WANTED] * 2, "mu": [0.5, 0.5, 0.08, 0.02]})
    rows["date"] = ["2024-01-31"] * 2 + ["2024-02-29"] * 2
    late = rows.assign(published=["2024-02-15"] * 2 + ["2024-03-15"] * 2)
    with pytest.raises(InputError, match="dates in both 'date', 'published'"):
        dated(late, "expected_returns", TABLES)
    history = dated(Table(late, date="published"), "expected_returns", TABLES)
    assert history.label(1) == "2024-03-15"
    assert TABLES.values(history.entry(1), "expected_returns").to_dict() == WANTED
    models = rows.drop(columns="date").assign(model=[*"aabb"])
    with pytest.raises(InputError, match=r"where=\{'model': 'a'\}"):
        TABLES.values(models, "expected_returns")


def test_a_month_end_on_a_weekend_warns_or_rolls_back():
    days = pd.bdate_range("2024-01-01", "2024-07-10").drop(pd.Timestamp("2024-03-29"))
    returns = pd.DataFrame(
        np.random.default_rng(0).normal(0, 0.01, (len(days), 2)), days, [*WANTED]
    )
    ends = pd.date_range("2024-01-31", "2024-06-30", freq="ME")
    turns = pd.DataFrame([[0.5, 0.0], [0.0, 0.5]] * 3, ends, [*WANTED])

    def held(table):
        found = mvdask.backtest(
            returns,
            window=40,
            every="1mo",
            kind="returns",
            estimates=Estimates(expected_returns=table),
            objective=Objective(risk_aversion=1),
        )
        return "".join(name[0] for name in found.weights.idxmax(axis=1))

    with pytest.warns(MvdaskWarning, match=r"2 of its 6 entries.*2024-03-28, 2024-06-28"):
        assert held(turns) == "BBBAA"
    assert held(Table(turns, roll="preceding")) == "BABAB"


def test_small_returns_are_in_order_where_a_bar_counts_as_a_year():
    returns = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (50, 2)), columns=[*WANTED])
    estimates = Estimates(expected_returns={"AA": 4e-4, "BB": 2e-4})
    best = mvdask.optimize(returns, kind="returns", max_weight=0.5, estimates=estimates)
    assert best.annual_return == pytest.approx(3e-4)
