"""edges=, the criteria, the adaptive stage and the refit."""

import math

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distglasso as dg
from tests import paper_loop as paper


@pytest.fixture(scope="module")
def truth():
    return dg.simulate(3000, 20, graph="chain", model="ii", contamination=0.2, seed=4)


@pytest.fixture(scope="module")
def X(truth):
    return truth["data"].values


@pytest.mark.parametrize("edges", [0, 1, 17, 66])
def test_edges_finds_the_count(small, edges):
    model = dg.fit(small, edges=edges)
    assert model.n_edges == edges and not model.adaptive
    assert paper.residual(small, model) < 2e-6


def test_edges_on_streamed_data(wide, streamed):
    model = dg.fit(wide, edges=25)
    assert model.n_edges == 25 and paper.residual(wide, model) < 2e-6


def test_where_the_path_jumps_the_nearest_count_is_returned():
    rows = np.random.default_rng(0).normal(size=(200, 1)) + np.random.default_rng(1).normal(
        size=(200, 3)
    )
    # The three pairs are exchangeable, so they enter together.
    X = np.vstack([np.roll(rows, shift, axis=1) for shift in range(3)])
    with pytest.warns(dg.ConvergenceWarning, match="exactly 2 edges; the nearest has 3"):
        assert dg.fit(X, edges=2).n_edges == 3


def test_the_default_recovers_a_graph_through_outliers():
    data = dg.simulate(20_000, 100, contamination=0.3)
    model = dg.fit(data)
    assert (model.alpha_choice, model.adaptive) == ("ebic", 1)
    assert paper.f1(model, data) > 0.85 and abs(model.contamination - 0.3) < 0.02
    assert paper.residual(data["data"], model) < 2e-6


def test_the_default_finds_nothing_in_noise_and_ignores_units(X):
    assert dg.fit(np.random.default_rng(0).normal(size=(500, 30))).n_edges == 0
    assert dg.fit(X[:, :1]).n_edges == 0
    scaled = dg.fit(X * np.geomspace(1e-3, 1e3, 20))
    assert_allclose(scaled.partial_correlation, dg.fit(X).partial_correlation, atol=1e-6)


def test_ebic_is_the_stated_formula_and_the_grid_extends(X):
    model = dg.fit(X, select="ebic", adaptive=False)
    best, gamma = int(model.candidate_score.argmin("candidate")), float(model.gamma)
    assert model.alpha == model.candidate_alpha[best]
    assert 10 <= best == model.sizes["candidate"] - 4
    weights = paper.gamma_weights(X, *paper.diagonal_fit(X, gamma), gamma)
    n, precision, edges = 1 / (weights @ weights), model.precision.values, int(model.n_edges)
    S = paper.moments(X, paper.gamma_weights(X, model.location.values, precision, gamma))[1]
    deviance = (1 + gamma) * np.sum(S * precision) - np.linalg.slogdet(precision)[1]
    expected = n * deviance + edges * np.log(n) + math.log(math.comb(190, edges))
    assert float(model.candidate_score[best]) == pytest.approx(expected, rel=1e-5)


def test_the_edge_cap_stops_the_search_and_says_so(X):
    with pytest.warns(dg.ConvergenceWarning, match="cap of 5 edges"):
        assert 0 < dg.fit(X, max_edges=5).n_edges <= 5


def test_cv_scores_held_out_rows_by_the_gamma_likelihood(X):
    gamma, p = 0.1, 20
    model = dg.fit(X, select="cv", folds=3, contiguous=True, adaptive=False, gamma=gamma)
    terms = []
    for rows in np.split(np.arange(3000), 3):
        fold = dg.fit(np.delete(X, rows, axis=0), model.candidate_alpha[5], gamma=gamma)
        volume = np.linalg.slogdet(fold.precision)[1] - p * np.log(2 * np.pi)
        d2 = paper.distances(X[rows], fold.location.values, fold.precision.values)
        log_integral = gamma / 2 * volume - p / 2 * np.log1p(gamma)
        terms.append(np.exp(gamma / 2 * (volume - d2) - gamma / (1 + gamma) * log_integral))
    assert float(model.candidate_score[5]) == pytest.approx(
        -np.log(np.mean(terms)) / gamma, abs=1e-5
    )


