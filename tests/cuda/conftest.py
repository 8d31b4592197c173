from importlib.util import find_spec

import pytest

from tests.backends.conftest import _any_size, builds  # noqa: F401
from tests.needs import require


@pytest.fixture(autouse=True)
def _cuda_packages():
    for package in ("cupy", "dask_cuda"):
        require(find_spec(package), "needs the CUDA extra: run .ci/cuda")
