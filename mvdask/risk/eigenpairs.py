"""The leading eigenpairs of a symmetric matrix, found so that threads can do several at once."""

from __future__ import annotations

import ctypes
from collections.abc import Callable

import numpy as np

# Up to this size, finding all the eigenvectors costs little.
SMALL = 200
BLOCK = 64


def leading_pairs(
    matrix: np.ndarray, count_of: Callable[[np.ndarray], int] = len
) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues above rounding, in falling order, and a row for each vector.

    `count_of` is shown all those eigenvalues, and says how many are wanted.
    """
    from scipy.linalg import eigh_tridiagonal, lapack

    if (size := len(matrix)) <= SMALL:
        values, vectors = np.linalg.eigh(matrix)
        values = _wanted(values, count_of)
        return values, vectors.T[::-1][: len(values)]
    packed, diagonal, beside, scales = _tridiagonal(matrix)
    values = _wanted(eigh_tridiagonal(diagonal, beside, True, lapack_driver="sterf"), count_of)
    if not len(values):
        return values, np.empty((0, size))
    places = size - len(values), size - 1
    vectors = eigh_tridiagonal(diagonal, beside, select="i", select_range=places)[1]
    vectors[1:] = lapack.dormqr("L", "N", packed[1:, :-1], scales, vectors[1:], BLOCK * size)[0]
    return values, vectors.T[::-1]


def _wanted(rising: np.ndarray, count_of: Callable[[np.ndarray], int]) -> np.ndarray:
    values = rising[rising > 1e-10 * rising[-1]][::-1]
    return values[: count_of(values)]


def _tridiagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """LAPACK's `dsytrd` on the lower triangle: its reflectors, two diagonals, and their scales.

    It is most of the work, and SciPy's own wrapper holds the interpreter's lock throughout.
    """
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_lapack", "dsytrd")
    dsytrd = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address)
    size, packed = len(matrix), np.array(matrix.T, float, order="F")
    found, work = (np.empty(size), np.empty(size - 1), np.empty(size - 1)), np.empty(BLOCK * size)
    order, room, status = (np.array([each], np.intc) for each in (size, len(work), 0))
    arguments = np.array([b"L"]), order, packed, order, *found, work, room, status
    dsytrd(*(each.ctypes.data for each in arguments))
    assert status[0] == 0
    return packed, *found
