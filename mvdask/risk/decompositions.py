"""Eigenpairs and Cholesky factors, found so that threads can do several at once.

SciPy's wrappers of LAPACK hold the interpreter's lock, so the costly routines are called directly.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

# Up to this size, a decomposition is too quick for that to matter.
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


def cholesky(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """The Cholesky factor in an array's lower triangle, and whether the matrix had none."""
    from scipy.linalg.lapack import dpotrf

    if (size := len(matrix)) <= SMALL:
        root, status = dpotrf(matrix.T, lower=True, clean=False)
    else:
        root = np.array(matrix.T, float, order="F")
        status = _lapack("dpotrf", size, root, size)
    return root, status != 0


def _tridiagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Reduce to tridiagonal form. It gives the reflectors, two diagonals, and their scales."""
    size, packed = len(matrix), np.array(matrix.T, float, order="F")
    found, work = (np.empty(size), np.empty(size - 1), np.empty(size - 1)), np.empty(BLOCK * size)
    _lapack("dsytrd", size, packed, size, *found, work, len(work))
    return packed, *found


def _lapack(name: str, *arguments: int | np.ndarray) -> int:
    """Call a routine on the lower triangle, and return its status. The arrays are overwritten."""
    status = np.zeros(1, np.intc)
    given = [np.array([each], np.intc) if isinstance(each, int) else each for each in arguments]
    given = [np.array([b"L"]), *given, status]
    _routine(name, len(given))(*(each.ctypes.data for each in given))
    assert status[0] >= 0
    return int(status[0])


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    """The routine as SciPy exports it to Cython, in a capsule."""
    from scipy.linalg import cython_lapack

    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = pointer(("PyCapsule_GetPointer", api))(capsule, name_of(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)
