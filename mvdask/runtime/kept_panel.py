"""The panel that a run keeps on its GPUs, and the memory that it takes on each."""

from __future__ import annotations

from dataclasses import dataclass, replace

from dask.delayed import Delayed
from dask.task_spec import DataNode

from mvdask.panel.source import Reader, Source


@dataclass(eq=False)
class Share:
    """One worker's part of a kept panel."""

    size: int = 0
    panel: KeptPanel | None = None


class KeptPanel:
    """It belongs to one run and one reader, so no other state of a store is ever served from it."""

    def __init__(self) -> None:
        self._source: Source | None = None
        self._reader: Reader | None = None
        self._pieces: list[Delayed] = []
        self._shares: list[Share] = []

    def keep(
        self, source: Source, reader: Reader, pieces: list[Delayed], sizes: dict[Share, int]
    ) -> None:
        """`reader` stands for the `pieces`, which hold the rows of `source`."""
        self.release()
        self._source, self._reader, self._pieces, self._shares = source, reader, pieces, [*sizes]
        for share, size in sizes.items():
            share.size, share.panel = size, self

    def holds(self, source: Source) -> bool:
        kept = self._source
        if kept is None or source.reader is not kept.reader:
            return False
        return kept.offset <= source.offset - source.horizon + 1 and source.stop <= kept.stop

    def serving(self, source: Source) -> Source:
        """The source, read from the devices if its rows are there."""
        if self._reader is None or not self.holds(source):
            return source
        return replace(source, reader=self._reader)

    def recount(self, present: list[Share]) -> None:
        """Any of the workers that are `present` may read a lost one's share again."""
        if lost := sum(share.size for share in self._shares if share not in present):
            self._shares = present
            for share in present:
                share.size, share.panel = share.size + lost, self

    def release(self) -> None:
        """Later passes read the panel again. A piece is freed once no task needs it."""
        for share in self._shares:
            share.size, share.panel = 0, None
        self._source, self._reader, self._pieces, self._shares = None, None, [], []

    def close(self) -> None:
        """Free the pieces now, though a traceback may still refer to them."""
        for piece in self._pieces:
            node = piece.dask[piece.key]
            held = node.value if isinstance(node, DataNode) else node
            if hasattr(held, "release"):
                held.release()
        self.release()
