"""A sketch pass that also seals and checks the last chunk, so that it is read only once."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from mvdask.backends.interface import Backend
from mvdask.sketches.fingerprint import PartialChunkChecksum
from mvdask.stream.reduction import Accumulator, Block, Partials, RowRange
from mvdask.stream.sketch import Sketching


@dataclass(frozen=True)
class Sealing:
    """Sketches the reader's rows from `first` on; earlier ones are read for the seals alone.

    The result's parts are the `SketchSums`, and a list of the seals as they were found.
    """

    sketching: Sketching
    first: int
    seals: tuple[PartialChunkChecksum, ...]

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        skip = max(self.first - row_range.start, 0)
        keys, weights = row_range.keys[skip:], row_range.weights[skip:]
        sketched = replace(row_range, start=row_range.start + skip, keys=keys, weights=weights)
        return _Sealer(self.sketching.start(sketched, backend), row_range.start, skip, self.seals)

    def partial_bytes(self, assets: int) -> int:
        return self.sketching.partial_bytes(assets)

    def scratch_bytes(self, assets: int) -> int:
        return self.sketching.scratch_bytes(assets)


@dataclass
class _Sealer:
    sketcher: Accumulator
    start: int
    skip: int
    seals: tuple[PartialChunkChecksum, ...]
    found: list[PartialChunkChecksum] = field(default_factory=list)

    def add(self, block: Block) -> None:
        first, stop = block.rows.start, block.rows.stop
        # A store's block is a chunk, and a seal starts with one.
        self.found += [
            seal.of(block.host[: seal.stop - seal.start])
            for seal in self.seals
            if seal.start == self.start + first
        ]
        if stop > self.skip:
            cut = max(self.skip - first, 0)
            rows = slice(first + cut - self.skip, stop - self.skip)
            self.sketcher.add(Block(rows, block.host[cut:], block.device[cut:]))

    def finish(self) -> Partials:
        return Partials((self.sketcher.finish(), self.found))
