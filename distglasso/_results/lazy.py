"""Sparse matrices as lazy dense arrays, and the way back that builds no dense chunk."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distglasso._pairs import Symmetric

# Matrices with more cells than this are built when they are read, in square chunks of this side.
_EAGER_CELLS, _SIDE = 2**22, 2048


def matrices(
    stack: Sequence[Symmetric | None], p: int, shape: tuple[int, ...], fill: float = 0.0
) -> Any:
    """Dense matrices of shape (*shape, p, p), lazy if large. None stands for a failed fit."""
    if len(stack) * p * p <= _EAGER_CELLS:
        whole = [_dense(Window(matrix, fill, range(p), range(p))) for matrix in stack]
        return np.array(whole).reshape(*shape, p, p)
    import dask.array as da
    from dask.task_spec import DataNode, Task, TaskRef

    name = f"distglasso-matrix-{uuid.uuid4().hex}"
    side = max(_SIDE, math.ceil(p / 32 / _SIDE) * _SIDE // 2)
    spans = [range(start, min(start + side, p)) for start in range(0, p, side)]
    graph: dict[Any, Any] = {}
    for index, matrix in zip(np.ndindex(shape), stack, strict=True):
        sparse = (f"sparse-{name}", *index)
        graph[sparse] = DataNode(sparse, matrix)
        for i, j in np.ndindex(len(spans), len(spans)):
            key, place = (name, *index, i, j), (fill, spans[i], spans[j], len(shape))
            graph[key] = Task(key, _chunk, TaskRef(sparse), *place)
    sizes = tuple(map(len, spans))
    return da.Array(graph, name, (*((1,) * size for size in shape), sizes, sizes), dtype=float)


@dataclass(frozen=True)
class Window:
    """Stands for a chunk: part of a matrix, behind `extra` axes of length one."""

    matrix: Symmetric | None
    fill: float
    rows: range
    cols: range
    extra: int = 0

    def __getitem__(self, index: Any) -> "Window":
        """Only what picks a point of a path, and leaves the matrix whole."""
        lead, rest = index[: self.extra], index[self.extra :]
        if not all(isinstance(at, slice) and at == slice(None) for at in rest):
            raise TypeError(index)
        return replace(self, extra=self.extra - sum(not isinstance(at, slice) for at in lead))

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise TypeError("a window has no values")

    @property
    def ndim(self) -> int:
        return self.extra + 2


def behind(array: Any) -> Window | None:
    """The sparse matrix that a lazy two-dimensional array is, if it is one and is unchanged.

    Its graph is run with windows in place of chunks. Whatever would need values fails on them.
    """
    import dask.local
    from dask.task_spec import Task

    graph = dict(array.__dask_graph__())
    chunks = {key: task for key, task in graph.items() if getattr(task, "func", None) is _chunk}
    if not chunks:
        return None
    graph |= {key: Task(key, Window, *task.args) for key, task in chunks.items()}
    keys = [key for line in array.__dask_keys__() for key in line]
    try:
        windows = dask.local.get_sync(graph, keys)
    except Exception:  # Any operation at all may have been applied to the array.
        return None
    tops, lefts = (np.cumsum((0, *sizes)).tolist() for sizes in array.chunks)
    for key, window in zip(keys, windows, strict=True):
        i, j = key[1:]
        place = range(tops[i], tops[i + 1]), range(lefts[j], lefts[j + 1])
        if not isinstance(window, Window) or (window.rows, window.cols) != place:
            return None
        if window.matrix is not windows[0].matrix:
            return None
    first = windows[0]
    return (
        first if first.matrix is None or first.matrix.pairs.size == tops[-1] == lefts[-1] else None
    )


def _chunk(*window: Any) -> np.ndarray:
    return _dense(Window(*window))


def _dense(window: Window) -> np.ndarray:
    matrix, rows, cols = window.matrix, window.rows, window.cols
    out = np.full((len(rows), len(cols)), math.nan if matrix is None else window.fill)
    if matrix is not None:
        own = np.arange(max(rows.start, cols.start), min(rows.stop, cols.stop))
        out[own - rows.start, own - cols.start] = matrix.diagonal[own]
        for j, k in (matrix.pairs.rows, matrix.pairs.cols), (matrix.pairs.cols, matrix.pairs.rows):
            inside = (rows.start <= j) & (j < rows.stop) & (cols.start <= k) & (k < cols.stop)
            out[j[inside] - rows.start, k[inside] - cols.start] = matrix.values[inside]
    return out[(None,) * window.extra]
