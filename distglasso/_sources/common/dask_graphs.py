"""Dask arrays as tables of row blocks."""

import math
import sys
import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import TaskRef, convert_legacy_graph
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from distglasso._errors import InputError
from distglasso._sources.common.layout import Layout
from distglasso._sources.common.values import Packing, float_dtype, to_float


def with_known_chunks(array: da.Array) -> da.Array:
    if not any(math.isnan(size) for size in array.shape):
        return array
    # compute_chunk_sizes works in place, and the array is the user's.
    return array.copy().compute_chunk_sizes()


def lives_on_cluster(array: da.Array) -> bool:
    """Whether the array is computed from results that workers hold."""
    if "distributed" not in sys.modules:
        return False
    return bool(sys.modules["distributed"].futures_of(array))


def under_new_keys(array: da.Array) -> da.Array:
    """The same computation, sharing no result with any other but those that workers hold.

    dask.graph_manipulation.clone renames neither futures nor Task objects correctly.
    """
    graph = dict(array.__dask_optimize__(array.dask, array.__dask_keys__()))
    held = {key: value for key, value in graph.items() if isinstance(value, TaskRef)}
    tasks = convert_legacy_graph({k: v for k, v in graph.items() if k not in held}, set(graph))
    mark = uuid.uuid4().hex
    new: Any = {
        key: (f"{key[0]}-{mark}", *key[1:]) if isinstance(key, tuple) else f"{key}-{mark}"
        for key in tasks
    }
    renamed = {
        new[key]: task.substitute({d: new[d] for d in task.dependencies if d in new}, key=new[key])
        for key, task in tasks.items()
    }
    return da.Array(held | renamed, f"{array.name}-{mark}", array.chunks, meta=array)


def decoded(array: Any, packing: Packing, name: str, first: tuple[int, ...]) -> da.Array:
    """A NumPy array, Dask array or Slab as decoded values, with the axes `first` in front."""
    if isinstance(array, np.ndarray):
        array = da.from_array(array, name=False, asarray=False)
    elif not isinstance(array, da.Array):
        chunks = da.core.normalize_chunks(
            "auto", array.shape, dtype=array.dtype, previous_chunks=tuple(array.chunks)
        )
        meta, key = np.empty((0,) * len(chunks), array.dtype), f"read-{uuid.uuid4().hex}"
        array = da.map_blocks(partial(_read_box, array), chunks=chunks, meta=meta, name=key)
    elif hasattr(array._meta, "todense"):
        dense = np.empty((0,) * array.ndim, float_dtype(array.dtype, name))
        array = array.map_blocks(partial(to_float, dtype=dense.dtype, name=name), meta=dense)
    array = da.moveaxis(array, first, range(len(first)))
    if packing == Packing():
        return array
    meta = np.empty((0,) * array.ndim, packing.dtype(array.dtype, name))
    return array.map_blocks(np.array, meta=array).map_blocks(packing.unpack, name, meta=meta)


def _read_box(slab: Any, block_info: Any) -> np.ndarray:
    return slab.read(tuple(slice(*span) for span in block_info[None]["array-location"]))


def table(
    arrays: Sequence[da.Array], layout: Layout, dtype: np.dtype, names: Sequence[str]
) -> da.Array:
    """`arrays`, whose first axes are the samples, side by side in the blocks of `layout`."""
    lead, steps = len(layout.shape), tuple(np.diff(layout.cuts).tolist())
    pieces = [
        array.rechunk(
            (*[1] * layout.axis, steps, *[-1] * (array.ndim - layout.axis - 1)), method="tasks"
        )
        for array in arrays
    ]
    widths = [math.prod(array.shape[lead:]) for array in arrays]
    heights = np.diff(layout.bounds).tolist()
    # A new name each time, so that no block of an earlier fit is taken for this one's.
    name = f"read-{uuid.uuid4().hex}"
    join = _Join(dtype, widths, names)
    keys = zip(heights, *(flatten(piece.__dask_keys__()) for piece in pieces), strict=True)
    layer: Any = {(name, i, 0): (join, *block) for i, block in enumerate(keys)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=pieces)
    return da.Array(graph, name, (tuple(heights), (sum(widths),)), meta=np.empty((0, 0), dtype))


class _Join:
    def __init__(self, dtype: np.dtype, widths: Sequence[int], names: Sequence[str]) -> None:
        self.dtype, self.widths, self.names = dtype, widths, names

    def __call__(self, height: int, *blocks: Any) -> np.ndarray:
        columns = []
        for block, width, name in zip(blocks, self.widths, self.names, strict=True):
            if math.prod(block.shape) != height * width or block.dtype.kind == "c":
                raise InputError(
                    f"A chunk of {name} came out with shape {block.shape} and type {block.dtype}, "
                    "which is not what its Dask array declares. Mend the `chunks` or `dtype` "
                    "given to map_blocks or from_delayed."
                )
            columns.append(to_float(block, self.dtype, name).reshape(height, width))
        return columns[0] if len(columns) == 1 else np.concatenate(columns, axis=1)
