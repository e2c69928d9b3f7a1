"""Job scripts, run by bash with a stand-in for Python that records its arguments."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from distglasso._cluster import config, shell
from distglasso._cluster.driver import Command, Submission
from distglasso._cluster.scripts import worker_script, worker_template

ODD = "a b'c\"d $HOME $(touch x) $$(y) `z` %j \\ é\n#$ -q e"
KINDS = list(config.SITE)


@pytest.fixture
def python(tmp_path, monkeypatch):
    folder = tmp_path / ODD
    folder.mkdir()
    monkeypatch.chdir(folder)
    file = folder / "python"
    file.write_text('#!/bin/bash\nprintf "%s\\0" "$PWD" "$OMP_NUM_THREADS" "$MINE" "$@"\n')
    file.chmod(0o755)
    return file


def run(script, kind):
    command = ["bash", "-c", script]
    if kind == "htcondor":
        # Undo the submit file's quoting, by the rules in HTCondor's manual.
        (arguments,) = re.findall(r'^Arguments = "-c \'(.*)\'"$', script, re.MULTILINE)
        assert "$" not in arguments.replace("$(DOLLAR)", "")
        body = arguments.replace("$(DOLLAR)", "$").replace("''", "'").replace('""', '"')
        assert "$$(" not in body
        command = ["bash", "-c", body]
    environment = {"PATH": os.environ["PATH"], "TMPDIR": "/node/tmp", "USER": "a user"}
    return subprocess.check_output(command, cwd="/", env=environment).decode().split("\0")[:-1]


@given(st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\0")), min_size=1))
@example([ODD, "", "~", "*", "-n", "!", "\x01a"])
def test_bash_reads_back_any_words(words):
    line = shell.join(words)
    assert len(line.splitlines()) == 1
    printed = subprocess.check_output(["bash", "-c", f"printf '%s\\0' {line}"])
    assert printed.decode().split("\0")[:-1] == words


@pytest.mark.parametrize("kind", KINDS)
def test_a_worker_script_keeps_odd_paths_as_text(kind, python):
    from distributed.cli.dask_worker import main

    overrides = {
        "python": python,
        "log_directory": "my logs",
        "interface": "lo",
        "job_script_prologue": ["export MINE=yes  # a comment"],
    }
    keys = python.parent
    (keys / "key.pem").touch(), (keys / "cert.pem").touch()
    template = worker_template(config.load(kind, overrides))
    script = worker_script(template, "job3", "127.0.0.1", 1234, keys)
    folder, threads, mine, _, module, *words = run(script, kind)
    assert (folder, threads, mine) == (str(keys), "1", "yes")
    assert module == "distributed.cli.dask_worker"
    options = main.make_context("worker", words).params
    assert options["scheduler"] == "tls://127.0.0.1:1234"
    assert options["tls_key"] == str(keys / "key.pem")
    assert (options["n_workers"], options["nthreads"]) == ("2", 4)
    assert options["memory_limit"] == str(16 * 10**9)
    assert (options["interface"], options["dashboard_address"]) == ("lo", "127.0.0.1:0")
    assert options["local_directory"] == "/node/tmp"
    assert "\n#$ -q e" not in script
    assert template.origin == keys / "my logs"
    assert sorted(os.listdir()) == ["cert.pem", "key.pem", "python"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_driver_script_keeps_odd_paths_as_text(kind, python):
    words = ["path", f"{ODD}.zarr", "-o", ODD]
    command = Command(words, resumable=True, output=Path(ODD))
    folder, threads, _, *got = run(
        Submission(config.load(kind, {"python": python}), command).scripts(), kind
    )
    assert (folder, threads) == (str(python.parent), "4")
    expected = [str(python), "-m", "distglasso", "path", f"--checkpoint={ODD}.checkpoint"]
    assert got[got.index("--") + 1 :] == expected + words[1:]
    assert os.listdir() == ["python"]


def test_scratch_takes_the_nodes_variables(python):
    overrides = {"python": python, "host": "127.0.0.1", "local_directory": "/s d/$USER/$(x)"}
    template = worker_template(config.load("slurm", overrides))
    words = run(worker_script(template, "job0", "127.0.0.1", 1, None), "slurm")
    assert words[words.index("--local-directory") + 1] == "/s d/a user/$(x)"


def test_a_worker_listens_on_its_route_to_the_scheduler():
    template = worker_template(config.load("slurm"))
    script = worker_script(template, "job0", "127.0.0.1", 1, None)
    start, command = script.rsplit("exec ", 1)
    assert shlex.split(command)[-2:] == ["--host", "$address"]
    assert run(start + 'printf "%s\\0" "$address"', "slurm") == ["127.0.0.1"]


@pytest.mark.parametrize(
    ("kind", "site", "lines"),
    [
        (
            "slurm",
            {"queue": "q", "account": "a", "job_extra_directives": ["--qos=long"]},
            ["#SBATCH -p q", "#SBATCH -A a", "#SBATCH -t 26:30:00", "#SBATCH --qos=long"],
        ),
        (
            "pbs",
            {"queue": "q"},
            ["#PBS -q q", "#PBS -l select=1:ncpus=8:mem=30GB", "#PBS -l walltime=26:30:00"],
        ),
        ("sge", {"project": "p"}, ["#$ -P p", "#$ -l h_rt=26:30:00", "#$ -pe smp 8"]),
        ("lsf", {"lsf_units": "mb"}, ["#BSUB -n 8", "#BSUB -M 32000", "#BSUB -W 26:30"]),
        (
            "htcondor",
            {"job_extra_directives": {"+MaxRuntime": 7200}},
            ["+MaxRuntime = 7200", "MY.DaskWorkerCores = 8", "Queue"],
        ),
    ],
)
def test_directives(kind, site, lines):
    template = worker_template(config.load(kind, {"walltime": "1-02:30:00", **site}))
    assert set(lines) <= set(worker_script(template, "job0", "127.0.0.1", 1, None).splitlines())


def test_directives_can_be_skipped():
    template = worker_template(config.load("slurm", {"job_directives_skip": ["--mem", "requeue"]}))
    assert not re.search("#SBATCH.*(mem|requeue)", worker_script(template, "j", "h", 1, None))


def test_htcondor_directives_can_be_skipped_whoever_wrote_them():
    skipped = ["Stream_", "RequestDisk", "absent"]
    template = worker_template(config.load("htcondor", {"job_directives_skip": skipped}))
    script = worker_script(template, "j", "h", 1, None)
    assert "RequestCpus" in script and not re.search("Stream_|RequestDisk", script)


@pytest.mark.parametrize(
    ("workers", "driver"),
    [
        ("select=1:ncpus=8:mem=32GB:model=bro", "select=1:ncpus=4:mem=2048mb:model=bro"),
        ("nodes=1:ppn=8:fast,mem=32gb,pmem=4gb", "nodes=1:ppn=4:fast,mem=2048mb,pmem=4gb"),
        ("select=1:ncpus=8:mpiprocs=1:ompthreads=8", "select=1:ncpus=4:mpiprocs=1:ompthreads=4"),
    ],
)
def test_the_pbs_driver_keeps_the_sites_resources(workers, driver):
    settings = config.load("pbs", {"resource_spec": workers, "driver.memory": "2GiB"})
    script = Submission(settings, Command(["fit"], needs_workers=True)).scripts()
    assert re.findall(r"#PBS -l (?!walltime)(.*)", script) == [driver, workers]


@pytest.mark.parametrize("threaded", [False, True])
def test_dask_jobqueue_leaves_ctrl_c_alone(threaded):
    script = f"""
import signal
from concurrent.futures import ThreadPoolExecutor
from distglasso._cluster.jobqueue import job_class
before = signal.signal, signal.getsignal(signal.SIGINT)
ThreadPoolExecutor().submit(job_class, "slurm").result() if {threaded} else job_class("slurm")
assert before == (signal.signal, signal.getsignal(signal.SIGINT))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
