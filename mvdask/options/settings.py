"""The arguments of `optimize`, `frontier` and `backtest`, checked before any work."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

from mvdask.errors import InputError
from mvdask.ingestion.options import ReadOptions
from mvdask.notices import inform, warn
from mvdask.options.compression import Compression
from mvdask.options.declaration import (
    INNER_SHARE,
    SHARE,
    OptionGroup,
    PerAsset,
    Rule,
    above,
    at_least,
    check_options,
    described,
    option,
    warn_of_percent,
)
from mvdask.options.estimates import Estimates
from mvdask.options.mandate import Constraints, Objective
from mvdask.options.orders import OrderOptions
from mvdask.options.parity import refuse_limits
from mvdask.solver.options import SolverOptions

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("exact", "full", "sketch", "str")
ACTIVE_LIMITS = (
    "max_active_weight",
    "active_group_limits",
    "max_active_group_weight",
    "active_factor_limits",
)
MOST_POINTS = 1000


# Not frozen: mypy would then lose the types of the inherited `OptionGroup` fields.
@dataclass(kw_only=True)
class ProblemOptions:
    """The problem and how to solve it. The three functions and `MeanVariance` all take these."""

    min_weight: PerAsset = option(0.0, "Each asset's least weight. Negative allows shorts.")
    max_weight: PerAsset = option(1.0, "Each asset's greatest weight.")
    objective: OptionGroup[Objective] = OptionGroup(Objective)
    constraints: OptionGroup[Constraints] = OptionGroup(Constraints)
    estimates: OptionGroup[Estimates] = OptionGroup(Estimates)
    min_coverage: float = option(
        0.9, "Exclude assets with returns in a smaller share of the bars.", SHARE
    )
    periods_per_year: float | None = option(None, "By default, from the timestamps.", above(0))
    method: str = option(
        "exact",
        "exact and full find the optimum; sketch and str solve a compressed model.",
        choices=METHODS,
    )
    tolerance: float = option(1e-8, "The gap to prove.", INNER_SHARE)
    device: str = "auto"
    compression: OptionGroup[Compression] = OptionGroup(Compression)
    solver: OptionGroup[SolverOptions] = OptionGroup(SolverOptions)
    max_stale: int = option(
        0, "Trade assets that have had no price for up to this many dates.", at_least(0)
    )
    cross_validate: bool = option(False, "Forecast the risk, from five blocks of dates left out.")


@dataclass(kw_only=True)
class TargetOptions:
    """A required return. A frontier takes none, as it sets its own."""

    target_return: float | None = option(
        None,
        "A year's return: 0.12 for 12%.",
        Rule(math.isfinite, "a finite number, such as 0.12 for 12% a year"),
    )
    target_quantile: float | None = option(None, "That quantile of the assets' means.", SHARE)


@dataclass(kw_only=True)
class OneWindowOptions:
    """The options of the two functions that solve a single window."""

    sketch: Any = option(None, "Skip the first pass, with a stored sketch.", metavar="SKETCH")
    spectrum: bool = False
    window: int | str | None = option(
        None, "Use only the latest 500 (bars), 60d, 6mo, 2y.", metavar="SPAN"
    )


@dataclass(kw_only=True)
class Settings(ProblemOptions):
    """What the code below the public functions reads. An argument of None gets its default."""

    start: Any = option(None, "First bar of the window.", metavar="DATE")
    end: Any = option(None, "Last bar; a bare date means its whole day.", metavar="DATE")
    kind: str | None = None
    read: OptionGroup[ReadOptions] = OptionGroup(ReadOptions)
    storage_options: Mapping[str, Any] | None = None
    keep_rows: bool = option(True, "Keep a remote panel on the workers for the run, if it fits.")
    # Readable for every function. They are arguments only where `TargetOptions` is inherited.
    target_return: float | None = field(default=None, init=False)
    target_quantile: float | None = field(default=None, init=False)

    # What follows a rate in messages.
    per_year: ClassVar[str] = " a year"

    def __post_init__(self) -> None:
        for each in fields(self):
            if getattr(self, each.name) is None and each.default is not MISSING:
                setattr(self, each.name, each.default)
        if self.kind is not None:
            self.read = replace(self.read, kind=self.kind)
        self._check()
        if self.per_year:  # In unknown units, no figure looks like a percentage.
            self._warn_of_likely_slips()

    def _warn_of_likely_slips(self) -> None:
        # A coin's volatility can be above 1, and so only 2 or more is suspect.
        for name, suspect in (("target_volatility", 2), ("risk_free_rate", 1)):
            if suspect <= (value := getattr(self.objective, name) or 0) < 100:
                warn_of_percent(name, value)
        if 10 <= (budget := self.constraints.budget_range[1]) <= 100:
            warn_of_percent("budget", budget)
        # One scarce share can cost over 100% a year to borrow, but not all of them.
        if isinstance(rate := self.constraints.borrow_cost, int | float) and 1 <= rate < 10:
            warn_of_percent("borrow_cost", rate)
        given = self.compression
        sketch_only = Compression(size=given.size, seed=given.seed, kind=given.kind)
        if self.method != "str" and given != sketch_only:
            warn(
                "a rank, ridge or condition does not change the weights of "
                f'`method="{self.method}"`: use `method="str"`, or `shrinkage`'
            )

    def _check(self) -> None:
        check_options(self)
        if self.target_return is not None and self.target_quantile is not None:
            raise InputError("give `target_return` or `target_quantile`, not both")
        if self.has_target and self.objective.seeks_return:
            raise InputError(
                "a target return goes with the least risk: leave it out, or leave out "
                "`target_volatility`, `risk_aversion` and `max_sharpe`"
            )
        if self.objective.risk_parity:
            if self.has_target:
                raise InputError("`risk_parity` takes no target return: leave one of them out")
            refuse_limits(self.min_weight, self.max_weight, self.constraints)
        has_market = not (
            self.estimates.market_weights is None and self.objective.benchmark is None
        )
        if self.estimates.has_views and not has_market:
            raise InputError("`views` need a market: give `market_weights`, or a `benchmark`")
        for name in ACTIVE_LIMITS:
            if getattr(self.constraints, name) is not None and self.objective.benchmark is None:
                raise InputError(f"`{name}` is measured from a `benchmark`: give one")
        if self.estimates.half_life is not None:
            _check_duration(self.estimates.half_life, "`half_life`", whole=False)
        if self.estimates.horizon is not None:
            from mvdask.panel.durations import Horizon

            Horizon.parse(self.estimates.horizon)
        if self.estimates.risk_model != "sample" and self.method in ("sketch", "str"):
            raise InputError(
                f'`method="{self.method}"` compresses the sample covariance: leave out it or '
                "`risk_model`"
            )

    @property
    def has_target(self) -> bool:
        return self.target_return is not None or self.target_quantile is not None

    @property
    def needs_return(self) -> bool:
        """Whether expected returns bear on the weights."""
        return self.has_target or self.objective.seeks_return

    def periods_in_year(self, times: pd.Index, trading_days: float | None = None) -> float:
        """`periods_per_year` if it is given, and otherwise what the timestamps imply."""
        import pandas as pd

        from mvdask.panel import calendar

        if self.periods_per_year is None and not isinstance(times, pd.DatetimeIndex):
            inform("the panel has no dates, so a year is 1 period: set `periods_per_year`")
        return self.periods_per_year or calendar.periods_per_year(times, trading_days)


@dataclass(kw_only=True)
class OptimizeSettings(TargetOptions, Settings, OneWindowOptions, OrderOptions):
    """The arguments of `optimize`."""

    source: Any = field(default=None, kw_only=False, repr=False)
    test_start: Any = option(None, "Estimate before this, and test from it on.", metavar="DATE")

    def _check(self) -> None:
        super()._check()
        check_window(self.window, self.start)
        self._check_orders()


@dataclass(kw_only=True)
class SolveSettings(TargetOptions, Settings):
    """The arguments of `solve`, whose inputs may be for any period."""

    per_year = ""


@dataclass(kw_only=True)
class FrontierSettings(Settings, OneWindowOptions):
    """The arguments of `frontier`."""

    source: Any = field(default=None, kw_only=False, repr=False)
    points: int = option(
        20,
        "How many portfolios.",
        Rule(lambda count: 2 <= count <= MOST_POINTS, f"a whole number from 2 to {MOST_POINTS:,}"),
    )

    @property
    def needs_return(self) -> bool:
        return True

    def _check(self) -> None:
        super()._check()
        check_window(self.window, self.start)
        if self.objective.risk_parity:
            raise InputError("`risk_parity` gives one portfolio, not a frontier: use optimize")
        if self.objective.seeks_return:
            raise InputError(
                "a frontier covers every level of risk: leave out `target_volatility`, "
                "`risk_aversion` and `max_sharpe`"
            )


@dataclass(kw_only=True)
class BacktestSettings(TargetOptions, Settings):
    """The arguments of `backtest`."""

    source: Any = field(kw_only=False, repr=False)
    window: int | str = field(
        metadata=described("History to use: 500 (bars), 60d, 6mo, 2y.", metavar="SPAN")
    )
    every: int | str | list[Any] = field(
        metadata=described(
            "When to rebalance: a span, likewise, or 30min, 14:30, or DATE,DATE,...", metavar="WHEN"
        )
    )
    lag: int | str | None = option(
        None, "Fill trades later: by 2 (bars) or 30min, at 10:00, or next day (1d).", metavar="WHEN"
    )
    expanding: bool = option(False, "Let the window grow, from its given length on.")
    delist_after: int | str | None = option(
        None, "A holding halted for this long becomes cash. By default, 3mo.", metavar="SPAN"
    )
    calibrate: bool | float | str = option(
        False,
        "Scale risk by what was realised over what was predicted, with this half-life or 60d.",
        metavar="[SPAN]",
    )

    def _check(self) -> None:
        from mvdask.panel.timetable import parse_every, parse_lag

        super()._check()
        _check_duration(self.window, "`window`")
        parse_every(self.every)
        parse_lag(self.lag)
        if self.delist_after is not None:
            _check_duration(self.delist_after, "`delist_after`")
        if str(self.calibrate) not in ("True", "False"):
            _check_duration(self.calibrate, "`calibrate`", whole=False)


@dataclass(kw_only=True)
class EstimatorParameters(TargetOptions, ProblemOptions):
    """The parameters of `MeanVariance`. Those declared here are skfolio's."""

    previous_weights: Any = None
    portfolio_params: dict[str, Any] | None = None
    fallback: Any = None
    raise_on_failure: bool = True


def check_window(window: int | str | None, start: Any) -> None:
    if window is not None:
        _check_duration(window, "`window`")
        if start is not None:
            raise InputError("give `window` or `start`, not both")


def _check_duration(value: Any, name: str, whole: bool = True) -> None:
    from mvdask.panel.durations import Duration

    Duration.parse(value, name, whole=whole)
