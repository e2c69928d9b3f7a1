"""The submitted job's first process, with small shell commands for drivers."""

import os
import re
import signal
import subprocess
import sys

import pytest

ENDLESS = "touch begun; exec sleep 600"


@pytest.fixture
def keeper(tmp_path):
    def start(driver, *flags, kind="sge", **options):
        command = [
            *(sys.executable, "-m", "distglasso._cluster.keeper", f"--kind={kind}", "--folder=."),
            *("--stop-after=600", "--grace=600", "--max-requeues=2", *flags),
            *("--", "sh", "-c", driver),
        ]
        return subprocess.Popen(command, cwd=tmp_path, **options)

    return start


def test_requeues_are_bounded(keeper):
    assert [keeper(ENDLESS, "--stop-after=0").wait() for _ in range(3)] == [99, 99, 143]


def test_a_driver_that_does_not_stop_is_killed(keeper):
    deaf = "trap '' TERM; kill -USR1 $PPID; exec sleep 600"
    assert keeper(deaf, "--grace=0.1").wait() == 99


@pytest.mark.parametrize(("kind", "number"), [("sge", signal.SIGTERM), ("lsf", signal.SIGINT)])
def test_a_cancelled_job_is_not_requeued(keeper, tmp_path, until, kind, number):
    process = keeper(ENDLESS, kind=kind, stderr=subprocess.PIPE)
    until((tmp_path / "begun").exists)
    process.send_signal(number)
    said = process.communicate()[1].decode()
    assert process.returncode == 143
    assert "stopped the job" in said and "Traceback" not in said


def test_a_log_of_its_own_outlasts_a_requeue(keeper, tmp_path):
    driver = "echo one; kill -USR2 $PPID; exec sleep 600"
    assert keeper(driver, "--log=log", kind="lsf").wait() == 99
    assert keeper("echo two >&2", "--log=log", kind="lsf").wait() == 0
    assert re.fullmatch("one\n.*Requeueing.*\n.*again.\ntwo\n", (tmp_path / "log").read_text())


@pytest.mark.parametrize("status", [0, 1, 2])
def test_the_checkpoint_goes_only_after_success(keeper, tmp_path, status):
    (tmp_path / "saved").mkdir()
    assert keeper(f"exit {status}", "--remove=saved").wait() == status
    assert (tmp_path / "saved").exists() == bool(status)


def test_a_driver_that_finishes_as_it_is_warned_is_done(keeper):
    assert keeper("trap '' TERM; kill -USR1 $PPID; exit 0").wait() == 0


def test_a_requeued_job_leaves_its_finished_output(keeper, tmp_path):
    assert keeper("echo model > out; kill -USR1 $PPID; exec sleep 600", "--output=out").wait() == 99
    assert keeper("echo again > out; exit 2", "--output=out").wait() == 0
    assert (tmp_path / "out").read_text() == "model\n"


def test_on_pbs_the_script_is_submitted_again(keeper, tmp_path):
    (tmp_path / "qsub").write_text(
        "#!/bin/sh\n[ -e once ] || { touch once; echo cannot connect to server; exit 1; }\n"
        'echo "$@" > submitted\n'
    )
    (tmp_path / "qsub").chmod(0o755)
    environment = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}", "PBS_O_WORKDIR": "."}
    assert keeper(ENDLESS, "--stop-after=0", kind="pbs", env=environment).wait() == 0
    assert (tmp_path / "submitted").read_text() == "driver.sh\n"
