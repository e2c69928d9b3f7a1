"""Job scripts: dask-jobqueue's directives, and our own commands, since it quotes nothing."""

import math
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import parse_bytes

from distglasso._cluster import shell
from distglasso._cluster.config import LOOPBACK, SITE, Config
from distglasso._cluster.jobqueue import job_class
from distglasso._cluster.queues import Queue
from distglasso._cluster.tuning import environment
from distglasso._cluster.values import seconds
from distglasso._errors import InputError

_LOGS = {
    "slurm": ["-o {logs}/{name}-%j.log", "--open-mode=append"],
    "pbs": ["-o {logs}/", "-j oe"],
    "sge": ["-o {logs}/", "-S /bin/bash"],
    "lsf": ["-o {logs}/{name}-%J.log"],
    "htcondor": [
        "Output = {logs}/{name}-$(ClusterId).out",
        "Error = {logs}/{name}-$(ClusterId).log",
        "Log = {logs}/{name}-$(ClusterId).events",
        "Stream_Output = True",
        "Stream_Error = True",
    ],
}


class Template:
    """What the scripts of one role, worker or driver, have in common."""

    def __init__(self, config: Config, role: str, directives: Sequence[str] = ()) -> None:
        self.config, kind = config, config["kind"]
        self.name = f"{config['job_name']}-{role}"
        self.python = os.path.expanduser(config["python"] or sys.executable)
        self.home = Path.cwd()
        self.logs = Path(os.path.abspath(os.path.expanduser(config["log_directory"])))
        # Directives have no quoting that all schedulers share, so an odd path stays out of
        # them: such jobs are submitted from inside the log folder.
        inside = self.logs.is_relative_to(self.home)
        logs = str(self.logs.relative_to(self.home) if inside else self.logs)
        self.origin = self.home
        if not re.fullmatch(r"[\w./][\w./+-]*", logs, re.ASCII) or self._expanded(self.home):
            logs, self.origin = ".", self.logs
        own = [line.format(logs=logs, name=self.name) for line in _LOGS[kind]] + list(directives)
        skipped = config["job_directives_skip"]
        self._job = self._new_job([line for line in own if not any(s in line for s in skipped)])
        self.queue = Queue(kind, self._job, self.origin)
        if kind == "slurm" and set(str(self.logs)) & set("%\\"):
            self.queue.submit_command.append(f"--output={_slurm_pattern(self.logs, self.name)}")

    def _new_job(self, directives: list[str]) -> Any:
        config, kind = self.config, self.config["kind"]
        new_job, skipped = job_class(kind), config["job_directives_skip"]
        options = {key: config[key] for key in ("cores", "memory", "processes", *SITE[kind])}
        extra = config["job_extra_directives"]
        total = math.ceil(seconds(config["walltime"]))
        if kind == "htcondor":
            own = dict(line.split(" = ", 1) for line in directives)
            options["job_extra_directives"] = {**own, **dict(extra)}
        else:
            options["job_extra_directives"] = directives + list(extra)
            options["walltime"] = f"{total // 3600:02}:{total // 60 % 60:02}:{total % 60:02}"
        if kind == "lsf":
            options["walltime"] = "{:02}:{:02}".format(*divmod(math.ceil(total / 60), 60))
        try:
            with dask.config.set({f"jobqueue.{kind}.log-directory": None}):
                job = new_job(
                    name=self.name,
                    job_name=self.name,
                    # For HTCondor it takes only whole keys of its own, and fails on any other.
                    job_directives_skip=[] if kind == "htcondor" else skipped,
                    **options,
                )
        except (KeyError, ValueError) as error:
            raise InputError(f"dask-jobqueue refused the configuration: {error!r}.") from error
        if kind == "htcondor":
            job.job_header_dict = {
                key: value
                for key, value in job.job_header_dict.items()
                if key in extra or not any(text in f"{key} = {value}" for text in skipped)
            }
        return job

    def _expanded(self, folder: Path) -> list[str]:
        """The variables that Grid Engine would replace in a job's folder. It has no escape."""
        variables = r"\$(?:HOME|USER|JOB_ID|JOB_NAME|HOSTNAME|TASK_ID)"
        return re.findall(variables, str(folder)) if self.config["kind"] == "sge" else []

    def make_logs(self) -> None:
        if variables := self._expanded(self.logs):
            raise InputError(
                f"Grid Engine would replace the text {variables[0]} in {self.logs}. "
                "Set log_directory to a folder without it."
            )
        try:
            self.logs.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the log folder {self.logs} ({error.strerror}). Set log_directory "
                "to a folder that the compute nodes can write to."
            ) from None

    def render(
        self, command: str, threads: int, first: Sequence[str] = (), last: Sequence[str] = ()
    ) -> str:
        """The whole script, which ends by running `command` in the present working folder."""
        config = self.config
        prologue = config["job_script_prologue"]
        if config["kind"] == "htcondor":
            # All goes on one line, where a comment or a final & would spoil what follows.
            prologue = [f"eval {shell.quote(line)}" for line in prologue]
        settings = " ".join(_variables(config["dask"]))
        lines = [
            *first,
            *prologue,
            "export " + " ".join(f"{name}={value}" for name, value in environment(threads).items()),
            *([f"export {settings}"] if settings else []),
            f"cd {shell.quote(self.home)} || exit",
            *last,
            f"exec {command}",
        ]
        if config["kind"] != "htcondor":
            return "\n".join([config["shebang"], self._job.job_header, "", *lines, ""])

        from dask_jobqueue.htcondor import quote_arguments

        # HTCondor expands $(...) on submission, and $$(...) when the job starts.
        body = "; ".join(lines).replace("$$(", "$''$(")
        arguments = quote_arguments(["-c", body]).replace("$", "$(DOLLAR)")
        header = [f"{key} = {value}" for key, value in self._job.job_header_dict.items()]
        ending = ["Executable = /bin/bash", f'Arguments = "{arguments}"', "Queue", ""]
        return "\n".join([*header, "", *ending])


