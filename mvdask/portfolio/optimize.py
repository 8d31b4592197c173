"""A panel goes in, and the certified optimal portfolio comes out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mvdask.ingestion.options import ReadOptions
from mvdask.mandate.labels import PerAsset
from mvdask.options.compression import Compression
from mvdask.options.mandate import Constraints, Estimates, Objective
from mvdask.options.settings import Settings
from mvdask.panel.durations import Span
from mvdask.portfolio.frontier import check_frontier
from mvdask.portfolio.result import Portfolio, require_certified
from mvdask.portfolio.window import study
from mvdask.solver.options import SolverOptions


def optimize(
    source: Any = None,
    *,
    target_return: float | None = None,
    target_quantile: float | None = None,
    min_weight: PerAsset = 0.0,
    max_weight: PerAsset = 1.0,
    objective: Objective | None = None,
    constraints: Constraints | None = None,
    estimates: Estimates | None = None,
    start: Any = None,
    end: Any = None,
    min_coverage: float = 0.9,
    periods_per_year: float | None = None,
    kind: str | None = None,
    method: str = "exact",
    tolerance: float = 1e-8,
    device: str = "auto",
    compression: Compression | None = None,
    solver: SolverOptions | None = None,
    read: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
    sketch: Any = None,
    test_start: Any = None,
    spectrum: bool = False,
) -> Portfolio:
    """Minimise x'Σx over weights x that sum to 1, lie within bounds and reach a target mean.

    It runs on the current Dask client, or on threads where there is none.

    source: a store, file or folder; a DataFrame; or a NumPy, Dask, Zarr or xarray array.
    target_return: a year's return, the mean per period times `periods_per_year`.
    target_quantile: instead, that quantile of the assets' means. With neither, minimum variance.
    min_weight, max_weight: a number, or a Series or dict by asset; 0 and 1 for those left out.
    objective, constraints, estimates: other aims, further limits, and other inputs.
    start, end: the window, both included; a bare date means its whole day.
    min_coverage: assets with returns in a smaller share of the bars are excluded.
    kind: "prices" or "returns", where detection is unsure or wrong.
    method: "exact" or "full" find the optimum, and raise `NotCertifiedError` if the gap stays
        above `tolerance`. "sketch" and "str" solve the paper's compressed models.
    sketch: a `Sketch` of the window, or its path, in place of the first pass. With no `source`, it
        is enough for "sketch" and "str", whose figures are then the model's and uncertified.
    test_start: estimate on the bars before this, and report in `test` how the rest turned out.
    spectrum: also find the eigenvalues that a report shows.
    """
    settings = Settings.of(locals())
    portfolio = study(source, settings, sketch, 1, test_start, spectrum).portfolios[0]
    if settings.must_certify:
        require_certified(portfolio, tolerance)
    return portfolio


def check_request(**arguments: Any) -> None:
    """Refuse the arguments of `optimize`, `frontier` or `backtest` that no panel could suit."""
    settings = Settings.of(arguments)
    if "points" in arguments:
        check_frontier(arguments["points"], settings)
    for name in {"window", "every"} & arguments.keys():
        Span.parse(arguments[name], f"--{name}")
