import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mvdask
from mvdask import Compression, Constraints, Estimates, Objective
from mvdask.methods.exact import driver, search
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.durations import Duration
from mvdask.panel.timetable import parse_every
from mvdask.runtime.runner import Runner
from mvdask.walkforward import walk
from mvdask.walkforward.schedule import schedule
from tests.mandates import force_rounds, named_returns
from tests.oracles import centred_factor, least_variance

COST = 0.002
pytestmark = pytest.mark.filterwarnings("ignore:holdings that could not be traded")


def with_listings():
    frame = named_returns(4, 230, 24)
    safest = frame.std().nsmallest(3).index
    frame.loc[frame.index[110:], safest[0]] = np.nan
    frame.loc[frame.index[:70], safest[1]] = np.nan
    frame.loc[frame.index[130:145], safest[2]] = np.nan
    return frame


RETURNS = with_listings()


def equal_weights(usable, window, held, frozen):
    return pd.concat([pd.Series((1 - frozen.sum()) / usable.shape[1], usable.columns), frozen])


def least_risk(usable, window, held, frozen):
    names = [*usable, *frozen.index]
    lower, upper = (frozen.reindex(names, fill_value=bound).to_numpy() for bound in (0.0, 1.0))
    x = least_variance(centred_factor(window[names])[0], lower=lower, upper=upper)[0]
    x = pd.Series(np.where(x > 1e-9, x, 0.0), names)
    x[frozen.index] = frozen
    return x


def pandas_loop(returns, choose, expanding=False):
    """Money in each asset, bar by bar. A holding with no return in 30 bars becomes cash."""
    money, cash = pd.Series(0.0, returns.columns), 1.0
    wealth, weights, turnover = [], [], []
    for row in range(80, len(returns)):
        if (row - 80) % 25 == 0:
            window = returns.iloc[0 if expanding else row - 80 : row]
            trading = window.iloc[-1].notna()
            total = money.sum() + cash
            held = money.where(window.tail(30).notna().any(), 0.0) / total
            frozen = held[~trading & (held != 0)]
            usable = window.loc[:, trading & (window.notna().mean() >= 0.9)]
            new = choose(usable, window, held, frozen).reindex(returns.columns, fill_value=0.0)
            turnover.append((new - held).abs().sum())
            paid = COST * turnover[-1] / (1 - frozen.sum())
            money, cash = total * new.where(~trading, new * (1 - paid)), 0.0
            weights.append(new)
        money = money * (1 + returns.iloc[row].fillna(0.0))
        wealth.append(money.sum())
    return pd.Series(wealth, returns.index[80:]), pd.DataFrame(weights), turnover


@pytest.mark.parametrize("expanding", [False, True])
@pytest.mark.parametrize("route", ["whole", "screened", "full"])
def test_it_matches_a_pandas_loop(route, expanding, monkeypatch):
    options = force_rounds(monkeypatch) if route == "screened" else {}
    found = mvdask.backtest(
        RETURNS,
        window=80,
        every=25,
        expanding=expanding,
        delist_after=30,
        method="full" if route == "full" else "exact",
        constraints=Constraints(trading_cost=COST),
        objective=Objective(risk_free_rate=0.01),
        **options,
    )
    for name, choose in {"equal_weight": equal_weights, "portfolio": least_risk}.items():
        wealth, weights, turnover = pandas_loop(RETURNS, choose, expanding)
        pd.testing.assert_series_equal(
            found.wealth[name], wealth, check_names=False, check_freq=False, check_index=False
        )
        gains = wealth / wealth.shift(fill_value=1.0) - 1
        right = {
            "total_return": wealth.iloc[-1] - 1,
            "annual_return": 252 * gains.mean(),
            "annual_volatility": 252**0.5 * gains.std(),
            "daily_volatility": 252**0.5 * gains.std(),
            "sharpe_ratio": (252 * gains.mean() - 0.01) / (252**0.5 * gains.std()),
            "daily_sharpe_ratio": (252 * gains.mean() - 0.01) / (252**0.5 * gains.std()),
            "max_drawdown": max(1 - now / max(1, *wealth[:t]) for t, now in wealth.items()),
            "annual_turnover": sum(turnover[1:]) * 252 / 150,
            "annual_cost": COST * sum(turnover) * 252 / 150,
        }
        assert found.statistics.loc[name].to_dict() == pytest.approx(right, rel=1e-5)
    np.testing.assert_allclose(found.weights, weights[found.weights.columns], atol=1e-6)
    traded = (found.weights - found.previous_weights).abs().sum(axis=1)
    np.testing.assert_allclose(traded, turnover, atol=1e-6)
    assert found.weights.index.tolist() == RETURNS.index[79:-1:25].tolist()
    assert json.dumps(found.to_dict(), allow_nan=False)


