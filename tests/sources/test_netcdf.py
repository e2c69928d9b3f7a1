import shutil

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distglasso as dg
from distglasso import DataWarning, InputError
from distglasso._sources.opening import open_source
from tests.sources.helpers import block_size, cut_short, labels, read, table, values

X = table(60, 6)
GRID = xr.Dataset(
    {"t": (("time", "lat", "lon"), X.reshape(60, 2, 3), {"units": "K"})},
    {"time": pd.date_range("2000", periods=60), "lat": [5.0, 0.0], "lon": [1, 2, 3]},
)
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]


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


def written(path, stored, rows=None, **attrs):
    """A file that holds exactly `stored`, and what the NetCDF library makes of it."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", rows or len(stored))
        file.createDimension("x", stored.shape[1])
        variable = file.createVariable("t", stored.dtype, ["time", "x"])
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[: len(stored)] = stored
    with netCDF4.Dataset(path) as file:
        return file["t"][:].astype(float).filled(np.nan)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_default_fills_are_missing_as_in_netcdf4(tmp_path, dtype):
    expected = written(tmp_path / "a.nc", np.abs(X * 9).astype(dtype), rows=64)
    assert np.isnan(expected).sum() == (0 if dtype[1] == "1" else 24)
    assert_array_equal(read(tmp_path / "a.nc"), expected)
    with xr.open_dataset(tmp_path / "a.nc") as data:
        assert_array_equal(read(data), expected)


def test_unwritten_values_of_a_variable_marked_unsigned_are_missing(tmp_path):
    expected = written(tmp_path / "a.nc", (X * 9).astype("i2"), rows=64, _Unsigned="true")
    assert np.isnan(expected).sum() == 24
    assert_array_equal(read(tmp_path / "a.nc"), expected)


def test_a_marker_that_float64_would_round_is_missing(tmp_path):
    stored = (X * 9).astype("i8")
    stored[2, 2] = marker = 1 - 10**18
    expected = written(tmp_path / "a.nc", stored, missing_value=marker)
    assert np.isnan(expected).sum() == 1
    assert_array_equal(read(tmp_path / "a.nc"), expected)


def test_a_file_with_types_of_its_own(tmp_path):
    written(tmp_path / "a.nc", X)
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file.createEnumType("u1", "sky", {"clear": 0, "cloudy": 1})
        file.createVariable("gusts", file.createVLType("i4", "list"), ["time"])
    assert_array_equal(read(tmp_path / "a.nc"), X)


PACKED = (X * 1000).round().astype("i2")
SCALING = {"scale_factor": 0.001, "add_offset": 5.0}
LIMITED = {
    "range": (X, {"valid_range": [-1.0, 1.5]}),
    "min": (X.astype("f4"), {"valid_min": np.float32(X[0, 0])}),
    "max": (PACKED, {"valid_max": PACKED[0, 0]}),
    "packed": (PACKED, {"valid_range": np.int16([-900, PACKED[0, 0]]), **SCALING}),
    "packed, as floats": (PACKED, {"valid_range": [-900.0, 2000.0], **SCALING}),
    "unsigned": (PACKED, {"valid_range": np.int16([100, -900]), "_Unsigned": "true"}),
}


@pytest.mark.parametrize("case", LIMITED)
def test_values_beyond_their_limits_are_missing_as_in_netcdf4(tmp_path, case):
    expected = written(path := tmp_path / "a.nc", LIMITED[case][0], **LIMITED[case][1])
    assert 0 < np.isnan(expected).sum() < expected.size
    assert_allclose(read(path), expected)
    with xr.open_dataset(path) as data:
        assert_allclose(read(data), expected)
        # Attributes outlive arithmetic, but their limits do not.
        assert not np.isnan(read((data.t + 1e6).assign_attrs(data.t.attrs))).any()


def test_limits_that_are_meant_after_scaling(tmp_path):
    written(tmp_path / "a.nc", PACKED, valid_range=np.float32([4, 6]), **SCALING)
    assert_allclose(read(tmp_path / "a.nc"), np.where(abs(X) <= 1, X + 5, np.nan))


@pytest.mark.parametrize("form", ["netcdf", "zarr", "zarr subgroup", "zarr array", "object"])
def test_a_subgroup_has_the_coordinates_of_the_groups_above(tmp_path, form):
    groups = {
        "/": GRID.coords.to_dataset().drop_vars("lon"),
        "/a": xr.Dataset(coords={"lon": GRID.lon}),
        "/a/b": GRID.drop_vars(["time", "lat", "lon"]),
        "/other": xr.Dataset(coords={"lon": [7, 8, 9]}),
    }
    data = xr.DataTree.from_dict(groups)
    if form != "object":
        getattr(data, f"to_{form.split()[0]}")(tmp_path / "tree")
        data = tmp_path / "tree" / {"subgroup": "a/b", "array": "a/b/t"}.get(form[5:], "")
    for variable in [None] if " " in form else [None, "a/b/t", "/a/b/t"]:
        source = open_source(data, dim="time", variable=variable)
        assert labels(source) == labels(open_source(GRID, dim="time"))
        assert_array_equal(source.sample_coords["time"], GRID.time)


def halves(folder, *changes, **times):
    """Two files of GRID, each with its times as numbers of given units."""
    for i, change in enumerate(changes):
        attrs = {"units": "days since 2000-01-01", **{k: v[i] for k, v in times.items()}}
        ticks = np.arange(30) + (0 if "units" in times else 30 * i)
        part = GRID.isel(time=slice(30 * i, 30 * i + 30)).assign_coords(time=("time", ticks, attrs))
        part.assign_coords(change).to_netcdf(folder / f"{2 - i}.nc")
    return folder


@pytest.mark.parametrize(
    ("changes", "times", "message"),
    [
        (({"level": 500}, {"level": 850}), {}, "'level' differs"),
        (({"member": "r1"}, {"member": "r2"}), {}, "'member' differs"),
        (
            ({}, {}),
            {"units": ["months since 1950-01-01", "months since 1960-01-01"]},
            "months since",
        ),
        (({}, {}), {"units": ["s", "min"]}, "time s"),
        (({}, {}), {"calendar": ["standard", "noleap"]}, "noleap"),
    ],
)
def test_files_of_other_levels_or_clocks_are_refused(tmp_path, changes, times, message):
    with pytest.raises(InputError, match=message):
        read(halves(tmp_path, *changes, **times), dim="time")


@pytest.mark.parametrize("years", [(1990, 2000), (2200, 2300), (1500, 1900)])
def test_files_with_their_own_time_origins_are_joined_in_order(tmp_path, years):
    starts = [{"start": np.datetime64(day, "ns")} for day in ("2000-01-01", "2000-02-01")]
    folder = halves(tmp_path, *starts, units=[f"days since {year}-01-01" for year in years])
    store = dg.convert(folder, tmp_path / "a.zarr", dim="time")
    assert_array_equal(store["data"], X)
    assert store.time.dt.year.values[[0, -1]].tolist() == list(years)


@pytest.mark.parametrize(
    "state",
    [
        lambda part, i: part.assign_coords(level=i),
        lambda part, i: part.assign_coords(lat=[i, 0]),
        lambda part, i: part.assign(t=part.t.assign_attrs(units=f"{i} K")),
    ],
)
def test_later_files_must_agree_on_what_the_first_leaves_out(tmp_path, state):
    for i in range(3):
        part = GRID.drop_vars("lat").drop_attrs().isel(time=slice(20 * i, 20 * i + 20))
        (state(part, i) if i else part).to_netcdf(tmp_path / f"{i}.nc")
    with pytest.raises(InputError, match=r"2\.nc does not continue .*1\.nc"):
        read(tmp_path, dim="time")


def test_names_in_a_char_array(tmp_path):
    data = xr.DataArray(X, {"station": list("abcdef")}, ("time", "station"))
    data.to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    assert labels(open_source(tmp_path / "a.nc")) == list("abcdef")


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
def test_namesakes_in_two_groups_are_both_fitted(tmp_path, form):
    data = GRID.assign_coords(model="m1", level=850)
    getattr(xr.DataTree.from_dict({"a": data, "b": -data}), f"to_{form}")(tmp_path / "_tree.nc")
    source = open_source(tmp_path / "*.nc", dim="time", variable=["a/t", "b/t"])
    assert_array_equal(values(source), np.hstack([X, -X]))
    assert labels(source)[6] == "b/t:lat=5,lon=1"
