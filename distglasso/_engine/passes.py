"""A pass: one map-reduce over the row blocks of a source."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from dask.base import is_dask_collection
from dask.optimization import cull
from dask.task_spec import List, TaskRef

from distglasso._engine.memory import cache_budget
from distglasso._engine.runner import RETRY_DELAYS, Graph, Once, Runner, Watch, new_name, task
from distglasso._errors import InputError
from distglasso._progress import Update
from distglasso._sources.source import Source
from distglasso._statistics.block import as_floats
from distglasso._statistics.fingerprint import row_hashes
from distglasso._statistics.side import NO_SIDE, Rows, Side
from distglasso._statistics.transforms import Logarithm

# Beyond this many blocks, a task takes several in turn, to spare the scheduler.
_MOST_TASKS = 4096
# A task does three levels of the pairwise merge, unless so many summaries would fill a worker.
_FAN_IN, _FAN_IN_FEATURES = 8, 2000

Map = Callable[[Any, Rows], Any]
Merge = Callable[[Any, Any, Any], Any]


class Passes:
    """The blocks of a source, of which as many as fit stay in the workers' memory."""

    def __init__(
        self,
        source: Source,
        runner: Runner,
        cache: bool,
        side: Side = NO_SIDE,
        progress: Callable[[str], None] = lambda _: None,
    ):
        self.runner, self.count, self.side = runner, 0, side
        # What the next passes are for, and what they apply to each block before anything else.
        self.stage, self._progress = "reading", progress
        self.transform: Logarithm | None = None
        # Takes the requests while several pieces of work share the passes.
        self.deputy: Callable[..., Any] | None = None
        self._rows, self._p, self._cache = source.rows, source.n_features, cache
        self._bounds = [int(bound) for bound in source.bounds]
        count = len(self._bounds) - 1
        size = -(-count // _MOST_TASKS)
        # The blocks of each task. They are kept together too, so that none has to travel.
        self._groups = [range(at, min(at + size, count)) for at in range(0, count, size)]
        self._kept: list[Any] = []
        self._sides: list[Any] = [
            side.take(slice(*self._span(one)[:: len(one)])) for one in self._groups
        ]
        if runner.remote and not side.empty:
            self._sides = runner.share_each(self._sides)
        self._graph: Graph = {}
        self._reader = None
        if is_dask_collection(self._rows):
            self._keys = [line[0] for line in self._rows.__dask_keys__()]
            optimized = self._rows.__dask_optimize__(self._rows.__dask_graph__(), self._keys)
            self._graph = dict(optimized)
        elif not isinstance(self._rows, np.ndarray):
            self._reader = self._rows

    def reduce(self, kind: str, summarise: Map, merge: Merge, plan: Any) -> Any:
        """Merge `summarise(plan, rows)` over all blocks, in a fixed tree."""
        return (self.deputy or self.read)(kind, summarise, merge, plan)

    def read(self, kind: str, summarise: Map, merge: Merge, plan: Any) -> Any:
        self.count += 1
        if len(self._bounds) == 2 and isinstance(self._rows, np.ndarray):
            shared = _Shared(plan, None, self.transform)
            return _summarise(
                summarise, merge, shared, tuple(self._bounds), [self._rows], self.side
            )
        done, total = 0, self._bounds[-1]

        def finished(keys: Sequence[Any]) -> None:
            """A task that reads or sums rows has its group's number in its key."""
            nonlocal done
            spans = [self._span(self._groups[key[1]]) for key in keys]
            done = max(done, sum(span[-1] - span[0] for span in spans))
            self._progress(Update(self.stage, number=self.count, rows=done, total=total))

        self._keep_more(Watch("distglasso-read-", finished))
        watch = Watch(f"distglasso-{kind}-", finished)
        return self.runner.compute(lambda: self.graph(kind, summarise, merge, plan), watch)[0]

    def tell(self, detail: str, streamed: bool = False) -> None:
        self._progress(Update(self.stage, detail, number=self.count if streamed else 0))

    def graph(self, kind: str, summarise: Map, merge: Merge, plan: Any) -> tuple[Graph, list[Any]]:
        name, shared = new_name(kind), new_name("model")
        graph = self._upstream(self._groups[len(self._kept) :])
        graph[shared] = Once(shared, _Shared, plan, self._reader, self.transform)
        log_mean_power: list[Any] = []
        for i, group in enumerate(self._groups):
            blocks = self._kept[i] if i < len(self._kept) else self._blocks(group)
            arguments = (
                summarise,
                merge,
                TaskRef(shared),
                self._span(group),
                blocks,
                self._sides[i],
            )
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

    def _keep_more(self, watch: Watch) -> None:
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
            keys = [(name, held + i) for i in range(len(groups))]
            for key, group in zip(keys, groups, strict=True):
                graph[key] = Once(key, _keep, self._reader, self._span(group), self._blocks(group))
            return graph, keys

        if groups:
            self._kept += self.runner.keep(build, watch)


@dataclass(frozen=True)
class _Shared:
    """What every task of a pass needs. It travels once to each worker."""

    plan: Any
    reader: Any
    transform: Logarithm | None


def _merge(merge: Merge, shared: _Shared, *parts: Any) -> Any:
    if len(parts) == 1:
        return parts[0]
    half = 1 << (len(parts) - 1).bit_length() - 1
    left, right = (_merge(merge, shared, *side) for side in (parts[:half], parts[half:]))
    return merge(shared.plan, left, right)


def _keep(reader: Any, span: tuple[int, ...], blocks: Any) -> list[np.ndarray]:
    return list(_load(reader, span, blocks))


def _summarise(
    summarise: Map, merge: Merge, shared: _Shared, span: tuple[int, ...], blocks: Any, side: Side
) -> Any:
    def summary(values: np.ndarray, start: int) -> Any:
        own = side.take(slice(start - span[0], start - span[0] + len(values)))
        rows = Rows(values, np.arange(start, start + len(values)), own)
        if (counted := own.counted()) is not None:
            rows = rows.take(counted)
        if shared.transform:
            logs = shared.transform.apply(rows.values)
            rows = rows._replace(values=logs, hashes=row_hashes(rows.values))
        return summarise(shared.plan, rows._replace(values=as_floats(rows.values)))

    parts = map(summary, _load(shared.reader, span, blocks), span)
    return reduce(partial(merge, shared.plan), parts)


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
