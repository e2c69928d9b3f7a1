import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import distglasso as dg
from distglasso._sources.opening import open_source
from tests.sources.helpers import block_size, labels, read, table, values

CUBE = xr.DataArray(
    table(60, 6).reshape(3, 20, 2, 3),
    {
        "run": ["a", "b", "c"],
        "time": pd.date_range("2000", periods=20),
        "lat": ("lat", np.float32([10.1, -0.0]), {"units": "degrees_north"}),
        "lon": [350, 0, 10],
    },
    name="t",
)
SAMPLES = ["run", "time"]
FLAT = CUBE.values.reshape(60, 6)


@given(st.permutations(CUBE.dims), st.sampled_from([None, 2, 7]), st.integers(400, 3000))
def test_labels_and_values_agree_in_any_order_of_dimensions(order, chunk, size):
    data = CUBE.transpose(*order)
    with block_size(size):
        source = open_source(data if chunk is None else data.chunk(time=chunk, lon=2), dim=SAMPLES)
    assert np.diff(source.bounds).max() * 48 <= 4 * size
    assert source.sample_sizes == {"run": 3, "time": 20}
    frame = pd.DataFrame(values(source), columns=labels(source))
    assert_array_equal(frame[labels(open_source(CUBE, dim=SAMPLES))], FLAT)
    for j, (lat, lon) in enumerate(zip(source.features.lat, source.features.lon, strict=True)):
        assert_array_equal(frame.iloc[:, j], CUBE.sel(lat=lat, lon=lon).values.ravel())


def test_a_cell_keeps_its_label():
    whole = labels(open_source(CUBE, dim=SAMPLES))
    assert whole[:4] == ["lat=10.1,lon=350", "lat=10.1,lon=0", "lat=10.1,lon=10", "lat=0,lon=350"]
    part = CUBE.isel(lat=[0], lon=[2, 1])
    part = part.assign_coords(lat=part.lat.astype(float), lon=part.lon.astype(float))
    assert labels(open_source(part, dim=SAMPLES)) == [whole[2], whole[1]]
    assert labels(open_source(CUBE.stack(cell=["lon", "lat"]), dim=SAMPLES))[1] == whole[3]


def test_the_sample_dimension_is_not_guessed_where_it_is_in_doubt():
    with pytest.raises(dg.InputError, match="dim='time'"):
        read(CUBE)
    with pytest.raises(dg.InputError, match="dim='time'"):
        read(CUBE.isel(run=0, lat=0).T)
    with pytest.raises(dg.InputError, match=r"no dimension 'year'.*'run', 'time'"):
        read(CUBE, dim="year")
    assert_array_equal(read(xr.DataArray(FLAT.T, dims=("gene", "sample"))), FLAT)


@pytest.fixture
def several():
    index = CUBE.isel(lat=0, lon=0, drop=True) ** 2
    zonal = CUBE.std("lon")
    return xr.Dataset(
        {"t": CUBE, "zonal": zonal.chunk(time=5), "index": index, "area": CUBE.lat * 1}
    )


def test_variables_are_features_together(several):
    source = open_source(several, dim=SAMPLES)
    extra = [several.zonal.values.reshape(60, 2), several["index"].values.reshape(60, 1)]
    assert_array_equal(values(source), np.hstack([FLAT, *extra]))
    assert labels(source)[5:] == ["t:lat=0,lon=10", "zonal:lat=10.1", "zonal:lat=0", "index"]
    assert_array_equal(source.features.lon[5:], [10, np.nan, np.nan, np.nan])
    assert_array_equal(read(several, dim=SAMPLES, variable="t"), FLAT)
    with pytest.raises(dg.InputError, match=r"'area'.*sample dimensions"):
        read(several, dim=SAMPLES, variable=["t", "area"])


def test_undecoded_variables_are_decoded():
    packed = xr.DataArray(
        np.int8([[1, -2], [-1, 4]]),
        attrs={"scale_factor": 0.5, "add_offset": 1, "_FillValue": -1, "_Unsigned": "true"},
    )
    for data in (packed, packed.chunk()):
        assert_array_equal(read(data), [[1.5, 128], [np.nan, 3]])
    assert packed[1, 0] == -1


@pytest.mark.parametrize("saved", [None, "model.zarr", "model.nc"])
def test_results_go_back_on_the_grid(tmp_path, saved):
    data = CUBE.where(CUBE.lon != 0).assign_coords(depth=(("lat", "lon"), FLAT[0].reshape(2, 3)))
    with pytest.warns(dg.DataWarning):
        model = dg.fit(data, 0.1, dim=SAMPLES, gamma=0)
    if saved == "model.zarr":
        dg.save(model, tmp_path / saved)
        model = xr.open_zarr(tmp_path / saved)
    elif saved:
        model.to_netcdf(tmp_path / saved)
        model = xr.load_dataset(tmp_path / saved)
    location = dg.to_grid(model.location.sortby("lon"))
    xr.testing.assert_allclose(location.drop_vars(["alpha", "gamma"]), data.mean(SAMPLES))
    assert location.lat.attrs == {"units": "degrees_north"} and location.lat.dtype == np.float32
    degree = dg.to_grid((model.precision != 0).sum("feature_2") - 1)
    assert degree.sum() == 2 * model.n_edges and degree.isnull().sum() == 2
    assert dg.to_grid(model).precision.dims == ("lat", "lon", "feature_2")


def test_several_variables_go_back_to_their_own_grids(several):
    model = dg.fit(several, 0.1, dim=SAMPLES, gamma=0, standardize="sd")
    grid = dg.to_grid(model.location).drop_vars(["alpha", "gamma"])
    xr.testing.assert_allclose(grid, several[["t", "zonal", "index"]].mean(SAMPLES))
    assert dg.to_grid(model[["scale"]]).scale_zonal.dims == ("lat",)


def test_a_dimension_may_share_its_name_with_a_result():
    data = xr.DataArray(FLAT, {"location": list("uvwxyz")}, ("time", "location"))
    data = data.assign_coords(weight=("time", np.ones(60)))
    model = dg.fit(data, 0.1, gamma=0)
    assert dg.score_samples(data, model).input_weight.sum() == 60
    assert model.feature.values.tolist() == list("uvwxyz")
    np.testing.assert_allclose(dg.to_grid(model.location).sel(location="w"), FLAT[:, 2].mean())


def test_to_grid_says_what_it_lacks():
    model = dg.fit(FLAT, 0.1, gamma=0)
    with pytest.raises(dg.InputError, match="dimension 'feature'"):
        dg.to_grid(model.n_edges)
    with pytest.raises(dg.InputError, match="assign_coords"):
        dg.to_grid(model.location.assign_coords(feature=range(6)))
    with pytest.raises(dg.InputError, match="repeated"):
        dg.to_grid(model.location.isel(feature=[0, 0]))


def test_scores_have_the_sample_coordinates_and_align_by_label():
    model = dg.fit(CUBE, 0.1, dim=SAMPLES)
    scores = dg.score_samples(CUBE, model, dim=SAMPLES)
    assert scores.weight.dims == ("run", "time") and scores.time.equals(CUBE.time)
    shuffled = CUBE.transpose("lon", "time", "lat", "run").isel(lon=[2, 0, 1])
    xr.testing.assert_allclose(dg.score_samples(shuffled, model, dim=SAMPLES), scores)
