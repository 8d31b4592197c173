"""`risk_scale`, `calibrate`, and the warning of a missed target."""

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Constraints, Estimates, Objective
from mvdask.context import setting
from mvdask.notices import collecting, warnings_so_far
from mvdask.panel.location import Location
from mvdask.walkforward.checkpoint import Checkpoint, checkpoint
from mvdask.walkforward.missed_target import warn_of_missed_target

pytestmark = pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
NAMES = list("ABCDEF")
SIGNAL = pd.Series([0.3, -0.2, 0.1, -0.1, 0.2, -0.3], NAMES)
EVEN = pd.Series(1 / 6, NAMES)


def panel(dates=90, bars=1, seed=0):
    days = pd.bdate_range("2024-01-01", periods=dates)
    times = pd.DatetimeIndex([d + pd.Timedelta(hours=10 + h) for d in days for h in range(bars)])
    values = np.random.default_rng(seed).normal(0, 0.01 / bars**0.5, (len(times), 6))
    return pd.DataFrame(values, times, NAMES)


def too_calm(times=2.0):
    """A model whose volatilities are the panel's divided by `times`."""
    exposures = pd.DataFrame({"market": 0.0}, NAMES)
    covariance = pd.DataFrame(0.01, ["market"], ["market"])
    return mvdask.FactorModel(exposures, covariance, pd.Series(252e-4 / times**2, NAMES))


def book(benchmark=None, target=0.02, model=None, **estimates):
    return {
        "min_weight": -1,
        "objective": Objective(target_volatility=target, benchmark=benchmark),
        "constraints": Constraints(budget=0 if benchmark is None else 1),
        "estimates": Estimates(expected_returns=SIGNAL, risk_model=model or "sample", **estimates),
    }


def expected_scales(returns, found, benchmark, half_life):
    """The rule of docs/risk.md, from the whole history at each rebalance."""
    misses, scales = [], []
    ends = [*found.weights.index[1:], returns.index[-1]]
    chosen = found.weights if found.target_weights is None else found.target_weights
    plain = found.risks.predicted_risk / found.rebalances.risk_scale
    for (time, weights), end in zip(chosen.iterrows(), ends, strict=True):
        growth = (1 + returns.loc[time:end].iloc[1:].fillna(0)).cumprod()
        value = 1 + (growth[weights.index] - 1) @ weights
        active = value / value.shift(fill_value=1) - 1
        if benchmark is not None:
            index = growth @ benchmark
            active -= index / index.shift(fill_value=1) - 1
        misses.append(active / plain[time] * found.periods_per_year**0.5)
        so_far = pd.concat(misses)
        dates = so_far.groupby(so_far.index.date).agg(["sum", "size"])
        decay = 0.5 ** (np.arange(len(dates))[::-1] / half_life)
        start = 0.5 ** (len(dates) / half_life) * np.average(dates["size"], weights=decay)
        squares = decay * dates["sum"].to_numpy() ** 2
        mean = (squares.sum() + start) / (decay @ dates["size"] + start)
        noise = np.sum((squares / squares.sum()) ** 2) - np.sum((decay / decay.sum()) ** 2)
        scales.append((mean * (1 + max(noise, 0))) ** 0.5)
    return [1.0, *scales]


@pytest.mark.parametrize(
    "objective",
    [
        Objective(target_volatility=0.15),
        Objective(risk_aversion=3),
        Objective(target_volatility=0.04, benchmark=EVEN),
        Objective(max_sharpe=True),
        Objective(),
    ],
)
def test_a_risk_scale_is_the_same_as_returns_that_are_so_much_larger(objective):
    returns, given = panel(), {"objective": objective, "max_weight": 0.3}
    estimates = {"expected_returns": SIGNAL, "risk_model": "factor", "factors": 2}
    found = mvdask.optimize(returns, estimates=Estimates(risk_scale=2, **estimates), **given)
    wanted = mvdask.optimize(2 * returns, estimates=Estimates(**estimates), **given)
    assert found.certified
    assert found.to_dict()["risk_scale"] == 2
    assert found._summary().figures["Risk scale"] == "2.00"
    np.testing.assert_allclose(found.weights, wanted.weights, atol=1e-6)
    for name in ("annual_volatility", "tracking_error", "sharpe_ratio"):
        assert (getattr(found, name) or 0) == pytest.approx(getattr(wanted, name) or 0, rel=1e-5)
    np.testing.assert_allclose(found.risk_split, wanted.risk_split, atol=1e-6)
    for name in ("price", "limit"):
        prices = (each.shadow_prices[name].sort_values() for each in (found, wanted))
        np.testing.assert_allclose(*prices, rtol=1e-3)


