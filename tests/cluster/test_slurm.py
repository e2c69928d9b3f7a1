"""What clusters do to a run, on a real Slurm. All in one file, so that one Slurm serves."""

import os
import re
import signal
import ssl
import subprocess
import sys
import time
from contextlib import chdir, contextmanager
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from distributed import Client, Security, WorkerPlugin

import distglasso as dg
from distglasso._cli import main
from distglasso._cluster import pool
from tests.cluster.site import PATH, assert_same, gated

pytestmark = pytest.mark.slurm


@pytest.fixture
def folder(home, slurm, request, until):
    """A working folder beside the data. A test must leave neither jobs nor keys."""
    folder = home / request.node.name
    folder.mkdir()
    with chdir(folder):
        yield folder
    try:
        until(lambda: not slurm("squeue", "-h") and not list(folder.rglob("*.pem")), limit=60)
    finally:
        slurm("scancel", "--partition=main")


def workers(client):
    """Each running worker's job id, by address."""
    return client.run(os.getenv, "SLURM_JOB_ID", on_error="ignore")


class Strike(WorkerPlugin):
    """Runs a command, then stands still, as the worker starts a task of a pass. Strikes once."""

    def __init__(self, command):
        self.command = command

    def transition(self, key, start, finish, **details):
        if finish == "executing" and isinstance(key, tuple) and "read" not in key[0]:
            subprocess.run(self.command, shell=True)
            time.sleep(600)


def arm(client, address, command):
    # By value, since workers cannot import this module.
    import cloudpickle

    cloudpickle.register_pickle_by_value(sys.modules[__name__])

    async def add(dask_worker):
        await dask_worker.plugin_add(Strike(command), name="strike")

    client.run(add, workers=[address])


class TestOneCluster:
    @pytest.fixture(scope="class")
    @classmethod
    def clock(cls):
        """The time as the pool of jobs sees it, which a test can move on."""
        clock = SimpleNamespace(ahead=0, monotonic=lambda: time.monotonic() + clock.ahead)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(pool, "time", clock)
            yield clock

    @pytest.fixture(scope="class")
    @classmethod
    def jobs(cls, home, slurm, until, clock, undisturbed):
        with chdir(home), dg.cluster("slurm-local", walltime="10h", retire_before="1h") as client:
            yield client
        assert not list(home.glob("distglasso-logs/.*"))
        until(lambda: not slurm("squeue", "-h"))

    @pytest.fixture
    def client(self, jobs):
        jobs.wait_for_workers(2, timeout=120)
        return jobs

    def test_every_listener_is_on_loopback(self, client, listeners):
        pids = [*client.run(os.getpid).values(), *client.run(os.getpid, nanny=True).values()]
        # A worker has two ports and its nanny one.
        assert listeners(pids) == ["127.0.0.1"] * 6
        scheduler = client.cluster.scheduler
        assert scheduler.http_server.address == scheduler.listener.bound_address[0] == "127.0.0.1"

    def test_jobs_have_thread_limits_and_private_keys(self, client, home):
        assert set(client.run(os.getenv, "BLIS_NUM_THREADS").values()) == {"1"}
        (key,) = home.glob("distglasso-logs/.*/key.pem")
        assert (key.parent.stat().st_mode & 0o777, key.stat().st_mode & 0o777) == (0o700, 0o600)

    def test_a_client_without_the_keys_is_turned_away(self, client):
        address, scheduler = client.scheduler.address, client.cluster.scheduler
        known = set(scheduler.clients)
        # This one trusts the scheduler, so it is the scheduler that refuses.
        stranger = Security.temporary()
        stranger.tls_ca_file = client.security.tls_ca_file
        for where, keys in [(address.replace("tls:", "tcp:"), None), (address, stranger)]:
            with pytest.raises((OSError, ssl.SSLError)):
                Client(where, security=keys, timeout=1, set_as_default=False)
        assert set(scheduler.clients) == known
        with Client(address, security=client.security, set_as_default=False) as friend:
            assert friend.submit(abs, -1).result() == 1

    def test_sigkill_of_each_worker_in_turn_in_mid_pass(self, client, fit, undisturbed):
        scheduler, targets, armed = client.cluster.scheduler, list(workers(client)), []

        def progress(line):
            if (
                targets
                and re.match(r"pass [2-9]", line)
                and not set(armed) & set(scheduler.workers)
            ):
                armed.append(targets.pop())
                arm(client, armed[-1], "kill -KILL $PPID")

        assert_same(fit(progress=progress), undisturbed)
        assert len(armed) == 2 and not set(armed) & set(scheduler.workers)

    def test_scancel_of_a_worker_job_in_mid_pass(self, client, fit, undisturbed, until):
        address, job = workers(client).popitem()
        armed = []

        def progress(line):
            if line.startswith("pass 2") and not armed:
                armed.append(arm(client, address, f"scancel {job}"))

        assert_same(fit(progress=progress), undisturbed)
        assert address not in client.cluster.scheduler.workers
        client.wait_for_workers(2, timeout=120)
        assert job not in workers(client).values()

    def test_workers_retire_after_their_successors_came(
        self, client, fit, undisturbed, clock, slurm, until
    ):
        scheduler, old, done = client.cluster.scheduler, workers(client), []
        # Nothing can compute this again, so it must be handed over.
        kept = client.scatter(41)

        def progress(line):
            if line.startswith("pass 2") and not done:
                done.append(True)
                clock.ahead += 8.5 * 3600
                client.wait_for_workers(4, timeout=120)
                clock.ahead += 0.6 * 3600
                until(lambda: any(address not in scheduler.workers for address in old))

        assert_same(fit(progress=progress), undisturbed)
        until(lambda: not set(old.values()) & set(slurm("squeue", "-h", "-o", "%i").split()))
        assert len(scheduler.workers) == 2
        assert kept.result() == 41


