"""One window of a panel, from its first pass to its portfolios: `optimize` and `frontier`."""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.estimation.first_pass import Scan, scan
from mvdask.estimation.shrinkage import decayed, half_life_bars, with_shrinkage
from mvdask.estimation.spectrum import spectrum_of
from mvdask.ingestion.inputs import open_source
from mvdask.mandate import infeasibility as refusals
from mvdask.mandate.aligned import Terms, along_frontier
from mvdask.methods.compressed import solve_compact
from mvdask.methods.exact import solve_exact
from mvdask.methods.full import solve_full
from mvdask.methods.interface import Answer
from mvdask.options.settings import Settings
from mvdask.panel import calendar
from mvdask.portfolio.result import Portfolio, convergence_table
from mvdask.runtime.runner import Runner
from mvdask.sketches.input import Stored
from mvdask.solver.mandate import Mandate
from mvdask.solver.objectives import Solved
from mvdask.solver.solve import Request
from mvdask.stream.resident import spread
from mvdask.walkforward.holdout import hold_out, split

logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class Study:
    portfolios: list[Portfolio]
    # Each asset's own annual return and volatility.
    asset_statistics: pd.DataFrame


def study(
    source: Any,
    settings: Settings,
    sketch: Any = None,
    points: int = 1,
    test_start: Any = None,
    wants_spectrum: bool = False,
) -> Study:
    started = time.perf_counter()
    stored = Stored.given(source, sketch, settings.method, settings.storage_options)
    opened = (stored.open if stored else open_source)(
        source, settings.read, settings.storage_options
    )
    with opened as panel, Runner(settings.device) as runner:
        window = panel.rows(*calendar.window_rows(panel.times, settings.start, settings.end))
        window, later = split(window, test_start)
        if stored:
            end = settings.end if later is None else window.times[-1]
            window = stored.window(panel, settings.start, end)
        yearly = settings.yearly(window.times)
        terms = _terms(panel.assets, settings, points)
        window = decayed(window, half_life_bars(settings.estimates, window, yearly))
        first_pass: Callable[..., Scan] = stored.scan if stored else scan
        reading = (settings.method, settings.compression, settings.min_coverage)
        scanned = first_pass(runner, spread(runner, window), *reading)
        request = terms.request(scanned, yearly, terms.held)
        request = along_frontier(request, points) if points > 1 else request
        scanned = with_shrinkage(scanned, settings.estimates)
        answer = solve(scanned, request, settings)
        runner.announce(kind="gap", gap=float(max(point.gap for point in answer.points)))
        refuse_out_of_reach(request, answer, settings, yearly)
        _tell_if_slack((answer.modelled or answer.points)[0], yearly)
        _warn_if_too_risky(answer, yearly)
        spectrum = answer.model.get("eigenvalues")
        if spectrum is None and wants_spectrum:
            spectrum = spectrum_of(scanned, settings.compression)
        mandate, extra = request.mandate, dict[str, Any]()
        # Σx is Σ(x − benchmark) plus this.
        shift = np.zeros(len(mandate.mean))
        if mandate.benchmark.any():
            shift = scanned.risk_times(mandate.benchmark[None])[0]
        if later is not None:
            rate = settings.objective.risk_free_rate
            extra["test"] = hold_out(scanned, later, answer.points[0].x, yearly, rate)
    extra |= {
        "seconds": runner.seconds | {"total": time.perf_counter() - started},
        "spectrum": spectrum,
    }
    build = partial(_portfolio, scanned, terms, mandate, yearly, shift, extra)
    portfolios = [build(point, answer.figures(place)) for place, point in enumerate(answer.points)]
    if stored:
        portfolios = [stored.labelled(each) for each in portfolios]
    own = {
        "annual_return": yearly * mandate.mean,
        "annual_volatility": np.sqrt(yearly * scanned.variances),
    }
    return Study(portfolios, pd.DataFrame(own, scanned.universe.assets))


