"""Runs a sketch build: checks the options, resumes from what is stored, and saves the result."""

from __future__ import annotations

import logging
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from mvdask.errors import InputError
from mvdask.notices import warn
from mvdask.options.compression import Compression
from mvdask.panel import calendar
from mvdask.panel.coverage import warn_if_unfilled
from mvdask.panel.durations import Duration, first_of_latest
from mvdask.panel.folders import writing
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.sketches.file import SketchFile
from mvdask.sketches.head import Head
from mvdask.sketches.match import Mismatch, check_checksums, compare_returns, place, probe
from mvdask.sketches.revised import is_outdated
from mvdask.sketches.sketch import Sketch, head_of, raw_sums
from mvdask.sketches.update import AlignedSketch, SketchUpdater, is_worth_updating
from mvdask.stream.fold import fold_need
from mvdask.stream.move_warning import warn_of_suspect_prices
from mvdask.stream.sketch import Sketching
from mvdask.stream.suspects import MovedPanel

logger = logging.getLogger("mvdask")


@dataclass(frozen=True, kw_only=True)
class SketchBuild:
    """The options of `mvdask.sketch`, checked, and the build that they describe."""

    out: SketchFile | None
    size: int | None
    seed: int | None
    sketch_kind: str | None
    start: Any
    end: Any
    window: int | str | None
    update: bool
    overwrite: bool
    checkpoint_every: int | None

    @property
    def asked(self) -> dict[str, Any]:
        """The fields of `Sketching` that the caller gave."""
        fields = {"size": self.size, "seed": self.seed, "kind": self.sketch_kind}
        return {name: value for name, value in fields.items() if value is not None}

    def __post_init__(self) -> None:
        def is_count(value: Any, least: float) -> bool:
            return value is None or (isinstance(value, Integral) and int(value) >= least)

        rules = {
            "`update=True` and `overwrite=True` exclude each other: pass one": not (
                self.update and self.overwrite
            ),
            "an update needs the sketch's path: give it as `out`": self.out or not self.update,
            "give `start` or `window`, not both": self.start is None or self.window is None,
            "`window` must be 2 bars or more": str(self.window) != "1",
            "`checkpoint_every` must be a number of bars": is_count(self.checkpoint_every, 1),
            "the sketch's size must be a whole number, 1 or more": is_count(self.size, 1),
            "the seed must be a whole number": is_count(self.seed, -float("inf")),
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(rule)
        Compression(**self.asked)
        _normalised_window(self.window)

    def stored_head(self) -> Head | None:
        """The header of the sketch to update, if any. Raise if `out` may not be replaced."""
        out = self.out
        if out is None or not out.location.exists():
            return None
        if not out.is_sketch():
            raise InputError(
                f"{out.name} exists and is not a whole sketch: delete it if it is one that was "
                "cut short, or else choose another path"
            )
        if not (self.update or self.overwrite):
            raise InputError(
                f"{out.name} exists: pass `update=True` to bring it up to date, or `overwrite=True`"
            )
        return out.read_head()[0] if self.update else None

    def sketching(self, stored: Head | None) -> Sketching:
        """The size, seed and kind to use. Raise if the sketch to update has others."""
        if stored is None:
            asked = Sketching(**self.asked)
            return Sketching(int(asked.size), int(asked.seed), asked.kind)
        assert self.out
        for name, value in self.asked.items():
            if value != (held := getattr(stored.sketching, name)):
                raise InputError(
                    f"{self.out.name} has {name} {held}, and an update cannot make that {value}: "
                    "leave it out, or build it again with `overwrite=True`"
                )
        return stored.sketching

    def rows(self, panel: Source, stored: Head | None) -> tuple[int, int, int | str | None]:
        """The window's first and stop rows, and its length if it rolls.

        `stored` must already be aligned with the panel by `place`.
        """
        start, window = self.start, _normalised_window(self.window)
        first, stop = calendar.window_rows(panel.times, start, self.end)
        if stored and start is None and window is None:
            first, window = stored.first_row, stored.window
        if window:
            first = max(first_of_latest(panel.times[:stop], window), 0)
        if stop - first < 2:
            raise InputError(
                f"a window from {panel.times[first]} to {panel.times[stop - 1]} has under two "
                "bars: give an earlier `start`, or a longer `window`"
            )
        return first, stop, window

    def run(self, runner: Runner, panel: Source) -> Sketch:
        stored = self.stored_head()
        try:
            return self._run(runner, panel, stored)
        except Mismatch:
            if not (self.out and stored and is_outdated(stored, panel)):
                raise
        logger.info("the store has changed since %s was made: building it afresh", self.out.name)
        kept = asdict(stored.sketching)
        kept["sketch_kind"] = kept.pop("kind")
        if self.start is None and self.window is None:
            start = stored.times[0] if stored.first_row else None
            kept |= {"window": stored.window} if stored.window else {"start": start}
        return replace(self, **kept, update=False, overwrite=True)._run(runner, panel, None)

    def _run(self, runner: Runner, panel: Source, stored: Head | None) -> Sketch:
        out, name = self.out, self.out.name if self.out else "the sketch"
        sketching = self.sketching(stored)
        step = f"a sketch of {sketching.size:,} columns × {len(panel.assets):,} assets"
        fold_need(step, "lower `size`", panel, sketching).require(runner.workers)
        if self.update and not stored:
            logger.info("%s does not exist yet: building it", name)
        held = _open_matching(runner, out, panel) if out and stored else None
        first, stop, window = self.rows(panel, held.head if held else None)
        if window and first_of_latest(panel.times[:stop], window) < 0:
            warn(
                f"the panel does not fill the `window` of {window}, as it has only {stop:,} bars, "
                f"from {calendar.label_text(panel.times[0])}: ingest more history, or shorten it"
            )
        warn_if_unfilled(panel.times, self.start, self.end)
        progress = out and out.beside("progress")
        save = None
        if progress:
            held = _saved_progress(runner, progress, panel, sketching, first, stop, held) or held

            def save(so_far: AlignedSketch) -> None:
                progress.write(so_far.head, so_far.sums.sums, so_far.sums.ones)

        updater = SketchUpdater(runner, panel, sketching, name, save, self.checkpoint_every)
        done = updater.advance(held, first, stop)
        head = replace(done.head, window=window)
        if out and stored and _is_same(stored, head):
            logger.info("%s is up to date", name)
        elif out:
            out.write(head, done.sums.sums, done.sums.ones)
        if progress:
            with writing(progress.location):
                progress.remove()
        moves, bars = head.moments.moves, np.ones(len(head.times))
        counts, _, squares = head.moments.sums
        deviations = moves.ordinary_deviations(squares, counts, head.first_row, bars)
        warn_of_suspect_prices(moves, deviations, MovedPanel.of(panel))
        return Sketch(head, done.sums.sums, done.sums.ones)


def _normalised_window(window: int | str | None) -> int | str | None:
    if window is None:
        return None
    span = Duration.parse(window, "`window`")
    return f"{int(span.count)}{span.unit}" if span.unit else int(span.count)


def _is_same(stored: Head, head: Head) -> bool:
    before, after = ((h.span, len(h.assets), h.window, h.fingerprint) for h in (stored, head))
    return before == after


def _open_matching(runner: Runner, file: SketchFile, panel: Source) -> AlignedSketch:
    """Read a sketch and check it against the panel, except for its partial chunks' checksums."""
    stored = Sketch.open(file.location.url, storage_options=file.location.storage_options)
    head = place(head_of(stored), panel, file.name)
    sums = raw_sums(stored, head)
    if head.fingerprint is None:
        window = panel.rows(head.first_row, head.stop_row)
        compare_returns(runner, head, probe(head.sketching, sums), window, file.name)
    return AlignedSketch(head, sums)


def _saved_progress(
    runner: Runner,
    progress: SketchFile,
    panel: Source,
    sketching: Sketching,
    first: int,
    stop: int,
    stored: AlignedSketch | None,
) -> AlignedSketch | None:
    """The progress saved by a killed build, if it matches this build and is ahead of `stored`."""
    if not progress.location.exists():
        return None
    try:
        head = place(progress.read_head()[0], panel, progress.name)
        is_behind = (
            stored
            and is_worth_updating(stored.head, first, stop)
            and (head.stop_row <= stored.head.stop_row)
        )
        if head.sketching == sketching and is_worth_updating(head, first, stop) and not is_behind:
            held = _open_matching(runner, progress, panel)
            if held.head.fingerprint:
                check_checksums(runner, held.head.fingerprint.seals, panel, progress.name)
            logger.info("going on from the saved progress, after %s", head.times[-1])
            return held
    except InputError:
        pass  # Progress is optional, and a fault in the panel will be raised again later.
    logger.info("the saved progress is of another build or panel: leaving it out")
    return None
