"""Takes one window through the pipeline, for `optimize`, `frontier` and `solve`."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvdask.allocators import allocator_for
from mvdask.allocators.interface import Solution
from mvdask.errors import InputError
from mvdask.estimation.given_window import GivenWindow, ModelWindow
from mvdask.estimation.held_risk import HeldRisk
from mvdask.estimation.window import Window, open_window
from mvdask.mandate.aligned import AlignedMandate
from mvdask.mandate.dated_model import read_supplied_model
from mvdask.notices import inform, warnings_so_far
from mvdask.options.settings import FrontierSettings, OptimizeSettings, Settings
from mvdask.pipeline.last_check import require_finite_returns
from mvdask.pipeline.measure import Measurer
from mvdask.pipeline.steps import Pipeline
from mvdask.portfolio.allocation import whole_lots
from mvdask.portfolio.performance import Performance
from mvdask.portfolio.result import Portfolio, convergence_table
from mvdask.tables.labels import per_asset, some
from mvdask.tables.orders import OrderTerms
from mvdask.tables.reader import Tables
from mvdask.walkforward.holdout import hold_out


class SolvedWindow(NamedTuple):
    portfolios: list[Portfolio]
    # Each asset's own annual return and volatility.
    asset_statistics: pd.DataFrame


def solve_source(settings: OptimizeSettings | FrontierSettings) -> SolvedWindow:
    """Open the panel, sketch or model that the settings give, and solve its window."""
    started, method = time.perf_counter(), allocator_for(settings).method
    read_supplied_model(settings)
    how = method.first_pass, method.is_exact, getattr(settings, "test_start", None)
    with open_window(settings.source, settings.sketch, settings, *how, settings.window) as window:
        if isinstance(window, ModelWindow) and window.model.excluded:
            _label_arrays(settings, window.model.exposures.index)
        return solve_window(window, settings, started)


def _label_arrays(settings: Settings, assets: pd.Index) -> None:
    """Bare arrays follow a model's exposures, though its window has the excluded assets too."""
    for name in ("min_weight", "max_weight"):
        if isinstance(bounds := getattr(settings, name), np.ndarray | list | tuple):
            setattr(settings, name, pd.Series(per_asset(bounds, assets, name), assets))
    settings.constraints = with_labels(settings.constraints, "min_position", assets)


def with_labels(options: Any, name: str, assets: pd.Index) -> Any:
    """Label an option's bare figures with the assets, in whose order they are."""
    if not isinstance(values := getattr(options, name, None), np.ndarray | list | tuple):
        return options
    return replace(options, **{name: pd.Series(per_asset(values, assets, name), assets)})


def solve_window(opened: Window, settings: Settings, started: float) -> SolvedWindow:
    """Find, check and measure the portfolios of one open window."""
    pipeline = Pipeline(settings, opened.assets, opened.times, opened.first_row, opened.panel)
    aligned, terms = pipeline.align(opened.last_bar), None
    has_means = _require_inputs(opened, aligned)
    if isinstance(settings, OptimizeSettings) and settings.capital is not None:
        terms = OrderTerms.read(settings, Tables(opened.assets, settings.storage_options))
    with pipeline.checks as checks:
        question = pipeline.estimate(opened, aligned, aligned.held_weights != 0)
        checks.of_window(question.window, aligned.settings, aligned.held_weights)
        request = pipeline.request(question, aligned.held)
        [solution] = pipeline.allocate([question], lambda *_: request)
        pipeline.check(solution)
        forecasts = pipeline.forecast(solution)
        test = None if opened.later is None else _test(pipeline, solution, opened, forecasts[0])
    window, runner = question.window, opened.runner
    measurer = Measurer(aligned, window, request.mandate)
    shared = _shared_figures(solution, measurer) | {"test": test}
    shared |= {} if has_means else {"mean": None}
    portfolios = [
        _portfolio(pipeline, solution, place, measurer, shared | forecast)
        for place, forecast in enumerate(forecasts)
    ]
    run: dict[str, Any] = {}
    if terms:
        run["allocation"] = whole_lots(portfolios[0]._book(), terms, window, aligned.risk_scale)
    run["seconds"] = runner.seconds | {"total": time.perf_counter() - started}
    run |= {"passes": runner.passes, "warnings": warnings_so_far()}
    volatility = aligned.risk_scale * np.sqrt(window.periods_per_year * window.risk.variances)
    own = {"annual_return": measurer.annual_returns, "annual_volatility": volatility}
    return SolvedWindow([replace(each, **run) for each in portfolios], pd.DataFrame(own))


