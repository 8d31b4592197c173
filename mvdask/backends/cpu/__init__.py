"""The CPU back end: NumPy arrays and Numba kernels."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from mvdask.backends.cpu import npga, passes
from mvdask.backends.interface import Upload


class _InPlace:
    def __call__(self, block: np.ndarray) -> np.ndarray:
        return np.asarray(block)

    def buffer(self, size: int) -> None:
        return None


class CpuBackend:
    name = "cpu"
    model = "CPU"
    xp: Any = np

    add_moments = staticmethod(passes.add_moments)
    add_sketch = staticmethod(passes.add_sketch)
    note_values = staticmethod(passes.note_values)
    gather = staticmethod(passes.gather)
    add_product = staticmethod(passes.add_product)
    advance = staticmethod(npga.advance)

    def device_memory(self) -> int:
        return 0

    def to_device(self, array: np.ndarray) -> np.ndarray:
        return np.asarray(array)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def uploading(self) -> AbstractContextManager[Upload]:
        return nullcontext(_InPlace())

    def free_unused(self) -> None:
        pass
