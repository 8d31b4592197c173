"""Checks that a sketch was made from a given panel."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from mvdask.errors import InputError
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.sketches.fingerprint import PartialChunkChecksum, read_partial_checksums, stale_chunk_at
from mvdask.sketches.head import Head
from mvdask.stream.fold import fold
from mvdask.stream.sketch import Sketching, SketchSums

# A tolerance, relative to an asset's norm: far above rounding, and far below a changed price.
SAME_WITHIN = 1e-9
logger = logging.getLogger("mvdask")


class Mismatch(InputError):
    """The sketch was not made of this panel, as it is now."""


def mismatch(name: str, reason: str) -> Mismatch:
    return Mismatch(
        f"{name} does not match the panel: {reason}; after a revision pass `update=True`, and "
        "otherwise sketch it again with `overwrite=True`"
    )


def require_view(head: Head, view: str | None, name: str) -> None:
    """Refuse a sketch of another view, even if it has the same times."""
    if head.view != view:
        made, asked = (f"with {each}" if each else "with no view" for each in (head.view, view))
        raise Mismatch(
            f"{name} was made {made}, and the panel is read {asked}: read it as the sketch was, or "
            "make a sketch of this view too"
        )


def place(head: Head, panel: Source, name: str) -> Head:
    """Renumber the header for this panel. Raise if the labels or the full chunks differ.

    The caller completes the check: by `check_checksums` if the result has a fingerprint, and
    otherwise by `compare_returns`.
    """
    require_view(head, panel.view, name)
    columns = head.columns_for(panel.assets)
    if columns is not None and len(lost := np.setdiff1d(np.arange(len(head.assets)), columns)):
        count = f"{len(lost):,} of its {len(head.assets):,} assets"
        raise mismatch(name, f"the panel lacks {count}, such as {str(head.assets[lost[0]])!r}")
    keys = panel.keys()
    first = int(np.searchsorted(keys, head.keys[0]))
    if not np.array_equal(keys[first : first + len(head.times)], head.keys):
        held = f"{panel.times[0]} to {panel.times[-1]}"
        raise mismatch(
            name, f"its {len(head.times):,} bars, {head.span}, are not the panel's ({held})"
        )
    placed = head.placed(first, panel.assets)
    fingerprint, reader = placed.fingerprint, panel.reader
    same_columns = columns is None or (columns[: len(head.assets)] == range(len(head.assets))).all()
    if not (fingerprint and fingerprint.applies_to(reader) and same_columns):
        return replace(placed, fingerprint=None)
    assert isinstance(reader, ChunkReader)
    if (row := fingerprint.first_changed_row(reader)) is not None:
        raise rewritten(name, panel, row)
    return placed


def rewritten(name: str, panel: Source, row: int) -> InputError:
    """The error for a chunk that has changed, which starts at `row`."""
    rows = np.clip(np.array([row, row + panel.chunk_rows - 1]) - panel.offset, 0, panel.periods - 1)
    first, last = panel.times[rows]
    reason = f"its returns differ between {first} and {last}"
    if fault := stale_chunk_at(panel.reader, row):  # No new sketch would cure this.
        return InputError(f"{name} does not match the panel: {reason}, as {fault}")
    return mismatch(name, f"{reason}, so it was rewritten since or is another one")


def require_checksums(
    seals: Iterable[PartialChunkChecksum],
    found: list[PartialChunkChecksum],
    panel: Source,
    name: str,
) -> None:
    for part in seals:
        if part not in found:
            raise rewritten(name, panel, part.start)


def check_checksums(
    runner: Runner, seals: tuple[PartialChunkChecksum, ...], panel: Source, name: str
) -> None:
    """Read the partial chunks on a worker, and raise if their checksums have changed."""
    if seals:
        assert isinstance(panel.reader, ChunkReader)
        found = runner.fetch(
            runner.task("check", partial(read_partial_checksums, panel.reader, seals))
        )
        require_checksums(seals, found, panel, name)


def probe(sketching: Sketching, sums: SketchSums) -> np.ndarray:
    """The one-column sketch with the same seed, which can be derived from a sketch of any size."""
    if sketching.kind == "count":
        return sums.sums.sum(axis=0)
    return sums.sums[0] * np.sqrt(sketching.size)


def compare_returns(
    runner: Runner, head: Head, expected: np.ndarray, window: Source, name: str
) -> None:
    """Check a sketch with no fingerprint, by one pass that recomputes its moments and `probe`."""
    logger.info("%s has no fingerprint of this panel, so it is checked against the returns", name)
    sketching = replace(head.sketching, size=1)
    with runner.stage("check", window.nbytes):
        found: SketchSums = runner.fetch(fold(runner, "check", window, sketching))
    (count, total, squares), now = head.moments.sums, found.moments.sums
    allowed = SAME_WITHIN * np.sqrt(squares)
    same = (
        (count == now[0])
        & (np.abs(total - now[1]) <= allowed)
        & (np.abs(np.sqrt(squares) - np.sqrt(now[2])) <= allowed)
        & (np.abs(expected - found.sums[0]) <= allowed)
    )
    if not same.all():
        some = f"{(~same).sum():,} of its assets, such as {str(head.assets[~same][0])!r}"
        raise mismatch(name, f"its returns differ for {some}, so it was rewritten or is another")
