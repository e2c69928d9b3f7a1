"""Where a command runs: its cluster flags, and the commands `submit` and `config`."""

import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from distglasso._cluster import opened
from distglasso._cluster.signals import Stopped, stopping
from distglasso._errors import InputError, warn

if TYPE_CHECKING:
    from distglasso._cluster.driver import Command

Overrides = Annotated[
    tuple[str, ...], Parameter(name="--set", negative=(), show_default=False, json_list=False)
]


@Parameter(name="*", group=Group("Where to run"))
@dataclass(frozen=True, kw_only=True)
class Running:
    """Where to run. With none of these, the work runs on threads of this process.

    Parameters
    ----------
    workers
        Start this many worker processes on this machine.
    scheduler
        Join a running Dask scheduler, by address or scheduler file.
    cluster
        Start workers as batch jobs, from a YAML file or a name that `distglasso config` lists.
    overrides
        KEY=VALUE: change one cluster setting, such as jobs=8. May be repeated.
    report
        Write Dask's performance report to this HTML file.
    tls_ca_file
        The certificate authority of a --scheduler that uses TLS.
    tls_cert
        The certificate to show to that scheduler.
    tls_key
        The certificate's private key.
    """

    workers: int | None = None
    scheduler: str | None = None
    cluster: str | None = None
    overrides: Overrides = ()
    report: Path | None = None
    tls_ca_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None

    @contextmanager
    def connect(self, *, quiet: bool = False) -> Iterator[Any]:
        """Yield a Client, or None for threads. A signal ends the block with SystemExit."""
        try:
            with stopping(), _telling(quiet), ExitStack() as stack:
                yield self._client(stack)
        except Stopped as stop:
            print(f"Stopped by {stop.signal.name}.", file=sys.stderr)
            raise

    def _client(self, stack: ExitStack) -> Any:
        keys = {name: getattr(self, name) for name in ("tls_ca_file", "tls_cert", "tls_key")}
        keys = {name: file for name, file in keys.items() if file is not None}
        if keys and self.scheduler is None:
            raise InputError("The --tls flags go with --scheduler. A --cluster makes its own keys.")
        if self == Running():
            return None

        from distglasso._cluster.config import assignments

        overrides = assignments(self.overrides) | keys
        return stack.enter_context(
            opened(self.cluster, self.workers, self.scheduler, self.report, overrides)
        )


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a live progress display swaps the stream.
        print(record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def _telling(quiet: bool) -> Iterator[None]:
    """Show what becomes of the worker jobs."""
    logger, handler = logging.getLogger("distglasso.cluster"), _Stderr()
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def config(name: str | None = None, /) -> None:
    """List the shipped cluster configurations, or print one to edit.

    For example: distglasso config slurm > site.yaml

    Parameters
    ----------
    name
        The configuration to print.
    """
    from distglasso._cluster.config import shipped, suggestion

    files = shipped()
    if name is None:
        for known, file in files.items():
            print(f"{known:<12} {file.read_text('utf-8').splitlines()[0].lstrip('# ')}")
    elif name in files:
        print(files[name].read_text("utf-8"), end="")
    else:
        raise InputError(f"No configuration named {name!r} is shipped. {suggestion(name, files)}")


def submit(
    *command: str,
    cluster: str,
    overrides: Overrides = (),
    dry_run: Annotated[bool, Parameter(negative=())] = False,
) -> None:
    """Run a command as a batch job, which starts the worker jobs itself. Prints the job's id.

    For example: distglasso submit --cluster slurm -- path data.zarr -o path.zarr

    Parameters
    ----------
    command
        After --, a distglasso command with its arguments.
    cluster
        A YAML file, or a name that `distglasso config` lists.
    overrides
        KEY=VALUE: change one cluster setting, such as driver.walltime=8h. May be repeated.
    dry_run
        Print the job scripts and submit nothing.
    """
    from distglasso._cluster.config import assignments, load
    from distglasso._cluster.driver import Submission

    job = Submission(load(cluster, assignments(overrides)), _understood(command, dry_run))
    if dry_run:
        print(job.scripts(), end="")
        return
    job_id = job.submit()
    print(job_id)
    print(f"Submitted job {job_id}. Its log will be in {job.logs}", file=sys.stderr)
    if job.checkpoint is not None:
        print(f"It keeps its state in {job.checkpoint}", file=sys.stderr)


def _understood(words: Sequence[str], dry_run: bool) -> "Command":
    """Parse the command now, so that a mistake costs no time in the queue."""
    from distglasso._cli.app import app
    from distglasso._cluster.driver import Command

    words = words[1:] if words and words[0] == "distglasso" else words
    if not words or words[0] in ("submit", "config") or words[0].startswith("-"):
        raise InputError(
            "Give the command to run after --, as in: "
            "distglasso submit --cluster slurm -- path data.zarr -o path.zarr"
        )
    function, bound, _ = app.parse_args(list(words))
    if function is not app[words[0]].default_command:
        raise InputError(f"That needs no job: run `distglasso {words[0]} --help` by itself.")
    bound.apply_defaults()
    given = bound.arguments
    running, output = given.get("running"), given.get("output")
    if running is not None and running.cluster is not None:
        raise InputError("Give --cluster to submit, before the --, and not to the command.")
    if running is not None and running.overrides and _needs_workers(running):
        raise InputError("Give --set to submit, before the --, and not to the command.")
    local = None if output is None or "://" in output else Path(output).expanduser()
    overwrite = given.get("overwrite", False)
    if not dry_run:
        if "checkpoint" in given and output is None:
            raise InputError("The job's model would be lost: add -o MODEL.zarr to the command.")
        if local is not None and os.path.lexists(local) and not overwrite:
            raise InputError(f"{local} exists. Choose another name, or add --overwrite.")
    data = given.get("data")
    # Only a warning: some file systems are mounted on compute nodes alone.
    if data and not re.search(r"[:*?[]", data) and not os.path.exists(os.path.expanduser(data)):
        warn(f"{data} does not exist here. The job fails unless its node can see it.")
    return Command(
        words,
        needs_workers=running is not None and _needs_workers(running),
        resumable="checkpoint" in given,
        checkpoint=given.get("checkpoint"),
        output=local,
        overwrite=overwrite,
    )


def _needs_workers(running: Running) -> bool:
    return running.workers is None and running.scheduler is None
