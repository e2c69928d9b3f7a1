"""Steps on dense, C-ordered symmetric matrices, which `sweep`, `lasso` and `inverse` share."""

import ctypes
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from distglasso._kernels.jit import inner, lean
from distglasso._kernels.simd import transpose, vectorised

# Rows are mirrored into columns this many at a time, so that each write fills cache lines.
BAND = 32


def _lapack(name: str) -> Any:
    """A LAPACK routine of five pointers, for compiled and interpreted kernels alike."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * 5)(address)

    def call(*pointers: int) -> None:
        routine(*map(int, pointers))

    # A named symbol, unlike an address, lets numba cache the kernels that call it.
    symbol = f"distglasso_{name}"
    llvmlite.binding.add_symbol(symbol, address)
    call._numba_type_ = types.ExternalFunction(symbol, types.void(*[types.uintp] * 5))  # type: ignore
    return call


_potrf, _potri = _lapack("dpotrf"), _lapack("dpotri")


@inner
def cholesky(
    matrix: np.ndarray, size: int, stride: int, invert: bool, arguments: np.ndarray
) -> bool:
    """Replace the upper triangle by U, where U'U is the matrix, or U by the matrix's inverse.

    The matrix is `size` square, with rows `stride` apart, and its lower triangle is left alone.
    `arguments` is workspace of four int32. Returns whether LAPACK succeeded.
    """
    at = arguments.ctypes.data
    step = np.uintp(4)
    # Every byte of the first word is "L": Fortran's lower triangle is our upper one.
    arguments[0], arguments[1], arguments[2], arguments[3] = 0x4C4C4C4C, size, stride, 0
    if invert:
        _potri(at, at + step, matrix.ctypes.data, at + step + step, at + step + step + step)
    else:
        _potrf(at, at + step, matrix.ctypes.data, at + step + step, at + step + step + step)
    return arguments[3] == 0


@inner
def combine(
    matrix: np.ndarray,
    rows: np.ndarray,
    multipliers: np.ndarray,
    count: int,
    out: np.ndarray,
    n: int,
) -> None:
    """Set out[:n] to the sum of multipliers[i] matrix[rows[i], :n], for i below `count`.

    `out` does not overlap `matrix`. The three arrays of floats have one type.
    """
    for k in vectorised(n):
        out[k] = 0.0
    # Eight rows at once hide the wait for memory. The last row fills in, times 0.
    for i in range(0, count, 8):
        a, s = _term(rows, multipliers, i, count)
        b, t = _term(rows, multipliers, i + 1, count)
        c, u = _term(rows, multipliers, i + 2, count)
        d, v = _term(rows, multipliers, i + 3, count)
        if i + 4 >= count:
            for k in vectorised(n):
                out[k] += s * matrix[a, k] + t * matrix[b, k] + u * matrix[c, k] + v * matrix[d, k]
            break
        e, w = _term(rows, multipliers, i + 4, count)
        f, x = _term(rows, multipliers, i + 5, count)
        g, y = _term(rows, multipliers, i + 6, count)
        h, z = _term(rows, multipliers, i + 7, count)
        for k in vectorised(n):
            half = s * matrix[a, k] + t * matrix[b, k] + u * matrix[c, k] + v * matrix[d, k]
            rest = w * matrix[e, k] + x * matrix[f, k] + y * matrix[g, k] + z * matrix[h, k]
            out[k] += half + rest


@inner
def _term(rows: np.ndarray, multipliers: np.ndarray, i: int, count: int) -> tuple[int, float]:
    """Row i and its multiplier. From `count` on, the last row and a 0 of the same type."""
    last = np.uintp(count - 1)
    return (
        (rows[i], multipliers[i])
        if i < count
        else (rows[last], multipliers[last] - multipliers[last])
    )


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
    """Fill `out` (m, m) from `matrix` (p, p). `index` and `scale` are (m,)."""
    for j in range(len(index)):
        source, factor = np.uintp(index[j]), scale[j]
        for k in vectorised(len(index)):
            out[j, k] = matrix[source, np.uintp(index[k])] * (factor * scale[k])
