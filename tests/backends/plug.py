"""Gives this process, which may be a worker, an emulated GPU."""

import sys
from contextlib import contextmanager
from functools import cache
from importlib import import_module

import pytest

from mvdask import backends
from mvdask.backends import driver
from mvdask.runtime import gpu_use
from tests.backends import double

CUPY_USERS = ("mvdask.backends.cuda.upload", "mvdask.backends.cuda.backend")
_patch = pytest.MonkeyPatch()


def plug_in(builds, backward=False):
    _patch.setattr(double, "device", double.Device(str(builds), backward))
    _patch.setattr(driver, "missing", lambda: None)
    _patch.setattr(backends, "_checked_gpu", cache(backends._checked_gpu.__wrapped__))
    for name, module in _bound_to_the_double().items():
        _patch.setitem(sys.modules, name, module)
    for_any_size(_patch)


def for_any_size(patch):
    """Let "auto" take a GPU for the tests' small panels."""
    patch.setattr(gpu_use, "LEAST_RETURNS", 0)
    patch.setattr(gpu_use, "LEAST_MATRIX_ENTRIES", 0)


def unplug():
    _patch.undo()


def counts():
    return dict(double.device.counts)


@contextmanager
def emulated_gpu(builds, backward=False):
    plug_in(builds, backward)
    try:
        yield double.device
    finally:
        unplug()


@cache
def _bound_to_the_double():
    """Only mvdask may see the double: Dask and xarray look for CuPy too, and remember it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", double.cupy)
        patch.setitem(sys.modules, "cupyx", double.cupyx)
        for name in CUPY_USERS:
            patch.delitem(sys.modules, name, raising=False)
        for name in CUPY_USERS:
            import_module(name)
        return {name: sys.modules.pop(name) for name in CUPY_USERS}
