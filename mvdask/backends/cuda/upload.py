"""Copies blocks to the GPU without waiting, so that the next read overlaps the copy and kernel."""

from __future__ import annotations

from collections import deque
from typing import Any

import cupy
import cupyx
import numpy as np

from mvdask.backends.interface import Array

# One is filled while the other is in flight.
BUFFERS = 2


class Uploader:
    """Stages blocks in pinned memory. Synchronise `stream` before dropping it."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        # Each buffer, oldest first, with the event that ends its copy.
        self._in_flight: deque[tuple[np.ndarray, Any]] = deque()

    def __call__(self, block: Array) -> Array:
        if isinstance(block, cupy.ndarray):
            return block
        buffer = self._free_buffer(block.nbytes)
        staged = buffer[: block.nbytes].view(block.dtype).reshape(block.shape)
        staged[...] = block
        # The pool hands back an earlier block's memory, and the stream orders its two uses.
        on_device = cupy.empty(block.shape, block.dtype)
        on_device.set(staged, stream=self._stream)
        self._in_flight.append((buffer, self._stream.record()))
        return on_device

    def _free_buffer(self, size: int) -> np.ndarray:
        if len(self._in_flight) == BUFFERS:
            buffer, copied = self._in_flight.popleft()
            copied.synchronize()
            if len(buffer) >= size:
                return buffer
        return cupyx.empty_pinned(size, np.uint8)
