import tracemalloc

import dask
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import distglasso as dg
from distglasso._results.nodes import inverse
from tests.report.models import clusters, from_links, of_groups, tree

GRAPHS = {
    "hubs": nx.barabasi_albert_graph(600, 2, seed=0),
    "grid": nx.grid_2d_graph(25, 25),
    "star": nx.star_graph(400),
    "dust": nx.gnm_random_graph(700, 300, seed=0),
    "empty": nx.empty_graph(300),
    "karate": nx.karate_club_graph(),
}


def model_of(template, graph):
    links = sparse.triu(nx.to_scipy_sparse_array(graph, weight=None, dtype=float), format="csr")
    links.data = np.random.default_rng(0).uniform(-1, 1, links.nnz)
    return from_links(template, links)


@given(st.integers(2, 12), st.floats(0, 1), st.integers(0, 99))
def test_measures_match_their_definitions(make_model, p, density, seed):
    model = make_model(p, density=density, seed=seed)
    partial = model["partial_correlation"].values - np.eye(p)
    covariance = np.linalg.inv(model["precision"].values)
    for j, row in dg.node_table(model).iterrows():
        near = np.flatnonzero(partial[j])
        slopes = np.linalg.solve(covariance[np.ix_(near, near)], covariance[near, j])
        explained = slopes @ covariance[near, j] / covariance[j, j]
        expected = j, len(near), abs(partial[j]).sum(), partial[j].sum(), explained
        np.testing.assert_allclose(row.iloc[:5], expected, atol=1e-12)
        assert (row["community"] == 0) == (len(near) == 0)


@pytest.mark.parametrize("name", GRAPHS)
def test_large_graphs_match_a_dense_inverse_and_networkx(make_model, name):
    model = model_of(make_model(2), GRAPHS[name])
    table, precision = dg.node_table(model), model["precision"].values
    expected = 1 - 1 / (np.diag(precision) * np.diag(np.linalg.inv(precision)))
    np.testing.assert_allclose(table["variance_explained"], expected, atol=1e-12)

    graph, linked = dg.to_networkx(model), table[table["degree"] > 0]
    graph = graph.subgraph(linked["feature"]).copy()
    ours = [set(part["feature"]) for _, part in linked.groupby("community")]
    assert list(map(len, ours)) == sorted(map(len, ours), reverse=True)
    assert all(nx.is_connected(graph.subgraph(part)) for part in ours)
    if ours:
        theirs = nx.community.louvain_communities(graph, seed=0)
        assert nx.community.modularity(graph, ours) > nx.community.modularity(graph, theirs) - 0.01


@pytest.mark.parametrize("seed", range(4))
def test_planted_clusters_are_found(make_model, seed):
    found = dg.node_table(clusters(make_model(2), seed=seed))["community"].to_numpy().reshape(5, 5)
    assert (found == found[:, :1]).all()
    assert sorted(found[:, 0]) == [1, 2, 3, 4, 5]


def test_a_tangle_too_large_to_invert_is_nan_and_spares_the_rest(make_model, monkeypatch):
    monkeypatch.setattr(inverse, "LARGEST_CORE", 250)
    graph = nx.disjoint_union(nx.complete_graph(260), nx.path_graph(300))
    with pytest.warns(dg.DataWarning, match="NaN for 260 features"):
        table = dg.node_table(model_of(make_model(2), graph))
    assert table["variance_explained"].isna().tolist() == [True] * 260 + [False] * 300


def test_groups_and_paths_get_a_leading_column(make_model, broken_path):
    model = of_groups(ill=make_model(6, seed=1), well=make_model(6, seed=2))
    for function in dg.node_table, dg.edge_table:
        table = function(model)
        assert table.columns[0] == "group"
        part = table[table.pop("group") == "well"].reset_index(drop=True)
        assert part.equals(function(model.sel(group="well")))
    with pytest.raises(dg.InputError, match=r"model\.sel\(group='ill'\)"):
        dg.to_sparse(model)
    with pytest.warns(dg.DataWarning, match="failed"):
        assert dg.node_table(broken_path)["alpha"].unique().tolist() == [0.4, 0.3, 0.1]


def test_nothing_makes_a_square_array(make_model, tmp_path):
    from matplotlib.figure import Figure

    p = 6000
    model, pictures = tree(make_model(2), p), (dg.plot.graph, dg.plot.matrix)
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="sync"):
            assert dg.node_table(model)["degree"].sum() == 2 * (p - 1)
            dg.report(model, tmp_path / "r.html", max_edges=50)
            pictures[0](model, ax=Figure().add_subplot(), max_edges=50)
            pictures[1](model, ax=Figure().add_subplot())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * p * p / 2
