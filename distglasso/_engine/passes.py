"""A pass: one map-reduce over the row blocks of a source."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from dask.base import is_dask_collection
from dask.optimization import cull
from dask.task_spec import List, TaskRef

from distglasso._engine.memory import cache_budget
from distglasso._engine.runner import RETRY_DELAYS, Graph, Once, Runner, new_name, task
from distglasso._errors import InputError
from distglasso._sources.source import Source
from distglasso._statistics.block import as_floats

# Beyond this many blocks, a task takes several in turn, to spare the scheduler.
_MOST_TASKS = 4096
# A task does three levels of the pairwise merge, unless so many summaries would fill a worker.
_FAN_IN, _FAN_IN_FEATURES = 8, 2000

Map = Callable[[Any, np.ndarray, int], Any]
Merge = Callable[[Any, Any, Any], Any]


class Passes:
    """The blocks of a source, of which as many as fit stay in the workers' memory."""

    def __init__(self, source: Source, runner: Runner, cache: bool):
        self.runner, self.count = runner, 0
        self._rows, self._p, self._cache = source.rows, source.n_features, cache
        self._bounds = [int(bound) for bound in source.bounds]
        count = len(self._bounds) - 1
        size = -(-count // _MOST_TASKS)
        # The blocks of each task. They are kept together too, so that none has to travel.
        self._groups = [range(at, min(at + size, count)) for at in range(0, count, size)]
        self._kept: list[Any] = []
        self._graph: Graph = {}
        self._reader = None
        if is_dask_collection(self._rows):
            self._keys = [line[0] for line in self._rows.__dask_keys__()]
            optimized = self._rows.__dask_optimize__(self._rows.__dask_graph__(), self._keys)
            self._graph = dict(optimized)
        elif not isinstance(self._rows, np.ndarray):
            self._reader = self._rows

    def reduce(self, kind: str, summarise: Map, merge: Merge, plan: Any) -> Any:
        """Merge `summarise(plan, block, first row)` over all blocks, in a fixed tree."""
        self.count += 1
        if len(self._bounds) == 2 and isinstance(self._rows, np.ndarray):
            return summarise(plan, as_floats(self._rows), 0)
        self._keep_more()
        return self.runner.compute(lambda: self.graph(kind, summarise, merge, plan))[0]

    def graph(self, kind: str, summarise: Map, merge: Merge, plan: Any) -> tuple[Graph, list[Any]]:
        name, shared = new_name(kind), new_name("model")
        graph = self._upstream(self._groups[len(self._kept) :])
        graph[shared] = Once(shared, _pair, plan, self._reader)
        log_mean_power: list[Any] = []
        for i, group in enumerate(self._groups):
            blocks = self._kept[i] if i < len(self._kept) else self._blocks(group)
            arguments = (summarise, merge, TaskRef(shared), self._span(group), blocks)
            graph[name, i] = task((name, i), _summarise, *arguments)
            log_mean_power.append((name, i))
        name = new_name("merge")
        width = _FAN_IN if self._p <= _FAN_IN_FEATURES else 2
        while len(log_mean_power) > 1:
            parts = [log_mean_power[at : at + width] for at in range(0, len(log_mean_power), width)]
            log_mean_power = [(name, len(graph) + i) for i in range(len(parts))]
            for key, part in zip(log_mean_power, parts, strict=True):
                graph[key] = Once(key, _merge, merge, *map(TaskRef, (shared, *part)))
        return graph, log_mean_power

    def _span(self, group: range) -> tuple[int, ...]:
        return tuple(self._bounds[group.start : group.stop + 1])

    def _blocks(self, group: range) -> Any:
        """A task's argument for its blocks: the rows, references to them, or None to read them."""
        if self._reader is not None:
            return None
        if self._graph:
            return List(*(TaskRef(self._keys[index]) for index in group))
        return [self._rows[start:stop] for start, stop in pairwise(self._span(group))]

    def _upstream(self, groups: Sequence[range]) -> Graph:
        if not self._graph:
            return {}
        return dict(cull(self._graph, [self._keys[i] for group in groups for i in group])[0])

    def _keep_more(self) -> None:
        """Asked at every pass, as workers may have joined since the last."""
        held = len(self._kept)
        if not self._cache or held == len(self._groups):
            return
        if isinstance(self._rows, np.ndarray):
            # On a cluster it would otherwise be sent again with every pass.
            groups = self._groups if self.runner.remote else []
        else:
            row = self._p * self._rows.dtype.itemsize
            budget = cache_budget(self._p, self.runner, self._span(self._groups[held])[0] * row)
            groups = [one for one in self._groups[held:] if self._bounds[one.stop] * row <= budget]

        def build() -> tuple[Graph, list[Any]]:
            name, graph = new_name("read"), self._upstream(groups)
            keys = [(name, group.start) for group in groups]
            for key, group in zip(keys, groups, strict=True):
                graph[key] = Once(key, _keep, self._reader, self._span(group), self._blocks(group))
            return graph, keys

        if groups:
            self._kept += self.runner.keep(build)


def _pair(plan: Any, reader: Any) -> tuple[Any, Any]:
    return plan, reader


def _merge(merge: Merge, shared: tuple[Any, Any], *parts: Any) -> Any:
    if len(parts) == 1:
        return parts[0]
    half = 1 << (len(parts) - 1).bit_length() - 1
    left, right = (_merge(merge, shared, *side) for side in (parts[:half], parts[half:]))
    return merge(shared[0], left, right)


def _keep(reader: Any, span: tuple[int, ...], blocks: Any) -> list[np.ndarray]:
    return list(_load(reader, span, blocks))


def _summarise(
    summarise: Map, merge: Merge, shared: tuple[Any, Any], span: tuple[int, ...], blocks: Any
) -> Any:
    plan, reader = shared
    parts = map(partial(summarise, plan), _load(reader, span, blocks), span)
    return reduce(partial(merge, plan), parts)


def _load(reader: Any, span: tuple[int, ...], blocks: Any) -> Iterator[np.ndarray]:
    if blocks is None:
        blocks = (_read(reader, start, stop) for start, stop in pairwise(span))
    return map(as_floats, blocks)


def _read(reader: Any, start: int, stop: int) -> np.ndarray:
    for delay in RETRY_DELAYS:
        try:
            return reader.read(start, stop)
        except OSError:
            time.sleep(delay)
    try:
        return reader.read(start, stop)
    except OSError as error:
        raise InputError(
            f"Reading rows {start:,} to {stop - 1:,} failed {len(RETRY_DELAYS) + 1} times: "
            f"{error}. Check that the storage can be reached from every worker."
        ) from error
