"""Sparse matrices, made dense one block at a time."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from distglasso._errors import InputError
from distglasso._sources.common import layout
from distglasso._sources.common.fields import from_array, sample_dims
from distglasso._sources.common.slabs import Box, Slab
from distglasso._sources.common.values import check_exact, float_dtype
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source


def from_sparse(matrix: Any, options: ReadOptions, name: str = "the sparse matrix") -> Source:
    if matrix.ndim != 2:
        raise InputError(f"A table of samples by features is needed, but {name} is not 2-D.")
    by_column = options.dims != ("sample",) and sample_dims(("dim_0", "dim_1"), options, name)
    matrix = matrix.T if by_column == ("dim_1",) else matrix
    return from_array(sparse_blocks(matrix, name), ReadOptions(variables=options.variables), name)


def sparse_blocks(matrix: Any, name: str) -> Any:
    """A Dask array whose tasks each carry only their own rows, still sparse."""
    import dask.array as da

    (n, p), dtype = matrix.shape, float_dtype(matrix.dtype, name)
    layout.check_size(n, p, name)
    matrix = sp.csr_array(matrix)
    check_exact(matrix.data, name)
    bounds = layout.cut(n, 1, layout.rows_per_block(p * dtype.itemsize))
    key = f"sparse-{uuid.uuid4().hex}"
    layer = {
        (key, i, 0): (_densify, matrix[bounds[i] : bounds[i + 1]], dtype)
        for i in range(len(bounds) - 1)
    }
    chunks = (tuple(np.diff(bounds).tolist()), (p,))
    return da.Array(layer, key, chunks, meta=np.empty((0, 0), dtype))


def _densify(rows: Any, dtype: np.dtype) -> np.ndarray:
    return rows.astype(dtype, copy=False).toarray()


@dataclass(frozen=True)
class CompressedSlab:
    """A stored CSR (`major` 0) or CSC (`major` 1) matrix, read by hand to check its indices."""

    data: Slab
    indices: Slab
    indptr: Slab
    shape: tuple[int, ...]
    major: int
    name: str

    @classmethod
    def of(
        cls, slab: Callable[[str], Slab], path: str, shape: Any, major: int, name: str
    ) -> "CompressedSlab":
        data, indices, indptr = (slab(f"{path}/{key}") for key in ("data", "indices", "indptr"))
        matrix = cls(data, indices, indptr, tuple(map(int, shape)), major, name)
        if data.shape != indices.shape or indptr.shape != (matrix.shape[major] + 1,):
            raise matrix._corrupt("the lengths of data, indices and indptr disagree")
        return matrix

    @property
    def dtype(self) -> np.dtype:
        return float_dtype(self.data.dtype, self.name)

    @property
    def chunks(self) -> tuple[int, ...]:
        across = self.shape[1 - self.major]
        lines = layout.rows_per_block(across * self.dtype.itemsize)
        return (across, lines) if self.major else (lines, across)

    def read(self, box: Box) -> np.ndarray:
        along, across = box[self.major], box[1 - self.major]
        pointers = self.indptr.read((slice(along.start, along.stop + 1),)).astype(np.int64)
        if pointers[0] < 0 or pointers[-1] > self.data.shape[0] or (np.diff(pointers) < 0).any():
            raise self._corrupt("indptr does not rise")
        step, pieces = self.chunks[self.major], []
        for first in range(0, len(pointers) - 1, step):
            lines = self._lines(pointers[first : first + step + 1])
            pieces.append(lines[:, across].toarray())
        dense = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return dense.T if self.major else dense

    def _lines(self, pointers: np.ndarray) -> Any:
        shape = (len(pointers) - 1, self.shape[1 - self.major])
        if pointers[0] == pointers[-1]:
            return sp.csr_array(shape, dtype=self.dtype)
        span = (slice(int(pointers[0]), int(pointers[-1])),)
        data, indices = self.data.read(span), self.indices.read(span)
        check_exact(data, self.name)
        # SciPy does not check, and would write outside its buffer.
        if indices.min() < 0 or indices.max() >= shape[1]:
            raise self._corrupt("an index is out of range")
        return sp.csr_array((data.astype(self.dtype), indices, pointers - pointers[0]), shape)

    def _corrupt(self, why: str) -> InputError:
        return InputError(f"The sparse matrix of {self.name} is corrupt: {why}. Write it again.")