@contextmanager
def command(*words):
    words = [sys.executable, "-m", "distglasso", *words]
    with open("stderr", "a") as log, subprocess.Popen(words, stderr=log) as process:
        try:
            yield process
        finally:
            process.kill()
            print(Path("stderr").read_text())


def test_sigkill_of_the_driver_then_the_same_command(folder, undisturbed, slurm, until, listeners):
    words = [*PATH, *gated(), "--checkpoint=checkpoint"]
    with command(*words) as driver:
        until(lambda: Path("held").exists() or driver.poll() is not None)
        assert listeners([driver.pid]) == ["127.0.0.1"] * 2
        driver.kill()
    # The worker is stuck, so only the driver's janitor can do this.
    until(lambda: not slurm("squeue", "-h", "-t", "PD,R") and not list(folder.rglob("*.pem")))
    assert not Path(PATH[-1]).exists()
    Path("shut").unlink()
    assert main(words) == 0
    model = dg.load(PATH[-1])
    assert_same(model, undisturbed)
    assert model.attrs["n_passes"] < undisturbed.attrs["n_passes"]


def test_a_submitted_job_requeues_itself_and_resumes(folder, undisturbed, slurm, until, capsys):
    assert main(["submit", *gated(), "--", *PATH]) == 0
    job = capsys.readouterr().out.strip()
    until(lambda: Path("held").exists() or not slurm("squeue", "-h"))
    slurm("scancel", "--batch", "--signal=USR1", job)
    until(lambda: slurm("squeue", "-h", "-j", job, "-o", "%t") != "R")
    Path("shut").unlink()
    until(lambda: not slurm("squeue", "-h"))
    log = (folder / "distglasso-logs" / f"distglasso-driver-{job}.log").read_text()
    state = slurm("scontrol", "show", "job", job).split()
    assert {"JobState=COMPLETED", "Restarts=1"} <= set(state), log
    assert log.count("Submitted worker job") == 2 and "Traceback" not in log
    model = dg.load(PATH[-1])
    assert_same(model, undisturbed)
    assert model.attrs["n_passes"] < undisturbed.attrs["n_passes"]
    assert not list(folder.glob("*.checkpoint"))


def endless_job(capsys, until, *flags):
    """Submit a job in which a stand-in for Python runs the keeper, and an endless driver."""
    report = "from distglasso._limits import memory_limit; print(memory_limit())"
    Path("python").write_text(
        f'#!/bin/sh\n[ "$2" != distglasso ] && exec "{sys.executable}" "$@"\n'
        f'"{sys.executable}" -c "{report}" > limit; env > variables\n'
        "touch started; exec sleep 600\n"
    )
    Path("python").chmod(0o755)
    flags = ["--cluster=slurm-local", "--set=python=./python", *flags]
    assert main(["submit", *flags, "--", *PATH]) == 0
    until(Path("started").exists)
    return capsys.readouterr().out.strip()


@pytest.mark.parametrize(
    ("words", "state", "message"),
    [
        (["scancel"], "CANCELLED", "ended the job. Submit the same command"),
        (["scancel", "--batch", "--signal=TERM"], "PENDING", "Requeueing the job"),
        (["scontrol", "requeue"], "PENDING", "Slurm requeued the job"),
    ],
    ids=["cancel", "signal", "requeue"],
)
def test_the_log_tells_a_requeue_from_an_end(folder, slurm, until, capsys, words, state, message):
    job = endless_job(capsys, until)
    slurm(*words, job)
    until(lambda: not slurm("squeue", "-h", "-t", "R,CG"))
    assert f"JobState={state}" in slurm("scontrol", "show", "job", job)
    slurm("scancel", job)
    log = Path(f"distglasso-logs/distglasso-driver-{job}.log").read_text()
    assert message in log and ("Submit" in log) == (state == "CANCELLED")


