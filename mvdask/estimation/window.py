"""Opens the window that `optimize` or `frontier` estimates on: a panel's, sketch's or model's."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError, MvdaskWarning
from mvdask.estimation.factor_risk import FactorRisk
from mvdask.estimation.first_pass import first_pass, sample_variances, sketch_pass
from mvdask.estimation.risk_model import SketchRisk
from mvdask.estimation.shrinkage import shrinkage_diagonal
from mvdask.estimation.statistics import (
    Planner,
    WindowStatistics,
    decayed,
    half_life_bars,
    ordinary_deviations,
    plan_of_bars,
    window_statistics,
)
from mvdask.estimation.stored_sketch import StoredSketchInput
from mvdask.estimation.supplied import supplied_factors, warn_of_look_ahead, warn_of_unknown_year
from mvdask.estimation.universe import select
from mvdask.ingestion.inputs import open_source
from mvdask.ingestion.options import ReadOptions
from mvdask.options.estimates import LEDOIT_WOLF, FactorTables
from mvdask.options.settings import Settings
from mvdask.panel import calendar
from mvdask.panel.coverage import warn_if_unfilled
from mvdask.panel.durations import first_of_latest
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.stream.resident import keep_on_gpus, spread


@dataclass(frozen=True)
class PanelWindow:
    settings: Settings
    source: Source
    stored: StoredSketchInput | None
    # The bars from `test_start` on.
    later: Source | None
    # Of the whole panel.
    times: pd.Index

    @property
    def last_bar(self) -> Any:
        return self.source.times[-1]

    @property
    def assets(self) -> pd.Index:
        return self.source.assets

    def estimate(
        self,
        runner: Runner,
        plan: Planner,
        is_held: np.ndarray,
        benchmark: np.ndarray | None,
        is_member: np.ndarray | None = None,
    ) -> WindowStatistics:
        settings, times = self.settings, self.source.times
        periods_per_year = settings.periods_in_year(times)
        half_life = half_life_bars(settings.estimates, times, periods_per_year)
        source = spread(runner, decayed(self.source, half_life))
        if self.stored:
            sums = self.stored.load(runner, settings, source)
            keep_on_gpus(runner, source, sketch_pass(source, self.stored.head.sketching).solving)
        else:
            first = plan_of_bars(runner, source, settings, plan)
            keep_on_gpus(runner, source, first.reading, first.solving)
            sums = first_pass(runner, source, first)
        window = window_statistics(
            runner,
            source,
            sums,
            settings,
            periods_per_year,
            plan,
            False,
            is_held,
            benchmark,
            is_member,
        )
        estimates, is_dated = settings.estimates, isinstance(times, pd.DatetimeIndex)
        warn_of_look_ahead(estimates.supplied, times[-1])
        is_year_known = is_dated or settings.periods_per_year is not None
        if estimates.supplied and estimates.uses_sample_means and not is_year_known:
            measured = sample_variances(sums.moments, source.divisor, window.universe)
            warn_of_unknown_year(window.risk.variances, measured)
        return window


@dataclass(frozen=True)
class SketchWindow:
    """A stored sketch with no panel."""

    settings: Settings
    stored: StoredSketchInput
    later = None

    @property
    def times(self) -> pd.Index:
        return self.stored.head.times

    @property
    def last_bar(self) -> Any:
        return self.times[-1]

    @property
    def assets(self) -> pd.Index:
        return self.stored.head.assets

    def estimate(
        self,
        runner: Runner,
        plan: Planner,
        is_held: np.ndarray,
        benchmark: np.ndarray | None,
        is_member: np.ndarray | None = None,
    ) -> WindowStatistics:
        settings, head = self.settings, self.stored.head
        if settings.estimates.shrinkage == LEDOIT_WOLF or settings.estimates.horizon is not None:
            raise InputError("this request needs the panel as well as its sketch: give both")
        sketch = self.stored.load(runner, settings, None).sketch
        assert sketch is not None
        warnings.warn(
            f"with no panel, the figures are those of the model of {head.span}, and uncertified: "
            "the true variance is likely to be higher",
            MvdaskWarning,
            stacklevel=4,
        )
        times, first_row, moments = head.times, head.first_row, head.moments
        universe = select(
            times, head.assets, first_row, moments, settings, False, is_held, benchmark, is_member
        )
        divisor, shrinkage = len(head.times) - 1.0, float(settings.estimates.shrinkage)
        variances = sample_variances(head.moments, divisor, universe)
        diagonal = shrinkage_diagonal(variances, shrinkage, universe)
        risk = SketchRisk(runner, sketch, universe.columns, divisor, variances, diagonal, shrinkage)
        mean = head.moments.mean[universe.columns]
        periods_per_year = settings.periods_in_year(head.times)
        deviations = ordinary_deviations(moments, first_row, np.ones(len(times)), universe)
        return WindowStatistics(
            times, periods_per_year, universe, mean, risk, first_row, moments.moves, deviations
        )


@dataclass(frozen=True)
class ModelWindow:
    """A supplied model with no panel. Its means are 0, for any expected returns to replace."""

    settings: Settings
    model: FactorTables
    later = times = last_bar = None

    @property
    def assets(self) -> pd.Index:
        return self.model.exposures.index

    def estimate(
        self,
        runner: Runner,
        plan: Planner,
        is_held: np.ndarray,
        benchmark: np.ndarray | None,
        is_member: np.ndarray | None = None,
    ) -> WindowStatistics:
        assets, year = self.assets, self.settings.periods_per_year or 1.0
        risk = FactorRisk(runner, supplied_factors(self.model, assets, year))
        return WindowStatistics.without_panel(assets, np.zeros(len(assets)), risk, year, is_member)


@contextmanager
def open_window(
    source: Any,
    sketch: Any,
    test_start: Any,
    settings: Settings,
    needs_panel: bool,
    latest: int | str | None = None,
) -> Iterator[PanelWindow | SketchWindow | ModelWindow]:
    """`latest` is the window's length, in place of a start."""
    start, end, read = settings.start, settings.end, settings.read
    has_source = source is not None and not (isinstance(source, list | tuple) and not source)
    if (model := settings.estimates.supplied) and not has_source and sketch is None:
        of_bars = {"start": start, "end": end, "test_start": test_start}
        for name, value in (of_bars | {"half_life": settings.estimates.half_life}).items():
            if value is not None:
                raise InputError(f"`{name}` needs a panel: give one, or leave it out")
        yield ModelWindow(settings, model)
        return
    stored = StoredSketchInput.given(source, sketch, not needs_panel, settings.storage_options)
    if stored and stored.is_alone:
        if needs_panel:
            raise InputError(
                f"the {settings.method} method needs the panel as well as its sketch: give both, "
                'or choose `method="sketch"` or str'
            )
        if replace(read, kind=None) != ReadOptions() or read.kind == "prices":
            raise InputError(
                f"{stored.name} is a sketch, so no file is read: leave those flags out"
            )
        if test_start is not None:
            raise InputError("`test_start` needs the panel as well as its sketch: give both")
        stored.rows(stored.head.times, stored.head.first_row, start, end)
        yield SketchWindow(settings, stored)
        return
    with open_source(source, read, settings.storage_options) as panel:
        if latest is not None:
            start = _start_of_latest(panel.times, end, latest)
        window, later = _split(
            panel.rows(*calendar.window_rows(panel.times, start, end)), test_start
        )
        warn_if_unfilled(panel.times, start, end)
        if stored:
            stored, end = stored.placed_in(panel), end if later is None else window.times[-1]
            window = panel.rows(*stored.rows(panel.times, panel.offset, start, end))
        yield PanelWindow(settings, window, stored, later, panel.times)


def returns_in(window: PanelWindow | SketchWindow | ModelWindow) -> int:
    """The size of the panel that a window reads, or that its sketch stands for."""
    if isinstance(window, SketchWindow):
        return len(window.stored.head.times) * len(window.assets)
    return window.source.size if isinstance(window, PanelWindow) else 0


def _start_of_latest(times: pd.Index, end: Any, length: int | str) -> Any:
    stop = calendar.window_rows(times, None, end)[1]
    if (first := first_of_latest(times[:stop], length)) < 0:
        warnings.warn(
            f"the panel does not fill the `window` of {length}, as it has only {stop:,} bars, so "
            "all are used: shorten it",
            MvdaskWarning,
            stacklevel=2,
        )
    return times[max(first, 0)]


def _split(window: Source, test_start: Any) -> tuple[Source, Source | None]:
    if test_start is None:
        return window, None
    times = window.times
    try:
        row = calendar.window_rows(times, test_start)[0]
    except InputError:
        row = 0
    if row < 2:
        raise InputError(
            f"`test_start` {test_start} must be a time with two periods or more on each side: give "
            f"one between {calendar.label_text(times[0])} and {calendar.label_text(times[-1])}"
        )
    return window.rows(0, row), window.rows(row, window.periods)
