"""Single fits and paths against the paper's loop and the optimality conditions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import distglasso as dg
from tests import paper_loop as paper


@pytest.mark.parametrize(("gamma", "alpha"), [(0, 0.2), (0.1, 0.1), (0.3, 0.05), (0.1, 0)])
def test_agrees_with_the_papers_loop(small, gamma, alpha):
    location, precision = paper.gamma_lasso(small, alpha, gamma)
    model = dg.fit(small, alpha, gamma=gamma, tol=1e-8)
    assert model.n_edges > 3
    assert_allclose(model.precision, precision, atol=1e-5)
    assert_allclose(model.location, location, atol=1e-6)
    assert_array_equal(model.precision == 0, precision == 0)
    assert_array_equal(model.precision, model.precision.values.T)


def test_reported_figures_are_those_of_the_definitions(small):
    gamma, alpha, (n, p) = 0.1, 0.1, small.shape
    model = dg.fit(small, alpha, gamma=gamma)
    location, precision = model.location.values, model.precision.values
    d2 = paper.distances(small, location, precision)
    weights = paper.gamma_weights(small, location, precision, gamma)
    logdet = np.linalg.slogdet(precision)[1]
    density = np.exp((logdet - p * np.log(2 * np.pi) - d2) / 2)
    integral = np.exp(gamma / 2 * (logdet - p * np.log(2 * np.pi))) * (1 + gamma) ** (-p / 2)
    objective = -np.log(np.mean(density**gamma)) / gamma + np.log(integral) / (1 + gamma)
    objective += alpha * np.abs(np.triu(precision, 1)).sum()
    c = (1 + gamma) * np.sum(precision * paper.moments(small, weights)[1]) / p
    share = 1 - (1 + gamma) ** (p / 2) * np.exp(-gamma * d2 / (2 * c)).mean()
    sd = np.sqrt(np.diag(precision))

    assert float(model.objective) == pytest.approx(objective, rel=1e-10)
    assert float(model.effective_samples) == pytest.approx(1 / (weights @ weights))
    assert float(model.contamination) == pytest.approx(share, abs=1e-5)
    assert float(model.kkt) == pytest.approx(paper.residual(small, model), abs=1e-9)
    assert_allclose(model.partial_correlation, 2 * np.eye(p) - precision / np.outer(sd, sd))
    assert (model.n_samples, model.n_edges) == (n, paper.edges(model).sum())


@given(st.integers(0, 999), st.integers(40, 300), st.integers(1, 40), st.floats(0.05, 0.6))
def test_any_fit_is_stationary_and_descends(seed, n, p, alpha):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(8, (n, p)) + rng.normal(size=(n, 1)) * rng.uniform(0, 1, p)
    X[: n // 10] += 6
    model = dg.fit(X, alpha)
    assert model.converged and model.effective_samples >= n / 2
    assert paper.residual(X, model) < 2e-6
    assert (np.diff(model.objective_history) < 1e-10).all()


def test_path_runs_down_from_alpha_max_and_equals_single_fits(wide):
    path = dg.fit_path(wide, 5)
    gamma = float(path.gamma)
    assert_allclose(path.alpha, paper.alpha_max(wide, gamma) * np.geomspace(1, 0.2, 5), rtol=1e-5)
    assert path.n_edges[0] == 0 < dg.fit(wide, 0.999 * path.alpha[0]).n_edges
    for k in (1, 4):
        point = path.isel(alpha=k)
        assert paper.residual(wide, point) < 2e-6
        assert_allclose(point.precision, dg.fit(wide, point.alpha).precision, atol=1e-9)


def test_a_list_of_gamma_shares_one_grid(small):
    path = dg.fit_path(small, 3, gamma=[0.2, 0, 0.1])
    assert path.precision.dims == ("gamma", "alpha", "feature", "feature_2")
    assert path.gamma.values.tolist() == [0.2, 0, 0.1]
    assert not path.n_edges.isel(alpha=0).any()
    for gamma in path.gamma:
        assert paper.residual(small, path.sel(gamma=gamma).isel(alpha=2)) < 2e-6


@pytest.mark.parametrize("standardize", ["sd", "mad"])
def test_standardize_applies_alpha_to_scaled_data(small, standardize):
    X = small * np.geomspace(1e-6, 1e6, 12) + 3
    mad = 1.4826 * np.median(np.abs(X - np.median(X, axis=0)), axis=0)
    scale = mad if standardize == "mad" else X.std(axis=0, ddof=1)
    model, plain = dg.fit(X, 0.05, standardize=standardize), dg.fit(X / scale, 0.05)
    assert_allclose(model.scale, scale, rtol=1e-9)
    assert_allclose(model.precision * np.outer(scale, scale), plain.precision, atol=1e-6)
    assert_allclose(model.location, plain.location * scale, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_do_not_matter(small, unit):
    model, plain = dg.fit(small * unit, 0.1 * unit**2), dg.fit(small, 0.1)
    assert_allclose(model.precision * unit**2, plain.precision, atol=1e-7)


def test_assume_centered_fixes_the_location(small):
    model = dg.fit(small + 0.3, 0.1, gamma=0, assume_centered=True)
    expected = paper.admm_lasso((small + 0.3).T @ (small + 0.3) / len(small), 0.1)
    assert not model.location.any()
    assert_allclose(model.precision, expected, atol=1e-4)


def test_penalty_weights_free_forbid_and_penalise_the_diagonal(wide):
    p = wide.shape[1]
    j, k = np.argwhere(paper.edges(dg.fit(wide, 0.3)))[0]
    weights = np.random.default_rng(0).uniform(0.8, 1.2, (p, p))
    weights[j, k], weights[100, 120] = np.inf, 0
    weights = np.triu(weights) + np.triu(weights, 1).T
    model = dg.fit(wide, 0.2, penalty_weights=weights)
    assert model.precision[j, k] == 0 != model.precision[100, 120]
    assert paper.residual(wide, model, weights) < 2e-6
    np.fill_diagonal(weights, 0)
    path = dg.fit_path(wide, 2, alpha_min_ratio=0.999, penalty_weights=weights)
    assert path.n_edges.values.tolist() == [1, 2]


def test_penalty_weights_are_matched_by_label(small):
    names = list("abcdefghijkl")
    weights = np.add.outer(np.arange(12), np.arange(12)) / 11 * (1 - np.eye(12))
    shuffled = pd.DataFrame(weights, names, names).iloc[::-1, [3, 1, 2, 0, *range(4, 12)]]
    frame = pd.DataFrame(small, columns=names)
    model = dg.fit(frame, 0.1, penalty_weights=shuffled)
    assert_array_equal(model.precision, dg.fit(small, 0.1, penalty_weights=weights).precision)
    with pytest.raises(dg.InputError, match="lacks 1 of the features: 'l'"):
        dg.fit(frame, 0.1, penalty_weights=shuffled.iloc[1:])


def test_an_unconverged_fit_warns_with_its_residual_over_all_pairs(wide):
    with pytest.warns(dg.ConvergenceWarning, match=r"residual is \d") as caught:
        model = dg.fit(wide, 0.03, max_iter=1)
    assert not model.converged and model.n_iter == 1
    assert float(model.kkt) == pytest.approx(paper.residual(wide, model), rel=1e-6)
    assert caught[0].filename == __file__


def test_one_failed_alpha_leaves_the_rest(small):
    X = np.column_stack([small, small[:, 0]])
    with pytest.warns(dg.ConvergenceWarning, match="alpha=0.* failed .*singular"):
        path = dg.fit_path(X, [0, 0.2])
    assert path.converged.values.tolist() == [True, False]
    assert path.n_edges[1] == -1 and path.precision[1].isnull().all()
    assert paper.residual(X, path.isel(alpha=0)) < 2e-6
    with pytest.raises(dg.InputError, match="singular"):
        dg.fit(X, 0)


def test_large_matrices_are_lazy():
    X = dg.simulate(300, 1200, graph="chain")["data"].values
    path = dg.fit_path(X, 3, alpha_min_ratio=0.6)
    assert path.precision.chunks
    assert paper.residual(X, path.isel(alpha=2)) < 2e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": np.nan}, "alpha must be"),
        ({"alpha": [0.1, 0.2]}, "fit_path"),
        ({"alpha": 0.1, "edges": 3}, "only one"),
        ({"edges": 67}, "66 pairs"),
        ({"edges": 2.5}, "whole number"),
        ({"gamma": "automatic"}, "'auto' or a number"),
        ({"method": "gama"}, "Did you mean 'gamma'"),
        ({"method": "t", "gamma": 0.1}, "gamma belongs to"),
        ({"nu": 3}, "nu belongs to"),
        ({"method": "nonparanormal", "beta": 0.1}, "beta belongs to"),
        ({"standardize": True}, "standardize must be"),
        ({"contiguous": True}, "select='cv'"),
        ({"client": "localhost"}, "distributed.Client"),
        ({"penalty_weights": np.ones((3, 3))}, "12 features"),
        ({"penalty_weights": -np.ones((12, 12))}, "zero or more"),
        ({"penalty_weights": np.tri(12)}, "symmetric"),
    ],
)
def test_bad_arguments_are_named(small, arguments, message):
    with pytest.raises(dg.InputError, match=message):
        dg.fit(small, **arguments)
