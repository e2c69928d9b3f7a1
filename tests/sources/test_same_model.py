"""Every form of one table gives one model: on threads, on workers and from the command line."""

import anndata
import dask.array as da
import dask.dataframe as dd
import deltalake
import h5py
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import distglasso as dg
from distglasso._cli import main
from tests.sources.helpers import block_size, table

X = table(120, 6)
X[:8] += 6
FRAME = pd.DataFrame(X, [f"s{i}" for i in range(120)], list("abcdef"))
GRID = xr.Dataset({"t": (("lat", "time", "lon"), X.reshape(120, 2, 3).swapaxes(0, 1))})
TIME = {"dim": "time"}
FILES = {
    "a.zarr": {},
    "grid.zarr": TIME,
    "*.nc": TIME,
    "a.npy": {},
    "a.parquet": {},
    "cells.zarr": {},
    "a.h5ad": {},
    "genes.tsv.gz": {"transpose": True},
    "a.xlsx": {},
    "*.h5": {},
    "delta": {},
    "a.sav": {},
}
OBJECTS = {
    "sparse": lambda folder: (sp.csr_array(X), {}),
    "dask": lambda folder: (da.from_zarr(folder / "a.zarr") * 1, {}),
    "dask frame": lambda folder: (dd.from_pandas(FRAME, npartitions=3, sort=False), {}),
    "lazy zarr": lambda folder: (xr.open_zarr(folder / "grid.zarr"), TIME),
    "url": lambda folder: (f"local://{folder}/a.zarr", {}),
    "backed": lambda folder: (anndata.read_h5ad(folder / "a.h5ad", backed="r"), {}),
    "lazy netcdf": lambda folder: (
        xr.open_mfdataset(f"{folder}/*.nc", combine="nested", concat_dim="time"),
        TIME,
    ),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    zarr.create_array(folder / "a.zarr", data=X, chunks=(20, 4), shards=(60, 4))
    GRID.chunk(time=30).to_zarr(folder / "grid.zarr", zarr_format=2)
    GRID.isel(time=slice(50)).to_netcdf(folder / "1.nc")
    GRID.isel(time=slice(50, None)).to_netcdf(folder / "2.nc", format="NETCDF3_CLASSIC")
    np.save(folder / "a.npy", X)
    FRAME.to_parquet(folder / "a.parquet", row_group_size=50)
    anndata.AnnData(sp.csr_matrix(X)).write_zarr(folder / "cells.zarr")
    anndata.AnnData(sp.csr_matrix(X)).write_h5ad(folder / "a.h5ad")
    FRAME.T.to_csv(folder / "genes.tsv.gz", sep="\t")
    FRAME.to_excel(folder / "a.xlsx")
    for i in (0, 1):
        with h5py.File(folder / f"{i}.h5", "w") as file:
            file["x"] = X[60 * i : 60 * i + 60]
    deltalake.write_deltalake(folder / "delta", FRAME.reset_index(drop=True))
    pyreadstat.write_sav(FRAME, folder / "a.sav")
    return folder


@pytest.fixture(scope="module")
def expected():
    model = dg.fit(X, 0.1, gamma=0.1)
    assert 0 < model.n_edges < 15
    return model


@pytest.fixture(scope="module")
def distances(expected):
    return dg.score_samples(X, expected).distance.compute()


def check(model, expected):
    assert_allclose(model.precision, expected.precision, atol=1e-5)
    assert_array_equal(model.precision != 0, expected.precision != 0)


@pytest.mark.parametrize("form", [*FILES, *OBJECTS])
@pytest.mark.parametrize("where", ["threads", "workers"])
def test_from_python(request, folder, expected, distances, form, where):
    client = request.getfixturevalue("client") if where == "workers" else None
    data, keywords = (folder / form, FILES[form]) if form in FILES else OBJECTS[form](folder)
    with block_size(2400):
        check(dg.fit(data, 0.1, gamma=0.1, client=client, **keywords), expected)
        if client is None:
            scores = dg.score_samples(data, expected, **keywords)
            assert_allclose(scores.distance, distances)


@pytest.mark.parametrize("form", FILES)
def test_from_the_command_line(folder, expected, tmp_path, form):
    flags = ["--transpose"] if "transpose" in FILES[form] else ["--dim=time"] * len(FILES[form])
    out = str(tmp_path / "model.zarr")
    assert not main(["fit", str(folder / form), "--alpha=0.1", "--gamma=0.1", "-o", out, *flags])
    check(dg.load(out), expected)


@pytest.mark.parametrize("wrap", [str, lambda path: da.from_zarr(path) * 1])
def test_workers_read_a_rewritten_store_afresh(client, tmp_path, expected, wrap):
    path = tmp_path / "a.zarr"
    array = zarr.create_array(path, data=np.vstack([X[:60], np.zeros((60, 6))]), chunks=(60, 6))
    # The user's own results, under the keys that a second graph would have.
    held = (da.from_zarr(path) * 1).persist(scheduler=client)
    client.compute(held.sum()).result()
    with pytest.raises(dg.InputError, match="never written"):
        dg.fit(wrap(path), 0.1, gamma=0.1, client=client)
    array[:] = X
    check(dg.fit(wrap(path), 0.1, gamma=0.1, client=client), expected)


def test_data_held_by_workers(client, folder, tmp_path, expected):
    with client.as_current():
        half = client.persist(da.from_array(X / 2, (40, 3)))
        mixed = half + da.from_zarr(folder / "a.zarr") / 2
        check(dg.fit(mixed, 0.1, gamma=0.1, client=client), expected)
        dg.convert(half, tmp_path / "a.zarr")
    assert_array_equal(zarr.open_array(tmp_path / "a.zarr/data"), X / 2)
