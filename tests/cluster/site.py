"""What the tests on real schedulers share: the fit, a way to hold it, and the schedulers."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

ODD = "a b'c\"d $HOME %j"
# Small data in many blocks, so that it is streamed in passes as large data is.
SETTINGS = {"distglasso.block-size": "64kB", "distglasso.sample-rows": 500}
PATH = ["path", "../data.zarr", "--alphas", "0.2,0.1,0.05", "-o", f"{ODD}.zarr"]

# Run by each worker: once there is a checkpoint, it stands still for as long as the gate is shut.
GATE = """
import time
from pathlib import Path
from distributed import WorkerPlugin

class Gate(WorkerPlugin):
    def transition(self, key, start, finish, **details):
        while Path("shut").exists() and any(Path().glob("*checkpoint/*.npz")):
            Path("held").touch()
            time.sleep(0.05)

async def dask_setup(worker):
    await worker.plugin_add(Gate(), name="gate")
"""


def assert_same(model, undisturbed):
    assert model.converged.all()
    for name in ("precision", "location", "alpha", "gamma"):
        np.testing.assert_allclose(model[name], undisturbed[name], rtol=0, atol=1e-5)
    np.testing.assert_array_equal(model.precision != 0, undisturbed.precision != 0)


def gated(cluster=("--cluster=slurm-local",)):
    """Flags for a cluster of one job that waits at the gate."""
    Path("gate.py").write_text(GATE)
    Path("shut").touch()
    settings = {**SETTINGS, "distributed.worker.preload": "[gate.py]"}
    flags = [f"--set=dask.{key}={value}" for key, value in settings.items()]
    return [*cluster, "--set=jobs=1", *flags]


def unavailable(reason):
    """Skip, unless this machine was set up for these tests."""
    required = os.environ.get("DISTGLASSO_REQUIRE_SCHEDULERS") == "1"
    (pytest.fail if required else pytest.skip)(reason)


@contextmanager
def holding(*starter):
    """Keep a shell open under `starter`. Yields its scheduler's variables, and the starter's id.

    The shell ends with its input, so even a killed test run leaves no scheduler behind.
    """
    script = "env | grep -E '^(SLURM_CONF|SGE_)'; echo ready; exec cat"
    with tempfile.TemporaryFile("w+") as errors:
        try:
            process = subprocess.Popen(
                [*starter, "sh", "-c", script],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
                start_new_session=True,
            )
        except OSError as error:
            unavailable(str(error))
        with process:
            variables = {}
            while (line := process.stdout.readline().strip()) != "ready":
                if not line:
                    process.wait()
                    errors.seek(0)
                    unavailable(errors.read())
                variables.update([line.split("=", 1)])
            yield variables, process.pid


def scheduler(name):
    return Path(__file__).parent / "schedulers" / name
