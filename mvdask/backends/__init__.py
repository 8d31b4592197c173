"""The kernels of the passes and of NPGA, for each kind of device, behind one interface."""

from __future__ import annotations

from functools import cache

from mvdask.backends.interface import Backend
from mvdask.errors import InputError


@cache
def backend_for(device: str) -> Backend:
    """This process's back end for "auto", "cpu" or "cuda"."""
    if device == "cuda":
        raise InputError("this build has no CUDA back end: pass --device cpu")
    from mvdask.backends.cpu import CpuBackend

    return CpuBackend()
