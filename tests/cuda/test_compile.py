"""NVIDIA's own compiler, which needs no device."""

import io
import re
import sys
from pathlib import Path

import pytest

from mvdask.backends.cuda import sources
from tests.backends.emulator import signatures
from tests.cuda.nvrtc import compile_with
from tests.needs import require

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
    return reported(log.getvalue())


def reported(log):
    report = (
        r"properties for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
        r"(\d+) bytes spill loads\n.*?Used (\d+) registers"
    )
    return {
        kernel: {"local": sum(map(int, local)), "registers": int(registers)}
        for kernel, *local, registers in re.findall(report, log)
    }


@pytest.mark.parametrize("architecture", ["sm_80", "sm_89", "sm_90"])
@pytest.mark.parametrize("name", SOURCES)
def test_every_kernel_compiles_without_spills(name, architecture):
    assert_no_spills(name, resources(SOURCES[name], architecture))


@pytest.fixture
def nvrtc12():
    found = sorted(Path(sys.prefix, "nvrtc12").rglob("libnvrtc.so.12"))
    require(found, "needs CUDA 12's NVRTC: run .ci/cuda")
    return found[0]


@pytest.mark.parametrize("architecture", ["sm_60", "sm_70"])
@pytest.mark.parametrize("name", SOURCES)
def test_cuda_12_compiles_for_the_cards_that_cuda_13_dropped(nvrtc12, name, architecture):
    options = "--std=c++17", "--ftz=true", "--ptxas-options=-v", "--no-cache"
    log, _ = compile_with(nvrtc12, SOURCES[name], f"-arch={architecture}", *options)
    assert_no_spills(name, reported(log))


def test_only_the_start_of_npga_divides_for_each_asset(nvrtc12):
    _, ptx = compile_with(nvrtc12, SOURCES["npga"], "-arch=compute_89")
    # A loop over the assets is one basic block, which loads from global memory and jumps back.
    blocks = re.findall(r"^(\$\w+):\n(.*?)(?=^\$\w+:)", ptx, re.DOTALL | re.MULTILINE)
    loops = [body for label, body in blocks if f"bra \t{label};" in body and "ld.global" in body]
    assert len(loops) >= 6
    assert sum(bool(re.search(r"(div|rcp)\.rn\.f64", body)) for body in loops) == 1


def assert_no_spills(name, used):
    assert used and set(used) == set(signatures(SOURCES[name]))
    for kernel, uses in used.items():
        assert uses["local"] == 0, kernel
        assert uses["registers"] * sources.MOST_THREADS <= 65_536, kernel


def test_a_spill_would_be_seen():
    crowded = SOURCES["npga"].replace("(MOST_THREADS, 1)", "(MOST_THREADS, 4)")
    assert resources(crowded, "sm_80")["advance"]["local"] > 0
