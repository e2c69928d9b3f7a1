"""Writing any input as a Zarr store that is chunked by samples."""

import os
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from dask.system import CPU_COUNT
from zarr.codecs import ZstdCodec

from distglasso._atomic import replacing
from distglasso._sources.blocks import as_dask
from distglasso._sources.common import layout
from distglasso._sources.common.dask_graphs import lives_on_cluster
from distglasso._sources.common.labels import plain
from distglasso._sources.common.options import ReadOptions
from distglasso._sources.common.variables import VARIABLE_ATTR
from distglasso._sources.opening import open_with
from distglasso._sources.source import Source
from distglasso._sources.zarr.stores import DATA_VERSION
from distglasso._version import __version__

# Each thread holds a few blocks, so their number bounds the memory.
_MOST_THREADS = 4


def convert(
    data: Any,
    target: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    dim: Any = None,
    variable: Any = None,
    transpose: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    allow_unwritten: bool = False,
    table_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Write `data` as a Zarr store that is fast to fit, holding only a few blocks in memory.

    Parameters
    ----------
    data : path, URL, array, DataFrame or xarray object
        Anything that `fit` takes.
    target : str or path
        A local path. The store appears there whole or not at all.
    overwrite : bool
        Replace `target` if it exists.
    dim, variable, transpose, storage_options, allow_unwritten, table_options
        How to read `data`, as in `fit`. The store needs none of them.

    Returns
    -------
    xarray.Dataset
        The new store, opened lazily: `data` over the sample dimensions and `feature`, with the
        input's labels and coordinates.

    Examples
    --------
    >>> import distglasso as dg
    >>> import pandas as pd
    >>> genes = pd.DataFrame({"run1": [1.5, 2.0], "run2": [0.5, 4.0]}, ["TP53", "MYC"])
    >>> genes.to_csv("genes.csv")
    >>> store = dg.convert("genes.csv", "genes.zarr", transpose=True)
    >>> store["data"].sel(feature="MYC").values
    array([2., 4.])
    """
    options = ReadOptions(dim, variable, transpose, storage_options, allow_unwritten, table_options)
    with (
        replacing(target, overwrite) as draft,
        # Beside the target, since /tmp on a compute node is often small or in memory.
        tempfile.TemporaryDirectory(dir=draft.parent) as scratch,
    ):
        _write(open_with(data, replace(options, scratch=scratch)), draft)
    try:
        return xr.open_zarr(os.path.expanduser(target), consolidated=False)
    except ValueError:  # Such as times in "months since".
        return xr.open_zarr(os.path.expanduser(target), consolidated=False, decode_times=False)


def _write(source: Source, path: Path) -> None:
    table, shape = as_dask(source), tuple(source.sample_sizes.values())
    plan = layout.plan(shape, [1] * len(shape), source.n_features * table.dtype.itemsize)
    chunks = (*[1] * plan.axis, int(plan.cuts[1]), *shape[plan.axis + 1 :], source.n_features)

    labels = source.features.copy()
    for key, coord in source.sample_coords.items():
        labels.coords[f"sample_{key}" if key in labels.coords else key] = coord
    labels.attrs = {
        VARIABLE_ATTR: "data",
        "distglasso_data_version": DATA_VERSION,
        "distglasso_version": __version__,
        "distglasso_labelled": int(source.labelled),
    }
    if source.ordinal:
        positions = labels.indexes["feature"].get_indexer(list(source.ordinal))
        labels.attrs["distglasso_ordinal"] = positions.tolist()
    # Zarr v3 specifies only strings of variable length.
    fixed = {k: v for k, v in labels.coords.variables.items() if v.dtype.kind in "US"}
    labels = labels.assign_coords({k: (v.dims, plain(v.values), v.attrs) for k, v in fixed.items()})
    labels.compute().drop_encoding().to_zarr(
        path, zarr_format=3, consolidated=False, write_empty_chunks=True
    )
    array = zarr.create_array(
        path,
        name="data",
        shape=(*shape, source.n_features),
        chunks=chunks,
        dtype=table.dtype,
        fill_value=np.nan,
        compressors=ZstdCodec(level=1, checksum=True),
        dimension_names=[*map(str, source.sample_sizes), "feature"],
        config={"write_empty_chunks": True},
    )
    table = table.rechunk((tuple(np.diff(plan.bounds).tolist()), -1), method="tasks")
    if lives_on_cluster(table):
        # The workers may not see the target, so the blocks come here one at a time.
        for i, block in enumerate(table.blocks):
            _store(array, plan.axis, block.compute(), (i, 0))
    else:
        stored = table.map_blocks(partial(_store, array, plan.axis), meta=table, name="store")
        stored.compute(scheduler="threads", num_workers=min(CPU_COUNT, _MOST_THREADS))
    with warnings.catch_warnings():
        # xarray warns without consolidated metadata, and zarr warns that it is an extension.
        warnings.simplefilter("ignore")
        zarr.consolidate_metadata(path)


def _store(array: Any, axis: int, rows: np.ndarray, block_id: tuple[int, int]) -> np.ndarray:
    """Write a block of the flat table, which is one chunk of `array`."""
    index = tuple(map(int, np.unravel_index(block_id[0], array.cdata_shape)))
    array.blocks[index] = rows.reshape(*[1] * axis, -1, *array.shape[axis + 1 :])
    return np.empty((0, 0), rows.dtype)
