"""Steps on dense symmetric matrices that the kernels share."""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from distglasso._kernels.jit import inner, lean
from distglasso._kernels.simd import transpose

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
    # Eight rows at once hide the wait for memory. The last row fills in, with a weight of 0.
    for i in range(0, count, 8):
        a, s = _term(rows, weights, i, count)
        b, t = _term(rows, weights, i + 1, count)
        c, u = _term(rows, weights, i + 2, count)
        d, v = _term(rows, weights, i + 3, count)
        if i + 4 >= count:
            for k in range(n):
                out[k] += s * matrix[a, k] + t * matrix[b, k] + u * matrix[c, k] + v * matrix[d, k]
            break
        e, w = _term(rows, weights, i + 4, count)
        f, x = _term(rows, weights, i + 5, count)
        g, y = _term(rows, weights, i + 6, count)
        h, z = _term(rows, weights, i + 7, count)
        for k in range(n):
            half = s * matrix[a, k] + t * matrix[b, k] + u * matrix[c, k] + v * matrix[d, k]
            rest = w * matrix[e, k] + x * matrix[f, k] + y * matrix[g, k] + z * matrix[h, k]
            out[k] += half + rest


@inner
def _term(rows: np.ndarray, weights: np.ndarray, i: int, count: int) -> tuple[int, float]:
    last = np.uintp(count - 1)
    return (rows[i], weights[i]) if i < count else (rows[last], weights[last] - weights[last])


@inner
def mirror(matrix: np.ndarray, first: int, last: int, begin: int, end: int) -> None:
    """Copy the block [first:last, begin:end] of a square matrix to its transposed place."""
    size = len(matrix)
    low, right = last - ((last - first) & 3), end - ((end - begin) & 3)
    for k in range(begin, right, 4):
        for j in range(first, low, 4):
            transpose(matrix, j * size + k, size, matrix, k * size + j, size)
    for k in range(np.uintp(begin if low < last else right), np.uintp(end)):
        for j in range(np.uintp(low if k < np.uintp(right) else first), np.uintp(last)):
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
