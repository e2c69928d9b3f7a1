import dask
import numpy as np
import pandas as pd
import pytest
import zarr

import distglasso as dg


@pytest.fixture
def streamed():
    """Settings under which a few thousand rows are read in passes, like large data."""
    with dask.config.set({"distglasso.sample-rows": 300, "distglasso.block-size": "256kB"}):
        yield


@pytest.fixture(scope="session")
def small():
    """600 rows of 12 features; a tenth of them are outliers."""
    return dg.simulate(600, 12, model="ii", contamination=0.1, seed=1)["data"].values


@pytest.fixture(scope="session")
def wide():
    """Large enough for working sets and the certificate."""
    return dg.simulate(4000, 130, contamination=0.2, seed=2)["data"].values


@pytest.fixture
def store(tmp_path):
    def write(values, name="data.zarr", **layout):
        layout.setdefault("chunks", (250, values.shape[1]))
        zarr.create_array(tmp_path / name, data=values, overwrite=True, **layout)
        return str(tmp_path / name)

    return write


@pytest.fixture(scope="session")
def yeast(real_data):
    return pd.read_csv(real_data / "yeast_gal_136x8.csv", index_col=0)


@pytest.fixture(scope="session")
def returns(real_data):
    return np.log(pd.read_csv(real_data / "stock_prices_1258x452.csv.gz")).diff().iloc[1:]
