"""A driver and two workers on three hosts, which are network namespaces on a bridge.

A Slurm on the driver's host starts the jobs, and their Python moves to a worker's host. No
namespace has a route to anywhere else.
"""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, chdir
from pathlib import Path

import pytest

import distglasso as dg
from tests.cluster.site import SETTINGS, assert_same, holding, scheduler

pytestmark = pytest.mark.system

DRIVER = "192.0.2.1"
FIT = """
import json, subprocess, sys, threading, time
import distglasso as dg

def link(state):
    subprocess.run(["ip", "link", "set", "to2", state], check=True)

def fit(name, over):
    "Cut a worker off after the second pass, until `over` says so."
    times = []

    def restore():
        while not over(time.monotonic() - times[0]):
            time.sleep(0.05)
        link("up")

    mending = threading.Thread(target=restore, daemon=True)

    def progress(line):
        if line.startswith("pass 2") and not times:
            link("down")
            times.append(time.monotonic())
            mending.start()

    before = sorted(workers)
    dg.save(dg.fit_path("../data.zarr", [0.2, 0.1, 0.05], progress=progress), name)
    waited = not mending.is_alive() or over(time.monotonic() - times[0])
    mending.join()
    client.wait_for_workers(2, timeout=120)
    return {"before": before, "after": sorted(workers), "waited": waited}

with dg.cluster("slurm-local", **json.loads(sys.argv[1])) as client:
    client.wait_for_workers(2, timeout=120)
    workers = client.cluster.scheduler.workers
    short = fit("short.zarr", lambda seconds: seconds > 2)
    long = fit("long.zarr", lambda seconds: len(workers) < 2)
print(json.dumps([short, long]))
"""


def on(host, *words):
    return ["nsenter", f"--net=/proc/{host}/ns/net", *map(str, words)]


@pytest.fixture(scope="module")
def on_driver(home):
    """Run Python on the driver's host, in a folder whose ./python runs on a worker's."""
    with ExitStack() as stack:
        driver, *nodes = (stack.enter_context(holding("unshare", "--net"))[1] for _ in range(3))

        def ip(host, *lines):
            text = "\n".join(["link set lo up", *lines, ""])
            subprocess.run(on(host, "ip", "-batch", "-"), input=text, text=True, check=True)

        ip(driver, "link add lan type bridge", f"addr add {DRIVER}/24 dev lan", "link set lan up")
        for number, node in enumerate(nodes, 2):
            ip(
                driver,
                f"link add to{number} type veth peer name lan netns {node}",
                f"link set to{number} master lan up",
            )
            ip(node, f"addr add 192.0.2.{number}/24 dev lan", "link set lan up")
        variables, _ = stack.enter_context(holding(*on(driver, scheduler("slurm"))))

        (home / "network").mkdir()
        stack.enter_context(chdir(home / "network"))
        Path("python").write_text(
            f"#!/bin/bash\nnodes=({nodes[0]} {nodes[1]})\n"
            "exec nsenter --net=/proc/${nodes[SLURM_JOB_ID % 2]}/ns/net "
            f'"{sys.executable}" "$@"\n'
        )
        Path("python").chmod(0o755)
        yield lambda *words: subprocess.run(
            on(driver, sys.executable, *words),
            env=os.environ | variables,
            capture_output=True,
            text=True,
            timeout=240,
        )


def test_a_link_that_is_cut_in_mid_fit_changes_nothing(on_driver, undisturbed):
    # The least that Dask takes. At its default of 30 s the test would only be longer.
    dask = SETTINGS | {"distributed.comm.timeouts.tcp": "11s"}
    settings = {"python": "./python", "host": DRIVER, "death_timeout": "10s", "dask": dask}
    done = on_driver("-c", FIT, json.dumps(settings))
    assert done.returncode == 0, done.stderr
    short, long = json.loads(done.stdout)
    hosts = [address.rpartition(":")[0] for address in short["before"]]
    assert hosts == ["tls://192.0.2.2", "tls://192.0.2.3"]
    assert short["waited"] and short["after"] == short["before"]
    assert set(long["before"]) - set(long["after"]) == {long["before"][0]}
    for name in ("short.zarr", "long.zarr"):
        assert_same(dg.load(name), undisturbed)


def test_the_doctors_advice_mends_the_route(on_driver):
    doctor = ["-m", "distglasso", "doctor", "--cluster=slurm-local", "--set=python=./python"]
    done = on_driver(*doctor)
    assert done.returncode == 2 and "failed: route." in done.stderr, done.stdout + done.stderr
    assert "Set interface" in done.stdout and f"has: lan ({DRIVER})" in done.stdout
    done = on_driver(*doctor, "--set=interface=lan")
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"reached the driver at {DRIVER}" in done.stdout
