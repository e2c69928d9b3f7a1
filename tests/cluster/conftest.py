import subprocess
import time

import dask.config
import numpy as np
import pytest
import xarray as xr

import distglasso as dg
from tests.cluster.site import ODD, SETTINGS, holding, scheduler


@pytest.fixture(scope="module")
def slurm():
    """A Slurm on loopback. Yields a function that runs one of its commands."""
    with holding(scheduler("slurm")) as (variables, _), pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", variables["SLURM_CONF"])
        yield lambda *words: subprocess.check_output(words, text=True).strip()


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site") / ODD
    folder.mkdir()
    rows = np.random.default_rng(0).normal(size=(6000, 12))
    rows[:, 1:] += 0.6 * rows[:, :-1]
    rows[::10] += 4
    data = xr.Dataset({"x": (("sample", "feature"), rows)}).chunk(sample=500)
    data.to_zarr(folder / "data.zarr", consolidated=False)
    return folder


@pytest.fixture(scope="session")
def fit(home):
    def fit(**options):
        with dask.config.set(SETTINGS):
            return dg.fit_path(home / "data.zarr", [0.2, 0.1, 0.05], **options)

    return fit


@pytest.fixture(scope="session")
def undisturbed(fit):
    model = fit().compute()
    assert model.converged.all() and model.n_edges.min() > 5 and model.attrs["n_passes"] > 4
    return model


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
