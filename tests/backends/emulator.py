"""Builds CUDA source with g++ under emulation.h, and launches its kernels on NumPy arrays."""

import ctypes
import hashlib
import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

HEADER = Path(__file__).with_name("emulation.h")
# A fortified longjmp refuses to change stacks, and the C library has an `advance` of its own.
FLAGS = "-O1 -std=c++17 -shared -fPIC -U_FORTIFY_SOURCE -Wl,-Bsymbolic -fno-gnu-unique"
DTYPES = {"double": np.float64, "float": np.float32, "int": np.int32, "long long": np.int64}
FAULTS = {1: "only some lanes reach a shuffle", 2: "only some threads reach a barrier"}
# Around every array. A read of it spoils the result, and a write to it is seen.
GUARD_ITEMS, GUARD_VALUE = 64, 77_777


class KernelFault(Exception):
    pass


class Parameter(NamedTuple):
    name: str
    type: str
    is_pointer: bool
    is_const: bool

    @property
    def declared(self):
        return f"{'const ' * self.is_const}{self.type}{'*' * self.is_pointer}"


def signatures(source):
    """Each kernel's parameters, from its declaration."""
    real = re.search(r"typedef (\w+) Real;", source)
    declaration = r'extern "C" __global__ void __launch_bounds__\(.*?\) (\w+)\((.*?)\)'
    found = {}
    for kernel, listed in re.findall(declaration, source, re.DOTALL):
        found[kernel] = []
        for text in listed.split(","):
            *words, name = re.sub(r"\bconst\b|__restrict__|\*", " ", text).split()
            kind = real[1] if words == ["Real"] else " ".join(words)
            found[kernel].append(Parameter(name, kind, "*" in text, "const " in text))
    return found


class Module:
    def __init__(self, source, folder):
        self.signatures = signatures(source)
        self._most_threads = int(re.search(r"MOST_THREADS = (\d+)", source)[1])
        text = "\n".join([source, *(_launcher(*each) for each in self.signatures.items())])
        library = Path(folder) / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.so"
        if not library.exists():
            # Another worker may be building it too.
            partial = library.with_suffix(f".{os.getpid()}")
            command = ["g++", "-include", HEADER, *FLAGS.split(), "-xc++", "-", "-o", partial]
            built = subprocess.run(command, input=text, text=True, capture_output=True)
            assert built.returncode == 0, built.stderr
            partial.replace(library)
        # PyDLL keeps the GIL, so two threads never share the fibers.
        self._library = ctypes.PyDLL(str(library))

    def launch(self, kernel, grid, block, values, backward):
        """`values` are arrays and NumPy scalars of exactly the declared types."""
        (threads,), (width, height) = block, (*grid, 1)[:2]
        assert 0 < threads <= self._most_threads and threads % 32 == 0
        assert len(grid) <= 2 and 0 < width < 2**31 and 0 < height < 2**16
        parameters = self.signatures[kernel]
        if len(values) != len(parameters):
            raise TypeError(f"{kernel} takes {len(parameters)} arguments, not {len(values)}")
        slots, guarded = [], []
        for parameter, value in zip(parameters, values, strict=True):
            _check(kernel, parameter, value)
            if parameter.is_pointer:
                copy = np.full(value.size + 2 * GUARD_ITEMS, GUARD_VALUE, value.dtype)
                copy[GUARD_ITEMS:-GUARD_ITEMS] = value.ravel()
                guarded.append((parameter, value, copy))
                value = np.uint64(copy[GUARD_ITEMS:].ctypes.data)
            slots.append(np.array(value))
        shape = (ctypes.c_uint * 4)(width, height, threads, backward)
        pointers = (ctypes.c_void_p * len(slots))(*(slot.ctypes.data for slot in slots))
        if fault := self._library[f"launch_{kernel}"](shape, pointers):
            raise KernelFault(f"{kernel}: {FAULTS[fault]}")
        for parameter, value, copy in guarded:
            if (np.append(copy[:GUARD_ITEMS], copy[-GUARD_ITEMS:]) != GUARD_VALUE).any():
                raise KernelFault(f"{kernel} wrote outside {parameter.name}")
            if not parameter.is_const:
                value[...] = copy[GUARD_ITEMS:-GUARD_ITEMS].reshape(value.shape)


def _check(kernel, parameter, value):
    kind = np.ndarray if parameter.is_pointer else np.generic
    if not isinstance(value, kind) or value.dtype != DTYPES[parameter.type]:
        given = f"{type(value).__name__} of {getattr(value, 'dtype', 'no dtype')}"
        raise TypeError(f"{kernel} takes {parameter.declared} {parameter.name}, not {given}")
    if not value.flags.c_contiguous:
        raise TypeError(f"{kernel} would misread {parameter.name}, which is not contiguous")


def _launcher(kernel, parameters):
    values = ", ".join(f"*({each.declared}*)v[{place}]" for place, each in enumerate(parameters))
    return (
        f'extern "C" int launch_{kernel}(const unsigned* shape, void** values) {{\n'
        f"    return emulation::launch([](void** v) {{ {kernel}({values}); }}, shape, values);\n}}"
    )
