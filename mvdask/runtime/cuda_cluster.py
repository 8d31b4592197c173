"""Starts a Dask-CUDA cluster on this machine, where it has GPUs."""

from __future__ import annotations

import logging
import warnings
from importlib.util import find_spec
from typing import Any

from mvdask.backends import absent_gpu, driver, one_line
from mvdask.errors import MvdaskError, MvdaskWarning

# Reading on the host is slower than any kernel, so several threads feed each GPU.
MOST_THREADS = 8
# The pool grows from here as needed, so a GPU that others share is left to them.
FIRST_POOL_BYTES = 2**30
logger = logging.getLogger("mvdask")


def start_on_gpus(device: str, workers: int | None, **common: Any) -> Any | None:
    """A running cluster with a worker for each GPU, or None if there is to be none.

    `common` is what any local cluster takes: where it listens, and its memory limit.
    """
    if device == "cpu":
        return None
    if absent := absent_gpu():
        if device == "cuda":
            raise absent.error()
        return None
    if find_spec("dask_cuda") is None:
        logger.info("Dask-CUDA is not installed, so only the first GPU is used")
        return None
    options = cluster_options(driver.gpu_count(), workers) | common
    try:
        from dask_cuda import LocalCUDACluster

        return LocalCUDACluster(**options)
    except Exception as error:  # NVML's errors share no base with the others.
        problem = f"Dask-CUDA did not start ({one_line(error)})"
        if device == "cuda":
            raise MvdaskError(f"{problem}: check nvidia-smi, or pass --device cpu") from error
        warnings.warn(f"{problem}: going on without it", MvdaskWarning, stacklevel=2)
        return None


def cluster_options(gpus: int, workers: int | None) -> dict[str, Any]:
    from dask.system import CPU_COUNT

    if workers and workers > gpus:
        warnings.warn(
            f"starting {gpus} worker(s), one a GPU, not {workers}: pass --device cpu for more",
            MvdaskWarning,
            stacklevel=2,
        )
    workers = min(workers or gpus, gpus)
    options: dict[str, Any] = {
        "n_workers": workers,
        "threads_per_worker": min(max(CPU_COUNT // workers, 1), MOST_THREADS),
        # Tasks return host arrays, so Dask-CUDA has nothing to spill from the device.
        "device_memory_limit": None,
    }
    if find_spec("rmm") is not None:
        options |= {"rmm_pool_size": FIRST_POOL_BYTES, "rmm_allocator_external_lib_list": ["cupy"]}
    return options
