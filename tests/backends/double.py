"""A strict stand-in for CuPy, with only what mvdask uses. tests/cuda holds it to the real one.

Its arrays do not mix with the host's, convert implicitly or pickle. Its kernels are the emulated
.cu files. It counts what a real device would do, with a call of cuBLAS as one launch.
"""

import operator
import threading
import weakref
from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from tests.backends.emulator import Module


@dataclass
class Device:
    builds: str = ""
    backward: bool = False
    memory: int = 8_000_000_000
    # launches, uploads, downloads, waits, frees; the bytes uploaded and downloaded; each kernel.
    counts: Counter = field(default_factory=Counter)
    pinned: list = field(default_factory=list)
    allocated: list = field(default_factory=list)


device = Device()


def _launched(values):
    device.counts["launches"] += 1
    return ndarray(values)


def _values(operand):
    if isinstance(operand, ndarray):
        return operand._values
    if isinstance(operand, int | float | np.number):
        return operand
    raise TypeError(f"a device array cannot mix with {type(operand).__name__}")


def _refuse(self, *_, **__):
    raise TypeError("a device array reaches the host only by get()")


class ndarray:
    __array_ufunc__ = None
    __array__ = __array_function__ = __reduce_ex__ = _refuse
    __bool__ = __float__ = __int__ = __index__ = __iter__ = _refuse

    def __init__(self, values):
        self._values = np.asarray(values)

    shape = property(lambda self: self._values.shape)
    size = property(lambda self: self._values.size)
    dtype = property(lambda self: self._values.dtype)
    itemsize = property(lambda self: self._values.itemsize)
    nbytes = property(lambda self: self._values.nbytes)
    flags = property(lambda self: self._values.flags)
    T = property(lambda self: ndarray(self._values.T))

    @property
    def __cuda_array_interface__(self):
        return self._values.__array_interface__

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        if not all(part is None or isinstance(part, slice | int) for part in parts):
            raise TypeError("index a device array with slices, or use take()")
        return ndarray(self._values[(*parts, ...)])

    def __setitem__(self, key, value):
        self[key]._values[...] = _values(value)
        device.counts["launches"] += 1

    def __matmul__(self, other):
        return dot(self, other)

    def reshape(self, *shape):
        assert self.flags.c_contiguous, "this would copy, and writes to it would be lost"
        return ndarray(self._values.reshape(*shape))

    def diagonal(self):
        return ndarray(self._values.diagonal())

    def copy(self):
        return _launched(self._values.copy())

    def astype(self, dtype):
        return _launched(self._values.astype(dtype))

    def cumsum(self, axis=None):
        return _launched(self._values.cumsum(axis))

    def cumprod(self, axis=None):
        return _launched(self._values.cumprod(axis))

    def sum(self, axis=None):
        return _launched(self._values.sum(axis))

    def take(self, indices, axis=None):
        return _launched(self._values.take(_values(indices), axis))

    def get(self):
        device.counts.update(downloads=1, downloaded=self.nbytes)
        get_current_stream().synchronize()
        return self._values.copy()

    def set(self, arr, stream=None):
        assert type(arr) is np.ndarray and (arr.shape, arr.dtype) == (self.shape, self.dtype)
        assert self.flags.c_contiguous
        stream = stream or get_current_stream()
        assert stream is get_current_stream(), "kernels would not wait for this copy"
        device.counts.update(uploads=1, uploaded=arr.nbytes)
        if any(np.may_share_memory(arr, buffer) for buffer in device.pinned):
            stream._in_flight.append((arr, arr.tobytes()))
        else:
            stream.synchronize()  # CUDA may wait before it copies pageable memory.
        self._values[...] = arr


def _add_arithmetic(name):
    plain, in_place = getattr(operator, name), getattr(operator, f"i{name}")

    def update(self, other):
        in_place(self._values, _values(other))
        device.counts["launches"] += 1
        return self

    setattr(ndarray, f"__{name}__", lambda a, b: _launched(plain(_values(a), _values(b))))
    setattr(ndarray, f"__r{name}__", lambda a, b: _launched(plain(_values(b), _values(a))))
    setattr(ndarray, f"__i{name}__", update)


for _name in ("add", "sub", "mul", "truediv"):
    _add_arithmetic(_name)


