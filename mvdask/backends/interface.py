"""What a device must offer. Arrays are its own, C-contiguous, and float64 unless said otherwise.

A block is a float32 or float64 (time, asset) array, with NaN for missing. It may be
wider than the accumulators: its last columns are then padding. Missing counts as zero.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

# NumPy's or CuPy's.
Array = Any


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

    def uploading(self) -> AbstractContextManager[Callable[[Array], Array]]:
        """One task's way to put blocks on the device. One that is there already passes through.

        A result is valid until the next call, and the host's block may be reused at once.
        """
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
