"""Running the driver as a batch job."""

import math
import os
import secrets
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml
from dask.utils import parse_bytes

from distglasso._cluster import shell
from distglasso._cluster.config import Config, for_driver, margin
from distglasso._cluster.jobs import private_parent
from distglasso._cluster.keeper import REQUEUE_STATUS
from distglasso._cluster.refusals import retrying
from distglasso._cluster.scripts import Template, worker_script, worker_template
from distglasso._cluster.values import seconds
from distglasso._errors import ClusterError, InputError
from distglasso._extras import require
from distglasso._limits import JOB_MEMORY

# Seconds for which `submit` goes on trying, with a person waiting.
_PATIENCE = 300


@dataclass(frozen=True)
class Command:
    """A distglasso command, and what its job must know about it."""

    words: Sequence[str]
    # Whether it is to start worker jobs.
    needs_workers: bool = False
    # Whether it takes a checkpoint, and the one that the user named.
    resumable: bool = False
    checkpoint: Path | None = None
    output: Path | None = None
    overwrite: bool = False


class Submission:
    """The driver's job, ready to print or to queue."""

    def __init__(self, config: Config, command: Command) -> None:
        if config["kind"] == "local":
            raise InputError(
                "submit needs a batch scheduler's configuration. On this machine, run the "
                "command itself with --workers N."
            )
        self._config, self._command = config, command
        driver = for_driver(config)
        self._ahead = margin(driver, "stop_before")
        self._template = Template(driver, "driver", self._directives())
        self.logs = self._template.logs
        stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
        self._folder = self.logs / f"{config['job_name']}-{stamp}"
        self.checkpoint = command.checkpoint
        if command.resumable and self.checkpoint is None:
            # Beside the output, where the same command finds it again.
            output = command.output
            self.checkpoint = (
                Path(f"{output}.checkpoint") if output else self._folder / "checkpoint"
            )
        self._script = self._render()

    def scripts(self) -> str:
        """The scripts as text. A worker's has stand-ins for what is known only at run time."""
        text = self._script
        if self._command.needs_workers:
            template = worker_template(self._config)
            keys = private_parent(template) / "PRIVATE" if self._config["tls"] else None
            text += (
                f"\n# ---- Each of the {self._config['jobs']} worker jobs that it submits ----\n"
            )
            text += worker_script(template, "job0", "DRIVER_HOST", "PORT", keys)
        return text

    def submit(self) -> str:
        """Queue the job and return its id."""
        if self._command.needs_workers:
            # Better to fail now than after hours in the queue.
            worker_template(self._config)
            if self._config["tls"]:
                require("cryptography", "cluster", "A cluster with TLS")
        self._template.queue.check()
        self._template.make_logs()
        try:
            self._folder.mkdir(mode=0o700)
            # A copy, so that editing the configuration does not change a queued job.
            copy = "# format_version: 1\n" + yaml.safe_dump(self._config, sort_keys=False)
            (self._folder / "cluster.yaml").write_text(copy, "utf-8")
            script = self._folder / "driver.sh"
            script.touch(0o700)
            script.write_text(self._script, "utf-8")
        except OSError as error:
            shutil.rmtree(self._folder, ignore_errors=True)
            raise ClusterError(
                f"Cannot write the job's script to {self._folder}: {error}."
            ) from None
        patience = min(seconds(self._config["wait"]), _PATIENCE)
        return retrying(lambda: self._template.queue.submit(script), patience)

    def _directives(self) -> list[str]:
        return {
            "slurm": ["--requeue", f"--signal=B:USR1@{min(math.ceil(self._ahead), 65535)}"],
            "pbs": [],
            "sge": ["-r y"],
            "lsf": [f"-Q {REQUEUE_STATUS}"],
            "htcondor": [f"on_exit_remove = ExitCode =!= {REQUEUE_STATUS}"],
        }[self._config["kind"]]

    def _render(self) -> str:
        template, command, driver = self._template, self._command, self._template.config
        name, *rest = command.words
        run = [template.python, "-m", "distglasso", name]
        keep = [
            *(template.python, "-m", "distglasso._cluster.keeper"),
            f"--kind={driver['kind']}",
            f"--folder={self._folder}",
            f"--grace={self._ahead / 2:g}",
            # Without a checkpoint, a second run would get no further than the first.
            f"--max-requeues={driver['max_requeues'] if command.resumable else 0}",
        ]
        if driver["kind"] in ("lsf", "htcondor"):
            # These keep only the last run's output when they requeue a job.
            keep.append(f"--log={self._folder / 'driver.log'}")
        if command.needs_workers:
            run.append(f"--cluster={self._folder / 'cluster.yaml'}")
        if self.checkpoint != command.checkpoint:
            run.append(f"--checkpoint={self.checkpoint}")
            # Only a folder that this job makes is this job's to remove.
            if self.checkpoint is not None and not self.checkpoint.exists():
                keep.append(f"--remove={self.checkpoint}")
        if command.output is not None and not command.overwrite:
            keep.append(f"--output={command.output}")
        # SECONDS is what the prologue took.
        timer = f"--stop-after=$(({int(seconds(driver['walltime']) - self._ahead)} - SECONDS))"
        line = f"{shell.join(keep)} {timer} -- {shell.join([*run, *rest])}"
        last = [f"export {JOB_MEMORY}={parse_bytes(driver['memory'])}"]
        if program := shutil.which(template.queue.submit_command[0]):
            # PBS and Grid Engine give a job a bare PATH, which may lack their own commands.
            last.append(f'export PATH="$PATH":{shell.quote(os.path.dirname(program))}')
        return template.render(line, driver["cores"], first=["trap '' USR1"], last=last)
