"""The arguments that `optimize`, `frontier` and `backtest` share, checked before any work."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import pandas as pd

from mvdask.errors import InputError, MvdaskWarning, require_numbers
from mvdask.ingestion.options import ReadOptions
from mvdask.mandate.labels import PerAsset
from mvdask.options.compression import Compression
from mvdask.options.mandate import Constraints, Estimates, Objective, require
from mvdask.panel import calendar
from mvdask.panel.durations import Span
from mvdask.solver.options import SolverOptions

METHODS = ("exact", "full", "sketch", "str")
SKETCH_FIELDS = ("size", "seed", "kind")
logger = logging.getLogger("mvdask")


@dataclass(frozen=True, kw_only=True)
class Settings:
    target_return: float | None = None
    target_quantile: float | None = None
    min_weight: PerAsset = 0.0
    max_weight: PerAsset = 1.0
    objective: Objective = field(default_factory=Objective)
    constraints: Constraints = field(default_factory=Constraints)
    estimates: Estimates = field(default_factory=Estimates)
    start: Any = None
    end: Any = None
    min_coverage: float = 0.9
    periods_per_year: float | None = None
    method: str = "exact"
    tolerance: float = 1e-8
    device: str = "auto"
    compression: Compression = field(default_factory=Compression)
    solver: SolverOptions = field(default_factory=SolverOptions)
    read: ReadOptions = field(default_factory=ReadOptions)
    storage_options: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Settings:
        """From a verb's arguments, among which None means the default."""
        given = {each.name: arguments.get(each.name) for each in fields(cls)}
        settings = cls(**{name: value for name, value in given.items() if value is not None})
        if (kind := arguments.get("kind")) is not None:
            settings = replace(settings, read=replace(settings.read, kind=kind))
        sketch_only = {name: getattr(settings.compression, name) for name in SKETCH_FIELDS}
        if settings.method != "str" and settings.compression != Compression(**sketch_only):
            warnings.warn(
                f"a rank, ridge or condition does not change the weights of --method "
                f"{settings.method}: use --method str, or --shrinkage",
                MvdaskWarning,
                stacklevel=3,
            )
        return settings

    def __post_init__(self) -> None:
        require_numbers(self)
        for kind in (Objective, Constraints, Estimates):
            if not isinstance(getattr(self, kind.__name__.lower()), kind):
                raise InputError(f"{kind.__name__.lower()} must be an mvdask.{kind.__name__}")
        target, quantile, yearly = self.target_return, self.target_quantile, self.periods_per_year
        require(
            {
                f"method {self.method!r} is unknown: choose one of {', '.join(METHODS)}": (
                    self.method in METHODS
                ),
                "give --target-return or --target-quantile, not both": (
                    target is None or quantile is None
                ),
                "a target return goes with the least risk: leave it out, or leave out "
                "--target-volatility, --risk-aversion and --max-sharpe": (
                    not (self.has_target and self.objective.seeks_return)
                ),
                "--target-return must be a finite number, such as 0.12 for 12% a year": (
                    target is None or math.isfinite(target)
                ),
                "--target-quantile must be between 0 and 1": quantile is None or 0 <= quantile <= 1,
                "--min-coverage must be between 0 and 1": 0 <= self.min_coverage <= 1,
                "--periods-per-year must be above 0": yearly is None or 0 < yearly < math.inf,
                "--tolerance must be above 0 and below 1": 0 < self.tolerance < 1,
            }
        )
        if self.estimates.half_life is not None:
            Span.parse(self.estimates.half_life, "--half-life", whole=False)

    @property
    def has_target(self) -> bool:
        return self.target_return is not None or self.target_quantile is not None

    @property
    def must_certify(self) -> bool:
        return self.method in ("exact", "full") and self.solver.stop == "gap"

    @property
    def objective_text(self) -> str:
        objective = self.objective
        risk = "variance" if objective.benchmark is None else "tracking error"
        if objective.max_sharpe:
            return "maximum Sharpe ratio"
        if objective.risk_aversion is not None:
            return f"maximum utility, with risk aversion {objective.risk_aversion:g}"
        if objective.target_volatility is not None:
            risk = risk.replace("variance", "volatility")
            return f"maximum return, with {risk} at most {objective.target_volatility:.2%}"
        return f"minimum {risk}" + (" for a target return" if self.has_target else "")

    def yearly(self, times: pd.Index) -> float:
        if self.periods_per_year is None and not isinstance(times, pd.DatetimeIndex):
            logger.info("the panel has no dates, so a year is 1 period: set --periods-per-year")
        return self.periods_per_year or calendar.periods_per_year(times)
