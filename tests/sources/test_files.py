import pickle
import shutil

import anndata
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from distglasso import DataWarning, InputError
from distglasso._sources.frames import parquet
from distglasso._sources.opening import open_source
from tests.sources.helpers import block_size, labels, read, table, values

X = table(60, 6)
FRAME = pd.DataFrame(X, [f"s{i}" for i in range(60)], list("abcdef"))
GRID = xr.Dataset(
    {"t": (("time", "lat", "lon"), X.reshape(60, 2, 3), {"units": "K"})},
    {"time": pd.date_range("2000", periods=60), "lat": [5.0, 0.0], "lon": [1, 2, 3]},
)
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]


def cut_short(path, count):
    path.write_bytes(path.read_bytes()[:-count])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f4", "i2"])
def test_npy(tmp_path, order, dtype):
    cube = (X * 9).reshape(4, 5, 18).astype(dtype, order=order)
    np.save(tmp_path / "a.npy", cube)
    with block_size(200):
        assert_array_equal(read(tmp_path / "a.npy", dim=[0, 1]), cube.reshape(20, 18))
        assert_array_equal(read(tmp_path / "a.npy", dim=2), cube.reshape(20, 18).T)


def test_npy_that_is_or_becomes_truncated(tmp_path):
    np.save(path := tmp_path / "a.npy", X)
    source = open_source(path)
    cut_short(path, 1)
    for attempt in (lambda: values(source), lambda: open_source(path)):
        with pytest.raises(InputError, match=r"a\.npy is truncated"):
            attempt()


def test_npz(tmp_path):
    np.savez(tmp_path / "a.npz", x=X, y=-X)
    assert_array_equal(read(tmp_path / "a.npz", variable="y"), -X)
    with pytest.raises(InputError, match="'x', 'y'"):
        read(tmp_path / "a.npz")
    sp.save_npz(tmp_path / "b.npz", sp.csr_array(X))
    assert_array_equal(read(tmp_path / "b.npz"), X)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", X.astype(object))
    np.savez(tmp_path / "a.npz", x=X.astype(object))
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(X))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="pickle"):
            read(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [("no.zarr", "no file or store"), ("*.nc", "No file matches"), (".", "neither a Zarr store")],
)
def test_paths_that_hold_nothing(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("growing", [False, True])
def test_netcdf_is_decoded_and_truncation_noticed(tmp_path, kind, growing):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        file.title = "odd length"
        file.createDimension("time", None if growing else 60)
        file.createDimension("x", 6)
        file.createVariable("time", "i2", ["time"])[:] = range(60)
        packed = file.createVariable("t", "i2", ["time", "x"], fill_value=-99)
        packed.setncatts({"scale_factor": 0.001, "add_offset": 1.0})
        packed[:] = np.ma.masked_greater(X, 2)
    with block_size(1000):
        assert_allclose(read(path), np.where(X > 2, np.nan, X), atol=1e-9)
    cut_short(path, 2)
    with pytest.raises(InputError, match=r"a\.nc.*(truncated|complete)"):
        read(path)
    if kind != "NETCDF4":
        with xr.open_dataset(path, chunks={}) as lazy, pytest.raises(InputError, match="truncated"):
            read(lazy.t * 2)


def test_netcdf_values_never_written_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        group = file.createGroup("run")
        group.createDimension("time", 60), group.createDimension("x", 6)
        group.createVariable("t", "f4", ["time", "x"])[:50] = X[:50]
    missing = np.isnan(read(tmp_path / "a.nc", variable="run/t"))
    assert missing[50:].all() and not missing[:50].any()


def test_a_corrupt_netcdf_chunk_is_named(tmp_path):
    encoding = {"t": {"zlib": True, "chunksizes": (10, 2, 3)}}
    GRID.to_netcdf(path := tmp_path / "a.nc", encoding=encoding)
    with h5py.File(path, "r+") as file:
        file["t"].id.write_direct_chunk((20, 0, 0), b"rubbish")
    with block_size(480), pytest.raises(InputError, match=r"t\[20:30.*a\.nc.*corrupt"):
        read(path, dim="time")


def test_netcdf_files_are_joined_in_time_each_with_its_own_packing(tmp_path):
    for name, start, offset in (("jan", 0, 1), ("feb", 25, -2), ("mar", 50, 0)):
        encoding = {
            "dtype": "i2",
            "scale_factor": 0.001,
            "add_offset": offset,
            "_FillValue": -32768,
        }
        part = GRID.isel(time=slice(start, start + 25))
        part.to_netcdf(tmp_path / f"{name}.nc", encoding={"t": encoding})
    for size in (500, 10**6):
        with block_size(size):
            source = open_source(tmp_path / "*.nc", dim="time")
        assert_allclose(values(source), X, atol=1e-9)
    assert_array_equal(source.sample_coords["time"], GRID.time)
    shutil.copy(tmp_path / "mar.nc", tmp_path / "mar copy.nc")
    with pytest.warns(DataWarning, match="10 values of 'time'.*more than once"):
        open_source(tmp_path, dim="time")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda part: part.isel(lat=[1, 0]), "'lat' differs"),
        (lambda part: part.isel(lon=[0, 1]), "lon=2"),
        (lambda part: part.rename(t="u"), r"holds 'u\("),
        (lambda part: part.assign(t=part.t.assign_attrs(units="degC")), "degC"),
    ],
)
def test_netcdf_files_that_do_not_continue_each_other(tmp_path, change, message):
    GRID.isel(time=slice(30)).to_netcdf(tmp_path / "1.nc")
    change(GRID.isel(time=slice(30, 60))).to_netcdf(tmp_path / "2.nc")
    with pytest.raises(InputError, match=rf"2\.nc does not continue.*{message}"):
        read(tmp_path / "*.nc", dim="time")


