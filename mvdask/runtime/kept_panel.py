"""The rows that a run keeps on its workers, and the memory that they take on each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dask.delayed import Delayed
from dask.task_spec import DataNode

from mvdask.panel.source import Source


@dataclass(eq=False)
class Share:
    """What one worker keeps that Dask will not spill: on its GPU, or in this process's memory."""

    size: int = 0
    on_host: int = 0
    panel: KeptPanel | None = None


@dataclass(frozen=True, eq=False)
class Kept:
    """Some rows of a panel, in pieces: tasks' results that read the rows between two edges."""

    source: Source
    edges: list[int]
    pieces: list[Delayed]
    is_on_gpus: bool = False
    # The most bytes of them that one task may ask for, if some are spilled to disk.
    most_at_once: float = float("inf")
    shares: list[Share] = field(default_factory=list)

    def holds(self, source: Source) -> bool:
        first = source.offset - source.horizon + 1
        is_within = self.source.offset <= first and source.stop <= self.source.stop
        return source.reader is self.source.reader and is_within


class KeptPanel:
    """It belongs to one run, and serves only the reader that filled it, so it is never stale."""

    def __init__(self) -> None:
        # A later one may be made from an earlier one, as a GPU's rows are from an array's.
        self._kept: list[Kept] = []
        # For a panel that did not fit: how many workers there were, and how to try again.
        self.postponed: tuple[int, Callable[[Any], None]] | None = None

    def keep(self, kept: Kept) -> None:
        self._kept.append(kept)
        for share in kept.shares:
            share.panel = self

    def find(self, source: Source) -> Kept | None:
        """The kept rows that have all of this source's, if any do."""
        return next((each for each in reversed(self._kept) if each.holds(source)), None)

    def holds(self, source: Source) -> bool:
        return self.find(source) is not None

    def reconsider(self, runner: Any) -> None:
        """Try again to keep a panel that did not fit, if the cluster has grown since."""
        if self.postponed and len(runner.workers) > self.postponed[0]:
            (_, keep), self.postponed = self.postponed, None
            keep(runner)

    def recount(self, present: list[Share]) -> None:
        """Count a lost GPU's rows against each that is `present`, as any may read them again."""
        for kept in (each for each in self._kept if each.is_on_gpus):
            if lost := sum(share.size for share in kept.shares if share not in present):
                kept.shares[:] = present
                for share in present:
                    share.size, share.panel = share.size + lost, self

    def release(self) -> None:
        """Give up the rows that count in the memory plan. Later passes read them again."""
        for share in (share for kept in self._kept for share in kept.shares):
            share.size, share.on_host, share.panel = 0, 0, None
        self._kept = [each for each in self._kept if not each.shares]

    def close(self) -> None:
        """Free all the pieces now, though a traceback may still refer to them."""
        for piece in (piece for kept in self._kept for piece in kept.pieces):
            node = piece.dask[piece.key]
            held = node.value if isinstance(node, DataNode) else node
            if hasattr(held, "release"):
                held.release()
        self.release()
        self._kept, self.postponed = [], None
