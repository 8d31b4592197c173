"""The interface between the fold and a reduction, and a way to run several in one pass."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mvdask.backends.interface import Array, Backend, Upload
from mvdask.panel.source import Reader
from mvdask.runtime.results import true_size
from mvdask.stream.reading import Reading


@dataclass(frozen=True)
class RowRange:
    """The rows that one task folds: [start, stop) of the reader."""

    start: int
    stop: int
    assets: int
    keys: np.ndarray
    weights: np.ndarray

    def unweighted(self) -> RowRange:
        return replace(self, weights=np.ones(len(self.weights)))


class Block(NamedTuple):
    # Its rows, counted from the start of the task's range.
    rows: slice
    # As it was read, and on the device. One array on the CPU, and for a panel held on a GPU.
    host: Array
    device: Array


def blocks_for(
    backend: Backend, upload: Upload, reader: Reader, start: int, stop: int
) -> Iterator[Array]:
    """The reader's blocks, each to be uploaded. A store's are read where a GPU wants them."""
    if isinstance(reader, Reading) and backend.name != "cpu":
        return reader.blocks(start, stop, upload.buffer)
    return reader.blocks(start, stop)


def on_host(values: Array, backend: Backend) -> np.ndarray:
    """`Block.host`, or a part of it, as NumPy's even where the panel is held on a GPU."""
    return values if isinstance(values, np.ndarray) else backend.to_host(values)


class Accumulator(Protocol):
    def add(self, block: Block) -> None: ...

    def finish(self) -> Any:
        """The range's partial result, on the host. Partial results add with `+`, in any order."""
        ...


class Reduction(Protocol):
    def start(self, row_range: RowRange, backend: Backend) -> Accumulator: ...

    def partial_bytes(self, assets: int) -> int: ...

    def scratch_bytes(self, assets: int) -> int:
        """The working memory of an accumulator, besides its partial result."""
        return 0


class Sized:
    """Makes a result's arrays count in its size, which Dask uses to place and spill it."""

    def __sizeof__(self) -> int:
        return true_size(self)


@dataclass(frozen=True)
class Partials(Sized):
    parts: tuple[Any, ...]

    def __add__(self, other: Partials) -> Partials:
        return Partials(tuple(a + b for a, b in zip(self.parts, other.parts, strict=True)))


class Combined:
    """Several reductions in one pass. The result's `parts` are theirs, in order."""

    def __init__(self, *reductions: Reduction) -> None:
        self.reductions = reductions

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _Accumulators([each.start(row_range, backend) for each in self.reductions])

    def partial_bytes(self, assets: int) -> int:
        return sum(each.partial_bytes(assets) for each in self.reductions)

    def scratch_bytes(self, assets: int) -> int:
        return sum(each.scratch_bytes(assets) for each in self.reductions)


@dataclass
class _Accumulators:
    members: list[Accumulator]

    def add(self, block: Block) -> None:
        for member in self.members:
            member.add(block)

    def finish(self) -> Partials:
        return Partials(tuple(member.finish() for member in self.members))
