"""The one way in: from anything a user may pass to a Source."""

import os
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distglasso._errors import InputError
from distglasso._sources.common.fields import from_array
from distglasso._sources.frames.columns import frame_values
from distglasso._sources.frames.dataframes import from_frame
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source


def open_source(
    data: Any,
    *,
    dim: Any = None,
    variable: Any = None,
    transpose: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    allow_unwritten: bool = False,
    table_options: Mapping[str, Any] | None = None,
    side: Sequence[Hashable] = (),
) -> Source:
    """Open `data` as a table of samples by features, less the side data that `side` names."""
    options = ReadOptions.of(
        dim, variable, transpose, storage_options, allow_unwritten, table_options, side
    )
    source = open_with(data, options)
    if not options.side:
        return source
    from distglasso._sources.side import with_side

    return with_side(source, options.side)


def _is(data: Any, module: str, *classes: str) -> bool:
    """isinstance, without importing a library that cannot have made `data`."""
    return module in sys.modules and isinstance(
        data, tuple(getattr(sys.modules[module], name, ()) for name in classes)
    )


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def open_with(data: Any, options: ReadOptions) -> Source:
    if isinstance(data, Source):
        return data
    if _is_path(data) or (isinstance(data, list | tuple) and data and all(map(_is_path, data))):
        from distglasso._sources.formats import from_paths

        return from_paths([data] if _is_path(data) else data, options)
    if options.table:
        raise InputError("table_options is for CSV and Excel files. Leave it out for this data.")
    if isinstance(data, pd.DataFrame):
        return from_frame(data, options)
    if isinstance(data, np.ndarray | list | tuple):
        return _from_numpy(data, options)
    if isinstance(data, xr.DataArray | xr.Dataset | xr.DataTree | xr.Variable):
        from distglasso._sources.arrays.xarrays import from_xarray

        return from_xarray(data, options)
    if _is(data, "dask.array", "Array"):
        from distglasso._sources.arrays.xarrays import from_dask

        return from_dask(data, options)
    if (
        _is(data, "zarr", "Array", "Group")
        or _is(data, "zarr.abc.store", "Store")
        or _is(data, "fsspec", "FSMap")
    ):
        from distglasso._sources.zarr.stores import from_zarr_object

        return from_zarr_object(data, options)
    if _is(data, "scipy.sparse", "spmatrix", "sparray"):
        from distglasso._sources.arrays.sparse import from_sparse

        return from_sparse(data, options)
    if _is(data, "dask.dataframe", "DataFrame"):
        from distglasso._sources.frames.dataframes import from_dask_frame

        return from_dask_frame(data, options)
    if _is(data, "anndata", "AnnData"):
        from distglasso._sources.genomics.anndata import from_anndata

        return from_anndata(data, options)
    if hasattr(data, "to_pandas"):
        return from_frame(data.to_pandas(), options, "the table")
    if hasattr(data, "__array__"):
        return _from_numpy(np.asarray(data), options)
    raise InputError(
        f"Cannot read data from a {type(data).__name__}. Give a path or URL, an array, "
        "a DataFrame or an xarray object."
    )


def _from_numpy(data: Any, options: ReadOptions) -> Source:
    name = "the array"
    try:
        array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except ValueError as error:
        raise InputError("The rows of the data differ in length. Pad them with NaN.") from error
    if array.dtype.names and array.ndim == 1:
        return from_frame(pd.DataFrame(array), options, name)
    if array.dtype == object and array.ndim == 2:
        array = frame_values(pd.DataFrame(array), name)
    return from_array(array, options, name)
