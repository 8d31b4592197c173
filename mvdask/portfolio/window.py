"""From one window to its portfolios: the work behind `optimize` and `frontier`."""

from __future__ import annotations

import logging
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.estimation.folds import Folds
from mvdask.estimation.held_risk import HeldRisk
from mvdask.estimation.statistics import WindowStatistics
from mvdask.estimation.window import ModelWindow, open_window, returns_in
from mvdask.mandate.aligned import AlignedMandate, along_frontier
from mvdask.mandate.dated_model import read_supplied_model
from mvdask.mandate.exposures import exposure_table
from mvdask.mandate.labels import some
from mvdask.mandate.orders import OrderTerms
from mvdask.mandate.tables import Tables
from mvdask.mandate.timeline import Timeline
from mvdask.methods import method_for
from mvdask.methods.forecast import CrossValidation
from mvdask.methods.interface import Answer
from mvdask.methods.optimism import Optimism
from mvdask.options.settings import OptimizeSettings, Settings
from mvdask.portfolio.allocation import Allocation, Book, whole_lots
from mvdask.portfolio.performance import Performance
from mvdask.portfolio.result import Portfolio, convergence_table
from mvdask.portfolio.risk_split import split_risk
from mvdask.portfolio.shadow_prices import explained
from mvdask.runtime.gpu_use import fitted_to_gpu
from mvdask.runtime.runner import Runner
from mvdask.solver.certificate import Solved
from mvdask.solver.feasible import FULLY_INVESTED
from mvdask.solver.mandate import Mandate
from mvdask.stream.large_moves import warn_of_suspect_prices
from mvdask.walkforward.holdout import hold_out

logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class SolvedWindow:
    portfolios: list[Portfolio]
    # Each asset's own annual return and volatility.
    asset_statistics: pd.DataFrame


@fitted_to_gpu
def solve_window(
    source: Any,
    settings: Settings,
    sketch: Any = None,
    points: int = 1,
    test_start: Any = None,
    wants_spectrum: bool = False,
) -> SolvedWindow:
    """Estimate the risk model, turn the mandate into a request, and let the method solve it."""
    started, method = time.perf_counter(), method_for(settings)
    read_supplied_model(settings)
    with (
        open_window(source, sketch, test_start, settings, method.is_exact) as opened,
        Runner(settings.device, returns_in(opened)) as runner,
    ):
        aligned = aligned_mandate(opened.assets, settings, points, opened.times, opened.last_bar)
        if isinstance(opened, ModelWindow):
            _require_returns(aligned, points)
        held = aligned.held.weights if aligned.held else np.zeros(len(opened.assets))
        terms = None
        if isinstance(settings, OptimizeSettings) and settings.capital is not None:
            terms = OrderTerms.read(settings, Tables(opened.assets, settings.storage_options))
        # From here on, a dated table is its entry for this window.
        settings = aligned.settings
        opened = replace(opened, settings=settings)
        window = opened.estimate(
            runner, method.first_pass, held != 0, aligned.benchmark, aligned.is_member
        )
        _warn_of_frozen(window, held)
        folds = Folds(window, settings) if settings.cross_validate else None
        times, moves, test = window.times, window.moves, None
        try:
            request = aligned.build_request(window, aligned.held)
            request = along_frontier(request, points) if points > 1 else request
            answer = method.solve(window.risk, request)
            runner.announce(kind="gap", gap=float(max(point.gap for point in answer.points)))
            method.require_reachable(request, answer, window.periods_per_year)
            largest = np.abs([point.x for point in answer.points]).max(axis=0, keepdims=True)
            held = np.maximum(np.abs(held), window.universe.widened(largest)[0])
            if opened.later is not None:
                x, universe = answer.points[0].x, window.universe
                carry = aligned.carry.after(
                    universe.widened(x[None])[0], 1, window.periods_per_year
                )
                benchmark = request.mandate.benchmark
                test, later = hold_out(runner, universe, opened.later, x, benchmark, carry)
                times, moves = times.append(opened.later.times), moves + later
        finally:
            # Also after a refusal, which a wrong price may have caused.
            warn_of_suspect_prices(
                moves, window.deviations, times, window.first_row, opened.assets, held
            )
        _remark_on_target_volatility(answer, window.periods_per_year)
        optimism, forecasts = Optimism(settings), [dict[str, Any]()] * len(answer.points)
        optimism.note(window, request.mandate, answer)
        optimism.warn()
        if folds:
            forecasts = CrossValidation(folds, settings, request, answer).forecasts()
        mandate, shared = request.mandate, dict[str, Any](spectrum=answer.model.get("eigenvalues"))
        if shared["spectrum"] is None and wants_spectrum:
            shared["spectrum"] = window.risk.spectrum(settings.compression)
        benchmark_product = np.zeros(len(mandate.mean))
        if mandate.benchmark.any():
            benchmark_product = window.risk.times(mandate.benchmark[None])[0]
        is_held = np.any([point.x for point in answer.points], axis=0)
        kept = HeldRisk.of(window.risk, window.universe.assets, np.flatnonzero(is_held))
        shared["_held_risk"] = kept
        if terms:
            shared["allocation"] = _allocation(window, aligned, answer.points[0].x, kept, terms)
        if settings.estimates.has_views:
            annual = window.periods_per_year * (mandate.mean + mandate.cash_rate)
            shared["expected_returns"] = pd.Series(annual, window.universe.assets, name="return")
        if test is not None:
            shared["test"] = Performance(
                returns=test.drop(columns="benchmark"),
                benchmark_returns=None if aligned.benchmark is None else test.benchmark,
                forecast_risk=forecasts[0].get(
                    "forecast_tracking_error", forecasts[0].get("forecast_volatility")
                ),
                predicted_risk=(window.periods_per_year * answer.points[0].at.variance) ** 0.5,
                periods_per_year=window.periods_per_year,
                risk_free_rate=settings.objective.risk_free_rate,
            )
    shared |= {"device": runner.solver.device, "passes": runner.passes}
    shared["seconds"] = runner.seconds | {"total": time.perf_counter() - started}
    portfolios = [
        portfolio_of(window, aligned, mandate, point, benchmark_product, answer.figures(at), shared)
        for at, point in enumerate(answer.points)
    ]
    portfolios = [replace(each, **more) for each, more in zip(portfolios, forecasts, strict=True)]
    own = {
        "annual_return": window.periods_per_year * (mandate.mean + mandate.cash_rate),
        "annual_volatility": np.sqrt(window.periods_per_year * window.risk.variances),
    }
    return SolvedWindow(portfolios, pd.DataFrame(own, window.universe.assets))


