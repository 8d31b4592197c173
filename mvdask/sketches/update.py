"""Moves a sketch's window: adds the bars that enter it, and subtracts those that leave."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mvdask.backends.interface import Backend
from mvdask.errors import MvdaskError
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.source import Source
from mvdask.runtime.runner import Runner
from mvdask.sketches import fingerprint as fingerprints
from mvdask.sketches.fingerprint import Fingerprint, PartialChunkChecksum
from mvdask.sketches.head import Head
from mvdask.sketches.match import check_checksums, require_checksums
from mvdask.stream.fold import fold
from mvdask.stream.infinite import refuse_infinite
from mvdask.stream.moments import LastValues, MomentSums
from mvdask.stream.reduction import Accumulator, Block, Partials, RowRange
from mvdask.stream.sketch import Sketching, SketchSums

# An asset is read again once subtraction may have cost its sum of squares this many roundings.
MOST_ROUNDINGS = 1e4
# Before the first save, each thread reads this many bytes, or this many sketches' worth if more.
FIRST_STRETCH_BYTES = 500_000_000
FIRST_STRETCH_PARTIALS = 10
# Later stretches last a quarter of the time so far, within these limits, or 20 saves if longer.
STRETCH_SECONDS = (5.0, 120.0)
STRETCH_SAVES = 20
logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class AlignedSketch:
    """A sketch whose rows and columns are numbered as in the panel."""

    head: Head
    sums: SketchSums


@dataclass(frozen=True)
class SketchUpdater:
    """Builds or updates a sketch, in stretches of bars with a save between them."""

    runner: Runner
    # The whole panel, not a window of it.
    panel: Source
    sketching: Sketching
    # What errors call the sketch.
    name: str
    # Called with the sketch so far after each stretch but the last; and a fixed stretch, in bars.
    save: Callable[[AlignedSketch], None] | None = None
    stretch: int | None = None

    def advance(self, held: AlignedSketch | None, first: int, stop: int) -> AlignedSketch:
        """The sketch of rows [first, stop), from `held` if that helps. Checks partial chunks."""
        if held and not is_worth_updating(held.head, first, stop):
            check_checksums(self.runner, _partial_checksums(held), self.panel, self.name)
            logger.info("the new window shares too little with %s: building it afresh", self.name)
            held = None
        if held and held.head.stop_row == stop:
            check_checksums(self.runner, _partial_checksums(held), self.panel, self.name)
        else:
            held = self._extend(held, first, stop)
        return self._drop_before(held, first) if first > held.head.first_row else held

    def _extend(self, held: AlignedSketch | None, first: int, stop: int) -> AlignedSketch:
        row = held.head.stop_row if held else first
        partials = FIRST_STRETCH_PARTIALS * self.sketching.partial_bytes(len(self.panel.assets))
        first_bytes = self.runner.threads * max(FIRST_STRETCH_BYTES, partials)
        rows, began = self.stretch or first_bytes // self.panel.row_bytes, time.monotonic()
        while True:
            started = time.monotonic()
            end = self._stretch_end(row, rows, stop)
            held = self._add(held, row, end)
            if end == stop:
                return held
            assert self.save
            read = time.monotonic()
            self.save(held)
            now = time.monotonic()
            logger.info("saved the sketch so far: %s bars to go", f"{stop - end:,}")
            seconds = max(
                np.clip((now - began) / 4, *STRETCH_SECONDS), STRETCH_SAVES * (now - read)
            )
            rows, row = self.stretch or int((end - row) * seconds / (read - started)) + 1, end

    def _stretch_end(self, row: int, rows: int, stop: int) -> int:
        """Where the next stretch ends: at a chunk's edge, or at `stop` if little would remain."""
        if not self.save or (not self.stretch and stop - row < 1.5 * rows):
            return stop
        chunk = self.panel.chunk_rows
        return min(-(-(row + max(rows, 2)) // chunk) * chunk, stop)

    def _add(self, held: AlignedSketch | None, row: int, stop: int) -> AlignedSketch:
        """Add rows [row, stop) to the sketch, and bring its fingerprint up to date."""
        panel, reader = self.panel, self.panel.reader
        first = held.head.first_row if held else row
        old, new, chunks = _partial_checksums(held), tuple[PartialChunkChecksum, ...](), {}
        if isinstance(reader, ChunkReader):
            known = held.head.fingerprint.chunks if held and held.head.fingerprint else {}
            unknown = [
                each for each in fingerprints.full_chunks(reader, first, stop) if each not in known
            ]
            chunks, new = (
                fingerprints.read_checksums(reader, unknown),
                fingerprints.partial_chunk(reader, stop),
            )
        # Only a sum of sketches has a partial chunk before its last one. Check those apart.
        at_hand = tuple(part for part in old if part.start > row - panel.chunk_rows)
        check_checksums(self.runner, tuple(set(old) - set(at_hand)), panel, self.name)
        source = panel.rows(min([row, *(part.start for part in at_hand + new)]), stop)
        reduction = _SketchWithChecksums(self.sketching, row, at_hand + new)
        with self.runner.stage("sketch", source.nbytes):
            sums, found = self.runner.fetch(fold(self.runner, "sketch", source, reduction)).parts
        require_checksums(at_hand, found, panel, self.name)
        refuse_infinite(self.runner, source, sums.moments)
        fingerprint = None
        if isinstance(reader, ChunkReader):
            if fingerprints.read_checksums(reader, unknown) != chunks:
                raise MvdaskError("the panel was rewritten while it was sketched: run again")
            covered = tuple(
                part for part in found if part._replace(checksum=fingerprints.ABSENT) in new
            )
            fingerprint = Fingerprint(fingerprints.chunk_shape(reader), known | chunks, covered)
        wear = held.head.wear if held else np.zeros(len(panel.assets))
        return self._aligned(first, stop, held.sums + sums if held else sums, wear, fingerprint)

    def _drop_before(self, held: AlignedSketch, first: int) -> AlignedSketch:
        """Subtract the rows before `first`. Assets that would lose accuracy are read again."""
        head, last = held.head, held.head.moments.last
        leaving = self._read(head.first_row, first)
        sums, moments = held.sums.sums - leaving.sums, head.moments.sums - leaving.moments.sums
        wear = np.hypot(head.wear, head.moments.sums[2])
        # Each asset's sums come from the rows up to its last return other than zero.
        reach = last.moved_row
        is_empty = reach < first
        sums[:, is_empty] = moments[1:, is_empty] = wear[is_empty] = 0.0
        worn = wear > MOST_ROUNDINGS * moments[2]
        if worn.any():
            logger.info(
                "reading %d assets again, such as %s: most of their variance has left the window",
                worn.sum(),
                head.assets[worn][0],
            )
            stop = int(reach[worn].max()) + 1
            again, renewed = self._read(first, stop), reach < stop
            sums[:, renewed] = again.sums[:, renewed]
            moments[1:, renewed], wear[renewed] = again.moments.sums[1:, renewed], 0.0
        last = LastValues(
            np.where(last.row < first, -1, last.row),
            np.where(last.row < first, 0.0, last.value),
            np.where(last.changed_row < first, -1, last.changed_row),
        )
        moves = head.moments.moves.where(head.moments.moves.rows >= first)
        kept = MomentSums(moments, float(head.stop_row - first), last, moves)
        result = SketchSums(sums, held.sums.ones - leaving.ones, kept)
        fingerprint = head.fingerprint and head.fingerprint.from_row(first)
        return self._aligned(first, head.stop_row, result, wear, fingerprint)

    def _read(self, first: int, stop: int) -> SketchSums:
        source = self.panel.rows(first, stop)
        with self.runner.stage("sketch", source.nbytes):
            return self.runner.fetch(fold(self.runner, "sketch", source, self.sketching))

    def _aligned(
        self,
        first: int,
        stop: int,
        sums: SketchSums,
        wear: np.ndarray,
        fingerprint: Fingerprint | None,
    ) -> AlignedSketch:
        panel, keys = self.panel, self.panel.keys()
        before = int(keys[first - 1]) if first else None
        after = int(keys[stop]) if stop < len(keys) else None
        times = panel.times[first:stop]
        head = Head(
            self.sketching,
            times,
            panel.assets,
            first,
            before,
            after,
            sums.moments,
            wear,
            fingerprint,
            view=panel.view,
            trading_days=panel.rows(first, stop).trading_days(),
        )
        return AlignedSketch(head, sums)


def is_worth_updating(head: Head, first: int, stop: int) -> bool:
    """Whether moving this sketch to rows [first, stop) reads less than building it afresh."""
    leaving, staying = first - head.first_row, head.stop_row - first
    return 0 <= leaving < staying and head.stop_row <= stop


def rows_to_read(head: Head | None, first: int, stop: int) -> int:
    if head is None or not is_worth_updating(head, first, stop):
        return stop - first
    return first - head.first_row + stop - head.stop_row


def _partial_checksums(held: AlignedSketch | None) -> tuple[PartialChunkChecksum, ...]:
    return held.head.fingerprint.seals if held and held.head.fingerprint else ()


@dataclass(frozen=True)
class _SketchWithChecksums:
    """A sketch pass that also checksums partial chunks, so that they are read only once.

    Rows before `first` are checksummed but not sketched. The result's parts are the `SketchSums`
    and the list of checksums found.
    """

    sketching: Sketching
    first: int
    seals: tuple[PartialChunkChecksum, ...]

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        skip = max(self.first - row_range.start, 0)
        keys, weights = row_range.keys[skip:], row_range.weights[skip:]
        sketched = replace(row_range, start=row_range.start + skip, keys=keys, weights=weights)
        return _ChecksumAccumulator(
            self.sketching.start(sketched, backend), row_range.start, skip, self.seals
        )

    def partial_bytes(self, assets: int) -> int:
        return self.sketching.partial_bytes(assets)

    def scratch_bytes(self, assets: int) -> int:
        return self.sketching.scratch_bytes(assets)


@dataclass
class _ChecksumAccumulator:
    sketcher: Accumulator
    start: int
    skip: int
    seals: tuple[PartialChunkChecksum, ...]
    found: list[PartialChunkChecksum] = field(default_factory=list)

    def add(self, block: Block) -> None:
        first, stop = block.rows.start, block.rows.stop
        # A store is read a chunk at a time, and a checksum's rows start with a chunk.
        self.found += [
            part.of(block.host[: part.stop - part.start])
            for part in self.seals
            if part.start == self.start + first
        ]
        if stop > self.skip:
            cut = max(self.skip - first, 0)
            rows = slice(first + cut - self.skip, stop - self.skip)
            self.sketcher.add(Block(rows, block.host[cut:], block.device[cut:]))

    def finish(self) -> Partials:
        return Partials((self.sketcher.finish(), self.found))
