"""A range of a panel's rows, held in the memory of one worker or of its GPU, or on its disk."""

from __future__ import annotations

import mmap
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from mvdask.backends import backend_for
from mvdask.backends.interface import Array, Backend
from mvdask.panel.source import Reader, rows_per_block
from mvdask.runtime.progress import Meter
from mvdask.stream.reduction import blocks_for


class HeldRows:
    """Rows in memory, from `first_row` on."""

    def __init__(self, values: Array, first_row: int, backend: Backend | None = None) -> None:
        self.values, self._first_row, self._backend = values, first_row, backend

    def blocks(self, start: int, stop: int) -> Iterator[Array]:
        """Of the usual size, since rows that have left their GPU go up through pinned buffers."""
        rows = rows_per_block(self.values.shape[1], self.values.itemsize)
        for row in range(start, stop, rows):
            yield self.values[row - self._first_row : min(row + rows, stop) - self._first_row]

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        """Dask-CUDA counts an object that has this as device memory. Rows on the host lack it."""
        return self.values.__cuda_array_interface__

    @property
    def nbytes(self) -> int:
        return int(self.values.nbytes)

    def __sizeof__(self) -> int:
        return self.nbytes

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, int]]:
        """Pickle as a host array, since the worker that receives it may have no GPU."""
        values = self._backend.to_host(self.values) if self._backend else self.values
        return HeldRows, (values, self._first_row)

    def release(self) -> None:
        backend, self.values, self._backend = self._backend, None, None
        if backend:
            backend.free_unused()

    __del__ = release


def load_rows(
    start: int, stop: int, assets: int, device: str, meter: Meter, reader: Reader
) -> HeldRows:
    backend = backend_for(device)
    values, row = None, 0
    with backend.uploading() as upload:
        for block in blocks_for(backend, upload, reader, start, stop):
            if values is None:
                values = backend.xp.empty((stop - start, assets), block.dtype)
            values[row : row + len(block)] = upload(block)[:, :assets]
            row += len(block)
            meter.read(len(block) * assets * block.itemsize)
    meter.flush()
    return HeldRows(values, start, backend)


class ScratchRows:
    """Rows in a file of this process's own. It has no name, so nothing is ever left behind."""

    def __init__(
        self, start: int, stop: int, assets: int, folder: str, meter: Meter, reader: Reader
    ) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._first_row, self._assets = start, assets
        for block in reader.blocks(start, stop):
            self._dtype = block.dtype
            meter.read(self._file.write(np.ascontiguousarray(block[:, :assets]).data))
        self._file.flush()
        meter.flush()

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        size = self._dtype.itemsize
        rows = rows_per_block(self._assets, size)
        for row in range(start, stop, rows):
            count, at = min(rows, stop - row), (row - self._first_row) * self._assets * size
            skipped, length = at % mmap.ALLOCATIONGRANULARITY, count * self._assets * size
            where = {"access": mmap.ACCESS_READ, "offset": at - skipped}
            data = mmap.mmap(self._file.fileno(), skipped + length, **where)
            yield np.frombuffer(data, self._dtype, offset=skipped).reshape(count, -1)

    def release(self) -> None:
        if file := vars(self).pop("_file", None):
            with suppress(OSError):
                file.close()

    __del__ = release


def load_on_scratch(
    folder: str, start: int, stop: int, assets: int, device: str, meter: Meter, reader: Reader
) -> Reader:
    """The rows on this process's disk, or else `reader` if the disk fills."""
    try:
        return ScratchRows(start, stop, assets, folder, meter, reader)
    except OSError:
        return reader


def load_on_host(
    start: int, stop: int, assets: int, device: str, meter: Meter, reader: Reader
) -> Reader:
    return load_rows(start, stop, assets, "cpu", meter, reader)


def load_if_room(
    room: int, start: int, stop: int, assets: int, device: str, meter: Meter, reader: Reader
) -> Reader:
    """The rows on this GPU, or else `reader`: they may be a lost worker's, and not planned here."""
    if backend_for(device).device_memory() < room:
        return reader
    try:
        return load_rows(start, stop, assets, device, meter, reader)
    except MemoryError:
        return reader
