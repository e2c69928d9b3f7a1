"""Talking to a batch scheduler: submit a script, list jobs, cancel them."""

import os
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import psutil

from distglasso._errors import ClusterError

State = Literal["pending", "running"]


@dataclass(frozen=True)
class _Listing:
    """How a scheduler lists a user's jobs. A job in no state named here is pending."""

    command: str
    column: int
    running: tuple[str, ...]
    ended: tuple[str, ...]
    # Seconds that a new job may take to show up.
    lag: float = 30


_LISTINGS = {
    "slurm": _Listing(
        "squeue --all --noheader --user {user} --format '%i %t'",
        1,
        ("R",),
        ("CG", "CD", "CA", "F", "TO", "NF", "OOM", "PR", "BF", "DL"),
        lag=0,
    ),
    "pbs": _Listing("qstat -u {user}", -2, ("R",), ("C", "E", "F", "X")),
    "sge": _Listing("qstat -u {user}", 4, ("r", "t", "Rr"), ("Eqw", "dr", "dt")),
    "lsf": _Listing("bjobs -w -u {user}", 2, ("RUN",), ("DONE", "EXIT", "ZOMBI")),
    # A held job, state 5, waits for a person.
    "htcondor": _Listing("condor_q {user} -af:j JobStatus", 1, ("2",), ("3", "4", "5")),
}


def plain_environment() -> dict[str, str]:
    """The environment without the personal defaults that would hide jobs from Slurm's tools."""
    return {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}


class Queue:
    """The commands of one scheduler. `job` is a dask-jobqueue Job of its kind."""

    def __init__(self, kind: str, job: Any, folder: Path) -> None:
        self._job, self._folder, self._listing = job, folder, _LISTINGS[kind]
        self.lag = self._listing.lag
        self.submit_command = shlex.split(job.submit_command)
        self.cancel_command = shlex.split(job.cancel_command)

    def check(self) -> None:
        if shutil.which(self.submit_command[0]) is None:
            raise ClusterError(
                f"The command {self.submit_command[0]} was not found, so no job can be submitted "
                "here. Run on a login node, or use local workers (--workers N)."
            )

    def submit(self, script: Path) -> str:
        """Return the new job's id."""
        if getattr(self._job, "use_stdin", False):
            done = self._run(self.submit_command, script.read_text("utf-8"))
        else:
            done = self._run([*self.submit_command, str(script)])
        said = (done.stderr + done.stdout).strip()
        if done.returncode:
            raise ClusterError(f"{self.submit_command[0]} refused the job: {said}")
        # Sites print notices with numbers in them, which dask-jobqueue would take for the id.
        if match := re.search(r"(?:Submitted batch job |Job <|Your job )(\d+)", done.stdout):
            return match[1]
        try:
            return str(self._job._job_id_from_submit_output(done.stdout))
        except ValueError:
            raise ClusterError(f"{self.submit_command[0]} gave no job id: {said}") from None

    def states(self) -> dict[str, State] | None:
        """The user's unfinished jobs, or None if the scheduler does not answer."""
        listing = self._listing
        try:
            command = listing.command.format(user=shlex.quote(psutil.Process().username()))
            done = self._run(shlex.split(command))
        except ClusterError:
            return None
        if done.returncode and "No unfinished job" not in done.stderr + done.stdout:
            return None
        states: dict[str, State] = {}
        for row in done.stdout.splitlines():
            fields = row.split()
            if len(fields) < max(2, listing.column + 1):
                continue
            match, state = re.match(r"\d+(\.\d+$)?", fields[0]), fields[listing.column]
            if match and state not in listing.ended:
                states[match[0]] = "running" if state in listing.running else "pending"
        return states

    def cancel(self, job_id: str) -> None:
        """Cancel a job, which may have ended already."""
        self._run([*self.cancel_command, job_id])

    def _run(self, command: list[str], text: str = "") -> subprocess.CompletedProcess[str]:
        try:
            # Its own session: Ctrl-C must not end a submission before we have the job's id.
            return subprocess.run(
                command,
                input=text,
                capture_output=True,
                errors="replace",
                cwd=self._folder,
                env=plain_environment(),
                timeout=120,
                start_new_session=True,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise ClusterError(f"Could not run {command[0]}: {error}.") from error
