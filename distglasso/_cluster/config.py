"""Finding, reading and checking cluster configurations."""

import difflib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from distglasso._cluster import values
from distglasso._cluster.sizes import resized
from distglasso._errors import InputError

Config = dict[str, Any]
Schema = dict[str, tuple[values.Check, Any]]
LOOPBACK = "127.0.0.1"

# Each key has a check and a default. Keys that dask-jobqueue knows keep its names.
_ANY: Schema = {"wait": (values.duration, "30m"), "dask": (values.mapping, {})}
_STARTED: Schema = {
    **_ANY,
    "dashboard_address": (values.address, None),
    "local_directory": (values.path, None),
}
_LOCAL: Schema = {
    **_STARTED,
    "wait": (values.duration, "2m"),
    "workers": (values.whole(1), None),
    "threads": (values.whole(1), 1),
    "memory": (values.size, None),
    "tls": (values.flag, False),
}
_EXISTING: Schema = {
    **_ANY,
    "wait": (values.duration, "10m"),
    **dict.fromkeys(("tls_ca_file", "tls_cert", "tls_key"), (values.path, None)),
}
_RESOURCES: Schema = {
    "cores": (values.whole(1), 1),
    "memory": (values.size, "4GB"),
    "walltime": (values.walltime, "1h"),
    "job_extra_directives": (values.directives, []),
    "job_directives_skip": (values.texts, []),
    "job_script_prologue": (values.texts, []),
}
_JOBS: Schema = {
    **_STARTED,
    **_RESOURCES,
    "jobs": (values.whole(1), 1),
    "processes": (values.whole(1), 1),
    "job_name": (values.name, "distglasso"),
    "python": (values.path, None),
    "shebang": (values.line, "#!/usr/bin/env bash"),
    "worker_extra_args": (values.texts, []),
    "log_directory": (values.path, "distglasso-logs"),
    "shared_temp_directory": (values.path, None),
    "host": (values.host, LOOPBACK),
    "interface": (values.line, None),
    "port": (values.whole(0), 0),
    "tls": (values.flag, True),
    "death_timeout": (values.duration, "60s"),
    "retire_before": (values.duration, None),
    "max_failures": (values.whole(1), 3),
    "driver": (values.mapping, {}),
}
_DRIVER: Schema = {
    "stop_before": (values.duration, None),
    "max_requeues": (values.whole(0), 20),
}
_TEXT = (values.line, None)
_COUNT = (values.whole(1), None)
# What each of dask-jobqueue's job classes takes beyond the common keys.
SITE: dict[str, Schema] = {
    "slurm": {"queue": _TEXT, "account": _TEXT, "job_cpu": _COUNT, "job_mem": _TEXT},
    "pbs": {"queue": _TEXT, "account": _TEXT, "resource_spec": _TEXT},
    "sge": {"queue": _TEXT, "project": _TEXT, "resource_spec": _TEXT},
    "lsf": {
        "queue": _TEXT,
        "project": _TEXT,
        "ncpus": _COUNT,
        "mem": _COUNT,
        "lsf_units": _TEXT,
        "use_stdin": (values.flag, True),
    },
    "htcondor": {
        "disk": (values.size, "4GB"),
        "submit_command_extra": (values.texts, []),
        "cancel_command_extra": (values.texts, []),
    },
}
# The schedulers' own words, which no spelling check would lead to ours.
_SYNONYMS = {
    "partition": "queue",
    "time": "walltime",
    "mem": "memory",
    "cpus": "cores",
    "workers": "jobs",
    "n_workers": "jobs",
    "nodes": "jobs",
    "jobs": "workers",
    "account": "project",
    "project": "account",
    "name": "job_name",
    "security": "tls",
    "scratch": "local_directory",
    "env_extra": "job_script_prologue",
    "job_extra": "job_extra_directives",
    "scheduler_options": "host",
}


class _Loader(yaml.SafeLoader):
    """YAML without its traps: 12:00:00 as 43200, account 0123 as 83, a key given twice."""

    def construct_yaml_int(self, node: Any) -> Any:
        text = node.value
        if ":" in text or (len(text) > 1 and text.startswith("0")):
            return text
        return super().construct_yaml_int(node)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [str(key.value) for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise yaml.YAMLError(f"the key {key!r} is given twice")
        return super().construct_mapping(node, deep)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_yaml_int)


def shipped() -> dict[str, Path]:
    """The configurations that come with the package, by name."""
    here = Path(__file__).parent
    folder = here / "configs"
    if not folder.is_dir():  # an editable install
        folder = here.parents[1] / "cluster_configs"
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}


def suggestion(word: str, known: Iterable[str]) -> str:
    known = sorted(known)
    close = difflib.get_close_matches(word, known, n=1)
    if _SYNONYMS.get(word) in known:
        close = [_SYNONYMS[word]]
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


