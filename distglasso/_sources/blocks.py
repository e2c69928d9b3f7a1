"""The blocks of a Source as a Dask array, for work that xarray does lazily, such as scoring."""

import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from distglasso._sources.common.values import Packing, float_dtype, to_float
from distglasso._sources.source import Source


def as_dask(source: Source) -> da.Array:
    """The table in native floats, one chunk a block."""
    rows = source.rows
    if isinstance(rows, da.Array):
        return rows
    chunks = (tuple(np.diff(source.bounds).tolist()), (source.n_features,))
    if not isinstance(rows, np.ndarray):
        return _from_reader(_Rows(rows, (source.n_samples, source.n_features)), chunks)
    dtype = float_dtype(rows.dtype, source.name)
    name = f"read-{uuid.uuid4().hex}"
    convert = partial(to_float, dtype=dtype, name=source.name)
    edges = zip(source.bounds[:-1], source.bounds[1:], strict=True)
    layer = {(name, i, 0): (convert, rows[start:stop]) for i, (start, stop) in enumerate(edges)}
    return da.Array(layer, name, chunks, meta=np.empty((0, 0), dtype))


def field_as_dask(array: Any, packing: Packing, name: str, first: tuple[int, ...]) -> da.Array:
    """A NumPy array, Dask array or Slab as decoded values, with the axes `first` in front."""
    if isinstance(array, np.ndarray):
        array = da.from_array(array, name=False, asarray=False)
    elif not isinstance(array, da.Array):
        chunks = da.core.normalize_chunks(
            "auto", array.shape, dtype=array.dtype, previous_chunks=tuple(array.chunks)
        )
        array = _from_reader(_Boxes(array), chunks)
    elif hasattr(array._meta, "todense"):
        dense = np.empty((0,) * array.ndim, float_dtype(array.dtype, name))
        array = array.map_blocks(partial(to_float, dtype=dense.dtype, name=name), meta=dense)
    array = da.moveaxis(array, first, range(len(first)))
    if packing == Packing():
        return array
    meta = np.empty((0,) * array.ndim, packing.dtype(array.dtype, name))
    return array.map_blocks(partial(_unpack, packing, name), meta=meta)


def _unpack(packing: Packing, name: str, block: np.ndarray) -> np.ndarray:
    return packing.unpack(np.array(block), name)


def _from_reader(reader: Any, chunks: Any) -> da.Array:
    meta = np.empty((0,) * reader.ndim, reader.dtype)
    name = f"read-{uuid.uuid4().hex}"
    return da.from_array(reader, chunks, name=name, getitem=_get, fancy=False, meta=meta)


def _get(reader: Any, box: tuple[slice, ...]) -> np.ndarray:
    return reader[box]


class _Rows:
    ndim = 2

    def __init__(self, reader: Any, shape: tuple[int, int]) -> None:
        self.reader, self.shape, self.dtype = reader, shape, reader.dtype

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        return self.reader.read(box[0].start, box[0].stop)


class _Boxes:
    def __init__(self, slab: Any) -> None:
        self.slab, self.shape, self.dtype, self.ndim = slab, slab.shape, slab.dtype, len(slab.shape)

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        return self.slab.read(box)
