"""Job scripts, run by bash with a stand-in for Python that records its arguments."""

import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import distglasso as dg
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


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Make a scheduler's command that prints some text. No other program can be found."""
    monkeypatch.setenv("PATH", str(tmp_path))

    def make(name, text, status=0):
        (tmp_path / name).write_text(f"#!/bin/sh\necho {shlex.quote(text)}\nexit {status}\n")
        (tmp_path / name).chmod(0o755)

    return make


@pytest.mark.parametrize(
    ("kind", "submit", "answer", "lister", "listing"),
    [
        (
            "slurm",
            "sbatch",
            "Maintenance on 3 May\nSubmitted batch job 11",
            "squeue",
            "11 R\n12 PD\n13 CG",
        ),
        (
            "pbs",
            "qsub",
            "11.server",
            "qstat",
            "server:\nJob ID Username Queue Jobname SessID NDS TSK Memory Time S Time\n"
            "11.server u q name 7 1 8 30gb 02:00 R 00:01\n"
            "12.server u q name -- 1 8 30gb 02:00 Q --\n13.server u q name 7 1 8 30gb 02:00 C --",
        ),
        (
            "sge",
            "qsub",
            'Your job 11 ("name") has been submitted',
            "qstat",
            "job-ID prior name user state submit/start at queue\n-----\n"
            "11 0.5 name u r 01/02/2026 10:00:00 q@node 8\n"
            "12 0.0 name u qw 01/02/2026 10:00:00 8\n13 0.0 name u Eqw 01/02/2026 10:00:00 8",
        ),
        (
            "lsf",
            "bsub",
            "Job <11> is submitted to queue <q>.",
            "bjobs",
            "JOBID USER STAT QUEUE FROM_HOST\n11 u RUN q login\n12 u PEND q login\n13 u EXIT q l",
        ),
        (
            "htcondor",
            "condor_submit",
            "1 job(s) submitted to cluster 11.",
            "condor_q",
            "11.0 2\n12.0 1\n13.0 5",
        ),
    ],
)
def test_the_schedulers_answers_are_read(kind, submit, answer, lister, listing, stand_in):
    queue = worker_template(config.load(kind)).queue
    with pytest.raises(dg.ClusterError, match=f"{submit} was not found"):
        queue.check()
    stand_in(submit, answer), stand_in(lister, listing)
    suffix = ".0" if kind == "htcondor" else ""
    assert queue.submit(Path(__file__)) == f"11{suffix}"
    assert queue.states() == {f"11{suffix}": "running", f"12{suffix}": "pending"}
    # A scheduler that does not answer is not one without jobs.
    stand_in(lister, "timed out", status=1)
    assert queue.states() is None
