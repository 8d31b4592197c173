"""What this machine has for CUDA, found without importing a CUDA package or making a context."""

from __future__ import annotations

import ctypes
from importlib.util import find_spec

_NO_DEVICE = 100  # CUDA_ERROR_NO_DEVICE


def version() -> int | None:
    """The newest CUDA that the NVIDIA driver supports, as 13020 for 13.2; None with no driver."""
    library, found = _library(), ctypes.c_int()
    if library is None or library.cuDriverGetVersion(ctypes.byref(found)):
        return None
    return found.value


def gpu_count() -> int:
    """The GPUs that CUDA_VISIBLE_DEVICES leaves to this process."""
    library, count = _library(), ctypes.c_int()
    if library is None or library.cuInit(0) or library.cuDeviceGetCount(ctypes.byref(count)):
        return 0
    return count.value


def missing() -> tuple[str, str] | None:
    """What keeps this process from a GPU, and the cure. None if nothing does."""
    library, supported, has_extra = _library(), version(), find_spec("cupy") is not None
    extra = "cuda12" if supported and supported < 13_000 else "cuda13"
    install = f"pip install 'mvdask[{extra}]'"
    if library is None or supported is None:
        if has_extra:
            return "no NVIDIA driver is installed", "install one"
        return "no NVIDIA driver and no CUDA extra are installed", f"install one and {install}"
    if not has_extra:
        return "the CUDA extra is not installed", install
    if (status := library.cuInit(0)) not in (0, _NO_DEVICE):
        return f"the NVIDIA driver does not start (CUDA error {status})", "check nvidia-smi"
    if gpu_count() == 0:
        return "no GPU is visible", "check nvidia-smi and CUDA_VISIBLE_DEVICES"
    return None


def _library() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
