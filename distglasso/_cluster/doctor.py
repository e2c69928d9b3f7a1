"""First contact with a site: one tiny worker job, and what its findings mean for the user.

The job is an ordinary worker's, with `probe.py` run first, so what passes here works in a fit.
"""

import json
import os
import re
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import dask.config
import psutil
from dask.utils import format_bytes, parse_bytes
from distributed import Client

from distglasso._cluster import connect, probe
from distglasso._cluster.config import Config
from distglasso._cluster.janitor import Janitor
from distglasso._cluster.jobs import job_cluster, private_parent
from distglasso._cluster.scripts import worker_template
from distglasso._cluster.sizes import resized
from distglasso._cluster.values import seconds
from distglasso._errors import ClusterError

Answer = Mapping[str, Any]


class Finding(NamedTuple):
    verdict: Literal["ok", "note", "FAILED"]
    subject: str
    text: str


def examine(
    config: Config, data: str | None, storage_options: Mapping[str, Any] | None
) -> list[Finding]:
    question: dict[str, Any] = {
        "data": data,
        "storage_options": storage_options,
        "submit_command": [],
    }
    visit = _visit_locally if config["kind"] == "local" else _visit
    impatient = {"distributed.comm.timeouts.connect": "10s"}
    with dask.config.set(impatient), dask.config.set(config["dask"]):
        answer, failure = visit(config, question)
    if answer is None:
        return [Finding("FAILED", "job", failure)]
    findings = [
        Finding("ok", "job", f"It ran on {answer['node']}."),
        versions := _versions(answer),
        _data(answer, data, storage_options),
        _scratch(answer),
    ]
    if config["kind"] != "local":
        findings += [_route(answer, config), *_limits(answer)]
    if not failure:
        findings.append(Finding("ok", "worker", "It joined, and the driver can reach it."))
    elif answer["scratch_fault"] or answer.get("route_fault") or versions.verdict != "ok":
        findings.append(Finding("note", "worker", "None could work. Mend the above first."))
    else:
        findings.append(Finding("FAILED", "worker", failure))
    return findings


def _visit_locally(config: Config, question: dict[str, Any]) -> tuple[Answer | None, str]:
    scratch = config["local_directory"] or tempfile.gettempdir()
    answer = probe.examine(question, os.path.expanduser(os.path.expandvars(scratch)))
    if answer["scratch_fault"]:
        return answer, "It has no scratch folder."
    try:
        with connect.local(config | {"workers": 1}) as client:
            return answer, _call_back(client)
    except ClusterError as error:
        return answer, str(error)


def _visit(config: Config, question: dict[str, Any]) -> tuple[Answer | None, str]:
    """The probe's answer, if there is one, and why no worker came of the job, if none did."""
    memory = min(config["memory"], "2GB", key=parse_bytes)
    walltime = min(config["walltime"], "600s", key=seconds)
    config = resized(config, {"cores": 1, "memory": memory, "walltime": walltime})
    config |= {"jobs": 1, "processes": 1, "max_failures": 1, "retire_before": "1s"}
    template = worker_template(config)
    template.queue.check()
    template.make_logs()
    # A submitted driver also looks where the command is here.
    program = template.queue.submit_command[0]
    question = question | {"submit_command": [program, shutil.which(program)]}
    janitor = Janitor(private_parent(template), [])
    try:
        janitor.write("question.json", json.dumps(question))
        janitor.write("probe.py", Path(probe.__file__).read_text("utf-8"))
        try:
            with job_cluster(config, probe=janitor.folder) as client:
                failure = _call_back(client)
        except ClusterError as error:
            failure = str(error)
        if f"{program} refused the job" in failure:
            return None, (
                f"{failure}\nChange the setting that it objects to. "
                "distglasso submit --dry-run prints the directives."
            )
        if answer := _answer(janitor.folder):
            return answer, failure
        return None, (
            f"{failure}\nThe job left no report. If it started, check that the nodes can run "
            f"{template.python} (settings python and job_script_prologue), and that they see "
            f"{template.home} and can write to {private_parent(template)} (the working folder, "
            "log_directory and shared_temp_directory)."
        ).strip()
    finally:
        janitor.finish()


