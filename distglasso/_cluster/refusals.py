"""Which of a scheduler's refusals pass by themselves, and how long to wait for that.

Schedulers give one exit status for all faults, so their words must tell.
"""

import logging
import re
import time
from collections.abc import Callable
from typing import TypeVar

from distglasso._errors import ClusterError

Result = TypeVar("Result")

_TRANSIENT = re.compile(
    "|".join(
        [
            # The controller is away or busy.
            r"(unable to|cannot|can't|could not|failed to) (contact|connect|send message)",
            r"connection (refused|reset|failure)|communication (failure|error)|commlib error",
            r"timed out|temporar|try (again )?later|try again\b|not responding|\bbusy\b",
            r"zero bytes were transmitted|in standby mode|unexpected message received",
            r"failed receiving gdi|(lsf|lim) is down|can't find address of",
            # Too many jobs are queued for now.
            r"maxsubmit|grpsubmit|maximum number of jobs|pending job threshold",
            r"would exceed .*(per-user limit|limit of jobs)|jobs are allowed per|max_jobs_",
        ]
    ),
    re.IGNORECASE,
)


class TransientError(ClusterError):
    """The same request may succeed later."""


def refusal(program: str, said: str) -> ClusterError:
    kind = TransientError if _TRANSIENT.search(said) else ClusterError
    return kind(f"{program} refused the job: {said}")


def backoff(refusals: int) -> float:
    """Seconds to wait after this many refusals in a row."""
    return float(2 ** min(refusals - 1, 6))


def retrying(attempt: Callable[[], Result], patience: float) -> Result:
    """Call `attempt` until it succeeds, fails for good, or `patience` seconds are over."""
    deadline, refusals = time.monotonic() + patience, 0
    while True:
        try:
            return attempt()
        except TransientError as error:
            refusals += 1
            pause = backoff(refusals)
            if time.monotonic() + pause > deadline:
                raise ClusterError(
                    f"{error}\nThat lasted for {refusals} tries. Try again later."
                ) from None
            logging.getLogger("distglasso.cluster").warning(
                "%s\nTrying again in %g s.", error, pause
            )
            time.sleep(pause)
