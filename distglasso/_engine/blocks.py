"""A pass: one map-reduce over the row blocks of a source."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from dask.base import is_dask_collection
from dask.optimization import cull
from dask.task_spec import Task, TaskRef

from distglasso._engine.memory import cache_budget
from distglasso._engine.runner import RETRY_DELAYS, Graph, Runner, new_name, task
from distglasso._errors import InputError
from distglasso._maths.rows import as_floats
from distglasso._sources.source import Source

# Beyond this many blocks, a task takes several in turn, to spare the scheduler.
_MOST_TASKS = 8192

Map = Callable[[Any, np.ndarray, int], Any]
Merge = Callable[[Any, Any, Any], Any]


class Blocks:
    """The blocks of a source, of which as many as fit stay in the workers' memory."""

    def __init__(self, source: Source, runner: Runner, cache: bool):
        self.runner, self.passes = runner, 0
        self._rows, self._p, self._cache = source.rows, source.n_features, cache
        self._bounds = [int(bound) for bound in source.bounds]
        self._kept: list[Any] = []
        self._graph: Graph = {}
        if is_dask_collection(self._rows):
            self._keys = [line[0] for line in self._rows.__dask_keys__()]
            optimized = self._rows.__dask_optimize__(self._rows.__dask_graph__(), self._keys)
            self._graph = dict(optimized)

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def reduce(self, kind: str, summarise: Map, merge: Merge, plan: Any) -> Any:
        """Merge `summarise(plan, block, first row)` over all blocks, in a fixed tree."""
        self.passes += 1
        if len(self) == 1 and isinstance(self._rows, np.ndarray):
            return summarise(plan, as_floats(self._rows), 0)
        self._keep_more()
        return self.runner.compute(lambda: self.graph(kind, summarise, merge, plan))[0]

    def graph(self, kind: str, summarise: Map, merge: Merge, plan: Any) -> tuple[Graph, list[Any]]:
        name, shared = new_name(kind), new_name("model")
        graph = self._upstream(range(len(self._kept), len(self)))
        graph[shared] = Task(shared, _pair, plan, self._reader())
        size = -(-len(self) // _MOST_TASKS)
        level: list[Any] = []
        for first in range(0, len(self), size):
            indices = range(first, min(first + size, len(self)))
            bounds = tuple(self._bounds[first : indices.stop + 1])
            key, blocks = (name, first), [self._block(index) for index in indices]
            graph[key] = task(key, _summarise, summarise, merge, TaskRef(shared), bounds, *blocks)
            level.append(key)
        name = new_name("merge")
        while len(level) > 1:
            merged: list[Any] = []
            for left, right in zip(level[::2], level[1::2], strict=False):
                key = (name, len(graph))
                graph[key] = Task(key, _merge, merge, *map(TaskRef, (shared, left, right)))
                merged.append(key)
            level = merged + level[2 * len(merged) :]
        return graph, level

    def _reader(self) -> Any:
        return None if self._graph or isinstance(self._rows, np.ndarray) else self._rows

    def _block(self, index: int) -> Any:
        """A task's argument for a block: the rows, a reference to them, or None to read them."""
        if index < len(self._kept):
            return self._kept[index]
        if self._graph:
            return TaskRef(self._keys[index])
        if isinstance(self._rows, np.ndarray):
            return self._rows[self._bounds[index] : self._bounds[index + 1]]
        return None

    def _upstream(self, indices: range) -> Graph:
        if not self._graph:
            return {}
        return dict(cull(self._graph, [self._keys[index] for index in indices])[0])

    def _keep_more(self) -> None:
        """Asked at every pass, as workers may have joined since the last."""
        if not self._cache or len(self._kept) == len(self):
            return
        if isinstance(self._rows, np.ndarray):
            # On a cluster it would otherwise be sent again with every pass.
            count = len(self) if self.runner.remote else 0
        else:
            row = self._p * self._rows.dtype.itemsize
            budget = cache_budget(self._p, self.runner, self._bounds[len(self._kept)] * row)
            count = int(np.searchsorted(self._bounds, budget // row, "right")) - 1
        indices = range(len(self._kept), count)

        def build() -> tuple[Graph, list[Any]]:
            name, graph, reader = new_name("read"), self._upstream(indices), self._reader()
            for i in indices:
                span = self._bounds[i : i + 2]
                graph[name, i] = Task((name, i), _load, reader, self._block(i), *span)
            return graph, [(name, i) for i in indices]

        if indices:
            self._kept += self.runner.keep(build)


def _pair(plan: Any, reader: Any) -> tuple[Any, Any]:
    return plan, reader


def _merge(merge: Merge, shared: tuple[Any, Any], left: Any, right: Any) -> Any:
    return merge(shared[0], left, right)


def _summarise(
    summarise: Map, merge: Merge, shared: tuple[Any, Any], bounds: tuple[int, ...], *blocks: Any
) -> Any:
    plan, reader = shared

    def summaries() -> Iterator[Any]:
        for block, start, stop in zip(blocks, bounds, bounds[1:], strict=False):
            yield summarise(plan, _load(reader, block, start, stop), start)

    parts = summaries()
    total = next(parts)
    for part in parts:
        total = merge(plan, total, part)
    return total


def _load(reader: Any, block: np.ndarray | None, start: int, stop: int) -> np.ndarray:
    if block is not None:
        return as_floats(block)
    for delay in RETRY_DELAYS:
        try:
            return as_floats(reader.read(start, stop))
        except OSError:
            time.sleep(delay)
    try:
        return as_floats(reader.read(start, stop))
    except OSError as error:
        raise InputError(
            f"Reading rows {start:,} to {stop - 1:,} failed {len(RETRY_DELAYS) + 1} times: "
            f"{error}. Check that the storage can be reached from every worker."
        ) from error