def _answer(folder: Path) -> Answer | None:
    for _ in range(4):
        # Listing the folder makes NFS look again.
        with suppress(OSError, ValueError):
            if "answer.json" in os.listdir(folder):
                return dict(json.loads((folder / "answer.json").read_bytes()))
        time.sleep(0.5)
    return None


def _call_back(client: Client) -> str:
    """Results are fetched over connections that the driver opens, which a firewall may stop."""
    try:
        client.run(abs, -1)
    except Exception as error:
        return (
            f"It joined, but the driver could not call it ({error}). Set interface to a network "
            "that is open both ways, or give open ports in worker_extra_args: "
            "[--worker-port=9000:9100, --nanny-port=9101:9200]."
        )
    return ""


def _versions(answer: Answer) -> Finding:
    differences = [
        f"{name} is {here} here and {answer['versions'][name]} there."
        for name, here in probe.versions().items()
        if answer["versions"][name] != here
    ]
    if not differences:
        return Finding("ok", "versions", f"{answer['python']} has the driver's.")
    return Finding(
        "FAILED",
        "versions",
        f"The job ran {answer['python']}. Set python to the driver's environment, on a shared "
        "file system, or load that in job_script_prologue.\n" + "\n".join(differences),
    )


def _data(answer: Answer, data: str | None, options: Mapping[str, Any] | None) -> Finding:
    if not data:
        return Finding("note", "data", "Not checked: add its path or URL to the command.")
    name = re.sub(r"(?<=://)[^/]*@|\?.*", "", data) if "://" in data else data
    if not answer["data_fault"]:
        return Finding("ok", "data", f"The node can read {name}.")
    if probe.data_fault(data, dict(options or {})):
        advice = "Nor can this machine: check the name, its permissions and any --storage-option."
    elif "://" in data:
        advice = "Set credentials or a proxy in job_script_prologue, or copy it to a shared disk."
    else:
        advice = "Move it to a file system that the nodes mount."
    return Finding(
        "FAILED", "data", f"The node cannot read {name} ({answer['data_fault']}). {advice}"
    )


def _scratch(answer: Answer) -> Finding:
    if not answer["scratch_fault"]:
        free = format_bytes(answer["scratch_free"])
        return Finding("ok", "scratch", f"{answer['scratch']} is writable, with {free} free.")
    return Finding(
        "FAILED",
        "scratch",
        f"Cannot write to {answer['scratch'] or 'the scratch folder'} ({answer['scratch_fault']}). "
        "Set local_directory to a folder on the nodes that you can write to.",
    )


def _route(answer: Answer, config: Config) -> Finding:
    address, interface = answer["address"], config["interface"]
    if interface and interface not in answer["interfaces"]:
        return Finding(
            "FAILED",
            "route",
            f"The node has no interface {interface}, only {', '.join(answer['interfaces'])}. "
            f"Unset interface and set host to the driver's address: {address.partition(':')[0]}.",
        )
    if not answer["route_fault"]:
        return Finding("ok", "route", f"The node reached the driver at {address}.")
    networks = [
        f"{name} ({entry.address})"
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET and not entry.address.startswith("127.")
    ]
    cause = (
        "Other machines cannot reach a loopback address."
        if address.startswith("127.")
        else "If a firewall is in the way, set port to one that is open, or use distglasso submit."
    )
    return Finding(
        "FAILED",
        "route",
        f"The node cannot reach the driver at {address} ({answer['route_fault']}). {cause} "
        "Set interface, or host, to a network that the nodes share. "
        f"This machine has: {', '.join(networks) or 'none'}.",
    )


def _limits(answer: Answer) -> Iterator[Finding]:
    if answer["address"].startswith("127.") and not answer["route_fault"]:
        yield Finding(
            "note", "route", "That is loopback. For jobs on other nodes, set host or interface."
        )
    if not answer["can_submit"]:
        yield Finding(
            "note",
            "submit",
            "The node has no command to submit jobs. Run the driver here with --cluster, "
            "or give --workers to the command that you submit.",
        )
