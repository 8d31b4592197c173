"""The kernels of the passes and of NPGA, for each kind of device, behind one interface."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cache

from mvdask.backends import driver
from mvdask.backends.interface import Backend
from mvdask.errors import InputError, MvdaskError

# Threads that start together must share one check of the GPU.
_looking = threading.Lock()


@dataclass(frozen=True)
class NoGpu:
    """Why a process runs on the CPU."""

    cause: str
    cure: str
    # A GPU is there, and failed its check.
    is_fault: bool = False

    def error(self, place: str = "") -> MvdaskError:
        kind = MvdaskError if self.is_fault else InputError
        return kind(f'cannot use `device="cuda"`{place}, as {self.cause}: {self.cure}')


def backend_for(device: str) -> Backend:
    """This process's back end for "auto", "cpu" or "cuda". It logs nothing."""
    if device not in ("auto", "cpu", "cuda"):
        raise InputError(f"device {device!r} is unknown: choose auto, cpu or cuda")
    if device == "cpu":
        return _cpu()
    found = trusted_gpu()
    if not isinstance(found, NoGpu):
        return found
    if device == "cuda":
        raise found.error()
    return _cpu()


def trusted_gpu() -> Backend | NoGpu:
    """The CUDA back end, once its kernels have agreed with the CPU's in this process."""
    with _looking:
        return _checked_gpu()


def absent_gpu() -> NoGpu | None:
    lack = driver.missing()
    return lack and NoGpu(lack[0], f'{lack[1]}, or pass `device="auto"`')


@cache
def _cpu() -> Backend:
    from mvdask.backends.cpu import CpuBackend

    return CpuBackend()


@cache
def _checked_gpu() -> Backend | NoGpu:
    if absent := absent_gpu():
        return absent
    try:
        from mvdask.backends.check import quick_check
        from mvdask.backends.cuda.backend import CudaBackend

        backend = CudaBackend()
        quick_check(backend, _cpu())
    except Exception as error:  # CuPy, NVRTC and the driver each raise kinds of their own.
        cause = f"the GPU failed its check ({one_line(error)})"
        return NoGpu(cause, 'run mvdask doctor, or pass `device="cpu"`', is_fault=True)
    return backend


def one_line(error: Exception) -> str:
    text = " ".join(str(error).split())[:300]
    return text if isinstance(error, MvdaskError) else f"{type(error).__name__}: {text}"
