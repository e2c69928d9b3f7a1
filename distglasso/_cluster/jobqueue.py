"""Importing dask-jobqueue, whose job classes write the directives of `scripts.Template`.

On import it sets a handler that makes Ctrl-C exit with status 0, and outside the main thread
that fails. It has no switch for this, so the call is kept from reaching the system.
"""

import signal
import threading
from typing import Any

from distglasso._extras import require

_CLASSES = {
    "slurm": "SLURMJob",
    "pbs": "PBSJob",
    "sge": "SGEJob",
    "lsf": "LSFJob",
    "htcondor": "HTCondorJob",
}
_importing = threading.Lock()


def job_class(kind: str) -> Any:
    with _importing:
        real, importer = signal.signal, threading.get_ident()

        def unless_importing(number: int, handler: Any) -> Any:
            if number == signal.SIGINT and threading.get_ident() == importer:
                return signal.getsignal(number)
            return real(number, handler)

        signal.signal = unless_importing  # type: ignore[assignment]
        try:
            module = require(f"dask_jobqueue.{kind}", "cluster", f"A {kind} cluster")
        finally:
            signal.signal = real
    return getattr(module, _CLASSES[kind])