def test_the_real_sst_file_reads_as_in_xarray(real_data):
    source = open_source(real_data / "sst.mnmean.nc", dim="time")
    with xr.open_dataset(real_data / "sst.mnmean.nc") as data:
        assert_allclose(values(source), data.sst.values.reshape(128, -1), atol=1e-5)


@pytest.mark.parametrize("eager", [0, 1000])
def test_parquet(tmp_path, monkeypatch, eager):
    monkeypatch.setattr(parquet, "_EAGER_LABELS", eager)
    FRAME[:25].to_parquet(tmp_path / "part.2.parquet", row_group_size=10)
    FRAME[:0].to_parquet(tmp_path / "part.3.parquet")
    FRAME[25:].iloc[:, ::-1].to_parquet(tmp_path / "part.10.parquet")
    with block_size(500):
        source = open_source(tmp_path)
        assert_array_equal(values(source), X)
    assert labels(source) == list("abcdef")
    assert_array_equal(source.sample_coords["sample"], FRAME.index)
    flipped = open_source(tmp_path / "*.parquet", transpose=True)
    assert_array_equal(values(flipped), X.T)
    assert labels(flipped) == list(FRAME.index)


def test_parquet_nulls_words_and_damage(tmp_path):
    path = tmp_path / "a.parquet"
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [True, None], "c": ["1.5", "2"]})
    frame.to_parquet(path)
    assert_array_equal(read(path), [[1, 1, 1.5], [np.nan, np.nan, 2]])
    frame.assign(c=["1.5", "oops"]).to_parquet(path)
    with pytest.raises(InputError, match=r"Row 1 of the column 'c'.*'oops'"):
        read(path)
    FRAME.to_parquet(path)
    whole = path.read_bytes()
    path.write_bytes(whole[:20] + bytes(900) + whole[920:])
    with pytest.raises(InputError, match=r"Row group 0 .*corrupt"):
        read(path)
    cut_short(path, 5)
    with pytest.raises(InputError, match="as Parquet"):
        read(path)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("form", ["object", "zarr", "h5ad"])
def test_anndata(tmp_path, kind, form):
    counts = np.where(X > 0.5, X, 0)
    counts[20:45] = 0
    data = anndata.AnnData(kind(counts), FRAME[[]], FRAME.T[[]], layers={"twice": kind(2 * counts)})
    if form != "object":
        getattr(data, f"write_{form}")(tmp_path / f"a.{form}")
        data = tmp_path / f"a.{form}"
    with block_size(800):
        source = open_source(data)
        assert_array_equal(values(source), counts)
    assert_array_equal(read(data, variable="twice", transpose=True), 2 * counts.T)
    assert labels(source) == list("abcdef")
    assert_array_equal(source.sample_coords["sample"], FRAME.index)
    with pytest.raises(InputError, match="'X', 'layers/twice'"):
        read(data, variable="thrice")


def test_anndata_with_an_index_out_of_range(tmp_path):
    anndata.AnnData(sp.csr_matrix(X)).write_zarr(tmp_path / "a.zarr")
    zarr.open_array(tmp_path / "a.zarr/X/indices")[7] = 6
    with pytest.raises(InputError, match="index is out of range"):
        read(tmp_path / "a.zarr")


def test_an_old_zipped_anndata_store(real_data):
    path = real_data / "zarr/anndata_v0.7.8.zarr.zip"
    with zarr.storage.ZipStore(path, mode="r") as store:
        group = zarr.open_group(store, mode="r")
        expected, genes = anndata.io.read_elem(group["X"]), anndata.io.read_elem(group["var"])
    source = open_source(path)
    assert_array_equal(values(source), expected.toarray())
    assert labels(source) == list(genes.index)
