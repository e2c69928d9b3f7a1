"""Dask DataFrames."""

import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from distglasso._sources.common import layout
from distglasso._sources.common.fields import Field, from_fields
from distglasso._sources.common.labels import plain
from distglasso._sources.frames.columns import frame_values, row_coords, row_labels, split_columns
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source


def from_dask_frame(frame: Any, options: ReadOptions) -> Source:
    name = "the Dask DataFrame"
    # The partitions' lengths are unknown, and cost one pass; the first labels come with them.
    parts = frame.to_delayed()
    surveys = dask.compute(*(dask.delayed(_survey)(part, i == 0) for i, part in enumerate(parts)))
    layout.check_size(sum(length for length, _ in surveys), len(frame.columns), name)
    filled = [(part, length) for part, (length, _) in zip(parts, surveys, strict=True) if length]
    head = (
        surveys[0][1] if surveys[0][0] else dask.delayed(_survey)(filled[0][0], True).compute()[1]
    )
    chosen, labels = split_columns(head, options, name)
    # A later partition may hold wider numbers than the first.
    dtype = np.dtype(np.float64)

    def column(function: Any, argument: Any, dtype: np.dtype, width: tuple[int, ...] = ()) -> Any:
        pieces = []
        for part, length in filled:
            task = dask.delayed(function)(part, argument, dask_key_name=f"frame-{uuid.uuid4().hex}")
            pieces.append(da.from_delayed(task, (length, *width), dtype))
        return da.concatenate(pieces)

    ids = {str(head.columns[j]): column(_labels, j, _labels(head, j).dtype) for j in labels}
    if head.index.name is not None or not pd.api.types.is_integer_dtype(head.index):
        ids = {"": column(_labels, None, _labels(head, None).dtype), **ids}
    dims = ("feature", "sample") if options.transpose else ("sample", "feature")
    coords: Any = {dims[1]: xr.Variable(dims[1], plain(head.columns[chosen]))}
    coords |= {key: xr.Variable(*value) for key, value in row_coords(ids, dims[0]).items()}
    values = column(_values, tuple(chosen), dtype, (len(chosen),))
    return from_fields([Field("data", dims, values, name)], ("sample",), coords, options, name)


def _survey(part: pd.DataFrame, first: bool) -> tuple[int, Any]:
    return len(part), part.head(200) if first else None


def _values(part: pd.DataFrame, chosen: tuple[int, ...]) -> np.ndarray:
    values = frame_values(part.iloc[:, list(chosen)], "the Dask DataFrame")
    return values.astype(np.float64, copy=False)


def _labels(part: pd.DataFrame, position: int | None) -> np.ndarray:
    return row_labels(part.index if position is None else part.iloc[:, position])