CHAINED = {
    "objective": Objective(risk_aversion=30),
    "constraints": Constraints(trading_cost=COST, max_turnover=0.7),
    "estimates": Estimates(half_life=30, shrinkage=0.1),
    "max_weight": 0.2,
}


@pytest.mark.parametrize("batch", ["whole", "screened", "three", "no memory", "ledoit-wolf"])
def test_each_rebalance_starts_from_the_drifted_weights(batch, monkeypatch):
    options = CHAINED | (force_rounds(monkeypatch) if batch in ("screened", "three") else {})
    if batch == "three":
        monkeypatch.setattr(walk, "MOST_WINDOWS", 3)
    if batch == "no memory":
        monkeypatch.setattr(driver, "_fit_together", lambda sets: len(sets) < 3)
    if batch == "ledoit-wolf":
        options["estimates"] = Estimates(shrinkage=batch)

    def choose(usable, window, held, frozen):
        limits = replace(CHAINED["constraints"], previous_weights=held, holding_years=25 / 252)
        limits = limits if held.any() else Constraints()
        alone = CHAINED | {"constraints": limits, "estimates": options["estimates"]}
        return mvdask.optimize(window, **alone).weights

    found = mvdask.backtest(RETURNS, window=80, every=25, delist_after=30, **options)
    wealth, weights, turnover = pandas_loop(RETURNS, choose)
    np.testing.assert_allclose(found.weights, weights[found.weights.columns], atol=1e-7)
    np.testing.assert_allclose(found.wealth["portfolio"], wealth, rtol=1e-8)
    assert max(turnover[1:]) == pytest.approx(0.7)


@pytest.mark.parametrize("options", [{"target_quantile": 0.7}, CHAINED], ids=["plain", "chained"])
def test_later_data_moves_no_earlier_weight(options, monkeypatch):
    options = options | force_rounds(monkeypatch) | {"window": 80, "every": 25}
    changed = RETURNS.copy()
    changed.iloc[155:] = 3 * named_returns(9, 75, 24).to_numpy()
    changed.iloc[155:, 3] = np.nan
    first, second = (
        mvdask.backtest(frame, **options).weights.reindex(columns=RETURNS.columns, fill_value=0.0)
        for frame in (RETURNS, changed)
    )
    assert first.index[3] == RETURNS.index[154]
    pd.testing.assert_frame_equal(first[:4], second[:4], check_exact=True)
    assert (first.iloc[4] - second.iloc[4]).abs().max() > 0.01


def test_windows_share_their_passes_on_a_cluster(market_store, client):
    options = {"target_quantile": 0.6, "estimates": Estimates(half_life="10d")}
    found = mvdask.backtest(market_store, window=1300, every=200, **options)
    window = mvdask.open_panel(market_store).indexes["time"][600:1900]
    alone = mvdask.optimize(market_store, start=window[0], end=window[-1], **options).holdings
    np.testing.assert_allclose(found.weights.loc[window[-1], alone.index], alone, atol=1e-7)
    assert len(found.weights) == 6 and found.passes < 6


