"""The sketch pass: Φ'R as raw sums, with the moments. Centring comes last, so sketches add."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.backends.interface import Array, Backend
from mvdask.stream.hashing import buckets_and_signs, gaussian_rows
from mvdask.stream.moments import MomentAccumulator, Moments, MomentSums
from mvdask.stream.reduction import Accumulator, Block, RowRange, Sized
from mvdask.stream.slabs import SLAB_BYTES, Slabs

DEFAULT_SIZE = 948
KINDS = ("count", "gaussian")


@dataclass(frozen=True)
class SketchSums(Sized):
    # Φ'R, with shape (size, assets), and Φ'1.
    sums: np.ndarray
    ones: np.ndarray
    moments: MomentSums

    def __add__(self, other: SketchSums) -> SketchSums:
        return SketchSums(
            self.sums + other.sums, self.ones + other.ones, self.moments + other.moments
        )

    def factor_rows(self, columns: np.ndarray, divisor: float, backend: Backend) -> Array:
        """The paper's L̃', (RΦ − μ·1'Φ)'/√(T − 1), for those assets: a new array on the device."""
        rows = self.sums.take(columns, axis=1)
        mean, scale = self.moments.mean[columns], divisor**-0.5
        for row, ones in zip(rows, self.ones, strict=True):
            row -= ones * mean
            row *= scale
        return backend.to_device(rows)


@dataclass(frozen=True)
class Sketching:
    size: int = DEFAULT_SIZE
    seed: int = 0
    kind: str = "count"

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return (_CountSketch if self.kind == "count" else _GaussianSketch)(self, row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return 8 * self.size * assets + Moments().partial_bytes(assets)

    def model_bytes(self, assets: int) -> int:
        """On the worker that solves: the sums, their centred copy, and an eigendecomposition."""
        return 2 * self.partial_bytes(assets) + 32 * self.size**2

    def scratch_bytes(self, assets: int) -> int:
        return 0 if self.kind == "count" else 8 * self.size * (assets + 4 * 2048) + SLAB_BYTES


class _CountSketch:
    def __init__(self, sketching: Sketching, row_range: RowRange, backend: Backend) -> None:
        buckets, signs = buckets_and_signs(row_range.keys, sketching.seed, sketching.size)
        signs *= np.sqrt(row_range.weights)
        self._backend = backend
        self._ones = np.bincount(buckets, signs, minlength=sketching.size)
        self._buckets, self._signs = backend.to_device(buckets), backend.to_device(signs)
        self._moments = MomentAccumulator(row_range, backend)
        self._sums = backend.xp.zeros((sketching.size, row_range.assets))

    def add(self, block: Block) -> None:
        rows, moments = block.rows, self._moments
        self._backend.add_sketch(
            block.device,
            moments.weights[rows],
            self._buckets[rows],
            self._signs[rows],
            moments.sums,
            self._sums,
        )
        moments.note_values(block)

    def finish(self) -> SketchSums:
        return SketchSums(self._backend.to_host(self._sums), self._ones, self._moments.finish())


class _GaussianSketch:
    def __init__(self, sketching: Sketching, row_range: RowRange, backend: Backend) -> None:
        self._sketching, self._range, self._backend = sketching, row_range, backend
        self._moments = MomentAccumulator(row_range, backend)
        self._ones = np.zeros(sketching.size)
        self._sums = backend.xp.zeros((sketching.size, row_range.assets))
        everything = np.arange(row_range.assets)
        self._slabs = Slabs(row_range, backend, everything, np.zeros(row_range.assets))

    def add(self, block: Block) -> None:
        self._moments.add(block)
        for rows, slab in self._slabs.completed_by(block):
            phi = gaussian_rows(self._range.keys[rows], self._sketching.seed, self._sketching.size)
            self._ones += np.sqrt(self._range.weights[rows]) @ phi
            self._sums += self._backend.to_device(phi).T @ slab

    def finish(self) -> SketchSums:
        return SketchSums(self._backend.to_host(self._sums), self._ones, self._moments.finish())
