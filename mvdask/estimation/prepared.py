"""`PreparedPanel`: an open panel that serves many questions, and how the verbs open any source."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import pandas as pd

from mvdask.errors import InputError
from mvdask.formatting import counted
from mvdask.ingestion.inputs import open_source
from mvdask.ingestion.options import ReadOptions
from mvdask.ingestion.view import View, without_view
from mvdask.notices import warn
from mvdask.panel.calendar import label_text, window_rows
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner

_OR_ALL = ", or to the whole batch"


class Opening(Protocol):
    """The arguments that say how a source is opened."""

    @property
    def read(self) -> ReadOptions: ...
    @property
    def storage_options(self) -> Mapping[str, Any] | None: ...
    @property
    def device(self) -> str: ...
    @property
    def start(self) -> Any: ...
    @property
    def end(self) -> Any: ...


class PreparedPanel:
    """What `prepare` yields. Give it to `optimize` or another verb as its source.

    Attributes
    ----------
    times, assets : Index
        The bars and assets that the panel had when it was opened.
    remembered_bytes : int
        The size of the sums, factors and covariances that it remembers now.
    """

    def __init__(
        self,
        panel: Source,
        whole: Source,
        runner: Runner,
        how: Opening,
        warnings: list[str],
        is_store: bool,
    ) -> None:
        self._panel, self._how, self._warnings = panel, how, warnings
        self._all_times, self._first_row = whole.times, panel.offset - whole.offset
        self._runner: Runner | None = runner
        self._is_store, self._views = is_store, dict[View, Source]()
        self.times: pd.Index = panel.times
        self.assets: pd.Index = panel.assets

    @property
    def remembered_bytes(self) -> int:
        return self._runner.memo.nbytes if self._runner and self._runner.memo else 0

    def __repr__(self) -> str:
        size = f"{counted(len(self.assets), 'asset')} × {counted(len(self.times), 'bar')}"
        return f"<PreparedPanel: {size}{'' if self._runner else ', closed'}>"

    def __reduce__(self) -> tuple[Any, ...]:
        raise InputError("a prepared panel lives in one process: pass its source, and prepare that")

    def _open(self, how: Opening) -> tuple[Source, Runner]:
        """The panel and its runner, if a question that asks `how` can use them as they are."""
        if self._runner is None:
            raise InputError("this prepared panel is closed: use it inside its `with` block")
        given, read, view = vars(self._how.read), how.read, View.of(how.read)
        # A session and a grid choose among the prices of files, which are gone by now.
        has_returns = self._is_store or self._panel.listed is None or read.overnight is False
        if view and has_returns and not View.of(self._how.read):
            read = replace(without_view(read), timezone=None if self._is_store else read.timezone)
        else:
            view = None
        for name, value in vars(read).items():
            if value is not None and value != given[name]:
                raise InputError(
                    f"the panel is prepared already: give `{name}` to `prepare`{_OR_ALL}"
                )
        if how.device not in ("auto", self._how.device, self._runner.solver.device):
            raise InputError("the panel is prepared already: give `device` to `prepare`" + _OR_ALL)
        self._require_within(how.start, how.end)
        if view and view not in self._views:  # What is remembered goes by a view's reader.
            self._views[view] = view.applied_to(self._panel)
        return self._views[view] if view else self._panel, self._runner

    def _require_within(self, start: Any, end: Any) -> None:
        """Refuse a window with bars that `prepare` left out, as a fresh call would use them."""
        if len(self.times) == len(self._all_times):
            return
        first, stop = window_rows(self._all_times, start, end)
        for side, bound, is_outside in (
            ("start", start, first < self._first_row),
            ("end", end, stop > self._first_row + len(self.times)),
        ):
            if bound is not None and is_outside:
                raise InputError(
                    f"`{side}` is {bound}, but the panel is prepared from "
                    f"{label_text(self.times[0])} to {label_text(self.times[-1])}: give that "
                    f"`{side}` to `prepare` too"
                )


@contextmanager
def open_panel_of(source: Any, how: Opening) -> Iterator[tuple[Source, Callable[[int], Runner]]]:
    """Open a source. Yield its panel, and what starts a runner for a window of so many returns."""
    if isinstance(source, PreparedPanel):
        panel, runner = source._open(how)
        for message in source._warnings:  # What was wrong with its files bears on every answer.
            warn(message)
        yield panel, lambda _: runner.for_question()
        return
    with open_source(
        source, how.read, how.storage_options, getattr(how, "keep_rows", False)
    ) as panel:
        yield panel, partial(Runner, how.device)
