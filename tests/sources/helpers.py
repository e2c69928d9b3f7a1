import dask
import numpy as np

from distglasso._sources.blocks import as_dask
from distglasso._sources.opening import open_source


def block_size(size):
    return dask.config.set({"distglasso.block-size": size})


def table(n=60, p=5, seed=0):
    """Correlated values with three decimals, which survive every format."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(n, p))
    return (noise + 0.7 * np.roll(noise, 1, axis=1)).round(3)


def values(source):
    return as_dask(source).compute(scheduler="synchronous")


def read(data, **keywords):
    return values(open_source(data, **keywords))


def labels(source):
    return source.features["feature"].values.tolist()


def cut_short(path, count):
    path.write_bytes(path.read_bytes()[:-count])
