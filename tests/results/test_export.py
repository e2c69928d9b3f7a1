import csv
import io
import os
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import distglasso as dg
from distglasso._results.csv_text import write_csv


@given(st.integers(2, 12), st.floats(0, 1), st.integers(0, 12), st.integers(3, 12))
def test_edges_match_a_double_loop_however_chunked(make_model, p, density, height, width):
    model = make_model(p, density=density)
    partial, precision = model["partial_correlation"].values, model["precision"].values
    expected = [
        (j, k, partial[j, k], precision[j, k])
        for k in range(p)
        for j in range(k)
        if precision[j, k]
    ]
    if height:
        model = model.chunk(feature=height, feature_2=width)
    table = dg.edge_table(model)
    assert list(table) == ["source", "target", "partial_correlation", "precision"]
    assert list(table.itertuples(index=False)) == sorted(expected, key=lambda e: -abs(e[2]))
    assert np.array_equal(dg.to_sparse(model).toarray(), precision)


def test_a_failed_point_is_never_an_empty_graph(broken_path):
    with pytest.warns(dg.DataWarning, match=r"failed at alpha = 0\.2"):
        table = dg.edge_table(broken_path)
    counts = broken_path["n_edges"].to_series()
    assert table.groupby("alpha").size().to_dict() == counts[counts > 0].to_dict()
    for function in dg.edge_table, dg.to_sparse, dg.to_networkx:
        with pytest.raises(dg.InputError, match="failed"):
            function(broken_path.isel(alpha=2))
    assert dg.edge_table(broken_path.isel(alpha=0)).empty


def test_a_list_of_gammas_gets_a_column(broken_path):
    path = broken_path.isel(alpha=[1, 3])
    both = xr.concat([path, path.assign_coords(gamma=0.5)], "gamma", data_vars="all")
    table = dg.edge_table(both)
    assert list(table)[:2] == ["gamma", "alpha"]
    sizes = table.groupby(["gamma", "alpha"]).size()
    assert sizes.to_dict() == both["n_edges"].to_series().to_dict()
    with pytest.raises(dg.InputError, match=r"isel\(gamma=0, alpha=0\)"):
        dg.to_networkx(both)


def test_nan_is_not_taken_for_an_edge(make_model):
    model = make_model(4)
    model["precision"][0, 1] = np.nan
    with pytest.raises(dg.InputError, match="NaN"):
        dg.edge_table(model)


def test_network_keeps_lone_nodes_and_coordinates(make_model, tmp_path):
    model = make_model(12, density=0.05).assign_coords(
        lat=("feature", np.arange(12, dtype="f4")),
        day=("feature", pd.date_range("2000", periods=12)),
    )
    graph = dg.to_networkx(model)
    assert list(graph) == list(range(12))
    assert nx.number_of_isolates(graph) > 0
    expected = model["partial_correlation"].values - np.eye(12)
    assert np.array_equal(nx.to_numpy_array(graph, weight="partial_correlation"), expected)
    assert np.array_equal(nx.to_numpy_array(graph), abs(expected))
    dg.export(model, tmp_path / "g.graphml")
    node = nx.read_graphml(tmp_path / "g.graphml").nodes["3"]
    assert node == {"location": 1.5, "scale": 1, "lat": 3, "day": "2000-01-04 00:00:00"}


def test_names_stay_text_in_every_file(make_model, awkward, tmp_path):
    model = make_model(labels=awkward, density=1)
    for suffix in "csv", "graphml", "npz":
        dg.export(model, tmp_path / f"g.{suffix}")

    with open(tmp_path / "g.csv", newline="", encoding="utf-8") as stream:
        rows = list(csv.reader(stream))[1:]
    names = {name for row in rows for name in row[:2]}
    assert not any(name[0] in "=+-@" for name in names)
    assert {name.removeprefix("'") for name in names} == set(awkward)
    assert [float(row[2]) for row in rows] == dg.edge_table(model)["partial_correlation"].tolist()

    graph = nx.read_graphml(tmp_path / "g.graphml")
    assert list(graph) == [name.replace("\x1b", r"\x1b") for name in awkward]
    assert graph.number_of_edges() == model["n_edges"]

    assert np.array_equal(sparse.load_npz(tmp_path / "g.npz").toarray(), model["precision"])
    with np.load(tmp_path / "g.npz", allow_pickle=False) as arrays:
        assert arrays["feature"].tolist() == awkward


@given(st.lists(st.text("a=+-@'\",;\t\r\n "), min_size=1))
def test_any_name_comes_back_from_csv(names):
    stream = io.StringIO(newline="")
    write_csv(pd.DataFrame({"name": names, "value": -1.5}), stream, header=False)
    stream.seek(0)
    rows = list(csv.reader(stream))
    assert not any(name.lstrip().startswith(tuple("=+-@")) for name, _ in rows)
    assert [re.sub(r"^'(?='*(\s*[-=+@]|[\t\r]))", "", name) for name, _ in rows] == names
    assert {value for _, value in rows} == {"-1.5"}


def test_refused_exports_leave_nothing(broken_path, tmp_path):
    with pytest.raises(dg.InputError, match=r"\.graphml"):
        dg.export(broken_path, tmp_path / "g.xlsx")
    with pytest.raises(dg.InputError, match="one graph"):
        dg.export(broken_path, tmp_path / "g.npz")
    with pytest.raises(dg.InputError, match="variable"):
        dg.to_sparse(broken_path.isel(alpha=0), "location")
    assert os.listdir(tmp_path) == []
