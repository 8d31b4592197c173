"""How kernels are compiled: without the GIL, and once for an install."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}
# The quick load uses Numba's private names, so it is kept to the releases that it was tested on.
_QUICK_LOAD_VERSIONS = {(0, 68)}


def kernel(function: Callable[..., Any]) -> Any:
    """Numba caches beside the source, or in the user's cache where that is read-only."""
    try:
        dispatcher: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Nowhere to write at all.
        return numba.njit(**_OPTIONS)(function)
    if numba.version_info.short in _QUICK_LOAD_VERSIONS and hasattr(dispatcher, "_cache"):
        _load_without_the_compiler(dispatcher._cache)
    return dispatcher


def _load_without_the_compiler(cache: Any) -> None:
    """Numba sets up its whole compiler, and SciPy, before it loads cached machine code.

    That is a third of a small run, and our kernels need only its allocator.
    """
    from numba.core.runtime import rtsys

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load_overload