def test_a_fold_of_outliers_does_not_sway_cv():
    data = dg.simulate(2000, 20, graph="chain", model="ii", contamination=0.2, outliers_first=True)
    assert paper.f1(dg.fit(data, select="cv", contiguous=True), data) > 0.7


def test_stars_gives_frequencies_and_stops_at_instability(X, truth):
    model = dg.fit(X, select="stars", subsamples=10)
    assert model.candidate_score[-1] > 0.05
    assert model.n_edges > 5 and paper.edges(truth)[paper.edges(model)].mean() > 0.7
    chosen = int((model.candidate_alpha == model.alpha).argmax("candidate"))
    assert model.candidate_score[: chosen + 1].max() <= 0.05 < model.candidate_score[chosen + 1]
    shares = model.edge_frequency.values[np.triu_indices(20, 1)]
    assert float(model.candidate_score[chosen]) == pytest.approx(np.mean(2 * shares * (1 - shares)))
    assert shares.max() == 1
    other = dg.fit(X, select="stars", subsamples=10, seed=1)
    assert not other.edge_frequency.equals(model.edge_frequency)


@pytest.mark.parametrize(
    "options",
    [{}, {"select": "cv", "folds": 3, "adaptive": False}, {"select": "stars", "subsamples": 5}],
    ids=str,
)
def test_selection_is_the_same_out_of_core(store, options):
    X = dg.simulate(3000, 36, graph="chain", contamination=0.1)["data"].values
    whole = dg.fit(X, **options)
    with dask.config.set({"distglasso.sample-rows": 1400, "distglasso.block-size": "300kB"}):
        model = dg.fit(store(X), **options)
    assert model.n_passes > 1
    if model.adaptive:
        # The first stage takes its scales and its α from the pilot sample.
        assert paper.f1(model, whole) > 0.95
    else:
        assert_allclose(model.candidate_score, whole.candidate_score, rtol=1e-5)
        assert_array_equal(paper.edges(model), paper.edges(whole))
    assert paper.residual(X, model) < 2e-6


def test_failed_fits_are_reported_and_never_scored(X):
    # The last feature varies in one fold only, so that fold's fit cannot exist.
    rare = np.column_stack([X[:300, :4], np.r_[np.arange(60), np.zeros(240)]])
    with pytest.warns(dg.DataWarning, match="Fold 1 of 5 was not scored, as 4 is constant"):
        assert dg.fit(rare, select="cv", contiguous=True, gamma=0).converged
    rare[2:, 4] = 0
    with pytest.warns(dg.ConvergenceWarning, match="gave no model"):
        model = dg.fit(rare, select="stars", gamma=0, standardize="sd")
    (failed,) = set(model.candidate_failed.values)
    counts = model.edge_frequency.values * (20 - failed)
    assert failed > 0 and counts.any()
    assert_allclose(counts, counts.round())


def test_adaptive_reweights_by_a_first_fit(X):
    model = dg.fit(X, 0.002, adaptive=True, gamma=0.1)
    location, precision = paper.diagonal_fit(X, 0.1)
    weights = paper.gamma_weights(X, location, precision, 0.1)
    sd = (1.1 * np.diag(precision)) ** -0.5
    first = dg.fit(X / sd, np.sqrt(np.log(20) * (weights @ weights)), gamma=0.1)
    expected = np.abs(first.precision.values / np.outer(sd, sd))
    off = ~np.eye(20, dtype=bool)
    assert_allclose(1 / model.penalty_weights.values[off], expected[off], atol=1e-5)
    assert paper.residual(X, model) < 2e-6


def test_refit_keeps_the_graph_and_drops_the_penalty(X):
    plain, model = dg.fit(X, 0.1), dg.fit(X, 0.1, refit=True)
    assert_array_equal(paper.edges(model), paper.edges(plain))
    assert_array_equal(model.penalty_weights, np.where(plain.precision == 0, np.inf, 0))
    assert model.alpha == 0.1 and paper.residual(X, model) < 2e-6
    path = dg.fit_path(X, [0.3, 0.1], refit=True)
    assert_allclose(path.precision[1], model.precision)
