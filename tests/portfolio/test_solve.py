import numpy as np
import pandas as pd
import pytest

import mvdask
from tests.oracles import least_variance
from tests.solver.problems import plain

CASE = plain(0, assets=6)
NAMES = list("abcdef")
MEAN = pd.Series(CASE.mean, NAMES)
COVARIANCE = pd.DataFrame(CASE.factor @ CASE.factor.T, NAMES, NAMES)


def test_labels_are_matched_in_any_order():
    upper = np.array([1, 0.1, 1, 1, 0.2, 1])
    right = least_variance(CASE.factor, CASE.mean, CASE.target, upper=upper)[0]
    shared = {"target_mean": CASE.target, "max_weight": {"e": 0.2, "b": 0.1}}
    for form in (
        {"covariance": COVARIANCE.loc[list("fbdace"), list("cabfed")]},
        {"factor": pd.DataFrame(CASE.factor, NAMES)[::-1]},
    ):
        weights = mvdask.solve(MEAN[list("badcfe")], **form, **shared).weights
        np.testing.assert_allclose(weights[NAMES], right, atol=1e-6)


def test_a_covariance_indefinite_by_rounding_is_accepted():
    case = plain(0, periods=60, assets=90)
    rounded = (case.factor @ case.factor.T).astype(np.float32)
    assert np.linalg.eigvalsh(rounded.astype(float))[0] < 0
    best = mvdask.solve(case.mean, covariance=rounded, target_mean=case.target)
    assert best.variance == pytest.approx(case.optimum(), rel=1e-4, abs=0)


def test_a_riskless_asset_is_mixed_in():
    best = mvdask.solve([0.0, 0.1], covariance=[[0, 0], [0, 0.04]], target_mean=0.025)
    np.testing.assert_allclose(best.weights, [0.75, 0.25], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": COVARIANCE.mask(COVARIANCE.c.c == COVARIANCE)}, "NaN or infinity for 'c'"),
        ({"covariance": 1.5 * np.eye(6) - 0.5}, "indefinite"),
        ({"covariance": -np.eye(6)}, "negative variance"),
        ({"covariance": np.triu(COVARIANCE)}, "not symmetric"),
        ({"covariance": COVARIANCE.iloc[:5, :5]}, "no value for 'f'"),
        ({"covariance": np.eye(5)}, "shape"),
        ({"covariance": COVARIANCE, "target_mean": 1}, "allow at most"),
        ({"covariance": COVARIANCE, "ridge": -1}, "ridge"),
        ({}, "either"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(mvdask.InputError, match=message):
        mvdask.solve(MEAN, **arguments)
