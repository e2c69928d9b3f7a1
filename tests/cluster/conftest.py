import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask
import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def slurm():
    """A Slurm on loopback. Yields a function that runs one of its commands."""
    script = Path(os.environ.get("DISTGLASSO_LOCAL_SLURM", ROOT.parent / "shared" / "local-slurm"))
    give_up = pytest.fail if os.environ.get("DISTGLASSO_REQUIRE_SLURM") == "1" else pytest.skip
    if not script.is_file():
        give_up("no test Slurm: set DISTGLASSO_LOCAL_SLURM to the script that starts one")
    # Not tmp_path: the name must be short enough for Unix sockets.
    folder = tempfile.mkdtemp(prefix="slurm-")
    started = subprocess.run([script, "start", folder], capture_output=True, text=True)
    if started.returncode:
        shutil.rmtree(folder, ignore_errors=True)
        give_up(f"the test Slurm did not start: {started.stderr.strip()}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        if sys.dont_write_bytecode and not os.path.exists(dask.__cached__):
            # Or each of the many processes might compile Dask and pandas from source.
            patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
            patch.setenv("PYTHONPYCACHEPREFIX", f"{folder}/bytecode")
        yield lambda *words: subprocess.check_output(words, text=True).strip()
    subprocess.run([script, "stop", folder], check=True)
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture(scope="session")
def until():
    """Wait for a condition and return its value. The limit only ends a test that has failed."""

    def until(condition, limit=120):
        deadline = time.monotonic() + limit
        while not (value := condition()):
            assert time.monotonic() < deadline, "the condition never came true"
            time.sleep(0.05)
        return value

    return until


@pytest.fixture(scope="session")
def listeners():
    """The addresses on which some processes listen."""
    import psutil

    def listeners(pids):
        connections = [c for pid in pids for c in psutil.Process(pid).net_connections("inet")]
        return [c.laddr.ip for c in connections if c.status == psutil.CONN_LISTEN]

    return listeners