def _allocation(
    window: WindowStatistics,
    aligned: AlignedMandate,
    x: np.ndarray,
    kept: HeldRisk,
    terms: OrderTerms,
) -> Allocation:
    universe, held = window.universe, aligned.held

    def variance_of(weights: pd.Series) -> float:
        off = weights.reindex(universe.assets, fill_value=0.0).to_numpy(float)
        return float(off @ window.risk.times(off[None], "rounding")[0])

    cost = held.trade(universe.widened(x[None])[0], aligned.rates)[1] if held else 0.0
    weights = pd.Series(x, universe.assets)
    book = Book(weights, aligned.previous, universe.frozen, cost, kept, window.periods_per_year)
    return whole_lots(book, terms, variance_of if window.risk.is_exact else None)


def aligned_mandate(
    assets: pd.Index,
    settings: Settings,
    points: int,
    times: pd.Index | None = None,
    last_bar: Any = None,
) -> AlignedMandate:
    aligned = Timeline(assets, settings, times).at(last_bar)
    has_costs = aligned.has_trading_costs
    if aligned.held is None and (has_costs or aligned.limits_trades):
        given = {
            "trading_cost": np.nan_to_num(aligned.rates.trading).any(),
            "impact": has_costs,
            "max_turnover": settings.constraints.max_turnover is not None,
        }
        option = next((f"`{name}`" for name in given if given[name]), "`max_trade`")
        raise InputError(
            f"{option} needs `previous_weights`, which may be empty for cash: give them"
        )
    if has_costs and not (points > 1 or settings.has_target or settings.objective.seeks_return):
        logger.info("costs lower the return, which the least risk ignores: they are only reported")
    return aligned


def _require_returns(aligned: AlignedMandate, points: int) -> None:
    """With no panel, the means must be given, and for the model's own assets."""
    settings = aligned.settings
    if len(unknown := aligned.unknown_returns):
        raise InputError(
            f"the risk model lacks {some(unknown)}, which `expected_returns` names: add them to "
            "it, or leave them out"
        )
    needs_return = points > 1 or settings.has_target or settings.objective.seeks_return
    if needs_return and settings.estimates.uses_sample_means:
        raise InputError("a risk model has no returns: give `expected_returns`, or a panel")


