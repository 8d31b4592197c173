"""What this machine has for CUDA, found without importing a CUDA package or making a context."""

from __future__ import annotations

import ctypes
from importlib.util import find_spec

_NO_DEVICE = 100  # CUDA_ERROR_NO_DEVICE
_CAPABILITY_MAJOR, _CAPABILITY_MINOR = 75, 76  # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_*
OLDEST_FOR_CUDA13 = (7, 5)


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


def capabilities() -> list[tuple[int, int]]:
    """Each visible GPU's compute capability, as (7, 0) for a V100."""
    library, found = _library(), []
    if library is None:
        return []
    for ordinal in range(gpu_count()):
        device, major, minor = ctypes.c_int(), ctypes.c_int(), ctypes.c_int()
        if not (
            library.cuDeviceGet(ctypes.byref(device), ordinal)
            or library.cuDeviceGetAttribute(ctypes.byref(major), _CAPABILITY_MAJOR, device)
            or library.cuDeviceGetAttribute(ctypes.byref(minor), _CAPABILITY_MINOR, device)
        ):
            found.append((major.value, minor.value))
    return found


def needs_cuda12() -> str | None:
    """Why this machine cannot use CUDA 13, if it cannot."""
    # The driver of an older card still reports 13.0.
    if (oldest := min(capabilities(), default=OLDEST_FOR_CUDA13)) < OLDEST_FOR_CUDA13:
        return f"CUDA 13 cannot compile for a GPU of compute capability {oldest[0]}.{oldest[1]}"
    if (supported := version()) and supported < 13_000:
        return "the NVIDIA driver is too old for CUDA 13"
    return None


def missing() -> tuple[str, str] | None:
    """What keeps this process from a GPU, and the cure. None if nothing does."""
    library, supported, has_extra = _library(), version(), find_spec("cupy") is not None
    if library is None or supported is None:
        if has_extra:
            return "no NVIDIA driver is installed", "install one"
        return "no NVIDIA driver and no CUDA extra are installed", (
            "install one, then the extra that mvdask doctor names"
        )
    if not has_extra:
        return "the CUDA extra is not installed", (
            f"pip install 'mvdask[{'cuda12' if needs_cuda12() else 'cuda13'}]'"
        )
    if (status := library.cuInit(0)) not in (0, _NO_DEVICE):
        return f"the NVIDIA driver does not start (CUDA error {status})", "check nvidia-smi"
    if gpu_count() == 0:
        return "no GPU is visible", "check nvidia-smi and CUDA_VISIBLE_DEVICES"
    if (why := needs_cuda12()) and _is_installed("cupy-cuda13x"):
        return why, "install 'mvdask[cuda12]' in a new environment, in place of cuda13"
    return None


def _is_installed(package: str) -> bool:
    from importlib.metadata import distributions

    return any(distributions(name=package))


def _library() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
