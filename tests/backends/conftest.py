import shutil

import pytest

from mvdask.backends import absent_gpu, backend_for
from tests.backends.plug import emulated_gpu, for_any_size
from tests.needs import require


@pytest.fixture(autouse=True)
def _any_size(monkeypatch):
    for_any_size(monkeypatch)


@pytest.fixture(scope="session")
def builds(tmp_path_factory):
    """Where g++'s libraries stay for the session."""
    require(shutil.which("g++"), "needs g++ to emulate the CUDA kernels")
    return tmp_path_factory.mktemp("kernels")


@pytest.fixture
def emulated(builds):
    """The emulated device, unchecked as yet."""
    with emulated_gpu(builds) as device:
        yield device


def _cuda(request):
    if request.param != "gpu":
        with emulated_gpu(request.getfixturevalue("builds"), request.param == "backward"):
            yield backend_for("cuda")
    elif absent := absent_gpu():
        pytest.skip(f"needs a GPU, but {absent.cause}")
    else:
        yield backend_for("cuda")


REAL = pytest.param("gpu", marks=pytest.mark.gpu)


@pytest.fixture(params=["forward", "backward", REAL])
def kernels(request):
    """The CUDA back end: emulated in each order of the warps, and on a real GPU."""
    yield from _cuda(request)


@pytest.fixture(params=["backward", REAL])
def cuda(request):
    """The same, in one order, for whole runs."""
    yield from _cuda(request)