def test_a_frontier_a_test_and_whole_lots_show_the_scaled_risk():
    returns, scaled = panel(), Estimates(risk_scale=3)
    plain, found = (mvdask.frontier(returns, points=2, estimates=e) for e in (None, scaled))
    np.testing.assert_allclose(found.table.annual_volatility, 3 * plain.table.annual_volatility)
    np.testing.assert_allclose(
        found.asset_statistics.annual_volatility, 3 * returns.std() * 252**0.5
    )
    given = {"test_start": "2024-04-01", "capital": 1e4, "prices": 70 + 10 * SIGNAL}
    plain, found = (mvdask.optimize(returns, estimates=e, **given) for e in (None, scaled))
    assert found.test.predicted_risk == pytest.approx(3 * plain.test.predicted_risk)
    assert found.allocation.tracking_error == pytest.approx(3 * plain.allocation.tracking_error)


def test_a_target_that_the_scale_puts_out_of_reach_is_refused_in_the_users_figures():
    with pytest.raises(mvdask.InputError, match=r"target volatility 10\.0% .* `risk_scale` of 3"):
        mvdask.optimize(
            panel(), objective=Objective(target_volatility=0.1), estimates=Estimates(risk_scale=3)
        )


@pytest.mark.parametrize(
    ("benchmark", "bars", "every", "calibrate", "half_life", "lag"),
    [(None, 1, "10d", True, 60, None), (EVEN, 4, 30, "12d", 12, None), (None, 1, 10, 12, 12, 3)],
)
def test_each_scale_follows_the_rule(benchmark, bars, every, calibrate, half_life, lag):
    returns = panel(60, bars)
    returns.iloc[30 * bars : 42 * bars, 0] = np.nan
    options = book(benchmark, 0.05) | {"min_coverage": 0.3, "lag": lag}
    found = mvdask.backtest(returns, window="20d", every=every, calibrate=calibrate, **options)
    assert found.certified
    assert found.rebalances.frozen.any()
    wanted = expected_scales(returns, found, benchmark, half_life)
    np.testing.assert_allclose([*found.rebalances.risk_scale, found.risk_scale], wanted, rtol=1e-9)
    np.testing.assert_allclose(found.risks.predicted_risk, 0.05, rtol=1e-6)


@pytest.mark.parametrize("lag", [None, pytest.param(40, marks=pytest.mark.slow)])
def test_later_data_moves_no_earlier_scale(lag):
    returns = panel(60, 4)
    given = {"window": "20d", "every": 30, "calibrate": True, "lag": lag} | book()
    found = mvdask.backtest(returns, **given)
    last = found.weights.index[2]
    returns.loc[returns.index > last] *= 3
    changed = mvdask.backtest(returns, **given)
    scales = found.rebalances.risk_scale, changed.rebalances.risk_scale
    assert scales[0][:last].tolist() == scales[1][:last].tolist()
    assert scales[1].iloc[3] > 1.5 * scales[0].iloc[3]


@pytest.mark.slow
def test_a_book_under_too_calm_a_model_is_warned_of_and_then_keeps_its_target():
    given = {"window": 20, "every": 20} | book(model=too_calm())
    plain, scaled = (mvdask.backtest(panel(260), calibrate=c, **given) for c in (False, True))
    assert plain.realised_risk > 0.036
    assert sum("`calibrate=True`" in each for each in plain.warnings) == 1
    assert scaled.returns.portfolio[20:].std() * 252**0.5 == pytest.approx(0.02, rel=0.15)
    assert not scaled.warnings


