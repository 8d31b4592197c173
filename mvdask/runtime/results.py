"""Makes a task's result and its errors fit to travel: of a known size, and readable anywhere."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from dask.sizeof import sizeof

_known: set[type] = set()


def for_cluster(function: Callable[..., Any], *inputs: Any) -> Any:
    """Call a task's function on a worker."""
    try:
        _tell_dask(result := function(*inputs))
        return result
    except MemoryError as error:
        cause = str(error) or "a worker ran out of memory"
    # A client that lacks CuPy or RMM cannot unpickle their errors, even as this one's context.
    raise MemoryError(cause)


def true_size(value: Any, seen: set[int] | None = None) -> int:
    """The bytes of all the arrays in one of our objects, however deep they lie."""
    if id(value) in (seen := set() if seen is None else seen):
        return 0
    seen.add(id(value))
    if isinstance(getattr(value, "nbytes", None), int):
        return value.nbytes
    parts = _parts(value)
    return sizeof(value) if parts is None else 48 + sum(true_size(part, seen) for part in parts)


def _parts(value: Any) -> Iterable[Any] | None:
    if isinstance(value, dict | list | tuple):
        return value.values() if isinstance(value, dict) else value
    return vars(value).values() if _is_ours(value) and hasattr(value, "__dict__") else None


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("mvdask.")


def _tell_dask(value: Any) -> None:
    """Have Dask size this result's classes by `true_size`. It would count only their pointers."""
    if not _is_ours(value):
        for part in _parts(value) or ():
            _tell_dask(part)
    elif type(value) not in _known and _parts(value) is not None:
        sizeof.register(type(value), true_size)
        _known.add(type(value))
