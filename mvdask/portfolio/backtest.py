"""A walk forward: rebalance on what was known, hold, and count what it made."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.prepared import open_panel_of
from mvdask.mandate.dated_model import read_supplied_model
from mvdask.notices import warnings_so_far
from mvdask.options.settings import BacktestSettings
from mvdask.panel import calendar
from mvdask.panel.coverage import warn_if_unfilled
from mvdask.panel.durations import Duration
from mvdask.panel.revisions import sealed_at_its_end
from mvdask.panel.timetable import parse_every, parse_lag
from mvdask.pipeline.last_check import require_finite_returns
from mvdask.pipeline.steps import Pipeline
from mvdask.portfolio.attribution import attribution
from mvdask.portfolio.performance import Backtest, predictions
from mvdask.portfolio.verb import certified, verb
from mvdask.stream.resident import keep_rows
from mvdask.walkforward.ledger import STRATEGIES
from mvdask.walkforward.missed_target import warn_of_missed_target
from mvdask.walkforward.schedule import schedule
from mvdask.walkforward.walk import Walk


@verb(BacktestSettings)
def backtest(settings: BacktestSettings) -> Backtest:
    """Walk forward through a panel, rebalancing to what `optimize` finds on each window.

    Holdings drift between rebalances, and trades pay costs. With no previous weights, it starts
    from cash. The parameters not listed here are those of `optimize`.

    Parameters
    ----------
    source : path, URL, DataFrame or array of shape (periods, assets)
        Prices or simple returns.
    window : int or str
        The history that each rebalance uses: a number of bars, or "60d", "6mo" or "2y".
    every : int, str or list
        The time between rebalances, in the same units. Weeks, months and years are the calendar's.
        It may also be a step such as "30min", a time of day such as "14:30", or a list of dates.
    lag : int or str, optional
        Fill each rebalance's trades later: by a number of bars or a step such as "30min", at the
        next "10:00", or with "1d" at the next date's first bar. The old holdings drift until then,
        and an asset that is halted then is not traded.
    expanding : bool
        Start every window where the panel starts. `window` is then the shortest.
    delist_after : int or str, optional
        A halted holding is carried until it trades again, or until its price has not moved for
        this long, when it becomes cash. By default it is the longer of "3mo" and five dates, or
        60 rows if there are no dates.
    calibrate : bool, float or str
        Multiply each rebalance's volatility, or tracking error, by what the strategy has so far
        realised over what was predicted. A span is that record's half-life, and True is "60d".
    start, end : date, optional
        The part of the panel to use, including the first window.

    Returns
    -------
    Backtest
        The weights, of shape (rebalances, assets), and the returns per bar that followed, beside
        those of equal weights. Its `attribution` says where they came from.

    Raises
    ------
    InputError, NotCertifiedError
        As `optimize` does.

    Examples
    --------
    >>> import numpy as np
    >>> returns = np.random.default_rng(0).normal(0, 0.01, (300, 4))
    >>> mvdask.backtest(returns, window=100, every=50, periods_per_year=252).weights.shape
    (4, 4)
    """
    started = time.perf_counter()
    read_supplied_model(settings)
    if settings.source is None and settings.estimates.supplied:
        raise InputError("a backtest needs the returns that followed: give a panel too")
    window, every = Duration.parse(settings.window, "`window`"), parse_every(settings.every)
    with (
        open_panel_of(settings.source, settings) as (whole, runner_for),
        runner_for(whole.size) as runner,
    ):
        panel = whole.rows(*calendar.window_rows(whole.times, settings.start, settings.end))
        panel = sealed_at_its_end(panel)
        warn_if_unfilled(whole.times, settings.start, settings.end)
        planned = schedule(panel.times, window, every, settings.expanding, parse_lag(settings.lag))
        periods_per_year = settings.periods_in_year(panel.times, panel.trading_days())
        pipeline = Pipeline(settings, panel.assets, whole.times, whole.offset, whole)
        first = pipeline.align(panel.times[planned[0].stop - 1])
        keep_rows(runner, panel, is_wanted=settings.keep_rows)
        walk = Walk(runner, panel, pipeline, first, every)
        ledger, risk_scale = walk.through(planned), walk.last_risk_scale()
    dates = panel.times[[each.stop - 1 for each in planned]]
    rebalances = pd.DataFrame(ledger.rebalances, dates)
    gap = float(rebalances["gap"].max())
    weights, previous_weights = ledger.tables(dates)
    bars, benchmark = panel.times[planned[0].stop :], None
    if ledger.benchmark_returns:
        benchmark = pd.Series(np.concatenate(ledger.benchmark_returns), bars, name="benchmark")
    rebalances["bars"] = [each.until - each.stop for each in planned]
    risks = {
        name: float(np.average(column**2, weights=rebalances["bars"]) ** 0.5)
        for name, column in predictions(rebalances).items()
    }
    result = Backtest(
        returns=pd.DataFrame(np.concatenate(ledger.returns), bars, STRATEGIES),
        predicted_risk=risks["predicted_risk"],
        forecast_risk=risks.get("forecast_risk"),
        benchmark_returns=benchmark,
        periods_per_year=periods_per_year,
        risk_free_rate=settings.objective.risk_free_rate,
        weights=weights,
        previous_weights=previous_weights,
        target_weights=ledger.target_weights(dates),
        attribution=attribution(ledger.contributions, panel.assets, dates, benchmark is not None),
        rebalances=rebalances,
        from_cash=not first.held_weights.any(),
        excluded=ledger.excluded,
        objective=pipeline.allocator.description,
        gap=gap,
        certified=gap <= settings.tolerance,
        limits_holdings=settings.constraints.limits_holdings,
        passes=runner.bytes_read / panel.nbytes,
        method=settings.method,
        device=runner.solver.device,
        seconds=runner.seconds | {"total": time.perf_counter() - started},
        risk_scale=risk_scale,
    )
    require_finite_returns(result.returns, result.benchmark_returns)
    if (target := settings.objective.target_volatility) and not settings.calibrate:
        daily = result._daily_risks().to_numpy()
        warn_of_missed_target(daily, target, risks["predicted_risk"], result._risk_name)
    return certified(replace(result, warnings=warnings_so_far()), settings)
