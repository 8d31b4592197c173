"""Runs every kernel on a device and on the CPU, with the same seeded data, and compares them."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import numpy as np

from mvdask.backends import notes
from mvdask.backends import npga_state as at
from mvdask.backends.interface import Array, Backend
from mvdask.errors import MvdaskError

# Relative to an output's largest entry. Float32 arithmetic anywhere would miss it by far.
TOLERANCE = 1e-10
ITERATIONS = 8
TIMED_RUNS = 5

# Runs a kernel on inputs that are already on the device, and returns its outputs.
Run = Callable[[], list[Array]]


@dataclass(frozen=True)
class Shape:
    bars: int
    assets: int
    buckets: int


# Neither is a whole number of warps. The second is a block of the paper's panel.
QUICK = Shape(45, 141, 19)
FULL = Shape(512, 5441, 948)


def quick_check(backend: Backend, cpu: Backend) -> None:
    for name, kernel in KERNELS.items():
        error = disagreement(kernel(backend, QUICK)(), backend, kernel(cpu, QUICK)())
        if not error <= TOLERANCE:
            raise MvdaskError(f"{name} differs from the CPU's by {error:.1e}")


def disagreement(outputs: list[Array], backend: Backend, wanted: list[np.ndarray]) -> float:
    """The largest error, as a share of its output's largest entry. NaN if any entry is."""
    errors = [
        np.abs(backend.to_host(output) - right).max() / (np.abs(right).max() or 1.0)
        for output, right in zip(outputs, wanted, strict=True)
    ]
    return float(np.max(errors))


def seconds(run: Run, backend: Backend) -> float:
    started = time.perf_counter()
    for _ in range(TIMED_RUNS):
        last = run()[-1]
    backend.to_host(last[:1])
    return (time.perf_counter() - started) / TIMED_RUNS


def _block(backend: Backend, shape: Shape, dtype: str) -> tuple[np.random.Generator, Array, Array]:
    """Returns with gaps and three columns of padding, and the bars' weights."""
    draws = np.random.default_rng(0)
    values = draws.normal(1e-3, 1e-2, (shape.bars, shape.assets + 3)).astype(dtype)
    values[draws.random(values.shape) < 0.1] = np.nan
    with backend.uploading() as upload:
        block = upload(values).copy()
    return draws, block, backend.to_device(draws.uniform(0.5, 1, shape.bars))


def _moments(dtype: str, backend: Backend, shape: Shape) -> Run:
    _, block, weights = _block(backend, shape, dtype)
    moments = backend.xp.zeros((3, shape.assets))

    def run() -> list[Array]:
        backend.add_moments(block, weights, moments)
        return [moments[0], moments[1], moments[2]]

    return run


def _sketch(dtype: str, backend: Backend, shape: Shape) -> Run:
    draws, block, weights = _block(backend, shape, dtype)
    buckets = backend.to_device(draws.integers(shape.buckets, size=shape.bars, dtype=np.int32))
    signs = backend.to_device(draws.choice([-1.0, 1.0], shape.bars))
    moments = backend.xp.zeros((3, shape.assets))
    sums = backend.xp.zeros((shape.buckets, shape.assets))

    def run() -> list[Array]:
        backend.add_sketch(block, weights, buckets, signs, moments, sums)
        return [moments[0], moments[1], moments[2], sums]

    return run


def _notes(dtype: str, backend: Backend, shape: Shape) -> Run:
    _, block, _ = _block(backend, shape, dtype)
    noted = backend.xp.zeros((notes.ROWS, shape.assets))
    # About as many of an asset's returns are large as it has places for.
    large = NormalDist(0, 1e-2).inv_cdf(1 - min(notes.MOVES / shape.bars, 0.5) / 2)

    def run() -> list[Array]:
        backend.note_values(block, 7, -large, large, noted)
        return [noted[notes.LAST_VALUE], noted[notes.MOVE_VALUES :], noted]

    return run


def _gather(dtype: str, backend: Backend, shape: Shape) -> Run:
    draws, block, scales = _block(backend, shape, dtype)
    count = shape.assets // 3 + 1
    columns = backend.to_device(draws.permutation(shape.assets)[:count].astype(np.int32))
    shift = backend.to_device(draws.normal(0, 1e-3, count))
    out = backend.xp.empty((shape.bars, count))

    def run() -> list[Array]:
        backend.gather(block, columns, shift, scales, out)
        return [out]

    return run


def _product(dtype: str, backend: Backend, shape: Shape) -> Run:
    draws, block, weights = _block(backend, shape, dtype)
    x = backend.to_device(draws.normal(size=shape.assets))
    series, out = backend.xp.empty(shape.bars), backend.xp.zeros(shape.assets)

    def run() -> list[Array]:
        backend.add_product(block, weights, x, 1e-3, series, out)
        return [series, out]

    return run


def _npga(backend: Backend, shape: Shape) -> Run:
    """A few iterations on a factor model, with a target and caps that bind."""
    draws, size, xp = np.random.default_rng(0), shape.assets, backend.xp
    factor = draws.normal(0.2, 1, (shape.buckets, size)) * draws.lognormal(-5, 0.5, size)
    start = np.zeros(at.SCALARS + at.VECTORS * size)
    start[[at.BUDGET, at.HAS_TARGET, at.BACKTRACKS, at.RESTARTS, at.THETA, at.STARTING]] = 1.0
    start[[at.TARGET, at.SHRINK, at.FIXED_MOMENTUM, at.LIPSCHITZ]] = 0.4, 0.9, -1.0, size / 8
    rows = start[at.SCALARS :].reshape(at.VECTORS, size)
    rows[at.X] = rows[at.Y] = 1 / size
    rows[at.QX] = rows[at.QY] = factor @ rows[at.X] @ factor
    rows[at.MEAN], rows[at.UPPER] = np.linspace(-1, 1, size), 3 / size
    rows[at.METRIC] = (factor**2).sum(axis=0)
    rows[at.RIDGE] = 0.1 * rows[at.METRIC]
    factor, exposures = backend.to_device(factor), xp.empty(shape.buckets)

    def run() -> list[Array]:
        state = backend.to_device(start.copy())
        rows = state[at.SCALARS :].reshape(at.VECTORS, size)
        for _ in range(ITERATIONS):
            backend.advance(state, size)
            xp.dot(factor, rows[at.TRIAL], out=exposures)
            xp.dot(exposures, factor, out=rows[at.QTRIAL])
        return [rows[at.X], rows[at.QX], rows[at.TRIAL]]

    return run


def _spectrum(backend: Backend, shape: Shape) -> Run:
    """What truncation and the screen ask of cuBLAS and cuSOLVER."""
    linalg = backend.xp.linalg
    rows = backend.to_device(np.random.default_rng(0).normal(size=(shape.buckets, shape.assets)))

    def run() -> list[Array]:
        gram = rows @ rows.T
        basis = linalg.qr(gram[:, :8])[0]
        return [basis @ basis.T, linalg.eigh(gram)[0]]

    return run


_SWEEPS = {
    "moments": _moments,
    "sketch": _sketch,
    "notes": _notes,
    "gather": _gather,
    "product": _product,
}
KERNELS: dict[str, Callable[[Backend, Shape], Run]] = {
    **{
        f"{name} ({dtype})": partial(kernel, dtype)
        for name, kernel in _SWEEPS.items()
        for dtype in ("float32", "float64")
    },
    f"NPGA ({ITERATIONS} iterations)": _npga,
    "spectrum": _spectrum,
}
