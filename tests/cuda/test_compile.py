"""NVIDIA's own compiler, which needs no device."""

import io
import re

import pytest

from mvdask.backends.cuda import sources
from tests.backends.emulator import signatures

pytestmark = pytest.mark.cuda_packages
SOURCES = {"npga": sources.npga_source()} | {
    f"passes {dtype}": sources.passes_source(dtype) for dtype in sources.REALS
}


def resources(source, architecture, **options):
    """For each kernel, what ptxas says that it uses."""
    from cuda.core import Program, ProgramOptions

    log = io.StringIO()
    # CuPy adds ftz. A build from NVRTC's cache would report nothing.
    options |= {"arch": architecture, "ftz": True, "ptxas_options": ["-v"], "no_cache": True}
    Program(source, "c++", ProgramOptions(**options)).compile("cubin", logs=log)
    report = (
        r"properties for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
        r"(\d+) bytes spill loads\n.*?Used (\d+) registers"
    )
    return {
        kernel: {"local": sum(map(int, local)), "registers": int(registers)}
        for kernel, *local, registers in re.findall(report, log.getvalue())
    }


@pytest.mark.parametrize("architecture", ["sm_80", "sm_89", "sm_90"])
@pytest.mark.parametrize("name", SOURCES)
def test_every_kernel_compiles_without_spills(name, architecture):
    used = resources(SOURCES[name], architecture)
    assert used and set(used) == set(signatures(SOURCES[name]))
    for kernel, uses in used.items():
        assert uses["local"] == 0, kernel
        assert uses["registers"] * sources.MOST_THREADS <= 65_536, kernel


def test_a_spill_would_be_seen():
    crowded = SOURCES["npga"].replace("(MOST_THREADS, 1)", "(MOST_THREADS, 4)")
    assert resources(crowded, "sm_80")["advance"]["local"] > 0