def empty(shape, dtype=float):
    return _allocated(np.full(shape, np.nan, dtype))


def _allocated(values):
    device.allocated.append(weakref.ref(values))
    return ndarray(values)


def bytes_in_use():
    """Of the arrays that `empty` made."""
    return sum(getattr(each(), "nbytes", 0) for each in device.allocated)


def zeros(shape, dtype=float):
    return _launched(np.zeros(shape, dtype))


def asarray(a):
    """CuPy stages the copy in pinned memory of its own, and does not wait."""
    assert type(a) is np.ndarray
    device.counts.update(uploads=1, uploaded=a.nbytes)
    return ndarray(a.copy("K"))


def isnan(x):
    return _launched(np.isnan(_values(x)))


def sqrt(x):
    return _launched(np.sqrt(_values(x)))


def dot(a, b, out=None):
    for operand in (a, b):
        flags = _values(operand).flags
        device.counts["launches"] += not (flags.c_contiguous or flags.f_contiguous)
    product = _launched(np.dot(a._values, b._values))
    if out is None:
        return product
    assert out.flags.c_contiguous and (out.shape, out.dtype) == (product.shape, product.dtype)
    device.counts["launches"] += any(np.may_share_memory(out._values, x._values) for x in (a, b))
    out._values[...] = product._values
    return out


def _decomposition(decompose):
    def on_device(a):
        get_current_stream().synchronize()
        # cuSOLVER's are in column order.
        return tuple(_launched(np.asfortranarray(part)) for part in decompose(_values(a)))

    return on_device


class RawModule:
    def __init__(self, code):
        self._module = Module(code, device.builds)

    def get_function(self, name):
        parameters = self._module.signatures[name]

        def kernel(grid, block, args):
            assert all(type(each) is tuple for each in (grid, block, args))
            for parameter, value in zip(parameters, args, strict=True):
                if parameter.is_pointer != isinstance(value, ndarray):
                    raise TypeError(f"{name} takes {parameter.declared}, not {type(value)}")
            device.counts.update(["launches", name])
            self._module.launch(name, grid, block, [_values(x) for x in args], device.backward)

        return kernel


class Event:
    def __init__(self, stream):
        self._stream, self._copies = stream, list(stream._in_flight)

    def synchronize(self):
        """Copies are made at once, so here is where their sources must prove unchanged."""
        device.counts["waits"] += 1
        ended = {id(copy) for copy in self._copies}
        for copy in self._stream._in_flight:
            assert id(copy) not in ended or copy[0].tobytes() == copy[1], "overwritten in flight"
        self._stream._in_flight = [c for c in self._stream._in_flight if id(c) not in ended]


class Stream:
    def __init__(self):
        self._in_flight = []

    def __enter__(self):
        self._outer, _current.stream = get_current_stream(), self
        return self

    def __exit__(self, *error):
        _current.stream = self._outer
        assert not self._in_flight, "pinned memory would be freed in flight"

    def record(self):
        return Event(self)

    def synchronize(self):
        self.record().synchronize()


_current, _default_stream = threading.local(), Stream()


def get_current_stream():
    return getattr(_current, "stream", _default_stream)


def empty_pinned(shape, dtype=float):
    device.pinned.append(np.empty(shape, dtype))
    return device.pinned[-1]


cupy = SimpleNamespace(
    ndarray=ndarray,
    empty=empty,
    zeros=zeros,
    asarray=asarray,
    isnan=isnan,
    sqrt=sqrt,
    dot=dot,
    RawModule=RawModule,
    get_default_memory_pool=lambda: SimpleNamespace(
        free_bytes=lambda: 0, free_all_blocks=lambda: device.counts.update(["frees"])
    ),
    linalg=SimpleNamespace(qr=_decomposition(np.linalg.qr), eigh=_decomposition(np.linalg.eigh)),
    cuda=SimpleNamespace(
        Stream=Stream,
        Event=Event,
        get_current_stream=get_current_stream,
        get_allocator=lambda: None,
        runtime=SimpleNamespace(
            getDevice=lambda: 0,
            getDeviceProperties=lambda _: {"name": b"Emulated GPU"},
            memGetInfo=lambda: (device.memory, device.memory),
        ),
    ),
)
cupyx = SimpleNamespace(empty_pinned=empty_pinned)
