"""Dask arrays as tables of row blocks."""

import itertools
import math
import operator
import sys
import uuid
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask._task_spec import TaskRef, convert_legacy_graph
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from distglasso._errors import InputError
from distglasso._sources.common.layout import Layout
from distglasso._sources.common.values import Packing, float_dtype, to_float
from distglasso._sources.source import Reader


def lives_on_cluster(array: da.Array) -> bool:
    """Whether the array is computed from results that workers hold."""
    return "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(array))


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


def in_blocks(rows: Any, bounds: np.ndarray, width: int, name: str) -> da.Array:
    """A Reader, or a dense or sparse matrix, as floats. A task carries only its own rows."""
    dtype, spans = float_dtype(rows.dtype, name), itertools.pairwise(bounds.tolist())
    if not isinstance(rows, Reader):
        convert = partial(to_float, dtype=dtype, name=name)
        return _table([(convert, rows[start:stop]) for start, stop in spans], bounds, width, dtype)
    read = dask.delayed(rows.read, name=f"reader-{uuid.uuid4().hex}", traverse=False)
    return _table([(operator.call, read.key, *span) for span in spans], bounds, width, dtype, read)


def flattened(array: da.Array, packing: Packing, layout: Layout, name: str) -> da.Array:
    """An array whose first axes are the samples, decoded and cut into the blocks of `layout`."""
    dtype, width = packing.dtype(array.dtype, name), math.prod(array.shape[len(layout.shape) :])
    steps, later = tuple(np.diff(layout.cuts).tolist()), array.ndim - layout.axis - 1
    array = array.rechunk((*[1] * layout.axis, steps, *[-1] * later), method="tasks")
    finish = partial(_as_rows, packing, dtype, name, width)
    blocks = zip(np.diff(layout.bounds).tolist(), flatten(array.__dask_keys__()), strict=True)
    return _table([(finish, *block) for block in blocks], layout.bounds, width, dtype, array)


def _as_rows(packing: Packing, dtype: Any, name: str, width: int, height: int, block: Any) -> Any:
    if math.prod(block.shape) != height * width or block.dtype.kind == "c":
        raise InputError(
            f"A chunk of {name} came out with shape {block.shape} and type {block.dtype}, "
            "which is not what its Dask array declares. Mend the `chunks` or `dtype` "
            "given to map_blocks or from_delayed."
        )
    values = block if packing == Packing() else packing.unpack(block.copy(), name)
    return to_float(values, dtype, name).reshape(height, width)


def _table(tasks: list[Any], bounds: np.ndarray, width: int, dtype: Any, *inputs: Any) -> da.Array:
    # A new name each time, so that no block of an earlier fit is taken for this one's.
    name = f"read-{uuid.uuid4().hex}"
    layer: Any = {(name, i, 0): task for i, task in enumerate(tasks)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
    chunks = (tuple(np.diff(bounds).tolist()), (width,))
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), dtype))


def by_parts(function: Any, parts: Any, argument: Any, dtype: Any, *width: int) -> da.Array:
    """`function(part, argument)` for each pair of a part and its length, end to end."""
    tasks = [(dask.delayed(function)(part, argument), length) for part, length in parts]
    return da.concatenate([da.from_delayed(task, (n, *width), dtype) for task, n in tasks])
