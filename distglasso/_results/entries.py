"""The non-zero entries of a model's matrices, found with no p × p array."""

from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from distglasso._errors import InputError
from distglasso._pairs import Pairs, Symmetric
from distglasso._results.lazy import behind
from distglasso._results.model import MATRIX

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def upper_entries(point: xr.Dataset, names: Sequence[str], *, diagonal: bool = False) -> Entries:
    """Rows, columns and values (one row a name) where the first of `names` is not zero.

    Only the upper triangle is read. The entries come sorted by row, then column.
    """
    rows, columns, values = _entries([point[name].transpose(*MATRIX).data for name in names], 0.0)
    if np.isnan(values[0]).any():
        raise InputError(
            f"The model's {names[0]} holds NaN, so its graph is unknown. To remove edges, set "
            "them to 0. If the model was loaded, its store may be damaged."
        )
    keep = slice(None) if diagonal else rows != columns
    return rows[keep], columns[keep], values[:, keep]


def as_symmetric(matrix: Any, fill: float) -> Symmetric | None:
    """A matrix by its entries other than `fill`, or None for that of a failed fit."""
    if isinstance(matrix, da.Array) and (window := behind(matrix)) and window.fill == fill:
        return window.matrix
    if np.isnan(matrix[0, 0]):
        return None
    rows, columns, (values,) = _entries([matrix], fill)
    diagonal, off, p = np.full(len(matrix), fill), rows != columns, len(matrix)
    diagonal[rows[~off]] = values[~off]
    return Symmetric(diagonal, Pairs(p, (rows * p + columns)[off]), values[off])


def _entries(matrices: Sequence[Any], fill: float) -> Entries:
    lazy = [matrix for matrix in matrices if isinstance(matrix, da.Array)]
    windows = [behind(matrix) for matrix in lazy]
    sparse = [(one.matrix, one.fill) for one in windows if one and one.matrix]
    if len(sparse) == len(matrices) and sparse[0][1] == fill:
        first = sparse[0][0]
        own, pairs = np.flatnonzero(first.diagonal != fill), first.pairs.where(first.values != fill)
        values = [np.append(one.diagonal[own], one.on(pairs, rest).values) for one, rest in sparse]
        parts = [(np.append(own, pairs.rows), np.append(own, pairs.cols), np.array(values))]
    elif lazy:
        tops, lefts = (np.cumsum((0, *sizes)) for sizes in lazy[0].chunks)
        blocks = [da.asarray(m).rechunk(lazy[0].chunks).to_delayed() for m in matrices]
        task = dask.delayed(_block_entries, pure=False)
        parts = dask.compute(
            *(
                task([each[i, j] for each in blocks], tops[i], lefts[j], fill)
                for i, j in np.ndindex(*lazy[0].numblocks)
                if lefts[j + 1] > tops[i]
            )
        )
    else:
        parts = [_block_entries(matrices, 0, 0, fill)]
    rows, columns, found = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    order = np.lexsort((columns, rows))
    return rows[order], columns[order], found[:, order]


def _block_entries(blocks: Sequence[np.ndarray], top: int, left: int, fill: float) -> Entries:
    # Searching a flat mask is several times faster than np.nonzero on a matrix of floats.
    rows, columns = np.divmod(np.flatnonzero(blocks[0] != fill), blocks[0].shape[1])
    upper = columns + left >= rows + top
    rows, columns = rows[upper], columns[upper]
    return rows + top, columns + left, np.array([block[rows, columns] for block in blocks])
