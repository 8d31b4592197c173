"""Many portfolios for the price of one."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from mvdask.errors import InputError, NotCertifiedError
from mvdask.ingestion.options import ReadOptions
from mvdask.mandate.labels import PerAsset
from mvdask.options.compression import Compression
from mvdask.options.mandate import Constraints, Estimates, Objective
from mvdask.options.settings import Settings
from mvdask.portfolio.result import Frontier
from mvdask.portfolio.window import study
from mvdask.solver.options import SolverOptions

MOST_POINTS = 1000


def frontier(
    source: Any = None,
    *,
    points: int = 20,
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
    spectrum: bool = False,
) -> Frontier:
    """The efficient frontier: `points` portfolios, from the least risk to the highest return.

    They are equally spaced in return after costs, and share the sketch, the working set and the
    passes. Each is certified. The other arguments are `optimize`'s; of `objective`, only the
    benchmark and the risk-free rate apply.
    """
    settings = Settings.of(locals())
    check_frontier(points, settings)
    found = study(source, settings, sketch, int(points), None, spectrum)
    first = found.portfolios[0]
    result = Frontier(
        portfolios=found.portfolios,
        asset_statistics=found.asset_statistics,
        excluded=first.excluded,
        passes=first.passes or 0,
        method=first.method,
        device=first.device,
        seconds=first.seconds,
        spectrum=first.spectrum,
    )
    if settings.must_certify and not result.certified:
        failed = sum(not point.certified for point in result.portfolios)
        raise NotCertifiedError(
            f"not certified: {failed} of {points} points have a gap above the tolerance of "
            f"{tolerance:g}, up to {result.gap:.2g}; raise --max-iterations or --tolerance",
            result,
        )
    return result


def check_frontier(points: Any, settings: Settings) -> None:
    if not isinstance(points, Integral) or not 2 <= int(points) <= MOST_POINTS:
        raise InputError(f"--points must be a whole number from 2 to {MOST_POINTS:,}")
    if settings.objective.seeks_return:
        raise InputError(
            "a frontier covers every level of risk: leave out target_volatility, risk_aversion "
            "and max_sharpe"
        )
