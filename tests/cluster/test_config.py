import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import distglasso as dg
from distglasso._cli import running
from distglasso._cluster import config, values
from distglasso._cluster.scripts import worker_template

NAMES = ["htcondor", "local", "lsf", "pbs", "sge", "slurm", "slurm-local"]


def test_the_shipped_names(capsys):
    running.config()
    assert sorted(line.split()[0] for line in capsys.readouterr().out.splitlines()) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_a_printed_configuration_is_the_shipped_one(name, tmp_path, capsys):
    running.config(name)
    (tmp_path / "mine.yaml").write_text(capsys.readouterr().out)
    loaded = config.load(tmp_path / "mine.yaml")
    assert loaded == config.load(name)
    assert config.load(loaded) == loaded
    assert loaded["dashboard_address"] is None
    assert loaded["tls"] or name == "local"


def test_nothing_is_opened_to_the_network_unless_configured():
    assert config.load({"kind": "slurm"})["host"] == "127.0.0.1"
    for given_, bound in [(8787, "127.0.0.1"), (":8787", "127.0.0.1"), ("node:8787", "node")]:
        loaded = config.load("slurm", {"dashboard_address": given_})
        assert loaded["dashboard_address"] == f"{bound}:8787"


@pytest.mark.parametrize("kind", config.SITE)
def test_every_site_option_of_dask_jobqueue_passes_through(kind):
    worker_template(config.load(kind))  # imports dask-jobqueue, but leaves Ctrl-C as it is
    module = import_module(f"dask_jobqueue.{kind}")
    (job,) = (c for name, c in vars(module).items() if name.lower() == f"{kind}job")
    theirs = set(inspect.signature(job).parameters)
    theirs -= {"scheduler", "name", "config_name", "base_class_kwargs", "walltime"}
    if "account" in theirs:
        theirs.discard("project")  # its deprecated name
    assert theirs == set(config.SITE[kind])


def test_the_manual_names_every_setting():
    manual = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()
    keys = {key for name in NAMES for key in config.for_existing({}) | config.load(name)}
    assert keys | {"stop_before", "max_requeues"} <= set(re.findall(r"`(\w+)`", manual))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"waltime": "1h"}, "Did you mean 'walltime'"),
        ({"partition": "short"}, "Did you mean 'queue'"),
        ({"workers": 3}, "Did you mean 'jobs'"),
        ({"driver.memroy": "1GB"}, "driver. Did you mean 'memory'"),
        ({"kind": "slrum"}, "Did you mean 'slurm'"),
        ({"jobs": 0}, "at least 1"),
        ({"jobs": True}, "whole number"),
        ({"cores": 7}, "multiple of processes"),
        ({"memory": 16}, "with its unit"),
        ({"memory": "lots"}, "with its unit"),
        ({"walltime": 30}, "HH:MM:SS"),
        ({"walltime": "1:30"}, "HH:MM:SS"),
        ({"wait": "soon"}, "a time such as"),
        ({"wait": -1}, "a time such as"),
        ({"tls": "no thanks"}, "true or false"),
        ({"host": "0.0.0.0"}, "one IPv4 address"),
        ({"queue": "a\necho b"}, "one line"),
        ({"job_name": "a b"}, "a letter followed"),
        ({"job_extra_directives": {"a": 1}}, "must be a list"),
        ({"retire_before": "1h"}, "a quarter of walltime"),
        ({"driver": 3}, "a mapping"),
    ],
)
def test_mistakes_are_named(overrides, message):
    with pytest.raises(dg.InputError, match=message):
        config.load("slurm", overrides)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "keys and values"),
        (b"jobs: 2", "needs the key 'kind'"),
        (b"kind: [", "Cannot read"),
        (b"kind: slurm\njobs: 1\njobs: 2", "given twice"),
        (b"kind: !!python/name:os.getcwd", "Cannot read"),
        (b"\xff\x00\x80", "Cannot read"),
    ],
)
def test_bad_files_are_named(text, message, tmp_path):
    (tmp_path / "site.yaml").write_bytes(text)
    with pytest.raises(dg.InputError, match=message):
        config.load(tmp_path / "site.yaml")


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(dg.InputError, match="Did you mean 'slurm'"):
        config.load("slurn")
    with pytest.raises(dg.InputError, match="Did you mean 'htcondor'"):
        running.config("condor")


def test_yaml_does_not_turn_times_and_accounts_into_numbers(tmp_path):
    (tmp_path / "site.yaml").write_text("kind: slurm\nwalltime: 12:00:00\naccount: 0123\n")
    loaded = config.load(tmp_path / "site.yaml")
    assert values.seconds(loaded["walltime"]) == 12 * 3600
    assert loaded["account"] == "0123"


def test_overrides_from_the_command_line():
    items = [
        "jobs=7",
        "tls=false",
        "walltime=1-00:00:00",
        "account=1_000",
        "queue=1.10",
        "log-directory=a: b #c",
        "job_extra_directives=[--qos=long, --exclusive]",
        "job_script_prologue=module load x",
        "driver.memory=1GB",
        "dask.distglasso.block-size=1MiB",
    ]
    loaded = config.load("slurm", config.assignments(items))
    assert (loaded["jobs"], loaded["tls"], loaded["walltime"]) == (7, False, "86400s")
    assert (loaded["account"], loaded["queue"]) == ("1_000", "1.10")
    assert loaded["log_directory"] == "a: b #c"
    assert loaded["job_extra_directives"] == ["--qos=long", "--exclusive"]
    assert loaded["job_script_prologue"] == ["module load x"]
    assert loaded["dask"] == {"distglasso.block-size": "1MiB"}
    driver = config.for_driver(loaded)
    assert (driver["memory"], driver["cores"], driver["queue"]) == ("1GB", 4, "1.10")
    with pytest.raises(dg.InputError, match="KEY=VALUE"):
        config.assignments(["jobs"])


@given(st.integers(0, 30), st.integers(0, 23), st.integers(0, 59), st.integers(1, 59))
def test_clock_times(days, hours, minutes, seconds):
    from datetime import timedelta

    expected = timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds).total_seconds()
    assert values.seconds(values.walltime(f"{days}-{hours}:{minutes:02}:{seconds:02}")) == expected
