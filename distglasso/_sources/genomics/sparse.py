"""Stored CSR and CSC matrices, as AnnData and 10x keep them.

Read by hand for bounded memory, and to check their indices.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from distglasso._sources.common import layout
from distglasso._sources.common.places import damaged
from distglasso._sources.common.slabs import Box, Slab, concatenate
from distglasso._sources.common.values import float_dtype, to_float


def compressed(slab: Callable[[str], Slab], path: str, shape: Any, csc: bool, name: str) -> Slab:
    """The matrix whose three arrays are under `path`, as a dense Slab."""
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
