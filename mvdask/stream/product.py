"""The product pass: Σx for all assets, and x's return in every bar."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mvdask.backends.interface import Backend
from mvdask.stream.reduction import Accumulator, Block, RowRange, Sized
from mvdask.stream.slabs import SLAB_BYTES, Slabs

# With more portfolios than this, two matrix products beat a fused sweep for each.
MOST_FUSED = 3
SLAB_ROWS = 256


@dataclass(frozen=True)
class ProductSums(Sized):
    """With y = Rx − mean'x for each portfolio: R'(w·y), Σ w·y, and y by its first row."""

    pulls: np.ndarray
    totals: np.ndarray
    series: dict[int, np.ndarray]

    def __add__(self, other: ProductSums) -> ProductSums:
        return ProductSums(
            self.pulls + other.pulls, self.totals + other.totals, self.series | other.series
        )

    def covariance_times(self, mean: np.ndarray, divisor: float) -> np.ndarray:
        """Σx, a row a portfolio."""
        return (self.pulls - np.outer(self.totals, mean)) / divisor

    def deviations(self) -> np.ndarray:
        """y, with shape (portfolios, periods), if it was kept."""
        return np.concatenate([self.series[row] for row in sorted(self.series)], axis=1)


@dataclass(frozen=True)
class Product:
    # A row a portfolio, a column for every asset of the panel.
    portfolios: np.ndarray
    # Each portfolio's mean return.
    means: np.ndarray
    keep_series: bool = False
    # Whether float32's digits are enough, which on the CPU takes half the time.
    is_rough: bool = False

    def start(self, row_range: RowRange, backend: Backend) -> Accumulator:
        return _ProductAccumulator(self, row_range, backend)

    def partial_bytes(self, assets: int) -> int:
        return self.portfolios.nbytes

    def scratch_bytes(self, assets: int) -> int:
        return self.portfolios.nbytes + (SLAB_BYTES if len(self.means) > MOST_FUSED else 0)


class _ProductAccumulator:
    def __init__(self, product: Product, row_range: RowRange, backend: Backend) -> None:
        self._product, self._range, self._backend = product, row_range, backend
        count = len(product.portfolios)
        self._x = backend.to_device(np.array(product.portfolios, float, order="C"))
        self._weights = backend.to_device(row_range.weights)
        self._pulls = backend.xp.zeros((count, row_range.assets))
        self._series = backend.xp.empty((count, row_range.stop - row_range.start))
        self._slabs = None
        if count > MOST_FUSED:
            real = np.float32 if product.is_rough and backend.name == "cpu" else np.float64
            held = np.flatnonzero(product.portfolios.any(axis=0))
            # Picking out the assets held costs more than it saves unless they are few.
            is_sparse = len(held) < row_range.assets / 2
            self._held = backend.to_device(held) if is_sparse else None
            x = product.portfolios[:, held] if is_sparse else product.portfolios
            self._x = backend.to_device(np.ascontiguousarray(x, real))
            self._means = backend.to_device(product.means[:, None])
            everything, no_shift = np.arange(row_range.assets), np.zeros(row_range.assets)
            # Unweighted, since a weight of zero would lose the series.
            plain = row_range.unweighted()
            self._slabs = Slabs(plain, backend, everything, no_shift, SLAB_ROWS, real)

    def add(self, block: Block) -> None:
        if self._slabs:
            for rows, slab in self._slabs.completed_by(block):
                held = slab if self._held is None else slab.take(self._held, axis=1)
                self._series[:, rows] = series = self._x @ held.T - self._means
                self._pulls += (series * self._weights[rows]).astype(slab.dtype) @ slab
            return
        for index, mean in enumerate(self._product.means):
            self._backend.add_product(
                block.device,
                self._weights[block.rows],
                self._x[index],
                float(mean),
                self._series[index, block.rows],
                self._pulls[index],
            )

    def finish(self) -> ProductSums:
        series = self._backend.to_host(self._series)
        kept = {self._range.start: series} if self._product.keep_series else {}
        return ProductSums(self._backend.to_host(self._pulls), series @ self._range.weights, kept)
