"""Launches the .cu kernels on this process's first GPU. `Backend` gives the contracts."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np

from mvdask.backends import npga_state
from mvdask.backends.cuda.sources import MOST_THREADS, REALS, WARP, npga_source, passes_source
from mvdask.backends.cuda.upload import Uploader
from mvdask.backends.interface import Array, Upload

PASS_KERNELS = ("add_moments", "add_sketch", "note_values", "gather", "find_series", "add_pulls")
# CuPy stages an upload in pinned memory, and keeps that memory for good.
MOST_STAGED_BYTES = 64_000_000
GATHER_THREADS = 128
BARS_PER_GATHER_THREAD = 16
MOST_GRID_ROWS = 65_535
# Each thread of `advance` takes at least this many assets: more warps would only add to its sums.
ASSETS_PER_THREAD = 4


class CudaBackend:
    name = "cuda"
    xp: Any = cupy

    def __init__(self) -> None:
        properties = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
        self.model = properties["name"].decode()
        self._advance = cupy.RawModule(code=npga_source()).get_function("advance")
        self._kernels = {}
        for dtype in REALS:
            module = cupy.RawModule(code=passes_source(dtype))
            for name in PASS_KERNELS:
                self._kernels[name, np.dtype(dtype)] = module.get_function(name)
        self._thread = threading.local()

    def device_memory(self) -> int:
        free = cupy.cuda.runtime.memGetInfo()[0]
        return int(free + cupy.get_default_memory_pool().free_bytes() + _rmm_pool_bytes())

    def to_device(self, array: np.ndarray) -> Array:
        array = np.asarray(array, order="C")
        if array.nbytes <= MOST_STAGED_BYTES:
            return cupy.asarray(array)
        on_device = cupy.empty(array.shape, array.dtype)
        on_device.set(array)
        cupy.cuda.get_current_stream().synchronize()
        return on_device

    def to_host(self, array: Array) -> np.ndarray:
        return array.get()

    @contextmanager
    def uploading(self) -> Iterator[Upload]:
        # One stream for a thread's life: CuPy pools freed memory by stream.
        if not hasattr(self._thread, "stream"):
            self._thread.stream = cupy.cuda.Stream()
        with self._thread.stream as stream:
            upload = Uploader(stream)
            try:
                yield upload
            finally:
                stream.synchronize()

    def free_unused(self) -> None:
        cupy.get_default_memory_pool().free_all_blocks()

    def add_moments(self, block: Array, weights: Array, moments: Array) -> None:
        assets = moments.shape[1]
        self._sweep("add_moments", (_parts(assets, WARP),), block, assets, weights, moments)

    def add_sketch(
        self,
        block: Array,
        weights: Array,
        buckets: Array,
        signs: Array,
        moments: Array,
        sums: Array,
    ) -> None:
        assets = moments.shape[1]
        grid = (_parts(assets, WARP),)
        self._sweep("add_sketch", grid, block, assets, weights, buckets, signs, moments, sums)

    def note_values(
        self, block: Array, first_row: int, fall: float, rise: float, notes: Array
    ) -> None:
        assets, scalars = notes.shape[1], (np.int64(first_row), np.float64(fall), np.float64(rise))
        grid = (_parts(assets, WARP),)
        self._sweep("note_values", grid, block, assets, *scalars, notes, threads=WARP)

    def gather(self, block: Array, columns: Array, shift: Array, scales: Array, out: Array) -> None:
        count = len(columns)
        grid_rows = min(_parts(len(block), BARS_PER_GATHER_THREAD), MOST_GRID_ROWS)
        grid = (_parts(count, GATHER_THREADS), grid_rows)
        self._sweep(
            "gather", grid, block, count, columns, shift, scales, out, threads=GATHER_THREADS
        )

    def add_product(
        self, block: Array, weights: Array, x: Array, shift: float, series: Array, out: Array
    ) -> None:
        assets, by_bar = len(x), (_parts(len(block), MOST_THREADS // WARP),)
        self._sweep("find_series", by_bar, block, assets, x, np.float64(shift), series)
        self._sweep("add_pulls", (_parts(assets, WARP),), block, assets, weights, series, out)

    def advance(self, state: Array, size: int) -> None:
        assert state.size == npga_state.SCALARS + npga_state.VECTORS * size
        threads = min(WARP * _parts(size, WARP * ASSETS_PER_THREAD), MOST_THREADS)
        self._advance((1,), (threads,), (state, np.int32(size)))

    def _sweep(
        self,
        name: str,
        grid: tuple[int, ...],
        block: Array,
        columns: int,
        *others: Any,
        threads: int = MOST_THREADS,
    ) -> None:
        if len(block) == 0 or columns == 0:
            return  # CUDA refuses an empty grid.
        # A kernel gets a bare pointer, and would misread a strided view without a word.
        if not all(array.flags.c_contiguous for array in (block, *others)):
            raise ValueError(f"{name} was given an array that is not contiguous")
        sizes = map(np.int64, (*block.shape, columns))
        self._kernels[name, block.dtype](grid, (threads,), (block, *sizes, *others))


def _parts(count: int, each: int) -> int:
    return -(-count // each)


def _rmm_pool_bytes() -> int:
    """The size of RMM's pool, if CuPy draws on one. The driver counts all of it as used."""
    allocators = sys.modules.get("rmm.allocators.cupy")
    if allocators is None or cupy.cuda.get_allocator() is not allocators.rmm_cupy_allocator:
        return 0
    import rmm

    resource = rmm.mr.get_current_device_resource()
    while resource is not None and not isinstance(resource, rmm.mr.PoolMemoryResource):
        resource = getattr(resource, "upstream_mr", None)
    return 0 if resource is None else resource.pool_size()
