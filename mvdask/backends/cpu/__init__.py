"""The CPU back end: NumPy arrays and Numba kernels."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from mvdask.backends.cpu import npga, passes


class CpuBackend:
    name = "cpu"
    model = "CPU"
    xp: Any = np

    add_moments = staticmethod(passes.add_moments)
    add_sketch = staticmethod(passes.add_sketch)
    gather = staticmethod(passes.gather)
    add_product = staticmethod(passes.add_product)
    advance = staticmethod(npga.advance)

    def device_memory(self) -> int:
        return 0

    def to_device(self, array: np.ndarray) -> np.ndarray:
        return np.asarray(array)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def uploading(self) -> AbstractContextManager[Callable[[np.ndarray], np.ndarray]]:
        return nullcontext(self.to_device)
