"""What a device must offer. Arrays are its own, C-contiguous, and float64 unless said otherwise.

A block is a float32 or float64 (time, asset) array, with NaN for missing. It may be
wider than the accumulators: its last columns are then padding. Missing counts as zero.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

# NumPy's or CuPy's.
Array = Any


class Upload(Protocol):
    """One task's way to put blocks on the device."""

    def __call__(self, block: Array) -> Array:
        """The block on the device, valid until the next call. One that is there passes through."""
        ...

    def buffer(self, size: int) -> np.ndarray | None:
        """Bytes to read the next block into, so that it is not copied. None if any will do."""
        ...


class Backend(Protocol):
    name: str
    # The hardware, as its maker names it.
    model: str
    # The array module, for products and plain arithmetic.
    xp: Any

    def device_memory(self) -> int:
        """Bytes that the device can give; 0 where it uses the host's."""
        ...

    def to_device(self, array: np.ndarray) -> Array:
        """Waits only for a large array. On the CPU the result shares the array's memory."""
        ...

    def to_host(self, array: Array) -> np.ndarray:
        """Waits for the device. On the CPU the result shares the array's memory."""
        ...

    def uploading(self) -> AbstractContextManager[Upload]:
        """A block may be reused at once after its upload, unless it is in the upload's buffer."""
        ...

    def free_unused(self) -> None:
        """Give other programs the device's memory that no array uses."""
        ...

    def add_moments(self, block: Array, weights: Array, moments: Array) -> None:
        """Add to the rows of `moments`: the count, Σ w·r and Σ w·r² of each asset."""
        ...

    def add_sketch(
        self,
        block: Array,
        weights: Array,
        buckets: Array,
        signs: Array,
        moments: Array,
        sums: Array,
    ) -> None:
        """`add_moments`, and in the same sweep sums[buckets[t]] += signs[t]·block[t].

        Buckets are int32.
        """
        ...

    def note_values(
        self, block: Array, first_row: int, fall: float, rise: float, notes: Array
    ) -> None:
        """Update the array that `notes.py` lays out. Blocks must come in the order of time.

        It keeps the returns below `fall` or above `rise` that change the price by the largest
        ratio, and the earlier of two that tie.
        """
        ...

    def gather(self, block: Array, columns: Array, shift: Array, scales: Array, out: Array) -> None:
        """out[t, j] = scales[t]·(block[t, columns[j]] − shift[j]).

        Columns are int32. On the CPU, `out` may be float32.
        """
        ...

    def add_product(
        self, block: Array, weights: Array, x: Array, shift: float, series: Array, out: Array
    ) -> None:
        """series = block·x − shift, then out += block'·(weights·series)."""
        ...

    def advance(self, state: Array, size: int) -> None:
        """One NPGA iteration on the buffer that `npga_state` lays out. It never waits."""
        ...
