"""What `mvdask doctor` finds in one process: its versions, its device, and each kernel's test."""

from __future__ import annotations

import math
import platform
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version

from mvdask import __version__
from mvdask.backends import NoGpu, absent_gpu, backend_for, check, driver, one_line
from mvdask.backends.interface import Backend

PACKAGES = ("numpy", "scipy", "numba", "pandas", "xarray", "zarr", "dask", "distributed")
# Each goes by one of these names, or by none where it is not installed.
CUDA_PACKAGES = (
    "dask-cuda",
    *("cupy", "cupy-cuda12x", "cupy-cuda13x"),
    *("rmm", "rmm-cu12", "rmm-cu13"),
)


@dataclass(frozen=True)
class KernelCheck:
    kernel: str
    # The difference from the CPU's result, as a share of its size.
    error: float | None = None
    seconds: float | None = None
    cpu_seconds: float | None = None
    fault: str | None = None


@dataclass(frozen=True)
class Diagnostics:
    versions: dict[str, str]
    gpu: str | None = None
    gpu_memory: int = 0
    no_gpu: NoGpu | None = None
    trials: list[KernelCheck] = field(default_factory=list)

    @property
    def fault(self) -> str | None:
        if self.no_gpu and self.no_gpu.is_fault:
            return self.no_gpu.cause
        return next((f"{each.kernel} {each.fault}" for each in self.trials if each.fault), None)


def versions() -> dict[str, str]:
    found = {"mvdask": __version__, "python": platform.python_version()}
    for name in (*PACKAGES, *CUDA_PACKAGES):
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            continue
    if supported := driver.version():
        found["driver's CUDA"] = f"{supported // 1000}.{supported % 1000 // 10}"
    if capabilities := sorted(set(driver.capabilities())):
        found["compute capability"] = ", ".join(f"{major}.{minor}" for major, minor in capabilities)
        found["extra to use"] = "cuda12" if driver.needs_cuda12() else "cuda13"
    return found


def diagnose(device: str) -> Diagnostics:
    """Check this process. Every kernel is run, even after one fails, to show which are faulty."""
    if device == "cpu":
        return Diagnostics(versions())
    if absent := absent_gpu():
        return Diagnostics(versions(), no_gpu=absent)
    try:
        from mvdask.backends.cuda.backend import CudaBackend

        backend = CudaBackend()
        memory = backend.device_memory()
    except Exception as error:
        cause = f"CuPy cannot build the kernels ({one_line(error)})"
        return Diagnostics(versions(), no_gpu=NoGpu(cause, 'pass `device="cpu"`', is_fault=True))
    trials = [_check_kernel(name, backend) for name in check.KERNELS]
    return Diagnostics(versions(), backend.model, memory, trials=trials)


def _check_kernel(name: str, backend: Backend) -> KernelCheck:
    cpu, errors = backend_for("cpu"), []
    try:
        for shape in (check.QUICK, check.FULL):
            ours, right = check.KERNELS[name](backend, shape), check.KERNELS[name](cpu, shape)
            errors.append(check.disagreement(ours(), backend, right()))
        times = check.seconds(ours, backend), check.seconds(right, cpu)
    except Exception as error:
        return KernelCheck(name, fault=f"raised {one_line(error)}")
    if not all(map(math.isfinite, errors)):
        return KernelCheck(name, None, *times, "gave NaN or infinity")
    fault = "differs from the CPU's" if max(errors) > check.TOLERANCE else None
    return KernelCheck(name, max(errors), *times, fault)