def test_a_calibrated_target_that_is_out_of_reach_gives_the_least_risk():
    given = book(target=0.04, model=too_calm()) | {"constraints": None, "min_weight": 0}
    found = mvdask.backtest(panel(60), window=20, every=20, calibrate=True, **given)
    assert found.certified
    np.testing.assert_allclose(found.weights.iloc[-1], EVEN, atol=0.02)
    assert found.risks.predicted_risk.iloc[-1] > 0.05
    assert any("cannot always be brought down" in each for each in found.warnings)


@pytest.mark.slow
def test_a_backtest_goes_on_from_its_checkpoint_with_the_same_scales(tmp_path, caplog, monkeypatch):
    given = {"window": 20, "every": 5, "calibrate": True} | book()
    wanted, save = mvdask.backtest(panel(), **given), Checkpoint.save

    def save_and_stop(self, progress):
        save(self, progress)
        raise KeyboardInterrupt

    with setting(checkpoint, Checkpoint(Location(str(tmp_path)), "saved", "digest")):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpoint, "save", save_and_stop)
            mvdask.backtest(panel(), **given)
        with caplog.at_level("INFO", "mvdask"):
            found = mvdask.backtest(panel(), **given)
    assert "going on after rebalance" in caplog.text
    np.testing.assert_allclose(found.rebalances.risk_scale, wanted.rebalances.risk_scale)


@pytest.mark.slow
def test_the_estimator_takes_a_risk_scale():
    found = mvdask.MeanVariance(**book(risk_scale=2.0)).fit(panel()).weights_
    wanted = mvdask.optimize(panel(), **book(target=0.01)).weights
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_one_wrong_price_does_not_empty_the_book():
    returns = panel(60)
    returns.iloc[39, 0] = 1e3
    found = mvdask.backtest(returns, window=20, every=20, calibrate=True, **book(model=too_calm(1)))
    # One date of 20 deviations, after 20 of one, and at most √2 for the noise.
    assert 1 < found.rebalances.risk_scale.iloc[1] / (420 / 21) ** 0.5 < 1.5


def times_warned(books, predicted=1.0):
    count = 0
    for daily in books:
        with collecting():
            warn_of_missed_target(daily, 1.0, predicted, "volatility")
            count += len(warnings_so_far())
    return count


@pytest.mark.parametrize("dates", [5, 20, 40, 250])
def test_chance_does_not_bring_the_warning(dates):
    random = np.random.default_rng(dates)
    assert times_warned(random.normal(size=(300, dates))) == 0
    assert times_warned(random.standard_t(4, (300, dates)) / 2**0.5) <= 1


def test_a_clear_miss_either_way_brings_the_warning():
    books = np.random.default_rng(0).standard_t(5, (50, 250)) * 0.6**0.5
    assert times_warned(1.8 * books) == times_warned(0.5 * books) == 50
    assert times_warned(0.5 * books, predicted=0.5) == 0


@pytest.mark.slow
def test_the_flag_and_a_batch_calibrate_as_the_argument_does(tmp_path, cli):
    returns, given = panel(50), {"window": 20, "every": 10}
    returns.to_csv(path := tmp_path / "returns.csv")
    mandates = {"": {"calibrate": True}, "15d": {"calibrate": "15d"}}
    many = mvdask.backtest_many(returns, mandates, **given)
    assert many[""].risk_scale != many["15d"].risk_scale
    for span in mandates:
        command = ["backtest", str(path), "--calibrate", *span.split(), "--window=20", "--every=10"]
        printed = cli(*command, "--json").json
        scales = [each["risk_scale"] for each in printed["rebalances"]]
        np.testing.assert_allclose(scales, many[span].rebalances.risk_scale, rtol=1e-6)


@pytest.mark.parametrize("value", [0, -1, "soon", float("nan")])
def test_a_bad_half_life_or_scale_is_refused(value):
    with pytest.raises(mvdask.InputError, match="`calibrate`"):
        mvdask.backtest(panel(), window=20, every=20, calibrate=value)
    with pytest.raises(mvdask.InputError, match="`risk_scale`"):
        Estimates(risk_scale=value)
