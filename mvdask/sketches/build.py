"""`sketch`: builds a panel's sketch, or brings a stored one up to date."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mvdask.errors import InputError
from mvdask.ingestion.inputs import open_source
from mvdask.ingestion.options import ReadOptions
from mvdask.options.compression import Compression
from mvdask.panel import calendar
from mvdask.panel.durations import Span
from mvdask.panel.folders import writing
from mvdask.panel.location import Location
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner, client_of_task, current_client
from mvdask.sketches.file import SketchFile
from mvdask.sketches.head import Head
from mvdask.sketches.resume import matched, resumed
from mvdask.sketches.sketch import Sketch
from mvdask.sketches.update import AlignedSketch, Builder
from mvdask.stream.fold import fold_need
from mvdask.stream.resident import spread
from mvdask.stream.sketch import Sketching

logger = logging.getLogger("mvdask")


def sketch(
    source: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    size: int | None = None,
    seed: int | None = None,
    sketch_kind: str | None = None,
    start: Any = None,
    end: Any = None,
    window: int | str | None = None,
    update: bool = False,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    wait: bool = True,
    device: str = "auto",
    read: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    """Compress a window of a panel into a `Sketch`, for `optimize(..., sketch=...)`.

    source: whatever `optimize` takes. Only a store is later checked without being read.
    out: a path or URL to save it at. Progress is saved too, and the same call goes on from it.
    size, seed, sketch_kind: 948 columns, seed 0 and "count" by default, or else the stored one's.
    start, end: the window, both included. An update keeps its start, and goes to the last bar.
    window: instead of `start`, keep the latest bars, now and at each update: so many, or a span
        such as "60d", "6mo" or "2y".
    update: bring the sketch at `out` up to date, or build it if there is none.
    overwrite: replace the sketch at `out`. Nothing but a sketch is ever replaced.
    checkpoint_every: bars between two saves of the progress; by default it goes by the clock.
    wait: if False, return a future at once: Dask's on a client, where a worker leads the build.
    """
    build = Build.of(
        None if out is None else SketchFile(out, storage_options),
        size=size,
        seed=seed,
        sketch_kind=sketch_kind,
        start=start,
        end=end,
        window=window,
        update=update,
        overwrite=overwrite,
        checkpoint_every=checkpoint_every,
    )
    call = _Call(build, source, device, read or ReadOptions(), storage_options)
    if wait:
        return call()
    call = replace(call, source=_absolute(source))
    if client := current_client():
        return client.submit(call, key=f"build-sketch-{os.urandom(16).hex()}")
    pool = ThreadPoolExecutor(1)
    future = pool.submit(call)
    pool.shutdown(wait=False)
    return future


@dataclass(frozen=True, kw_only=True)
class Build:
    out: SketchFile | None
    # Those of size, seed and kind that were given.
    asked: dict[str, Any]
    start: Any = None
    end: Any = None
    window: int | str | None = None
    update: bool = False
    overwrite: bool = False
    checkpoint_every: int | None = None

    @classmethod
    def of(cls, out: SketchFile | None, **options: Any) -> Build:
        """From the arguments of `sketch`."""
        names = {"size": "size", "seed": "seed", "kind": "sketch_kind"}
        given = {name: options.pop(argument, None) for name, argument in names.items()}
        asked = {name: value for name, value in given.items() if value is not None}
        return cls(out=out, asked=asked, **options)

    def __post_init__(self) -> None:
        def is_count(value: Any, least: float) -> bool:
            return value is None or (isinstance(value, Integral) and int(value) >= least)

        rules = {
            "--update and --overwrite exclude each other: pass one": not (
                self.update and self.overwrite
            ),
            "an update needs the sketch's path: give it as out": self.out or not self.update,
            "give --start or --window, not both": self.start is None or self.window is None,
            "--window must be 2 bars or more": str(self.window) != "1",
            "--checkpoint-every must be a number of bars": is_count(self.checkpoint_every, 1),
            "the sketch's size must be a whole number, 1 or more": (
                is_count(self.asked.get("size"), 1)
            ),
            "the seed must be a whole number": is_count(self.asked.get("seed"), -float("inf")),
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(rule)
        Compression(**self.asked)
        _plain(self.window)

    def stored_head(self) -> Head | None:
        """Of the sketch that this updates. It refuses to replace what it was not asked to."""
        out = self.out
        if out is None or not out.location.exists():
            return None
        if not out.is_sketch():
            raise InputError(f"{out.name} exists and is not a whole sketch: choose another path")
        if not (self.update or self.overwrite):
            raise InputError(
                f"{out.name} exists: pass --update to bring it up to date, or --overwrite"
            )
        return out.read_head()[0] if self.update else None

    def sketching(self, stored: Head | None) -> Sketching:
        if stored is None:
            asked = Sketching(**self.asked)
            return Sketching(int(asked.size), int(asked.seed), asked.kind)
        assert self.out
        for name, value in self.asked.items():
            if value != (held := getattr(stored.sketching, name)):
                raise InputError(
                    f"{self.out.name} has {name} {held}, and an update cannot make that {value}: "
                    "leave it out, or build it again with --overwrite"
                )
        return stored.sketching

    def rows(self, panel: Source, stored: Head | None) -> tuple[int, int, int | str | None]:
        """The window's first and stop rows, and its length if it rolls. `stored` is placed."""
        start, window = self.start, _plain(self.window)
        first, stop = calendar.window_rows(panel.times, start, self.end)
        if stored and start is None and window is None:
            first, window = stored.first_row, stored.window
        if window:
            first = _first_row(panel.times[:stop], window)
        if stop - first < 2:
            raise InputError(
                f"a window from {panel.times[first]} to {panel.times[stop - 1]} has under two "
                "bars: give an earlier --start, or a longer --window"
            )
        return first, stop, window

    def run(self, runner: Runner, panel: Source) -> Sketch:
        out, name = self.out, self.out.name if self.out else "the sketch"
        stored = self.stored_head()
        sketching = self.sketching(stored)
        step = f"a sketch of {sketching.size:,} columns × {len(panel.assets):,} assets"
        fold_need(step, "lower --size", panel, sketching).require(runner.workers)
        if self.update and not stored:
            logger.info("%s does not exist yet: building it", name)
        held = matched(runner, out, panel) if out and stored else None
        first, stop, window = self.rows(panel, held.head if held else None)
        if window and first == 0:
            logger.info("the window of %s reaches back to the panel's first bar", window)
        progress = out and out.beside("progress")
        save = None
        if progress:
            held = resumed(runner, progress, panel, sketching, first, stop, held) or held

            def save(so_far: AlignedSketch) -> None:
                progress.write(so_far.head, so_far.sums.sums, so_far.sums.ones)

        builder = Builder(runner, panel, sketching, name, save, self.checkpoint_every)
        done = builder.advance(held, first, stop)
        head = replace(done.head, window=window)
        if out and stored and _is_same(stored, head):
            logger.info("%s is up to date", name)
        elif out:
            out.write(head, done.sums.sums, done.sums.ones)
        if progress:
            with writing(progress.location):
                progress.remove()
        return Sketch(head, done.sums.sums, done.sums.ones)