def solve(scanned: Scan, request: Request, settings: Settings) -> Answer:
    if settings.method in ("sketch", "str"):
        return solve_compact(scanned, request, settings.method, settings.compression)
    return (solve_exact if settings.method == "exact" else solve_full)(scanned, request)


def refuse_out_of_reach(
    request: Request, answer: Answer, settings: Settings, yearly: float
) -> None:
    """An unproven least risk refuses nothing, unless the method never proves one."""
    point = (answer.modelled or answer.points)[0]
    if point.gap <= settings.tolerance or not settings.must_certify:
        refusals.refuse_risk_limit(request.mandate, point, yearly)


def _tell_if_slack(point: Solved, yearly: float) -> None:
    if point.goal.kind == "return" and point.at.variance < 0.999 * point.goal.level:
        risk = 100 * (yearly * point.at.variance) ** 0.5
        logger.info("the risk stays below its target: the highest return needs only %.2f%%", risk)


def _warn_if_too_risky(answer: Answer, yearly: float) -> None:
    """A compressed model meets the target by its own measure, which understates the risk."""
    point = answer.points[0]
    is_above = point.goal.kind == "return" and point.at.variance > 1.001 * point.goal.level
    if answer.modelled and is_above:
        true, target = ((yearly * each) ** 0.5 for each in (point.at.variance, point.goal.level))
        warnings.warn(
            f"the true risk is {true:.2%}, above the target of {target:.2%} that the compressed "
            "model met: use --method exact",
            MvdaskWarning,
            stacklevel=4,
        )


def _terms(assets: pd.Index, settings: Settings, points: int) -> Terms:
    terms = Terms(assets, settings)
    has_costs = bool(np.nan_to_num(terms.rates).any())
    if terms.held is None and (has_costs or settings.constraints.max_turnover is not None):
        flag = "--trading-cost" if has_costs else "--max-turnover"
        raise InputError(f"{flag} needs --previous-weights, which may be empty for cash: give them")
    if has_costs and not (points > 1 or settings.has_target or settings.objective.seeks_return):
        logger.info("costs lower the return, which the least risk ignores: they are only reported")
    return terms


def _portfolio(
    scanned: Scan,
    terms: Terms,
    mandate: Mandate,
    yearly: float,
    shift: np.ndarray,
    extra: dict[str, Any],
    point: Solved,
    model: dict[str, Any],
) -> Portfolio:
    settings, x, assets = terms.settings, point.x, scanned.universe.assets
    parts = x * (point.at.product + shift)
    variance = max(float(parts.sum()), 0.0)
    wide = scanned.widened(x[None])[0]
    turnover, cost = terms.held.trade(wide, terms.rates) if terms.held else (None, None)
    is_tracking = terms.benchmark is not None
    objective = settings.objective_text
    if point.goal.target is not None and not settings.has_target:
        objective += " for a target return"
    return Portfolio(
        weights=pd.Series(x + 0.0, assets, name="weight"),
        mean=float(mandate.mean @ x),
        variance=variance,
        gap=float(point.gap),
        certified=bool(point.gap <= settings.tolerance),
        assets=len(x),
        method=settings.method,
        device=scanned.runner.solver.device,
        iterations=point.iterations,
        convergence=convergence_table(point.history),
        passes=scanned.runner.passes,
        periods=scanned.source.periods,
        periods_per_year=yearly,
        excluded=scanned.universe.excluded,
        model=model,
        objective=objective,
        risk_contributions=pd.Series(parts / (variance or np.inf) + 0.0, assets, name="risk"),
        exposures=terms.limits.table(wide, turnover),
        previous_weights=terms.previous,
        turnover=turnover,
        cost=cost,
        tracking_error=(yearly * point.at.variance) ** 0.5 if is_tracking else None,
        risk_free_rate=settings.objective.risk_free_rate,
        shrinkage=scanned.shrinkage,
        shrinkage_estimated=scanned.shrinkage_estimated,
        **extra,
    )
