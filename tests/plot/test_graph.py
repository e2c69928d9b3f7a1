import io
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import distglasso as dg
from distglasso._report.colours import of_group
from distglasso._report.scene import Scene
from tests.plot.drawing import draw, lines, texts
from tests.report.models import clusters, from_links, of_groups, tree

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def places(ax):
    return np.asarray(ax.collections[0].get_offsets())


def pairs(ax, drawn):
    """The nodes at the ends of each line."""
    return [tuple(cdist(ends, places(ax)).argmin(axis=1)) for ends in drawn.get_segments()]


def fills(ax):
    return np.array([to_hex(colour) for colour in ax.collections[0].get_facecolors()])


@given(st.integers(2, 45), st.floats(0, 0.5), st.integers(0, 99))
def test_no_two_nodes_come_close(make_model, p, density, seed):
    scene = Scene.of(make_model(p, density=density**2, seed=seed), "", 2000, None)
    assert pdist(scene.places[scene.nodes]).min(initial=1) > 0.99


@pytest.mark.parametrize("seed", range(3))
def test_clusters_lie_apart_each_in_its_own_colour(make_model, seed):
    ax = draw("graph", clusters(make_model(2), seed=seed))
    cluster, centres = np.arange(25) // 5, places(ax).reshape(5, 5, 2).mean(axis=1)
    assert (cdist(places(ax), centres).argmin(axis=1) == cluster).all()
    assert ((fills(ax)[:, None] == fills(ax)) == (cluster[:, None] == cluster)).all()


def test_weaker_edges_are_thinner_and_fainter(make_model):
    model = make_model(9)
    ax = draw("graph", model)
    drawn = lines(ax)
    strength = [abs(model["partial_correlation"].values[pair]) for pair in pairs(ax, drawn)]
    for values in strength, drawn.get_linewidths(), drawn.get_colors()[:, 3]:
        assert (np.diff(values) > 0).all()


@pytest.mark.parametrize("p", [12, 110])
def test_names_never_overlap_even_in_a_resized_figure(make_model, p):
    labels = [f"a rather long name {k}" for k in range(p)]
    ax = draw("graph", tree(make_model(2), p).assign_coords(feature=labels, feature_2=labels))
    for inches in 9, 4:
        ax.figure.set_size_inches(inches, inches)
        ax.figure.savefig(io.BytesIO(), format="raw")
        boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
        assert len(boxes) >= (12 if inches == 9 else 5)
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_given_classes_colour_the_nodes(make_model):
    kinds = ["_x", r"$\y{$", "_x", r"$\y{$"]
    model = make_model(labels=list("abcd")).assign_coords(kind=("feature", kinds))
    by_label = dict(reversed(list(zip("abcd", kinds, strict=True))))
    for color_by in "kind", kinds, by_label, pd.Series(by_label), model["kind"][::-1]:
        ax = draw("graph", model, color_by=color_by)
        assert fills(ax)[0] == fills(ax)[2] != fills(ax)[1] == fills(ax)[3]
        assert set(kinds) <= set(texts(ax))
    assert "other" in texts(draw("graph", model, color_by={"a": 1}))
    for wrong in "size", ["x"], {"z": 1}, 3:
        with pytest.raises(dg.InputError, match="color_by"):
            draw("graph", model, color_by=wrong)


@pytest.fixture
def groups(make_model):
    return of_groups(ill=make_model(7, seed=1), well=make_model(7, seed=2))


def test_groups_share_one_layout_and_keep_their_own_edges(groups):
    panels = draw("graph", groups).child_axes
    assert np.array_equal(places(panels[0]), places(panels[1]))
    for panel, (group, table) in zip(panels, dg.edge_table(groups).groupby("group"), strict=True):
        assert panel.get_title() == f"{group}: {len(table)} edges"
        assert set(pairs(panel, lines(panel))) == set(zip(table.source, table.target, strict=True))
    for panel, expected in zip(
        draw("matrix", groups).child_axes, groups["partial_correlation"], strict=True
    ):
        assert np.array_equal(panel.images[0].get_array().filled(0), expected - np.eye(7))