def _plain(window: int | str | None) -> int | str | None:
    if window is None:
        return None
    span = Span.parse(window, "--window")
    return f"{int(span.count)}{span.unit}" if span.unit else int(span.count)


def _first_row(times: pd.Index, window: int | str) -> int:
    """Of the window that ends with these times, as a backtest that rebalances next day has it."""
    stop = len(times)
    if isinstance(times, pd.DatetimeIndex):
        clock = calendar.wall_clock(times)
        times = pd.DatetimeIndex(np.append(clock, clock[-1] + calendar.DAY))
    return max(int(Span.parse(window, "--window").starts(times, np.array([stop]))[0]), 0)


def _is_same(stored: Head, head: Head) -> bool:
    before, after = ((h.span, len(h.assets), h.window, h.fingerprint) for h in (stored, head))
    return before == after


@dataclass(frozen=True)
class _Call:
    """A build that can travel to a worker. Dask logs a failed task's repr, so it has a bare one."""

    build: Build
    source: Any
    device: str
    read: ReadOptions
    storage_options: Mapping[str, Any] | None

    def __repr__(self) -> str:
        return "sketch"

    def __call__(self) -> Sketch:
        with ExitStack() as stack:
            stack.enter_context(client_of_task())
            self.build.stored_head()
            opened = open_source(self.source, self.read, self.storage_options)
            panel = stack.enter_context(opened)
            if self.build.out:
                stack.enter_context(self.build.out.locked())
            runner = stack.enter_context(Runner(self.device))
            return self.build.run(runner, spread(runner, panel))


def _absolute(source: Any) -> Any:
    """Workers have working directories of their own."""
    if isinstance(source, list | tuple):
        return [_absolute(each) for each in source]
    return Location(source).url if isinstance(source, str | os.PathLike) else source
