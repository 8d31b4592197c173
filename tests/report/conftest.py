import numpy as np
import pandas as pd
import pytest

import mvdask
from tests.oracles import random_returns

MARKUP = '<img src=x onerror="document.title=1">'
NAMES = [
    MARKUP,
    "=1+1",
    "'=1+1",
    "NA",
    "000001",
    "$\\frac{$",
    "平安银行",
    'a,"b";c',
    "{{7*7}}",
    "TRUE",
]
LATE = "</li><script>document.title=2</script>"
KIND = "<b>sector</b>"


@pytest.fixture(scope="session")
def returns():
    """Ten awkward names, and one that lists too late."""
    times = pd.bdate_range("2022-01-03", periods=300, name="date")
    table = pd.DataFrame(random_returns(3, 300, 11), times, [*NAMES, LATE])
    table.iloc[:200, -1] = np.nan
    return table


@pytest.fixture(scope="session")
def constraints():
    groups = pd.DataFrame({KIND: [MARKUP] * 5 + ["R&D"] * 6}, [*NAMES, LATE])
    previous = {"NA": 0.5, "=1+1": 0.3, LATE: 0.2}
    return mvdask.Constraints(groups=groups, max_group_weight=0.5, previous_weights=previous)


@pytest.fixture(scope="session")
def portfolio(returns, constraints):
    """It holds every name."""
    floor = dict.fromkeys(NAMES, 0.013)
    return mvdask.optimize(
        returns, min_weight=floor, constraints=constraints, spectrum=True, test_start="2022-12-01"
    )


@pytest.fixture(scope="session")
def frontier(returns):
    return mvdask.frontier(returns, points=18, max_weight=0.4, spectrum=True)


@pytest.fixture(scope="session")
def backtest(returns):
    return mvdask.backtest(returns, window=100, every=50, max_weight=0.2)
