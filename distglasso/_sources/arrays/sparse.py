"""Sparse matrices, made dense one block at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from distglasso._errors import InputError
from distglasso._sources.common import layout
from distglasso._sources.common.dask_graphs import in_blocks
from distglasso._sources.common.fields import from_array, sample_dims
from distglasso._sources.common.places import damaged
from distglasso._sources.common.slabs import Box, Slab, concatenate
from distglasso._sources.common.values import check_exact, float_dtype, to_float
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
    (n, p), dtype = matrix.shape, float_dtype(matrix.dtype, name)
    layout.check_size(n, p, name)
    matrix = sp.csr_array(matrix)
    check_exact(matrix.data, name)
    bounds = layout.cut(n, 1, layout.rows_per_block(p * dtype.itemsize))
    return in_blocks(matrix.astype(dtype, copy=False), bounds, p, name)


def compressed(slab: Callable[[str], Slab], path: str, shape: Any, csc: bool, name: str) -> Slab:
    """A stored CSR or CSC matrix. It is read by hand for bounded memory, and to check it."""
    data, indices, indptr = (slab(f"{path}/{key}") for key in ("data", "indices", "indptr"))
    dtype, order = float_dtype(data.dtype, name), -1 if csc else 1
    count, width = map(int, shape[::order])
    step, what = layout.rows_per_block(width * dtype.itemsize), f"The sparse matrix of {name}"
    with damaged(what):
        if data.shape != indices.shape or indptr.shape != (count + 1,):
            raise ValueError("the lengths of data, indices and indptr disagree")
    read = partial(_read_compressed, data, indices, indptr, width, step, csc, what)
    return Slab((count, width)[::order], dtype, (step, width)[::order], read)


def _read_compressed(
    data: Slab, indices: Slab, indptr: Slab, width: int, step: int, csc: bool, what: str, box: Box
) -> np.ndarray:
    (along, across), pieces = box[::-1] if csc else box, []
    for first in range(along.start, along.stop, step):
        with damaged(what):
            pointers = indptr.read((slice(first, min(along.stop, first + step) + 1),)).astype("i8")
            if pointers[0] < 0 or pointers[-1] > data.shape[0] or (np.diff(pointers) < 0).any():
                raise ValueError("indptr does not rise")
            span, empty = (slice(*pointers[[0, -1]].tolist()),), pointers[0] == pointers[-1]
            values, places = (np.arange(0) if empty else s.read(span) for s in (data, indices))
            # SciPy does not check, and would write outside its buffer.
            if not empty and (places.min() < 0 or places.max() >= width):
                raise ValueError("an index is out of range")
        values = to_float(values, float_dtype(data.dtype, what), what)
        lines = sp.csr_array((values, places, pointers - pointers[0]), (len(pointers) - 1, width))
        pieces.append(lines[:, across].toarray())
    return concatenate(pieces).T if csc else concatenate(pieces)
