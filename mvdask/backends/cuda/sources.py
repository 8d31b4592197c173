"""The text that CuPy compiles: constants shared with Python, the sums' header, and a .cu file.

It is one string with no #include, so CuPy's cache of binaries sees every change to it.
"""

from __future__ import annotations

from importlib.resources import files
from types import ModuleType

from mvdask.backends import notes, npga_state

WARP = 32
# Leaves each thread 128 registers, which `advance` needs in order not to spill.
MOST_THREADS = 512
REALS = {"float32": "float", "float64": "double"}


def passes_source(dtype: str) -> str:
    return _joined(f"typedef {REALS[dtype]} Real;\n{_constants(notes)}", "passes.cu")


def npga_source() -> str:
    return _joined(_constants(npga_state), "npga.cu")


def _constants(layout: ModuleType) -> str:
    constants = [
        f"constexpr {'int' if isinstance(value, int) else 'double'} {name} = {value!r};"
        for name, value in vars(layout).items()
        if name.isupper()
    ]
    return "\n".join(["namespace at {", *constants, "}"])


def _joined(preamble: str, kernels: str) -> str:
    parts = [f"constexpr int MOST_THREADS = {MOST_THREADS};", preamble]
    for name in ("sums.cuh", kernels):
        parts += [f'#line 1 "{name}"', (files(__package__) / "kernels" / name).read_text("ascii")]
    return "\n".join(parts)
