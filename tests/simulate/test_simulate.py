import networkx as nx
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import distglasso as dg


@pytest.mark.parametrize("graph", ["hub", "chain", "random"])
@pytest.mark.parametrize("p", [2, 30, 260])
def test_truth_follows_the_paper(graph, p):
    precision = dg.simulate(1, p, graph=graph)["precision"].values
    assert np.array_equal(precision, precision.T)
    np.testing.assert_allclose(np.diag(np.linalg.inv(precision)), 1)
    network = nx.from_numpy_array(np.triu(precision, 1))
    assert network.number_of_edges() == p - 1
    assert graph == "random" or nx.is_tree(network)
    # Before scaling the diagonal was constant, and the least eigenvalue 0.1.
    root = np.sqrt(np.diag(precision))
    unit = precision / np.outer(root, root)
    links = (unit - np.eye(p)) * 0.1 / np.linalg.eigvalsh(unit)[0]
    assert abs(links).max() <= 0.75
    if p == 260:
        assert abs(links).max() > 0.65
        # Two draws of opposite sign average to less than 0.25.
        assert 0.4 < np.mean(abs(links[np.triu(links, 1) != 0]) < 0.25) < 0.6
        assert (max(degree for _, degree in network.degree) > 12) == (graph == "hub")


@pytest.mark.parametrize(("graph", "model"), [("hub", "i"), ("chain", "ii"), ("random", "iii")])
def test_rows_have_the_stated_laws(graph, model):
    sim = dg.simulate(60_000, 25, graph=graph, model=model, contamination=0.3, shift=4)
    data, outlier = sim["data"].values, sim["outlier"].values
    assert outlier.mean() == pytest.approx(0.3, abs=0.01)
    np.testing.assert_allclose(data[~outlier].mean(axis=0), 0, atol=0.025)
    np.testing.assert_allclose(np.cov(data[~outlier].T), np.linalg.inv(sim["precision"]), atol=0.03)
    mean = {"i": 0, "ii": 4, "iii": 4 * (np.arange(25) < 20)}[model]
    noise = (data[outlier] - mean) / np.sqrt(30 if model == "i" else 1)
    np.testing.assert_allclose(noise.T @ noise / len(noise), np.eye(25), atol=0.04)
    assert len(np.unique(data[:, 0])) == len(data)


def test_outliers_first():
    sim = dg.simulate(1000, 30, contamination=0.25, outliers_first=True, model="ii")
    assert np.array_equal(sim["outlier"], np.arange(1000) < 250)
    assert np.array_equal(sim["data"].mean("feature") > 2.5, sim["outlier"])


@settings(max_examples=8)
@given(st.integers(100, 5000), st.integers(0, 2**40))
def test_values_do_not_depend_on_chunks(chunk_rows, seed):
    design = {"contamination": 0.2, "seed": seed}
    xr.testing.assert_identical(
        dg.simulate(3000, 190, chunk_rows=chunk_rows, **design), dg.simulate(3000, 190, **design)
    )


@pytest.mark.filterwarnings("error")
def test_values_do_not_depend_on_destination(tmp_path, client):
    design = {"contamination": 0.2, "dtype": "float32"}
    expected = dg.simulate(6000, 100, **design)
    assert expected["data"].dtype == np.float32
    for workers, chunk_rows in (None, 777), (client, 2500):
        where = {"store": tmp_path / "s.zarr", "overwrite": True, "chunk_rows": chunk_rows}
        stored = dg.simulate(6000, 100, client=workers, **where, **design)
        assert stored["data"].chunks[0][0] == chunk_rows
        xr.testing.assert_identical(stored.compute(), expected)


def test_a_large_truth_is_lazy():
    precision = dg.simulate(2, 2100, graph="chain")["precision"]
    assert precision.chunks is not None
    assert np.count_nonzero(precision.values) == 3 * 2100 - 2


def test_values_are_those_of_version_1():
    sim = dg.simulate(5, 3, contamination=0.5, seed=1)
    assert sim.attrs["simulation_version"] == 1
    np.testing.assert_allclose(sim["data"].sum("sample"), [10.01308937, 8.53569555, 12.1123981])


@pytest.mark.parametrize(
    "bad",
    [
        {"n_samples": 0},
        {"n_samples": 2.5},
        {"n_features": 1},
        {"graph": "star"},
        {"model": "iv"},
        {"contamination": 1},
        {"contamination": np.nan},
        {"shift": np.inf},
        {"seed": -1},
        {"dtype": "int8"},
        {"dtype": "nonsense"},
        {"chunk_rows": 0},
    ],
    ids=str,
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(dg.InputError, match=next(iter(bad))):
        dg.simulate(**{"n_samples": 10, "n_features": 3} | bad)


def test_data_beyond_memory_is_refused():
    with pytest.raises(dg.InputError, match="store="):
        dg.simulate(10**13, 100)
