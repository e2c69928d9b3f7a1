"""Working on a Source block by block: as a Dask array, or through a function of each block."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from distglasso._errors import InputError
from distglasso._sources.common.layout import check_size
from distglasso._sources.common.values import float_dtype, to_float
from distglasso._sources.source import Reader, Source


def as_dask(source: Source) -> da.Array:
    """The table in native floats, one chunk a block."""
    rows, name = source.rows, f"read-{uuid.uuid4().hex}"
    if isinstance(rows, da.Array):
        return rows
    dtype = float_dtype(rows.dtype, source.name)
    spans = enumerate(zip(source.bounds[:-1].tolist(), source.bounds[1:].tolist(), strict=True))
    layer: dict[Any, Any]
    if isinstance(rows, np.ndarray):
        convert = partial(to_float, dtype=dtype, name=source.name)
        layer = {(name, i, 0): (convert, rows[start:stop]) for i, (start, stop) in spans}
    else:
        layer = {(name, i, 0): (_read, f"reader-{name}", *span) for i, span in spans}
        layer[f"reader-{name}"] = rows
    chunks = (tuple(np.diff(source.bounds).tolist()), (source.n_features,))
    return da.Array(layer, name, chunks, meta=np.empty((0, 0), dtype))


def _read(reader: Reader, start: int, stop: int) -> np.ndarray:
    return reader.read(start, stop)


def map_blocks(source: Source, function: Callable[[np.ndarray], np.ndarray]) -> Source:
    """Pass each block through `function`, which gives it the features that `source` lists."""
    rows = source.rows
    if isinstance(rows, da.Array):
        chunks = (rows.chunks[0], (source.n_features,))
        return replace(source, rows=rows.map_blocks(function, chunks=chunks, meta=rows._meta))
    in_memory = isinstance(rows, np.ndarray)
    return replace(source, rows=function(rows) if in_memory else _Mapped(rows, function))


def keep_features(source: Source, positions: np.ndarray) -> Source:
    check_size(source.n_samples, len(positions), source.name)
    features = source.features.isel(feature=positions)
    ordinal = tuple(label for label in source.ordinal if label in features.indexes["feature"])
    source = replace(source, features=features, ordinal=ordinal)
    return map_blocks(source, partial(np.take, indices=positions, axis=1))


def stacked(sources: list[Source], name: str) -> Source:
    """The samples of one source after those of another."""
    first, (dim, *more) = sources[0], sources[0].sample_sizes
    if len(sources) == 1:
        return first
    for other in sources:
        if (
            more
            or not other.features.equals(first.features)
            or other.side.keys() != first.side.keys()
        ):
            raise InputError(
                f"{other.name} does not continue {first.name}: the files must have the same "
                "features and one sample dimension. Name one, or combine them first."
            )
    rows = da.concatenate(list(map(as_dask, sources)))
    shared = [key for key in first.sample_coords if all(key in s.sample_coords for s in sources)]
    coords = {k: xr.Variable.concat([s.sample_coords[k] for s in sources], dim) for k in shared}
    side = {key: pd.concat([source.side[key] for source in sources]) for key in first.side}
    bounds, sizes = np.cumsum((0, *rows.chunks[0])), {dim: len(rows)}
    return Source(rows, bounds, first.features, first.labelled, sizes, coords, name, side)


@dataclass(frozen=True)
class _Mapped:
    reader: Reader
    function: Callable[[np.ndarray], np.ndarray]

    @property
    def dtype(self) -> np.dtype:
        return self.reader.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.function(self.reader.read(start, stop))
