"""Model format 2: the matrices of a model with very many features, stored by their entries."""

from typing import Any

import numpy as np
import xarray as xr
from zarr.codecs import ZstdCodec

from distglasso._pairs import Pairs, Symmetric
from distglasso._results.entries import as_symmetric
from distglasso._results.lazy import matrices
from distglasso._results.model import MATRIX

SPARSE = "sparse"


def matrix_names(model: xr.Dataset) -> list[str]:
    return [str(name) for name, array in model.items() if set(MATRIX) <= set(array.dims)]


def write_sparse(model: xr.Dataset, root: Any) -> None:
    for name in matrix_names(model):
        array = model[name].transpose(..., *MATRIX)
        fill = np.inf if name == "penalty_weights" else 0.0
        found = [as_symmetric(array.data[index], fill) for index in np.ndindex(array.shape[:-2])]
        blank = Symmetric.from_diagonal(np.full(array.shape[-1], np.nan))
        stack = [matrix or blank for matrix in found]
        parts = {
            "diagonal": np.array([one.diagonal for one in stack]),
            "offsets": np.cumsum([0, *(len(one.pairs) for one in stack)]),
            "row": np.concatenate([one.pairs.rows for one in stack]),
            "column": np.concatenate([one.pairs.cols for one in stack]),
            "value": np.concatenate([one.values for one in stack]),
        }
        facts = {"dims": list(array.dims), "fill": str(fill), "attrs": array.attrs}
        group = root.create_group(f"{SPARSE}/{name}", attributes=facts)
        for part, values in parts.items():
            group.create_array(
                part,
                data=values,
                compressors=ZstdCodec(level=1, checksum=True),
                dimension_names=("point", "feature") if values.ndim == 2 else (f"{part}_index",),
                config={"write_empty_chunks": True},
            )


def read_sparse(root: Any, sizes: Any) -> dict[str, xr.Variable]:
    variables = {}
    for name, group in root[SPARSE].groups():
        diagonals, offsets, rows, cols, values = (
            group[part][...] for part in ("diagonal", "offsets", "row", "column", "value")
        )
        dims, p = tuple(group.attrs["dims"]), diagonals.shape[1]
        stack = [
            None
            if np.isnan(diagonal).all()
            else Symmetric(diagonal, Pairs(p, rows[a:b] * p + cols[a:b]), values[a:b])
            for diagonal, a, b in zip(diagonals, offsets, offsets[1:], strict=False)
        ]
        lazy = matrices(
            stack, p, tuple(sizes[dim] for dim in dims[:-2]), float(group.attrs["fill"])
        )
        variables[name] = xr.Variable(dims, lazy, group.attrs["attrs"])
    return variables
