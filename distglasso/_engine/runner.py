"""Where task graphs run: on Dask's threads, or on a distributed cluster."""

import sys
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import dask.config
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import Task

from distglasso._engine.threads import one_blas_thread
from distglasso._errors import ClusterError, InputError

Graph = dict[Hashable, Any]
# Makes a graph and names its outputs. Each attempt calls it anew, for fresh keys.
Builder = Callable[[], tuple[Graph, list[Hashable]]]

RETRY_DELAYS = (0.1, 0.5, 2.0)
# A graph that runs longer reports its progress this often.
_REPORT_SECONDS = 1.0


class Watch(NamedTuple):
    """`told` hears now and then of all the finished tasks whose name starts with `prefix`."""

    prefix: str
    told: Callable[[Sequence[Any]], None]

    def among(self, keys: Any) -> list[Any]:
        return [key for key in keys if isinstance(key, tuple) and key[0].startswith(self.prefix)]


def new_name(kind: str) -> str:
    """A name that no other run shares, so that no result is ever taken from an earlier one."""
    return f"distglasso-{kind}-{uuid.uuid4().hex}"


class Once(Task):
    """A task whose key is unique, so that Dask need not hash its arguments to tell it apart."""

    __slots__ = ()

    def __dask_tokenize__(self) -> Any:
        return self.key


def task(key: Hashable, function: Callable[..., Any], *arguments: Any) -> Task:
    return Once(key, _limited, function, *arguments)


def _limited(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_blas_thread():
        return function(*arguments)


def _same(value: Any) -> Any:
    return value


class Runner:
    """Runs graphs in this process. What it keeps for later graphs are plain objects."""

    remote = False

    def __init__(self, get: Any = dask.threaded.get) -> None:
        self._get = get

    def threads(self) -> int:
        return dask.config.get("num_workers", None) or CPU_COUNT

    def workers(self) -> list[tuple[int, int]]:
        """Each worker's memory limit (0 for none) and thread count."""
        return []

    def compute(self, build: Builder, watch: Watch | None = None) -> list[Any]:
        """Run a graph, again if a read or a worker failed on the way."""
        for delay in (*RETRY_DELAYS, None):
            try:
                return list(self._run(*build(), watch))
            except self._passing() as error:
                if delay is None:
                    raise self._lasting(error) from error
                time.sleep(delay)
                self._recover()
        raise AssertionError

    def keep(self, build: Builder, watch: Watch | None = None) -> list[Any]:
        """Like `compute`, but the results stay where they are made, as arguments for tasks."""
        return self.compute(build, watch)

    def share(self, value: Any) -> Any:
        """An argument for many tasks that travels only once."""
        return self.share_each([value])[0]

    def share_each(self, values: list[Any]) -> list[Any]:
        return values

    def map(self, kind: str, function: Callable[..., Any], calls: Sequence[tuple]) -> list[Any]:
        """One task for each tuple of arguments."""

        def build() -> tuple[Graph, list[Hashable]]:
            name = new_name(kind)
            graph: Graph = {(name, i): task((name, i), function, *c) for i, c in enumerate(calls)}
            return graph, list(graph)

        return self.compute(build)

    def _run(self, graph: Graph, keys: list[Hashable], watch: Watch | None) -> Any:
        if watch is None or self._get not in (dask.threaded.get, dask.local.get_sync):
            return self._get(graph, keys)
        last = time.monotonic()

        def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            nonlocal last
            if time.monotonic() > last + _REPORT_SECONDS:
                last = time.monotonic()
                watch.told(watch.among(state["finished"]))

        return self._get(
            graph, keys, callbacks=[*Callback.active, (None, None, None, after_task, None)]
        )

    def _passing(self) -> tuple[type[Exception], ...]:
        return (OSError,)

    def _recover(self) -> None:
        pass

    def _lasting(self, error: Exception) -> Exception:
        return InputError(
            f"Reading the data failed {len(RETRY_DELAYS) + 1} times: {error}. "
            "Check that the storage can be reached from every worker."
        )


class ClusterRunner(Runner):
    """Runs graphs on a cluster. What it keeps are futures, which Dask can compute again."""

    remote = True

    def __init__(self, client: Any) -> None:
        self._client = client
        self._kept: weakref.WeakSet = weakref.WeakSet()

    def threads(self) -> int:
        return max(sum(threads for _, threads in self.workers()), 1)

    def workers(self) -> list[tuple[int, int]]:
        workers = self._client.sync(self._client.scheduler.identity, n_workers=-1)["workers"]
        return [(worker["memory_limit"] or 0, worker["nthreads"]) for worker in workers.values()]

    def keep(self, build: Builder, watch: Watch | None = None) -> list[Any]:
        futures = self._submit(*build())
        self._kept.update(futures)
        return futures

    def share_each(self, values: list[Any]) -> list[Any]:
        # Tasks, because scattered data dies with its worker.
        keys: list[Hashable] = [new_name("shared") for _ in values]
        graph = {key: Once(key, _same, value) for key, value in zip(keys, values, strict=True)}
        return self.keep(lambda: (graph, keys))

    def _run(self, graph: Graph, keys: list[Hashable], watch: Watch | None) -> Any:
        client, futures = self._client, self._submit(graph, keys)
        try:
            if watch is not None:
                ended, own = threading.Event(), watch.among(graph)
                futures[-1].add_done_callback(lambda _: ended.set())
                while not ended.wait(_REPORT_SECONDS) and client.status == "running":
                    states = client.sync(client.scheduler.get_task_status, keys=own)
                    watch.told([key for key in own if states.get(key) in ("memory", "released")])
            return client.gather(futures)
        finally:
            for future in futures:
                future.release()

    def _submit(self, graph: Graph, keys: list[Hashable]) -> list[Any]:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return list(self._client.get(graph, keys, sync=False))

    def _passing(self) -> tuple[type[Exception], ...]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker
        from distributed.client import ClosedClientError

        return (OSError, KilledWorker, CancelledError, ClosedClientError)

    def _recover(self) -> None:
        if self._client.status != "running":
            raise ClusterError(
                "The connection to the Dask scheduler was lost. Run again; with a checkpoint "
                "the fit resumes where it was."
            )
        if failed := [future for future in self._kept if future.status == "error"]:
            self._client.retry(failed)

    def _lasting(self, error: Exception) -> Exception:
        if isinstance(error, OSError):
            return super()._lasting(error)
        return ClusterError(
            f"Workers kept dying on the same work: {error}. Look at their logs; the usual cause "
            "is too little memory for each thread."
        )


def runner_for(client: Any) -> Runner:
    """On `client`, else on the current distributed client, else on threads."""
    if client is None:
        # A task that waits for other tasks can take up every thread of a cluster.
        worker = sys.modules.get("distributed.worker")
        if worker is not None and getattr(worker.thread_state, "execution_state", None):
            return Runner(dask.local.get_sync)
        get = get_scheduler() or dask.threaded.get
        client = getattr(get, "__self__", None)
        if not hasattr(client, "scheduler_info"):
            return Runner(get)
    if not hasattr(client, "scheduler_info") or not hasattr(client, "gather"):
        raise InputError(
            f"client must be a distributed.Client, not {type(client).__name__}. "
            "distglasso.cluster() makes one from an address or a configuration."
        )
    if client.status != "running":
        raise ClusterError(f"The client is {client.status}. Pass one that is running.")
    return ClusterRunner(client)
