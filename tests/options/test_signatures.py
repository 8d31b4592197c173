"""The functions' arguments come from the options' declarations."""

import inspect

import pytest

import mvdask
from tests.oracles import random_returns

RETURNS = random_returns(0, 40, 3)


def test_none_means_the_default():
    names = inspect.signature(mvdask.optimize).parameters
    blank = mvdask.optimize(**dict.fromkeys(names) | {"source": RETURNS})
    assert blank.weights.equals(mvdask.optimize(RETURNS).weights)


def test_an_argument_of_another_function_is_refused_by_name():
    with pytest.raises(TypeError, match=r"^frontier\(\) .*'target_return'"):
        mvdask.frontier(RETURNS, target_return=0.1)
    with pytest.raises(TypeError, match=r"^backtest\(\) .*'every'"):
        mvdask.backtest(RETURNS, window=10)


def test_a_warning_about_options_points_at_the_callers_line():
    with pytest.warns(mvdask.MvdaskWarning, match="does not change") as caught:
        mvdask.optimize(RETURNS, compression=mvdask.Compression(rank=2))
    assert [warning.filename for warning in caught] == [__file__]
