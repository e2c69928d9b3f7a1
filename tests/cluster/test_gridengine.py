"""A submitted run on a real Grid Engine. Every command runs in its network namespace."""

import os
import re
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import psutil
import pytest

import distglasso as dg
from tests.cluster.site import PATH, assert_same, gated, holding, scheduler

pytestmark = pytest.mark.system

# The shipped configuration, made small. Jobs inherit the test's variables from the daemon.
SMALL = [
    *("--set=cores=1", "--set=processes=1", "--set=memory=2GB", "--set=driver.cores=1"),
    *("--set=job_extra_directives=-pe smp 1", "--set=driver.job_extra_directives=-pe smp 1"),
]


@pytest.fixture(scope="module")
def run():
    with holding(scheduler("gridengine")) as (variables, starter):
        inside = psutil.Process(starter).children(recursive=True)[-1].pid

        def run(*words, status=0):
            if words[0] == "distglasso":
                words = (sys.executable, "-m", *words)
            enter = ["nsenter", f"--target={inside}", "--net", "--uts", "--mount", "--pid"]
            done = subprocess.run(
                [*enter, "env", f"--chdir={Path.cwd()}", *words],
                env=os.environ | variables,
                capture_output=True,
                text=True,
            )
            assert done.returncode == status, done.stdout + done.stderr
            return (done.stdout + done.stderr if status else done.stdout).strip()

        yield run


@pytest.fixture
def logs(tmp_path):
    return tmp_path / "a b'c"


@pytest.fixture
def sge(logs):
    """The working folder's name holds $HOME, so the logs go elsewhere."""
    return ["--cluster=sge", f"--set=log_directory={logs}"]


@pytest.fixture(autouse=True)
def folder(home, logs, run, request, until):
    folder = home / request.node.name
    folder.mkdir()
    with chdir(folder):
        yield folder
        for log in logs.glob("*.o*"):
            print(log.name, log.read_text(), sep="\n")
        until(lambda: not run("qstat"), limit=60)


@pytest.fixture
def log_of(logs):
    return lambda job: "".join(file.read_text() for file in logs.glob(f"*-driver.o{job}"))


def test_submit_kill_and_resume(sge, run, log_of, undisturbed, until):
    def listed(job):
        return re.search(rf"^ *{job} ", run("qstat"), re.MULTILINE)

    submit = ["distglasso", "submit", *gated(sge), *SMALL, "--", *PATH]
    first = run(*submit)
    until(lambda: Path("held").exists() or not run("qstat"))
    assert len(re.findall(r"root +r ", run("qstat"))) == 2

    second = run("distglasso", "submit", *sge, "--", *PATH, "--workers=1")
    until(lambda: not listed(second))
    assert f"on node in job {first}," in log_of(second)

    run("qdel", first)  # SIGKILL, without warning
    until(lambda: not listed(first))
    Path("shut").unlink()
    assert not Path(PATH[-1]).exists()

    last = run(*submit)
    until(lambda: not run("qstat"))
    assert "Traceback" not in log_of(last)
    model = dg.load(PATH[-1])
    assert_same(model, undisturbed)
    assert model.attrs["n_passes"] < undisturbed.attrs["n_passes"]


def test_a_job_near_its_wall_time_is_rescheduled(sge, run, log_of, until):
    # A stand-in for the driver: it outlasts the first run, and ends at once in the second.
    Path("python").write_text(
        f'#!/bin/sh\n[ "$2" != distglasso ] && exec "{sys.executable}" "$@"\n'
        "[ -e begun ] && exit; touch begun; kill -ALRM $PPID; exec sleep 600\n"
    )
    Path("python").chmod(0o755)
    job = run("distglasso", "submit", *sge, "--set=python=./python", "--", *PATH)
    until(lambda: not run("qstat"))
    assert re.search("Requeueing the job.*starts again", log_of(job), re.DOTALL)


def test_the_doctor_shows_why_a_job_is_in_error(sge, run):
    flags = [*sge, "--set=job_extra_directives=-i /absent/input"]
    out = run("distglasso", "doctor", *flags, status=2)
    assert re.search(r"held by the scheduler: .*/absent/input", out)


def test_a_log_folder_that_would_be_expanded_is_refused(run):
    said = run("distglasso", "submit", "--cluster=sge", "--", *PATH, status=2)
    assert "would replace the text $HOME" in said and "Set log_directory" in said