def test_a_job_has_its_own_limits_and_not_the_shells(folder, slurm, until, capsys, monkeypatch):
    for name in ("SLURM_MEM_PER_CPU", "SBATCH_MEM_PER_CPU", "SBATCH_TIMELIMIT"):
        monkeypatch.setenv(name, "100")
    job = endless_job(capsys, until, "--set=driver.memory=3GB")
    assert slurm("squeue", "-h", "-o", "%m %l") == "3G 30:00"
    slurm("scancel", job)
    assert int(Path("limit").read_text()) == 3 * 10**9
    assert "SLURM_MEM_PER_CPU" not in Path("variables").read_text()


def test_the_doctor_passes_a_sound_site(folder, slurm, capsys):
    assert main(["doctor", "--cluster=slurm-local", "--set=memory=1TB", "../data.zarr"]) == 0
    out, err = capsys.readouterr()
    passed = re.findall(r"^ok +(\w+)", out, re.MULTILINE)
    assert passed == ["job", "versions", "data", "scratch", "route", "worker"]
    assert err.count("Submitted worker job") == 1
    assert not list(folder.glob("distglasso-logs/.*"))


def test_the_doctor_names_each_fault_of_a_node(folder, slurm, capsys):
    Path("older").mkdir()
    Path("older/zarr.py").write_text("__version__ = '2.0'")
    Path("mine.csv").touch()
    settings = {
        "job_script_prologue": "export PYTHONPATH=older:$PYTHONPATH HOME=/absent",
        "local_directory": "$NO_SUCH_VARIABLE/dask",
    }
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(folder))
        assert main(["doctor", "--cluster=slurm-local", *flags, "~/mine.csv"]) == 2
    out, err = capsys.readouterr()
    assert "failed: versions, data, scratch." in err
    for advice in ("and 2.0 there", "that the nodes mount", "not set). Set local_directory"):
        assert advice in out


@pytest.mark.parametrize(
    ("setting", "cause", "advice"),
    [
        ("python=/absent/python", "/absent/python: No such file", "settings python"),
        ("queue=absent", "invalid partition", "Change the setting"),
    ],
    ids=["python", "queue"],
)
def test_the_doctor_quotes_a_job_that_cannot_start(folder, slurm, capsys, setting, cause, advice):
    assert main(["doctor", "--cluster=slurm-local", f"--set={setting}"]) == 2
    out = capsys.readouterr().out
    assert cause in out and advice in out


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_driver_cancels_its_jobs(folder, slurm, until, number):
    flags = ["--cluster=slurm-local", "--set=job_extra_directives=--hold"]
    # A shell's background jobs, as this test may be, start with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with command(*PATH, *flags) as driver:
        signal.signal(signal.SIGINT, before)
        until(lambda: slurm("squeue", "-h") or driver.poll() is not None)
        children = psutil.Process(driver.pid).children()
        driver.send_signal(number)
        assert driver.wait() == 128 + number
    assert not slurm("squeue", "-h") and not list(folder.rglob("*.pem"))
    assert not any(child.is_running() for child in children)
    assert "Traceback" not in Path("stderr").read_text()


@pytest.mark.parametrize(
    ("overrides", "messages"),
    [
        ({"queue": "absent"}, ["sbatch refused", "invalid partition"]),
        (
            {"job_extra_directives": "--hold", "wait": 1.5},
            ["No worker arrived", "Still queued", "Held"],
        ),
        (
            {"job_script_prologue": "echo no such module; exit 1", "max_failures": 1},
            ["2 worker jobs in a row failed", "no such module"],
        ),
    ],
    ids=["refused", "queued", "failing"],
)
def test_workers_that_do_not_come(folder, overrides, messages):
    with pytest.raises(dg.ClusterError) as caught, dg.cluster("slurm-local", **overrides):
        pass
    for message in [*messages, str(folder / "distglasso-logs")]:
        assert message in str(caught.value)


def test_workers_that_are_gone_for_good(folder, fit, slurm):
    overrides = {"jobs": 1, "max_failures": 1, "job_script_prologue": "[ ! -e broken ] || exit 1"}

    def progress(line):
        if line.startswith("pass 1"):
            Path("broken").touch()
            slurm("scancel", "--partition=main")

    with dg.cluster("slurm-local", **overrides), pytest.raises(dg.ClusterError, match="failed"):
        fit(progress=progress)
