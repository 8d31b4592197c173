"""Finds the device of each process, and tells the user which was chosen."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from mvdask.backends import NoGpu, backend_for, trusted_gpu
from mvdask.backends.interface import Backend
from mvdask.notices import warn
from mvdask.runtime import gpu_use

logger = logging.getLogger("mvdask")


@dataclass(frozen=True)
class Device:
    name: str = "cpu"
    memory: int = 0
    model: str = ""
    no_gpu: NoGpu | None = None


def probe(requested: str) -> Device:
    """Find this process's device. A missing GPU is returned, for the client to report."""
    if requested == "cpu":
        return Device()
    found = trusted_gpu()
    if isinstance(found, NoGpu):
        return Device(no_gpu=found)
    return Device(found.name, found.device_memory(), found.model)


def announce(requested: str, devices: Mapping[str | None, Device]) -> None:
    """Log the devices, warn of a faulty GPU, or raise if "cuda" was asked for and is missing.

    The keys are workers' addresses, or None for this process.
    """
    for address, device in devices.items():
        place = f" on worker {address}" if address else ""
        if device.no_gpu and requested == "cuda":
            raise device.no_gpu.error(place)
        if device.no_gpu and device.no_gpu.is_fault:
            message = f"using the CPU{place}, as {device.no_gpu.cause}: {device.no_gpu.cure}"
            warn(message)
    if requested != "auto" or not devices:
        return
    if any(device.name == "cuda" for device in devices.values()):
        gpu_use.note_auto_took_gpu()
    kinds = Counter(_describe(device) for device in devices.values())
    if None in devices:
        logger.info("device: %s", *kinds)
    else:
        counted = (f"{kind} on {n} worker{'s' * (n > 1)}" for kind, n in kinds.most_common())
        logger.info("device: %s", "; ".join(counted))


def device_here(requested: str) -> Device:
    device = probe(requested)
    announce(requested, {None: device})
    return device


def backend_here(requested: str, entries: int) -> Backend:
    """`backend_for`, for work in the user's own process on a matrix of this many entries."""
    requested = gpu_use.for_matrix(requested, entries)
    backend = backend_for(requested)
    device_here(requested)
    return backend


def _describe(device: Device) -> str:
    if device.no_gpu:
        why = "the GPU failed its check" if device.no_gpu.is_fault else device.no_gpu.cause
        return f"cpu ({why})"
    return f"{device.name} ({device.model})"
