"""A panel goes in, and the certified optimal portfolio comes out."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.options import ReadOptions
from mvdask.panel import calendar
from mvdask.portfolio.answer import Request
from mvdask.portfolio.compact import solve_compact
from mvdask.portfolio.compression import Compression
from mvdask.portfolio.exact import solve_exact
from mvdask.portfolio.full import solve_full
from mvdask.portfolio.inputs import open_source
from mvdask.portfolio.labels import PerAsset, per_asset, some
from mvdask.portfolio.result import Portfolio, convergence_table, require_certified
from mvdask.portfolio.scan import Scan, scan
from mvdask.portfolio.stored import Stored
from mvdask.runtime.runner import Runner
from mvdask.solver.feasible import Feasible, TargetOutOfReach, feasible_set
from mvdask.solver.options import SolverOptions
from mvdask.stream.resident import spread

METHODS = ("exact", "full", "sketch", "str")
logger = logging.getLogger("mvdask")


def optimize(
    source: Any = None,
    *,
    target_return: float | None = None,
    target_quantile: float | None = None,
    min_weight: PerAsset = 0.0,
    max_weight: PerAsset = 1.0,
    start: Any = None,
    end: Any = None,
    min_coverage: float = 0.9,
    periods_per_year: float | None = None,
    kind: str | None = None,
    method: str = "exact",
    sketch: Any = None,
    tolerance: float = 1e-8,
    device: str = "auto",
    compression: Compression | None = None,
    solver: SolverOptions | None = None,
    read: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Portfolio:
    """Minimise x'Σx over weights x that sum to 1, lie within bounds and reach a target mean.

    It runs on the current Dask client, or on threads where there is none.

    source: a store, file or folder; a DataFrame; or a NumPy, Dask, Zarr or xarray array.
    target_return: a year's return, the mean per period times `periods_per_year`.
    target_quantile: instead, that quantile of the assets' means. With neither, minimum variance.
    min_weight, max_weight: a number, or a Series or dict by asset; 0 and 1 for those left out.
    start, end: the window, both included; a bare date means its whole day.
    min_coverage: assets with returns in a smaller share of the bars are excluded.
    kind: "prices" or "returns", where detection is unsure or wrong.
    method: "exact" or "full" find the optimum, and raise `NotCertifiedError` if the gap stays
        above `tolerance`. "sketch" and "str" solve the paper's compressed models.
    sketch: a `Sketch` of the window, or its path, in place of the first pass. With no `source`, it
        is enough for "sketch" and "str", whose figures are then the model's and uncertified.
    """
    started = time.perf_counter()
    _check(method, target_return, target_quantile, min_coverage, periods_per_year, tolerance)
    compression, solver = compression or Compression(), solver or SolverOptions()
    read = read or ReadOptions()
    read = read if kind is None else replace(read, kind=kind)
    stored = Stored.given(source, sketch, method, storage_options)
    opened = (stored.open if stored else open_source)(source, read, storage_options)
    with opened as panel, Runner(device) as runner:
        window = panel.rows(*calendar.window_rows(panel.times, start, end))
        window = stored.window(panel, start, end) if stored else window
        yearly = periods_per_year or _periods_per_year(window.times)
        lower = per_asset(min_weight, panel.assets, "min_weight", default=0.0)
        upper = per_asset(max_weight, panel.assets, "max_weight", default=1.0)
        is_named = not (np.isscalar(min_weight) and np.isscalar(max_weight))
        if is_named:
            _check_order(panel.assets, lower, upper)
        else:
            # Refuse what no universe could meet before reading anything.
            feasible_set(np.zeros(len(lower)), np.minimum(lower, 0.0), np.maximum(upper, lower))
        first_pass = stored.scan if stored else scan
        scanned = first_pass(runner, spread(runner, window), method, compression, min_coverage)
        if not np.isscalar(min_weight):
            _refuse_required_exclusions(scanned, lower > 0)
        if not np.isscalar(max_weight):
            _refuse_required_exclusions(scanned, upper < 0)
        feasible = _feasible(scanned, lower, upper, target_return, target_quantile, yearly)
        request = Request(feasible, tolerance, solver)
        if method in ("sketch", "str"):
            answer = solve_compact(scanned, request, method, compression)
        else:
            answer = (solve_exact if method == "exact" else solve_full)(scanned, request)
    portfolio = Portfolio(
        weights=pd.Series(answer.x + 0.0, scanned.universe.assets, name="weight"),
        mean=float(scanned.mean @ answer.x),
        variance=answer.variance,
        gap=float(answer.gap),
        certified=bool(answer.gap <= tolerance),
        assets=len(answer.x),
        method=method,
        device=runner.solver.device,
        seconds=runner.seconds | {"total": time.perf_counter() - started},
        iterations=answer.iterations,
        convergence=convergence_table(answer.history),
        passes=runner.passes,
        periods=window.periods,
        periods_per_year=yearly,
        excluded=scanned.universe.excluded,
        model=answer.model,
    )
    if method in ("exact", "full") and solver.stop == "gap":
        require_certified(portfolio, tolerance)
    return stored.labelled(portfolio) if stored else portfolio


def _check(
    method: str,
    target_return: float | None,
    target_quantile: float | None,
    min_coverage: float,
    periods_per_year: float | None,
    tolerance: float,
) -> None:
    rules = {
        f"method {method!r} is unknown: choose one of {', '.join(METHODS)}": method in METHODS,
        "give --target-return or --target-quantile, not both": (
            target_return is None or target_quantile is None
        ),
        "--target-return must be a finite number, such as 0.12 for 12% a year": (
            target_return is None or math.isfinite(target_return)
        ),
        "--target-quantile must be between 0 and 1": (
            target_quantile is None or 0 <= target_quantile <= 1
        ),
        "--min-coverage must be between 0 and 1": 0 <= min_coverage <= 1,
        "--periods-per-year must be above 0": (
            periods_per_year is None or 0 < periods_per_year < math.inf
        ),
        "--tolerance must be above 0 and below 1": 0 < tolerance < 1,
    }
    for rule, holds in rules.items():
        if not holds:
            raise InputError(rule)


def _periods_per_year(times: pd.Index) -> float:
    if not isinstance(times, pd.DatetimeIndex):
        logger.info("the panel has no dates, so a year is 1 period: set --periods-per-year")
    return calendar.periods_per_year(times)


def _check_order(assets: pd.Index, lower: np.ndarray, upper: np.ndarray) -> None:
    if (lower > upper).any():
        raise InputError(
            f"min_weight is above max_weight for {some(assets[lower > upper])}: lower the one or "
            "raise the other"
        )


def _refuse_required_exclusions(scanned: Scan, is_required: np.ndarray) -> None:
    for asset in scanned.source.assets[is_required]:
        if reason := scanned.universe.excluded.get(asset):
            raise InputError(
                f"the bounds require holding {asset}, which is excluded ({reason}): let its "
                "weight be 0, or change --min-coverage or the window"
            )


def _feasible(
    scanned: Scan,
    lower: np.ndarray,
    upper: np.ndarray,
    target_return: float | None,
    target_quantile: float | None,
    yearly: float,
) -> Feasible:
    target = None if target_return is None else target_return / yearly
    if target_quantile is not None:
        target = float(np.quantile(scanned.mean, target_quantile))
    columns = scanned.universe.columns
    try:
        return feasible_set(scanned.mean, lower[columns], upper[columns], target)
    except TargetOutOfReach as error:
        asked, most = 100 * yearly * error.target, 100 * yearly * error.highest
        # Rounded down, so that the figure shown can be asked for.
        digits = next((d for d in range(1, 12) if asked - most > 10**-d < abs(most) / 20), 12)
        shown = math.floor(most * 10**digits) / 10**digits
        raise InputError(
            f"target return {asked:.{digits}f}% a year is out of reach: these limits allow at "
            f"most {shown:.{digits}f}%"
        ) from None
