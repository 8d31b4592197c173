"""`window` takes the latest bars, in place of a start."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from tests.jobs.conftest import Desk
from tests.oracles import random_returns
from tests.runtime.processes import assert_least_variance

RETURNS = pd.DataFrame(random_returns(0, 300, 6), pd.bdate_range("2023-01-02", periods=300))
RETURNS = RETURNS.add_prefix("A")


@pytest.mark.parametrize(
    ("options", "bars"),
    [
        ({"window": 100}, RETURNS[-100:]),
        ({"window": "6mo", "end": "2023-10-31"}, RETURNS["2023-05":"2023-10"]),
        ({"window": "120d", "test_start": "2024-01-01"}, RETURNS[:"2023"][-120:]),
    ],
)
def test_the_window_ends_at_the_end_or_before_the_test(options, bars):
    best = mvdask.optimize(RETURNS, **options)
    assert_least_variance(best.weights, bars)
    if "test_start" in options:
        assert best.test.returns.index.equals(RETURNS["2024":].index)


@pytest.mark.filterwarnings("ignore:the return in sample")
def test_a_frontier_a_flag_and_a_job_key(cli, tmp_path):
    desk = Desk(tmp_path, cli)
    assert_least_variance(
        mvdask.frontier(RETURNS, window=90, points=2).portfolios[0].weights, RETURNS[-90:]
    )
    desk.edit("max_weight = 0.2", "window = 80")
    assert desk.run("--dry-run").status == 0 and desk.run().status == 0
    assert_least_variance(desk.weights("out/2024-05-17.csv"), desk.returns[20:100])
    printed = cli("optimize", desk.folder / "data/panel.zarr", "--window", "70d", "--json").json
    assert_least_variance(printed["weights"], desk.returns[30:100])


def test_a_stored_sketch_must_have_that_window():
    sketch = mvdask.sketch(RETURNS, size=32, window="6mo")
    best = mvdask.optimize(RETURNS, sketch=sketch, window="6mo")
    assert_least_variance(best.weights, RETURNS["2023-08-24":])
    with pytest.warns(mvdask.MvdaskWarning, match="no panel") as warned:
        mvdask.optimize(sketch, method="sketch", window="6mo")
    assert not any("does not fill" in str(each.message) for each in warned)
    for given in ({"source": RETURNS, "sketch": sketch}, {"source": sketch, "method": "sketch"}):
        with pytest.raises(mvdask.InputError, match="the window asked for"):
            mvdask.optimize(**given, window=50)


def test_a_window_that_cannot_be_had():
    model = mvdask.Estimates(risk_model=mvdask.risk_model(RETURNS, factors=1))
    for source, options, message in [
        (RETURNS, {"window": 50, "start": "2023-03"}, "not both"),
        (RETURNS, {"window": 1}, "under two bars"),
        (np.array(RETURNS), {"window": "1y"}, "number of bars"),
        (None, {"window": 50, "estimates": model}, "needs a panel"),
    ]:
        with pytest.raises(mvdask.InputError, match=message):
            mvdask.optimize(source, **options)
    with pytest.warns(mvdask.MvdaskWarning, match="does not fill"):
        assert_least_variance(mvdask.optimize(RETURNS, window="5y").weights, RETURNS)
