"""A thread that looks after a cluster, and turns a wait without end into an error."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dask.utils import format_time
from distributed import Client

from distglasso._errors import ClusterError

logger = logging.getLogger("distglasso.cluster")


@contextmanager
def watching(
    client: Client, tend: Callable[[], int], wait: float, advice: Callable[[], str], period: float
) -> Iterator[None]:
    """Enter once there is a worker, and fail the client's work after `wait` seconds without one.

    `tend` is called every `period` seconds. It returns the number of workers, or raises
    ClusterError when none will come.
    """
    logging.getLogger("asyncio").addFilter(_worth_logging)
    settled, stop = threading.Event(), threading.Event()
    failure: list[str] = []

    def run() -> None:
        last_seen = time.monotonic()
        try:
            while not stop.is_set():
                if tend():
                    last_seen = time.monotonic()
                    settled.set()
                elif time.monotonic() - last_seen > wait:
                    what = (
                        "All workers are gone and none came"
                        if settled.is_set()
                        else "No worker arrived"
                    )
                    raise ClusterError(f"{what} within {format_time(wait)}.")
                stop.wait(period if settled.is_set() else min(period, 0.1))
        except ClusterError as error:
            failure.append(f"{error}\n{advice()}")
        except Exception as error:
            failure.append(f"The cluster could not be kept up ({error!r}). {advice()}")
        settled.set()
        while not stop.is_set() and (loop := client.loop) is not None:
            loop.add_callback(_fail_pending, client, failure[0])
            stop.wait(0.2)

    thread = threading.Thread(target=run, name="distglasso-watch", daemon=True)
    thread.start()
    try:
        settled.wait()
        if failure:
            raise ClusterError(failure[0])
        yield
    finally:
        stop.set()
        thread.join(5)


def _worth_logging(record: logging.LogRecord) -> bool:
    """Whether this is more than the traceback that an interrupted Dask client leaves behind."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")


def _fail_pending(client: Client, message: str) -> None:
    # Only this client's view changes, so a scheduler shared with others is left as it is.
    for state in list(client.futures.values()):
        if state.status in ("pending", "lost"):
            state.set_error(ClusterError(message), None)
