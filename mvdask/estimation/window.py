"""Opens the one window that a run estimates on: a panel's, a stored sketch's or a model's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.estimation.first_pass import SketchAndGram, first_pass, sample_variances, sketch_pass
from mvdask.estimation.given_window import GivenWindow, ModelWindow
from mvdask.estimation.prepared import open_panel_of
from mvdask.estimation.risk_model import SketchRisk
from mvdask.estimation.shrinkage import shrinkage_diagonal
from mvdask.estimation.small_universe import narrowed
from mvdask.estimation.statistics import (
    PanelStatistics,
    Planner,
    WindowStatistics,
    decayed,
    half_life_bars,
    ordinary_deviations,
    plan_of_bars,
)
from mvdask.estimation.stored_sketch import StoredSketchInput
from mvdask.estimation.universe import Account, select
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.view import View, without_view
from mvdask.notices import warn
from mvdask.options.estimates import LEDOIT_WOLF
from mvdask.options.settings import Settings
from mvdask.panel import calendar
from mvdask.panel.coverage import warn_if_unfilled
from mvdask.panel.durations import first_of_latest
from mvdask.panel.revisions import sealed_at_its_end
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.sketches.match import require_view
from mvdask.stream.gram import Gram
from mvdask.stream.resident import keep_rows


class PanelWindow:
    """Some rows of a panel, and any stored sketch of them. Its first pass suits the account."""

    def __init__(
        self,
        runner: Runner,
        settings: Settings,
        plan: Planner,
        panel: Source,
        rows: tuple[Source, Source | None],
        stored: StoredSketchInput | None,
    ) -> None:
        self.runner, self._settings, self._plan, self._stored = runner, settings, plan, stored
        self.assets, self.times, self.first_row = panel.assets, panel.times, panel.offset
        self.panel: Source | None = panel
        self._source, self.later = rows
        self.last_bar = self._source.times[-1]
        self._shared: PanelStatistics | None = None

    def estimate(self, account: Account) -> WindowStatistics:
        """A first pass over all assets serves every later account too."""
        statistics = self._shared or self._statistics(narrowed(self._plan, account))
        return statistics.estimate(account)

    def _statistics(self, plan: Planner) -> PanelStatistics:
        runner, settings, times = self.runner, self._settings, self._source.times
        year = settings.periods_in_year(times, self._source.trading_days())
        half_life = half_life_bars(settings.estimates, times, year)
        source = decayed(self._source, half_life)
        keep = partial(keep_rows, runner, source, is_wanted=settings.keep_rows)
        if stored := self._stored:
            sketching = stored.head.sketching
            keep(sketch_pass(source, sketching).solving)
            is_of_all = True
            sums = runner.remembered(
                lambda: (stored.key(), source.rows_key(), settings.compression),
                partial(stored.load, runner, settings, source),
                sketching.partial_bytes(len(source.assets)),
            )
        else:
            first = plan_of_bars(runner, source, settings, plan)
            is_read_once = isinstance(first.reduction, Gram | SketchAndGram)
            keep(first.reading, first.solving, is_read_once=is_read_once)
            sums = first_pass(runner, source, first)
            wide = plan_of_bars(runner, source, settings, self._plan)
            is_of_all = type(wide.reduction) is type(first.reduction)
        statistics = PanelStatistics(runner, source, sums, year, plan)
        self._shared = replace(statistics, plan=self._plan) if is_of_all else None
        return statistics


class SketchWindow:
    """A stored sketch with no panel."""

    panel: Source | None = None
    later: Source | None = None

    def __init__(self, runner: Runner, stored: StoredSketchInput) -> None:
        self.runner, self._stored, head = runner, stored, stored.head
        self.assets, self.times, self.first_row = head.assets, head.times, head.first_row
        self.last_bar = head.times[-1]

    def estimate(self, account: Account) -> WindowStatistics:
        runner, settings, head = self.runner, account.settings, self._stored.head
        if settings.estimates.shrinkage == LEDOIT_WOLF or settings.estimates.horizon is not None:
            raise InputError("this request needs the panel as well as its sketch: give both")
        sketch = self._stored.load(runner, settings, None).sketch
        assert sketch is not None
        warn(
            f"with no panel, the figures are those of the model of {head.span}, and uncertified: "
            "the true variance is likely to be higher"
        )
        times, moments = head.times, head.moments
        universe = select(times, head.assets, head.first_row, moments, account)
        divisor, shrinkage = len(times) - 1.0, float(settings.estimates.shrinkage)
        variances = sample_variances(moments, divisor, universe)
        diagonal = shrinkage_diagonal(variances, shrinkage, universe)
        risk = SketchRisk(runner, sketch, universe.columns, divisor, variances, diagonal, shrinkage)
        mean = moments.mean[universe.columns]
        year = settings.periods_in_year(times, head.trading_days)
        deviations = ordinary_deviations(moments, head.first_row, np.ones(len(times)), universe)
        return WindowStatistics(times, year, universe, mean, risk, moments.moves, deviations)


# An open window. Each has its `runner` and `assets`; the `times` of the whole panel, from the
# reader's `first_row` on; its own `last_bar`; and any `later` bars, from `test_start` on.
Window = PanelWindow | SketchWindow | GivenWindow


@contextmanager
def open_window(
    source: Any,
    sketch: Any,
    settings: Settings,
    plan: Planner,
    needs_panel: bool = True,
    test_start: Any = None,
    latest: int | str | None = None,
) -> Iterator[Window]:
    """Open whatever was given to estimate on, and start a runner for it.

    `latest` is the window's length, in place of a start. It ends before any `test_start`.
    """
    start, end, read = settings.start, settings.end, settings.read
    has_source = source is not None and not (isinstance(source, list | tuple) and not source)
    if (model := settings.estimates.supplied) and not has_source and sketch is None:
        of_bars = {"start": start, "end": end, "test_start": test_start, "window": latest}
        for name, value in (of_bars | {"half_life": settings.estimates.half_life}).items():
            if value is not None:
                raise InputError(f"`{name}` needs a panel: give one, or leave it out")
        assets, year = model.exposures.index, settings.periods_per_year or 1.0
        if model.excluded:
            assets = assets.append(pd.Index(list(model.excluded), tupleize_cols=False))
        with Runner(settings.device, 0) as runner:
            yield ModelWindow(runner, model, assets, None, year)
        return
    stored = StoredSketchInput.given(source, sketch, not needs_panel, settings.storage_options)
    if stored and stored.is_alone:
        if needs_panel:
            raise InputError(
                f"the {settings.method} method needs the panel as well as its sketch: give both, "
                'or choose `method="sketch"` or str'
            )
        if view := View.of(read):
            require_view(stored.head, view.name, stored.name)
            read = replace(without_view(read), timezone=None)
        if replace(read, kind=None, overnight=None) != ReadOptions() or read.kind == "prices":
            raise InputError(
                f"{stored.name} is a sketch, so no file is read: leave those flags out"
            )
        if test_start is not None:
            raise InputError("`test_start` needs the panel as well as its sketch: give both")
        head = stored.head
        if latest is not None and not stored.has_window(latest):
            start = head.times[_first_of_latest(head.times, latest)]
        stored.rows(head.times, head.first_row, start, end)
        with Runner(settings.device, len(head.times) * len(head.assets)) as runner:
            yield SketchWindow(runner, stored)
        return
    with open_panel_of(source, settings) as (panel, runner_for):
        window = panel.rows(*calendar.window_rows(panel.times, start, end))
        # A stored sketch knows its chunks by their whole checksums.
        window, later = _split(window if stored else sealed_at_its_end(window), test_start)
        warn_if_unfilled(panel.times, start, end)
        if latest is not None:
            first = _first_of_latest(window.times, latest)
            start, window = window.times[first], window.rows(first, window.periods)
        if stored:
            stored, end = stored.placed_in(panel), end if later is None else window.times[-1]
            window = panel.rows(*stored.rows(panel.times, panel.offset, start, end))
        with runner_for(window.size) as runner:
            yield PanelWindow(runner, settings, plan, panel, (window, later), stored)


def _first_of_latest(times: pd.Index, length: int | str) -> int:
    if (first := first_of_latest(times, length)) < 0:
        warn(
            f"the panel does not fill the `window` of {length}, as it has only {len(times):,} "
            "bars, so all are used: shorten it"
        )
    if len(times) - first < 2:
        raise InputError(f"a `window` of {length} has under two bars: lengthen it")
    return max(first, 0)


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
