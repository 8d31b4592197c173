"""A stored sketch as an input, in place of the first pass."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.base import tokenize
from dask.delayed import Delayed

from mvdask.errors import InputError
from mvdask.estimation.first_pass import FirstSums
from mvdask.ingestion.discovery.files import EXTENSIONS
from mvdask.notices import warn
from mvdask.options.compression import Compression
from mvdask.options.settings import Settings
from mvdask.panel import calendar
from mvdask.panel.durations import Duration
from mvdask.panel.source import Source
from mvdask.runtime.memory import Need
from mvdask.runtime.runner import Runner
from mvdask.sketches.file import Matrix, SketchFile
from mvdask.sketches.head import Head, arranged
from mvdask.sketches.match import check_checksums, compare_returns, place, probe
from mvdask.sketches.sketch import Sketch, head_of, raw_sums
from mvdask.stream.moments import MomentSums
from mvdask.stream.sketch import Sketching, SketchSums

logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class StoredSketchInput:
    name: str
    head: Head
    origin: Sketch | tuple[SketchFile, Matrix]
    # Whether there is no panel.
    is_alone: bool
    # The stored column of each of the head's assets, if they differ.
    columns: np.ndarray | None = None

    @classmethod
    def given(
        cls, source: Any, sketch: Any, is_enough: bool, storage_options: Mapping[str, Any] | None
    ) -> StoredSketchInput | None:
        """The sketch among these arguments, if any. `is_enough`: the method needs no panel."""
        if isinstance(source, list | tuple) and len(source) < 2:
            source = source[0] if source else None
        if sketch is None and _is_sketch(source, is_enough, storage_options):
            source, sketch = None, source
        if sketch is None:
            if source is None:
                raise InputError("there is nothing to optimize: give a panel, or a sketch")
            return None
        if isinstance(sketch, Sketch):
            return cls("the sketch", head_of(sketch), sketch, source is None)
        if not isinstance(sketch, str | os.PathLike):
            raise InputError(f"sketch must be a path or a Sketch, not {type(sketch).__name__}")
        file = SketchFile(sketch, storage_options)
        head, matrix = file.read_head()
        return cls(file.name, head, (file, matrix), source is None)

    def rows(self, times: pd.Index, offset: int, start: Any, end: Any) -> tuple[int, int]:
        """The window's rows among `times`, which must be the sketch's. `start` defaults to its."""
        head = self.head
        first, stop = (row + offset for row in calendar.window_rows(times, start, end))
        if end is None and stop > head.stop_row:
            raise InputError(
                f"{self.name} ends at {head.times[-1]}, {stop - head.stop_row:,} bar(s) before the "
                f'panel does: run `mvdask sketch --update`, or pass `end="{head.times[-1]}"`'
            )
        if start is None and first < head.first_row < stop == head.stop_row:
            first = head.first_row
            notice = f"the window is that of {self.name}, {head.span}, and not the whole panel"
            if head.window:
                logger.info(notice)
            else:
                warn(f"{notice}: give `start` to say so")
        if (first, stop) != (head.first_row, head.stop_row):
            raise InputError(
                f"{self.name} covers {head.span}, and the window asked for is "
                f"{times[first - offset]} to {times[stop - offset - 1]}: change `start` and `end` "
                "or `window`, or sketch that window"
            )
        return first - offset, stop - offset

    def key(self) -> tuple[object, ...]:
        """Equal for two inputs that hold the same sums."""
        return "stored sketch", self.head.sketching, tokenize(self.head.moments.sums)

    def has_window(self, length: int | str) -> bool:
        """Whether the sketch was made to keep a window of this length."""
        held = self.head.window
        return held is not None and Duration.parse(held, "") == Duration.parse(length, "")

    def placed_in(self, panel: Source) -> StoredSketchInput:
        """The same sketch, with its head in this panel's rows and columns."""
        head = place(self.head, panel, self.name)
        return replace(self, head=head, columns=self.head.columns_for(head.assets))

    def load(self, runner: Runner, settings: Settings, window: Source | None) -> FirstSums:
        """In place of the first pass. It is checked against the `window`, if there is a panel."""
        head = self.head
        if settings.estimates.half_life is not None:
            raise InputError(
                f"{self.name} weighs all bars alike, and this request does not: leave out the "
                "sketch or the weighting"
            )
        require_alike(self.name, head.sketching, settings.compression)
        size, assets = head.sketching.size, len(head.assets)
        model = head.sketching.model_bytes(assets)
        step = f"a sketch of {size:,} columns × {assets:,} assets"
        Need(step, "build a smaller one", once=model, device_once=model).require([runner.solver])
        with runner.stage("load"):
            sums = self._load(runner)
            if window and head.fingerprint:
                check_checksums(runner, head.fingerprint.seals, window, self.name)
        if window and not head.fingerprint:
            expected = runner.fetch(runner.task("check", partial(probe, head.sketching), sums))
            compare_returns(runner, head, expected, window, self.name)
        return FirstSums(head.moments, sketch=sums)

    def _load(self, runner: Runner) -> Delayed:
        if isinstance(self.origin, Sketch):
            return runner.share("sketch", raw_sums(self.origin, self.head))
        read = partial(_read, *self.origin, self.columns, self.head.moments)
        try:
            return runner.keep(runner.task("load", read), on=runner.solver)
        except FileNotFoundError:
            # It is on this machine's disk, and the workers are elsewhere.
            return runner.share("sketch", read())


def require_alike(name: str, sketching: Sketching, compression: Compression) -> None:
    """What is left at its default asks for nothing."""
    for setting, held in asdict(sketching).items():
        asked = getattr(compression, setting)
        if asked not in (held, getattr(Compression(), setting)):
            raise InputError(
                f"{name} has {setting} {held}, and {asked} was asked for: leave that out, or build "
                "such a sketch"
            )


def _is_sketch(source: Any, is_enough: bool, storage_options: Mapping[str, Any] | None) -> bool:
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, Sketch)
    file = SketchFile(source, storage_options)
    if "*" in file.name or EXTENSIONS.search(file.name):
        return False
    # Asking costs requests, which only the methods that could use the answer should pay.
    return (file.location.is_local or is_enough) and file.is_sketch()


def _read(
    file: SketchFile, matrix: Matrix, columns: np.ndarray | None, moments: MomentSums
) -> SketchSums:
    sums, ones = file.read_matrix(matrix)
    return SketchSums(arranged(sums, columns), ones, moments)