def test_overlapping_windows_share_one_gram_pass(monkeypatch):
    monkeypatch.setattr(search, "fold_windows", None)
    frame, options = named_returns(6, 160, 12), {"estimates": Estimates(half_life=20)}
    found = mvdask.backtest(frame + 1e-3, window=100, every=7, **options).weights
    monkeypatch.undo()
    for date in found.index[[0, 4, -1]]:
        alone = mvdask.optimize(frame[:date].iloc[-100:], **options).weights
        np.testing.assert_allclose(found.loc[date], alone[found.columns], atol=1e-10)


def test_short_holding_periods_read_their_chunk_once_a_thread(tmp_path, monkeypatch):
    mvdask.synth(tmp_path / "panel", assets=8, periods=400)
    reads, original = [], ChunkReader.blocks
    monkeypatch.setattr(ChunkReader, "blocks", lambda *rows: reads.append(1) or original(*rows))
    monkeypatch.setattr(Runner, "threads", 2)
    assert len(mvdask.backtest(tmp_path / "panel", window=200, every=5).weights) == 40
    assert len(reads) <= 4


def test_an_array_on_a_cluster_with_rows_between_its_windows(client):
    options = {"window": 30, "every": 70, "compression": Compression(size=20)}
    values = RETURNS.fillna(0.001).to_numpy()[:, 5:15]
    found = mvdask.backtest(values, **options)
    last = least_variance(centred_factor(values[140:170])[0])[0]
    right = np.prod(1 + values[170:], axis=0) @ last
    assert found.wealth["portfolio"][229] / found.wealth["portfolio"][169] == pytest.approx(right)


@pytest.mark.parametrize(
    ("times", "window", "every", "first", "dates"),
    [
        (RETURNS.index, "6mo", "2mo", "2020-01-01", ["2020-06-30", "2020-08-31", "2020-10-30"]),
        (RETURNS.index[:25], "2w", "1w", "2020-01-01", ["2020-01-10", "2020-01-17", "2020-01-24"]),
        (pd.date_range("2020", periods=40, freq="ME"), "1y", "12mo", "2020-01-31", ["2020-12-31"]),
        (pd.date_range("2020", periods=40, freq="6h"), "3d", "2d", "2020", ["2020-01-03 18:00"]),
    ],
)
def test_the_calendar_of_rebalances(times, window, every, first, dates):
    steps = schedule(times, Duration.parse(window, ""), parse_every(every), expanding=False)
    assert times[steps[0].first] == pd.Timestamp(first)
    assert [times[step.stop - 1] for step in steps[: len(dates)]] == list(pd.to_datetime(dates))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 230}, "no bar is left"),
        ({"window": "5y"}, "no bar is left"),
        ({"window": 1}, "two periods"),
        ({"every": "often"}, "not a length of time"),
        ({"constraints": Constraints(previous_weights={"a0": 1}, trading_cost={})}, "for 'a0':"),
        ({"every": 0}, "not a length of time"),
        ({"target_return": 30}, "at the rebalance of 2020-04-21: target return"),
        ({"constraints": Constraints(max_turnover=0.01)}, "at the rebalance of 2020-0.*turnover"),
        ({"delist_after": "soon"}, "`delist_after` .soon. is not a length of time"),
        ({"max_stale": -1}, "`max_stale` must be 0 or more"),
    ],
)
def test_a_bad_backtest_gets_one_clear_line(options, message):
    with pytest.raises(mvdask.InputError, match=message):
        mvdask.backtest(RETURNS, **{"window": 80, "every": 25} | options)


def test_an_infinite_return_in_the_last_holding_period_is_found():
    values = RETURNS.to_numpy(copy=True)
    values[-2, 3] = np.inf
    with pytest.raises(mvdask.InputError, match="asset 3 has an infinite return at 228"):
        mvdask.backtest(values, window=80, every=25)