def _require_inputs(opened: Window, aligned: AlignedMandate) -> bool:
    """Refuse a mandate that lacks previous weights or returns. False if there are no returns."""
    settings, has_costs = aligned.settings, aligned.has_trading_costs
    if aligned.held is None and (has_costs or aligned.limits_trades):
        given = {
            "trading_cost": aligned.rates.trading.any(),
            "impact": has_costs,
            "max_turnover": settings.constraints.max_turnover is not None,
        }
        option = next((name for name in given if given[name]), "max_trade")
        raise InputError(
            f"`{option}` needs `previous_weights`, which may be empty for cash: give them"
        )
    if has_costs and not settings.needs_return:
        inform("costs lower the return, which the least risk ignores: they are only reported")
    if isinstance(opened, ModelWindow) and aligned.previous is not None:
        others = aligned.previous.index.difference(opened.assets, sort=False)
        if len(stuck := others[others.map(str).isin(set(map(str, opened.model.halted)))]):
            raise InputError(f"mean lacks {some(stuck)}, which is held and halted: add it")
    if not isinstance(opened, GivenWindow) or opened.mean is not None:
        return True
    if len(unknown := aligned.unknown_returns):
        raise InputError(
            f"the risk model lacks {some(unknown)}, which `expected_returns` names: add them to "
            "it, or leave them out"
        )
    if settings.needs_return and settings.estimates.uses_sample_means:
        raise InputError("a risk model has no returns: give `expected_returns`, or a panel")
    return not settings.estimates.uses_sample_means


def _test(
    pipeline: Pipeline, solution: Solution, opened: Window, forecast: dict[str, float]
) -> Performance:
    """Hold the weights through the bars from `test_start` on."""
    assert opened.later is not None
    returns, moves = hold_out(solution, opened.later)
    require_finite_returns(returns)
    pipeline.checks.moves += moves
    year, point = solution.window.periods_per_year, solution.answer.points[0]
    return Performance(
        returns=returns.drop(columns="benchmark"),
        benchmark_returns=None if solution.aligned.benchmark is None else returns.benchmark,
        forecast_risk=forecast.get("forecast_tracking_error", forecast.get("forecast_volatility")),
        predicted_risk=solution.aligned.risk_scale * (year * point.at.variance) ** 0.5,
        periods_per_year=year,
        risk_free_rate=pipeline.settings.objective.risk_free_rate,
    )


def _shared_figures(solution: Solution, measurer: Measurer) -> dict[str, Any]:
    """The fields that all of a window's portfolios have in common."""
    settings, risk, answer = solution.aligned.settings, solution.window.risk, solution.answer
    spectrum = answer.model.get("eigenvalues")
    if spectrum is None and getattr(settings, "spectrum", False):
        spectrum = risk.spectrum(settings.compression)
    scale = solution.aligned.risk_scale
    held = np.flatnonzero(np.any([point.x for point in answer.points], axis=0))
    return {
        "spectrum": spectrum,
        "_held_risk": HeldRisk.of(risk, solution.window.universe.assets, held).scaled(scale),
        "expected_returns": measurer.annual_returns if settings.estimates.has_views else None,
        "limits_holdings": settings.constraints.limits_holdings,
        "method": settings.method,
        "device": risk.runner.solver.device,
        "seconds": {},
    }


def _portfolio(
    pipeline: Pipeline, solution: Solution, place: int, measurer: Measurer, shared: dict[str, Any]
) -> Portfolio:
    point, model = solution.answer.points[place], solution.answer.figures(place)
    if "variance" in model:
        model["variance"] *= solution.aligned.risk_scale**2
    fields = measurer.figures(point.x, point.at.product)
    fields |= {
        "objective": pipeline.allocator.description,
        "gap": float(point.gap),
        "certified": bool(point.gap <= pipeline.settings.tolerance),
        "iterations": point.iterations,
        "convergence": convergence_table(point.history),
        "model": model,
    }
    if not solution.window.risk.is_exact:
        # With no panel, the risk is the compressed model's. A gap of 1 says that nothing is proven.
        model["figures"] = "the model's, uncertified"
        fields |= {"gap": 1.0, "certified": False}
        if fields["tracking_error"] is None:
            fields["variance"] = model["variance"]
        else:
            fields["tracking_error"] = (model["variance"] * fields["periods_per_year"]) ** 0.5
    return Portfolio(**fields | pipeline.allocator.figures(solution, point) | shared)
