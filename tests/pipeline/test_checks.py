"""Each check is made for every verb."""

import numpy as np
import pytest

import mvdask
from mvdask.estimation.window import open_window
from mvdask.options.settings import OptimizeSettings
from mvdask.pipeline.measure import Measurer
from mvdask.pipeline.steps import Pipeline
from tests.mandates import named_returns

RETURNS = named_returns(3, 260, 40)
WALK = {"window": 200, "every": 30}


@pytest.mark.parametrize("more", [{}, WALK], ids=["optimize", "backtest"])
def test_a_compressed_model_that_misses_its_target_is_warned_of(more):
    options = {"method": "sketch", "compression": mvdask.Compression(size=12), "min_weight": -0.1}
    options |= {"objective": mvdask.Objective(target_volatility=0.025), **more}
    with pytest.warns(mvdask.MvdaskWarning) as caught:
        found = (mvdask.backtest if more else mvdask.optimize)(RETURNS, **options)
    windows = [RETURNS[:date][-200:] for date in found.weights.index] if more else [RETURNS]
    books = [row for _, row in found.weights.iterrows()] if more else [found.weights]
    variance = max((bars[x.index] @ x).var() for bars, x in zip(windows, books, strict=True))
    said = [str(each.message) for each in caught if "true risk" in str(each.message)]
    assert len(said) == 1 and said[0] in found.warnings
    risk = float(said[0].split()[4].rstrip("%,")) / 100
    assert risk == pytest.approx((variance * found.periods_per_year) ** 0.5, rel=0.01)


@pytest.mark.parametrize("more", [{}, WALK], ids=["optimize", "backtest"])
def test_an_annual_model_on_undated_bars_is_warned_of(more):
    estimates = mvdask.Estimates(risk_model=mvdask.risk_model(RETURNS, factors=2))
    bars = RETURNS.reset_index(drop=True)
    with pytest.warns(mvdask.MvdaskWarning, match="each bar counts as a year"):
        (mvdask.backtest if more else mvdask.optimize)(bars, estimates=estimates, **more)


def test_one_first_pass_serves_two_accounts_and_any_weights():
    settings = OptimizeSettings(RETURNS, periods_per_year=252)
    plan = Pipeline(settings, RETURNS.columns, RETURNS.index, 0).allocator.method.first_pass
    with open_window(RETURNS, None, settings, plan) as opened:
        for names in (RETURNS.columns[:5], RETURNS.columns[3:9]):
            limits = mvdask.Constraints(universe=list(names))
            own = OptimizeSettings(constraints=limits, periods_per_year=252)
            pipeline = Pipeline(own, opened.assets, opened.times, 0)
            aligned = pipeline.align(opened.last_bar)
            question = pipeline.estimate(opened, aligned, np.zeros(40, bool))
            assert opened.runner.passes == 1
        x = np.linspace(-0.2, 0.4, 6)
        figures = Measurer(*question, pipeline.request(question, None).mandate).figures(x)
    assert figures["variance"] == pytest.approx((RETURNS[names] @ x).var())
    assert figures["mean"] == pytest.approx((RETURNS[names] @ x).mean())