def _warn_of_frozen(window: WindowStatistics, held: np.ndarray) -> None:
    universe = window.universe
    if universe.frozen:
        weights = pd.Series(held[universe.columns], universe.assets)[universe.is_frozen].abs()
        names = some(weights.sort_values(ascending=False, kind="stable").index, most=10)
        reasons = ", or ".join(sorted(set(universe.frozen.values())))
        warnings.warn(
            f"{names} cannot be traded ({reasons}), so {weights.sum():.2%} of wealth stays as it "
            "is held: to trade at the last price, raise `max_stale`",
            MvdaskWarning,
            stacklevel=4,
        )


def _remark_on_target_volatility(answer: Answer, periods_per_year: float) -> None:
    """Say if the target does not bind, or if a compressed model alone meets it."""
    true, solved = answer.points[0], (answer.modelled or answer.points)[0]
    if true.goal.kind != "return":
        return
    level = true.goal.level
    if solved.at.variance < 0.999 * level:
        risk = 100 * (periods_per_year * solved.at.variance) ** 0.5
        logger.info("the risk stays below its target: the highest return needs only %.2f%%", risk)
    if answer.modelled and true.at.variance > 1.001 * level:
        risk, target = ((periods_per_year * each) ** 0.5 for each in (true.at.variance, level))
        warnings.warn(
            f"the true risk is {risk:.2%}, above the target of {target:.2%} that the compressed "
            'model met: use `method="exact"`',
            MvdaskWarning,
            stacklevel=4,
        )


def portfolio_of(
    window: WindowStatistics,
    aligned: AlignedMandate,
    mandate: Mandate,
    point: Solved,
    benchmark_product: np.ndarray,
    model: dict[str, Any],
    shared: dict[str, Any],
) -> Portfolio:
    settings, x, universe, risk = aligned.settings, point.x, window.universe, window.risk
    parts = x * (point.at.product + benchmark_product)
    variance = max(float(parts.sum()), 0.0)
    wide = universe.widened(x[None])[0]
    turnover, cost = aligned.held.trade(wide, aligned.rates) if aligned.held else (None, None)
    objective, tracking_error, active = settings.objective_text, None, None
    if point.goal.target is not None and not settings.has_target:
        objective += " for a target return"
    if aligned.benchmark is not None:
        tracking_error = (window.periods_per_year * point.at.variance) ** 0.5
        active = x - mandate.benchmark, point.at.variance
    split: dict[str, Any] = split_risk(risk.factors, x, variance, window.periods_per_year, active)
    has_means = len(window.times) or not settings.estimates.uses_sample_means
    portfolio = Portfolio(
        weights=pd.Series(x + 0.0, universe.assets, name="weight"),
        mean=mandate.gross_return(x) if has_means else None,
        variance=variance,
        gap=float(point.gap),
        certified=bool(point.gap <= settings.tolerance),
        limits_holdings=settings.constraints.limits_holdings,
        assets=len(x),
        method=settings.method,
        iterations=point.iterations,
        convergence=convergence_table(point.history),
        periods=len(window.times) or None,
        periods_per_year=window.periods_per_year,
        excluded=universe.excluded,
        model=model,
        objective=objective,
        risk_contributions=pd.Series(
            parts / (variance or np.inf) + 0.0, universe.assets, name="risk"
        ),
        exposures=exposure_table(aligned.exposures(window, mandate), wide, turnover),
        cash=None if aligned.budget == FULLY_INVESTED else 1 - float(x.sum()),
        borrow_cost=aligned.carry.fee(wide) if mandate.costs.borrow.any() else None,
        previous_weights=aligned.previous,
        turnover=turnover,
        cost=cost,
        tracking_error=tracking_error,
        risk_free_rate=settings.objective.risk_free_rate,
        shrinkage=risk.shrinkage,
        shrinkage_estimated=risk.shrinkage_estimated,
        frozen=tuple(universe.frozen),
        residual=float(point.gap) if point.goal.kind == "parity" and risk.is_exact else None,
        **split,
        **shared,
    )
    if not risk.is_exact:
        return _with_model_figures(portfolio, window.periods_per_year)
    # Under limits on holdings, a multiplier prices only the assets that were chosen.
    if portfolio.certified and portfolio.residual is None and not portfolio.limits_holdings:
        return replace(portfolio, **explained(window, aligned, mandate, point))
    return portfolio


def _with_model_figures(portfolio: Portfolio, periods_per_year: float) -> Portfolio:
    """With no panel, the risk is the compressed model's. A gap of 1 says that nothing is proven."""
    model: dict[str, Any] = {**portfolio.model, "figures": "the model's, uncertified"}
    portfolio = replace(portfolio, gap=1.0, certified=False, model=model)
    if portfolio.tracking_error is None:
        return replace(portfolio, variance=model["variance"])
    return replace(portfolio, tracking_error=(model["variance"] * periods_per_year) ** 0.5)
