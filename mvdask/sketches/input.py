"""A stored sketch in place of the first pass, or of the whole panel."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from mvdask.backends import backend_for
from mvdask.errors import InputError, MvdaskWarning
from mvdask.estimation.first_pass import Scan
from mvdask.estimation.universe import select
from mvdask.ingestion.discovery.files import EXTENSIONS
from mvdask.ingestion.inputs import open_source
from mvdask.ingestion.options import ReadOptions
from mvdask.options.compression import Compression
from mvdask.panel import calendar
from mvdask.panel.source import Source
from mvdask.portfolio.result import Portfolio
from mvdask.runtime.memory import Need
from mvdask.runtime.runner import Runner
from mvdask.sketches.file import Matrix, SketchFile
from mvdask.sketches.head import Head, arranged
from mvdask.sketches.match import check_seals, compare_returns, place, probe
from mvdask.sketches.sketch import Sketch, head_of, raw_sums
from mvdask.stream.moments import MomentSums
from mvdask.stream.sketch import Sketching, SketchSums

MODEL_METHODS = ("sketch", "str")
logger = logging.getLogger("mvdask")


@dataclass
class Stored:
    """A study calls `open`, `window`, `scan` and `labelled`, in that order."""

    name: str
    head: Head
    origin: Sketch | tuple[SketchFile, Matrix]
    # Whether there is no panel.
    alone: bool
    # The head in the panel's rows and columns.
    _placed: Head | None = None

    @classmethod
    def given(
        cls, source: Any, sketch: Any, method: str, storage_options: Mapping[str, Any] | None
    ) -> Stored | None:
        """The sketch among these arguments, if there is one: it may stand in for the source."""
        if isinstance(source, list | tuple) and len(source) < 2:
            source = source[0] if source else None
        if sketch is None and _is_sketch(source, method, storage_options):
            source, sketch = None, source
        if sketch is None:
            if source is None:
                raise InputError("there is nothing to optimize: give a panel, or a sketch")
            return None
        if source is None and method not in MODEL_METHODS:
            raise InputError(
                f"the {method} method needs the panel as well as its sketch: give both, or choose "
                "--method sketch or str"
            )
        if isinstance(sketch, Sketch):
            return cls("the sketch", head_of(sketch), sketch, source is None)
        if not isinstance(sketch, str | os.PathLike):
            raise InputError(f"sketch must be a path or a Sketch, not {type(sketch).__name__}")
        file = SketchFile(sketch, storage_options)
        head, matrix = file.read_head()
        return cls(file.name, head, (file, matrix), source is None)

    def open(
        self, source: Any, read: ReadOptions, storage_options: Mapping[str, Any] | None
    ) -> AbstractContextManager[Source]:
        if not self.alone:
            return open_source(source, read, storage_options)
        if replace(read, kind=None) != ReadOptions() or read.kind == "prices":
            raise InputError(f"{self.name} is a sketch, so no file is read: leave those flags out")
        head = self.head
        return nullcontext(Source(_NoPanel(), head.times, head.assets, 1, 4, head.first_row))

    def window(self, panel: Source, start: Any, end: Any) -> Source:
        """The window asked for, which must be the sketch's. With no `start`, it has its start."""
        head = self._placed = self.head if self.alone else place(self.head, panel, self.name)
        first, stop = (row + panel.offset for row in calendar.window_rows(panel.times, start, end))
        if end is None and stop > head.stop_row:
            raise InputError(
                f"{self.name} ends at {head.times[-1]}, {stop - head.stop_row:,} bar(s) before the "
                f"panel does: run `mvdask sketch --update`, or pass --end '{head.times[-1]}'"
            )
        if start is None and first < head.first_row < stop == head.stop_row:
            first = head.first_row
            notice = f"the window is that of {self.name}, {head.span}, and not the whole panel"
            if head.window:
                logger.info(notice)
            else:
                warnings.warn(f"{notice}: give --start to say so", MvdaskWarning, stacklevel=4)
        asked = panel.rows(first - panel.offset, stop - panel.offset)
        if (first, stop) != (head.first_row, head.stop_row):
            raise InputError(
                f"{self.name} covers {head.span}, and the window asked for is {asked.times[0]} to "
                f"{asked.times[-1]}: change --start and --end, or sketch that window"
            )
        return asked

    def scan(
        self,
        runner: Runner,
        source: Source,
        method: str,
        compression: Compression,
        min_coverage: float,
    ) -> Scan:
        """In place of `scan`. Every method starts from the same sketch."""
        head = self._placed
        assert head
        self._require_alike(source, compression)
        size, assets = head.sketching.size, len(head.assets)
        model = head.sketching.model_bytes(assets)
        step = f"a sketch of {size:,} columns × {assets:,} assets"
        Need(step, "build a smaller one", once=model, device_once=model).require([runner.solver])
        with runner.stage("load"):
            sums = self._load(runner, head)
            if head.fingerprint and not self.alone:
                check_seals(runner, head.fingerprint.seals, source, self.name)
        if not (head.fingerprint or self.alone):
            expected = runner.fetch(runner.task("check", partial(probe, head.sketching), sums))
            compare_returns(runner, head, expected, source, self.name)
        if self.alone:
            warnings.warn(
                f"with no panel, the figures are those of the model of {head.span}, and "
                "uncertified: the true variance is likely to be higher",
                MvdaskWarning,
                stacklevel=4,
            )
        universe = select(source, head.moments, min_coverage)
        return (_ModelScan if self.alone else Scan)(runner, source, head.moments, universe, sums)

    def labelled(self, portfolio: Portfolio) -> Portfolio:
        """With no panel, the risk is the model's, and a gap of 1 says that nothing is proven."""
        if not self.alone:
            return portfolio
        model: dict[str, Any] = {**portfolio.model, "figures": "the model's, uncertified"}
        portfolio = replace(portfolio, gap=1.0, certified=False, model=model)
        if portfolio.tracking_error is None:
            return replace(portfolio, variance=model["variance"])
        tracking_error = (model["variance"] * portfolio.periods_per_year) ** 0.5
        return replace(portfolio, tracking_error=tracking_error)

    def _require_alike(self, source: Source, compression: Compression) -> None:
        if source.weights is not None:
            raise InputError(
                f"{self.name} weighs all bars alike, and this request does not: leave out the "
                "sketch or the weighting"
            )
        require_alike(self.name, self.head.sketching, compression)

    def _load(self, runner: Runner, placed: Head) -> Delayed:
        if isinstance(self.origin, Sketch):
            return runner.share("sketch", raw_sums(self.origin, placed))
        read = partial(_read, *self.origin, self.head.columns_for(placed.assets), placed.moments)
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


