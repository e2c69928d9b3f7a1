"""Steps on dense symmetric matrices that the kernels share."""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from distglasso._kernels.jit import inner, lean

# Rows are mirrored into columns this many at a time, so that each write fills cache lines.
BAND = 32


def _lapack(name: str) -> Any:
    # A named symbol, unlike an address, lets numba cache the kernels that call it.
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    llvmlite.binding.add_symbol(f"distglasso_{name}", address)
    return types.ExternalFunction(f"distglasso_{name}", types.void(*[types.uintp] * 5))


_potrf, _potri = _lapack("dpotrf"), _lapack("dpotri")


@inner
def cholesky(matrix: np.ndarray, size: int, stride: int, invert: bool, words: np.ndarray) -> bool:
    """Replace the upper triangle by U, where U'U is the matrix, or U by the matrix's inverse.

    `words` is room for four int32 arguments. Returns whether LAPACK succeeded.
    """
    at = words.ctypes.data
    step = np.uintp(4)
    # Every byte of the first word is "L": Fortran's lower triangle is our upper one.
    words[0], words[1], words[2], words[3] = 0x4C4C4C4C, size, stride, 0
    if invert:
        _potri(at, at + step, matrix.ctypes.data, at + step + step, at + step + step + step)
    else:
        _potrf(at, at + step, matrix.ctypes.data, at + step + step, at + step + step + step)
    return words[3] == 0


@inner
def combine(
    matrix: np.ndarray, rows: np.ndarray, weights: np.ndarray, count: int, out: np.ndarray, n: int
) -> None:
    """Set out[:n] to the weighted sum of the first `count` of `rows`."""
    for k in range(n):
        out[k] = 0.0
    whole = count - count % 4
    for i in range(0, whole, 4):
        a, b, c, d = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        u, v, w, x = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for k in range(n):
            out[k] += u * matrix[a, k] + v * matrix[b, k] + w * matrix[c, k] + x * matrix[d, k]
    for i in range(whole, count):
        a, u = rows[i], weights[i]
        for k in range(n):
            out[k] += u * matrix[a, k]


@inner
def mirror(matrix: np.ndarray, first: int, last: int, begin: int, end: int) -> None:
    """Copy the block [first:last, begin:end] to its transposed place."""
    for k in range(np.uintp(begin), np.uintp(end)):
        for j in range(np.uintp(first), np.uintp(last)):
            matrix[k, j] = matrix[j, k]


def select(matrix: np.ndarray, index: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return matrix[np.ix_(index, index)] * np.outer(scale, scale)."""
    out = np.empty((len(index), len(index)))
    _select(matrix, index, scale, out)
    return out


@lean
def _select(matrix: np.ndarray, index: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(index)):
        source, factor = np.uintp(index[j]), scale[j]
        for k in range(len(index)):
            out[j, k] = matrix[source, np.uintp(index[k])] * (factor * scale[k])