def test_differences_are_those_that_pass_on_the_same_layout(groups):
    comparison = pd.DataFrame(
        [(0, 3, 0.5, 0.1, 0, 0.001), (2, 5, 0, -0.2, 0, 0.04), (1, 2, 0.9, 0, 0.1, 0.3)],
        columns=["source", "target", "ill", "well", "p_value", "q_value"],
    )
    ax = draw("differences", groups, comparison=comparison)
    *_, drawn = (each for each in ax.collections if isinstance(each, LineCollection))
    assert pairs(ax, drawn) == [(2, 5), (0, 3)]
    assert [to_hex(colour) for colour in drawn.get_colors()] == [of_group(1), of_group(0)]
    assert np.array_equal(places(ax), places(draw("graph", groups).child_axes[0]))
    assert ax.get_title() == "2 pairs differ at q ≤ 0.05"
    assert draw("differences", groups, comparison=comparison[2:]).get_title().startswith("0 pairs")
    assert "not tested" in draw("differences", groups).get_title()
    with pytest.raises(dg.InputError, match="same data"):
        draw("differences", groups, comparison=comparison.assign(source=9))
    with pytest.raises(dg.InputError, match="fit_groups"):
        draw("differences", groups.sel(group="ill"))


def test_a_difference_between_features_with_no_edge_gets_a_place(make_model):
    empty = make_model(50, density=0)
    comparison = pd.DataFrame(
        {"source": [3], "target": [7], "a": 0.1, "b": -0.1, "p_value": 0, "q_value": 0}
    )
    ax = draw("differences", of_groups(a=empty, b=empty), comparison=comparison)
    assert pairs(ax, lines(ax)) == [(0, 1)]


def test_intervals_show_the_strongest_with_the_most_positive_on_top():
    tests = pd.DataFrame(
        [
            ("a", "b", -0.5, -0.6, -0.4, 0),
            ("a", "c", 0.01, -0.1, 0.1, 1),
            ("b", "$", 0.1, 0, 0.2, 1),
        ],
        columns=["source", "target", "partial_correlation", "lower", "upper", "q_value"],
    )
    ax = draw("intervals", tests, max_edges=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a – b", "b – $"]
    assert np.array_equal(lines(ax).get_segments(), [[(-0.6, 0), (-0.4, 0)], [(0, 1), (0.2, 1)]])
    assert [to_hex(c) == "#ffffff" for c in ax.collections[1].get_facecolors()] == [False, True]
    assert draw("intervals", tests[:0]).get_title() == "0 edges"
    both = draw("intervals", pd.concat([tests.assign(group="x"), tests.assign(group="y")]))
    assert (len(both.get_yticks()), len(set(both.collections[1].get_offsets()[:, 1]))) == (3, 6)
    with pytest.raises(dg.InputError, match="edge_tests"):
        draw("intervals", tests.drop(columns="lower"))


def test_loadings_are_drawn_as_correlations(make_model):
    loadings = np.array([[2.0], [-1], [0.5]])
    model = make_model(3, density=1)
    with pytest.raises(dg.InputError, match="factors="):
        draw("loadings", model)
    ax = draw("loadings", model.assign(loadings=(("feature", "factor"), loadings)))
    covariance = np.linalg.inv(model["precision"].values) + loadings @ loadings.T
    expected = loadings[:, 0] / np.sqrt(np.diag(covariance))
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], np.sort(expected))


def test_no_edge_runs_through_a_third_node(make_model):
    """A chain with one weak shortcut, which stress alone would lay along the chain."""
    links = sparse.csr_array(np.eye(7, k=1) + 0.3 * (np.arange(49).reshape(7, 7) == 2 * 7 + 4))
    at = Scene.of(from_links(make_model(2), links), "", 2000, None).places
    for j, k in zip(*links.nonzero(), strict=True):
        line = np.linspace(at[j], at[k], 100)
        assert cdist(line, np.delete(at, [j, k], axis=0)).min() > 0.4