def _is_sketch(source: Any, method: str, storage_options: Mapping[str, Any] | None) -> bool:
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, Sketch)
    file = SketchFile(source, storage_options)
    if "*" in file.name or EXTENSIONS.search(file.name):
        return False
    # Asking costs requests, which only the methods that could use the answer should pay.
    return (file.location.is_local or method in MODEL_METHODS) and file.is_sketch()


def _read(
    file: SketchFile, matrix: Matrix, columns: np.ndarray | None, moments: MomentSums
) -> SketchSums:
    sums, ones = file.read_matrix(matrix)
    return SketchSums(arranged(sums, columns), ones, moments)


class _NoPanel:
    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        raise InputError("this request needs the panel as well as its sketch: give both")


class _ModelScan(Scan):
    def covariance_times(self, portfolios: np.ndarray, stage: str = "certify") -> np.ndarray:
        assert self.sketch is not None
        work = partial(_sketch_times, self.universe.columns, self.source.divisor, portfolios)
        return self.runner.fetch(self.runner.task("model", work, self.sketch))


def _sketch_times(
    columns: np.ndarray, divisor: float, portfolios: np.ndarray, sketch: SketchSums
) -> np.ndarray:
    rows = sketch.factor_rows(columns, divisor, backend_for("cpu"))
    return portfolios @ rows.T @ rows