def assignments(items: Iterable[str]) -> dict[str, Any]:
    """Read KEY=VALUE pairs from the command line."""
    result = {}
    for item in items:
        key, equals, text = item.partition("=")
        if not equals or not key:
            raise InputError(f"--set takes KEY=VALUE, such as jobs=4, but got {item!r}.")
        try:
            value = yaml.load(text, _Loader)
        except yaml.YAMLError as error:
            if text.startswith(("[", "{")):
                raise InputError(f"The value in --set {item!r} is not YAML: {error}") from None
            value = text
        # Text is taken as typed: YAML would cut it at " #" or read 1.10 as 1.1.
        typed = isinstance(value, bool | int | float) and str(value).lower() == text.lower()
        if not (typed or text in ("", "null") or text.startswith(("[", "{"))):
            value = text
        result[key] = value
    return result


def load(source: Any, overrides: Mapping[str, Any] | None = None) -> Config:
    """Check a shipped name, YAML file or mapping with its overrides, and fill in defaults."""
    given = _spelt(source if isinstance(source, Mapping) else _read(source))
    for key, value in (overrides or {}).items():
        section, dot, inner = key.partition(".")
        section = section.replace("-", "_")
        if dot:
            value = {inner: value}
        if section in ("driver", "dask") and isinstance(value, Mapping):
            before = _checked(section, given.get(section) or {}, values.mapping)
            value = _spelt(before) | _spelt(value) if section == "driver" else before | dict(value)
        given[section] = value

    kind, kinds = given.pop("kind", None), ["local", *SITE]
    if kind is None:
        raise InputError(
            f"The cluster configuration needs the key 'kind', one of: {', '.join(kinds)}. "
            "`distglasso config slurm` prints an example."
        )
    if kind not in kinds:
        raise InputError(f"There is no cluster kind {kind!r}. {suggestion(str(kind), kinds)}")
    if kind == "local":
        return {"kind": kind, **_fill(given, _LOCAL, "a local cluster")}

    config = {"kind": kind, **_fill(given, _JOBS | SITE[kind], f"a {kind} cluster")}
    if config["cores"] % config["processes"]:
        raise InputError(
            f"cores ({config['cores']}) must be a multiple of processes ({config['processes']})."
        )
    _check_job(config, "retire_before", "")
    own = _spelt(config["driver"])
    checked = _fill(own, _RESOURCES | SITE[kind] | _DRIVER, "the driver")
    config["driver"] = {key: checked[key] for key in own if own[key] is not None}
    _check_job(for_driver(config), "stop_before", "driver.")
    return config


def for_driver(config: Config) -> Config:
    """The driver job's settings: the workers', changed by the section `driver`."""
    return resized({**config, **_fill({}, _DRIVER, "the driver"), "processes": 1}, config["driver"])


def for_existing(overrides: Mapping[str, Any]) -> Config:
    """The settings for joining a scheduler that is already running."""
    given = _spelt({key: value for key, value in overrides.items() if not key.startswith("dask.")})
    config = _fill(given, _EXISTING, "a running scheduler")
    config["dask"] |= {key[5:]: overrides[key] for key in overrides if key.startswith("dask.")}
    return config


def margin(config: Config, key: str) -> float:
    """Seconds before the wall time at which to act: `key`, or a tenth, five minutes at most."""
    if config[key] is not None:
        return values.seconds(config[key])
    return min(values.seconds(config["walltime"]) / 10, 300)


def _read(source: Any) -> Mapping[str, Any]:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A cluster configuration is a name, a YAML file or a mapping, not {source!r}. "
            "For a number of local workers, use workers=."
        )
    names = shipped()
    file = Path(os.path.expanduser(source))
    if isinstance(source, str) and source in names:
        file = names[source]
    try:
        content = yaml.load(file.read_bytes(), _Loader)
    except FileNotFoundError:
        raise InputError(
            f"{str(source)!r} is neither a file nor a shipped cluster configuration. "
            + suggestion(file.stem, names)
        ) from None
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read the cluster configuration {file}: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{file} must hold keys and values, as `distglasso config slurm` does.")
    return content


def _spelt(given: Mapping[str, Any]) -> dict[str, Any]:
    """Accept dask-jobqueue's two spellings, job-name and job_name."""
    return {str(key).replace("-", "_"): value for key, value in given.items()}


def _checked(key: str, value: Any, check: values.Check) -> Any:
    try:
        return check(value)
    except ValueError as error:
        raise InputError(f"The cluster setting {key} must be {error}, not {value!r}.") from None


def _fill(given: Mapping[str, Any], schema: Schema, owner: str) -> Config:
    for key in given:
        if key not in schema:
            raise InputError(f"{key!r} is not a setting of {owner}. {suggestion(key, schema)}")
    result = {}
    for key, (check, default) in schema.items():
        value = default if given.get(key) is None else given[key]
        result[key] = None if value is None else _checked(key, value, check)
    return result


def _check_job(config: Config, margin_key: str, prefix: str) -> None:
    if margin(config, margin_key) > values.seconds(config["walltime"]) / 4:
        raise InputError(
            f"{prefix}{margin_key} ({config[margin_key]}) must be at most a quarter of "
            f"{prefix}walltime ({config['walltime']})."
        )
    extra, condor = config["job_extra_directives"], config["kind"] == "htcondor"
    if extra and isinstance(extra, dict) != condor:
        raise InputError(
            f"For {config['kind']}, {prefix}job_extra_directives must be "
            f"{'a mapping' if condor else 'a list'}, not {extra!r}."
        )