def worker_template(config: Config) -> Template:
    # A lost worker job is replaced by the driver, so Slurm need not bring it back as well.
    return Template(config, "worker", ["--no-requeue"] if config["kind"] == "slurm" else [])


def worker_script(
    template: Template,
    name: str,
    host: str,
    port: object,
    keys: Path | None,
    probe: Path | None = None,
) -> str:
    """A job of workers for the scheduler at `host` and `port`.

    `keys` is their folder, and `probe` that of the doctor's script, to be run first.
    """
    config = template.config
    processes = config["processes"]
    words = [
        *(template.python, "-m", "distributed.cli.dask_worker"),
        f"{'tls' if keys else 'tcp'}://{host}:{port}",
        *("--name", name, "--nworkers", processes, "--nthreads", config["cores"] // processes),
        *("--memory-limit", parse_bytes(config["memory"]) // processes),
        *("--death-timeout", config["death_timeout"]),
        *("--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
    ]
    if keys:
        words += ["--tls-ca-file", keys / "cert.pem", "--tls-cert", keys / "cert.pem"]
        words += ["--tls-key", keys / "key.pem"]
    scratch = '"${SLURM_TMPDIR:-${TMPDIR:-/tmp}}"'
    if config["local_directory"]:
        scratch = shell.quote_with_variables(config["local_directory"])
    parts = [shell.join(words), "--local-directory", scratch]
    setup = (
        []
        if config["dashboard_address"]
        else ["export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'"]
    )
    if probe:
        # In a subshell, an unset variable leaves the name empty and the job alive to say so.
        ask = f'{shell.join([template.python, "-", probe])} "$(printf %s {scratch})"'
        setup.append(f"{ask} {shell.join([host, port])} < {shell.quote(probe)}/probe.py || exit")
    extra = config["worker_extra_args"]
    if any(
        word.partition("=")[0] in ("--host", "--interface", "--listen-address") for word in extra
    ):
        pass
    elif config["interface"]:
        parts += ["--interface", shell.quote(config["interface"])]
    elif config["host"] == LOOPBACK:
        parts += ["--host", LOOPBACK]
    else:
        find = shell.join([template.python, "-m", "distglasso._cluster.route", host])
        setup.append(f"address=$({find}) || exit")
        parts += ["--host", '"$address"']
    return template.render(" ".join([*parts, *map(shell.quote, extra)]), threads=1, last=setup)


def _slurm_pattern(logs: Path, name: str) -> str:
    """Slurm expands % even in the working folder's name, and nothing in a path with a backslash."""
    if "\\" in str(logs):
        return str(logs).replace("\\", "\\\\") + f"/{name}.log"
    return str(logs).replace("%", "%%") + f"/{name}-%j.log"


def _variables(settings: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Dask settings as assignments to the environment variables that Dask reads."""
    for key, value in settings.items():
        name = prefix + str(key).replace(".", "__").replace("-", "_").upper()
        if isinstance(value, Mapping):
            yield from _variables(value, f"{name}__")
        else:
            yield shell.quote(f"DASK_{name}={value!r}")
