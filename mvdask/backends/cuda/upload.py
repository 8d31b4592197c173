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
    """Sends blocks from pinned memory. Synchronise `stream` before dropping it."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        # Each buffer, oldest first, with the event that ends its copy.
        self._in_flight: deque[tuple[np.ndarray, Any]] = deque()
        # The buffer that the next block goes up from.
        self._next: np.ndarray | None = None

    def buffer(self, size: int) -> np.ndarray:
        if self._next is None and len(self._in_flight) == BUFFERS:
            self._next, copied = self._in_flight.popleft()
            copied.synchronize()
        if self._next is None or len(self._next) < size:
            self._next = cupyx.empty_pinned(size, np.uint8)
        return self._next[:size]

    def __call__(self, block: Array) -> Array:
        if isinstance(block, cupy.ndarray):
            return block
        if self._next is None or not np.may_share_memory(block, self._next):
            block = self._staged(block)
        # The pool hands back an earlier block's memory, and the stream orders its two uses.
        on_device = cupy.empty(block.shape, block.dtype)
        on_device.set(block, stream=self._stream)
        assert self._next is not None
        self._in_flight.append((self._next, self._stream.record()))
        self._next = None
        return on_device

    def _staged(self, block: np.ndarray) -> np.ndarray:
        staged = self.buffer(block.nbytes).view(block.dtype).reshape(block.shape)
        staged[...] = block
        return staged
