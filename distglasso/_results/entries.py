"""The non-zero entries of a model's matrices, found a block at a time."""

from collections.abc import Sequence

import dask
import dask.array as da
import numpy as np
import xarray as xr

from distglasso._errors import InputError
from distglasso._results.model import MATRIX

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def upper_entries(point: xr.Dataset, names: Sequence[str], *, diagonal: bool = False) -> Entries:
    """Rows, columns and values (one row a name) where the first of `names` is not zero.

    Only the upper triangle is read. The entries come sorted by row, then column.
    """
    matrices = [point[name].transpose(*MATRIX).data for name in names]
    lazy = [matrix for matrix in matrices if isinstance(matrix, da.Array)]
    if lazy:
        tops, lefts = (np.cumsum((0, *sizes)) for sizes in lazy[0].chunks)
        blocks = [da.asarray(m).rechunk(lazy[0].chunks).to_delayed() for m in matrices]
        task = dask.delayed(_block_entries, pure=False)
        parts = dask.compute(
            *(
                task([each[i, j] for each in blocks], tops[i], lefts[j], diagonal)
                for i, j in np.ndindex(*lazy[0].numblocks)
                if lefts[j + 1] > tops[i]
            )
        )
    else:
        parts = [_block_entries(matrices, 0, 0, diagonal)]
    rows, columns, values = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    if np.isnan(values[0]).any():
        raise InputError(
            f"The model's {names[0]} holds NaN, so its graph is unknown. To remove edges, set "
            "them to 0. If the model was loaded, its store may be damaged."
        )
    order = np.lexsort((columns, rows))
    return rows[order], columns[order], values[:, order]


def _block_entries(blocks: Sequence[np.ndarray], top: int, left: int, diagonal: bool) -> Entries:
    # Searching a flat mask is several times faster than np.nonzero on a matrix of floats.
    rows, columns = np.divmod(np.flatnonzero(blocks[0] != 0), blocks[0].shape[1])
    upper = columns + left >= rows + top + (not diagonal)
    rows, columns = rows[upper], columns[upper]
    return rows + top, columns + left, np.array([block[rows, columns] for block in blocks])
