import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distglasso as dg


def residual(S, penalty, precision):
    """The optimality conditions, from NumPy's inverse."""
    units = np.sqrt(np.outer(np.diag(S), np.diag(S)))
    if np.ndim(penalty) == 0:
        penalty = penalty * (1 - np.eye(len(S)))
    np.linalg.cholesky(precision * units)
    gap, penalty = np.linalg.inv(precision * units) - S / units, penalty / units
    on_edges = np.abs(gap - np.copysign(penalty, precision))
    return max(np.where(precision != 0, on_edges, np.abs(gap) - penalty).max(), 0)


def covariance(n, p, seed=0, factor=0.5):
    rng = np.random.default_rng(seed)
    return np.atleast_2d(np.cov((rng.normal(size=(n, p)) + factor * rng.normal(size=(n, 1))).T))


def hard_tables():
    normal = np.random.default_rng(1).standard_normal
    units = np.logspace(-6, 6, 20)
    repeated = normal((50, 20))
    repeated[:, -1] = repeated[:, -2]
    return {
        "5 rows, 20 columns": (normal((5, 20)), 0.01),
        "2 rows": (normal((2, 40)), 0.01),
        "wide, tiny alpha": (normal((10, 50)), 1e-6),
        "one factor": (normal((100, 1)) + 0.01 * normal((100, 30)), 0.01),
        "one factor, less noise": (normal((100, 1)) + 1e-4 * normal((100, 30)), 1e-4),
        "repeated column": (repeated, 0.01),
        "mixed units": ((normal((100, 20)) + normal((100, 1))) * units, 0.1),
        "mixed units, collinear": ((1e-3 * normal((100, 20)) + normal((100, 1))) * units, 0.1),
        "mixed units, repeated": (repeated * units, 0.1),
        "mixed units, wide": (normal((5, 20)) * units, 0.1),
        "smooth": (normal((60, 60)).cumsum(1).cumsum(1), 0.1),
    }


@pytest.mark.parametrize("name", hard_tables())
def test_hard_cases_are_solved(name):
    table, alpha = hard_tables()[name]
    S = np.cov(table.T)
    result = dg.graphical_lasso(S, alpha)
    assert result.converged
    assert residual(S, alpha, result.precision) < 1.05e-6


@settings(max_examples=60)
@given(
    n=st.sampled_from([2, 3, 10, 200]),
    p=st.sampled_from([3, 8, 30]),
    walks=st.integers(0, 2),
    repeat=st.booleans(),
    decades=st.sampled_from([0, 3, 6]),
    alpha=st.sampled_from([1e-3, 0.1, 0.5]),
    seed=st.integers(0, 999),
)
def test_singular_matrices_in_any_units(n, p, walks, repeat, decades, alpha, seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(n, p))
    for _ in range(walks):
        table = table.cumsum(1)
    if repeat:
        table[:, 0] = table[:, 1]
    S = np.cov((table / table.std(0) * 10 ** rng.uniform(-decades, decades, p)).T)
    result = dg.graphical_lasso(S, alpha)
    assert result.converged
    assert residual(S, alpha, result.precision) < 2e-6


@pytest.mark.parametrize("alpha", [1e-8, 1e-10, 1e-12, 1e-14])
@pytest.mark.parametrize("p", [30, 60])
def test_a_closed_form_is_not_certified_beyond_rounding(alpha, p):
    S = np.eye(p)
    S[:2, :2] = np.outer([0.7, 1.3], [0.7, 1.3])
    assert residual(S, alpha, dg.graphical_lasso(S, alpha).precision) < 1e-6


@given(
    n=st.sampled_from([3, 10, 200]),
    p=st.integers(1, 70),
    alpha=st.sampled_from([0.02, 0.1, 0.3, 0.6, 5]),
    factor=st.sampled_from([0, 0.5, 3]),
    seed=st.integers(0, 999),
)
def test_the_certificate_is_true(n, p, alpha, factor, seed):
    S = covariance(n, p, seed, factor)
    result = dg.graphical_lasso(S, alpha)
    assert result.converged
    assert result.kkt == pytest.approx(residual(S, alpha, result.precision), abs=1e-9)
    assert np.array_equal(result.precision, result.precision.T)
    assert np.array_equal(result.covariance, result.covariance.T)
    np.testing.assert_allclose(result.covariance @ result.precision, np.eye(p), atol=1e-8)


@given(p=st.integers(2, 50), seed=st.integers(0, 999))
def test_order_and_units_do_not_matter(p, seed):
    rng = np.random.default_rng(seed)
    S, order, scale = covariance(60, p, seed), rng.permutation(p), 10 ** rng.uniform(-6, 6, p)
    units, pick = np.outer(scale, scale), np.ix_(order, order)
    weights = units * (1 - np.eye(p))
    moved = dg.graphical_lasso((S * units)[pick], 0.2, penalty_weights=weights[pick], tol=1e-9)
    plain = dg.graphical_lasso(S, 0.2, tol=1e-9)
    np.testing.assert_allclose(moved.precision * units[pick], plain.precision[pick], atol=1e-7)


@given(p=st.integers(2, 50), seed=st.integers(0, 999), alpha=st.sampled_from([0, 0.05, 0.4]))
def test_free_forbidden_and_diagonal_penalties(p, seed, alpha):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.choice([0, 0.5, 2, np.inf], (p, p), p=[0.05, 0.3, 0.45, 0.2]), 1)
    weights = upper + upper.T + np.diag(rng.choice([0, 1.0], p))
    S, forbidden = covariance(100, p, seed), np.isinf(weights)
    precision = dg.graphical_lasso(S, alpha, penalty_weights=weights).precision
    penalty = np.where(forbidden, np.inf, alpha * np.where(forbidden, 0, weights))
    assert residual(S, penalty, precision) < 1.01e-6
    assert not precision[forbidden].any()
    assert precision[weights == 0].all()


def test_an_edge_whose_covariance_is_zero_is_found():
    # The two parents of a common child are uncorrelated, and no screen expects their edge.
    S = np.eye(60)
    S[0, 2] = S[2, 0] = S[1, 2] = S[2, 1] = 0.65
    precision = dg.graphical_lasso(S, 0.1).precision
    assert precision[0, 1] > 0
    assert residual(S, 0.1, precision) < 1e-6


def test_two_features_have_a_closed_form():
    result = dg.graphical_lasso([[2, 1], [1, 3]], 0.25)
    np.testing.assert_allclose(result.covariance, [[2, 0.75], [0.75, 3]])


@pytest.mark.parametrize("p", [1, 5, 200])
def test_no_penalty_gives_the_inverse(p):
    S = covariance(400, p)
    np.testing.assert_allclose(dg.graphical_lasso(S, 0).precision, np.linalg.inv(S), atol=1e-9)


def test_a_start_saves_sweeps_and_changes_nothing():
    S = covariance(80, 60)
    cold = dg.graphical_lasso(S, 0.1, tol=1e-9)
    assert dg.graphical_lasso(S, 0.1, start=cold.precision).n_iter < cold.n_iter / 2
    for start in (dg.graphical_lasso(S, 0.3).precision, np.linalg.inv(S), 1e6 * np.eye(60)):
        warm = dg.graphical_lasso(S, 0.1, start=start, tol=1e-9)
        np.testing.assert_allclose(warm.precision, cold.precision, atol=1e-7)


def test_layouts_and_types_are_accepted_and_left_alone():
    S = covariance(10, 30)
    expected, frozen = dg.graphical_lasso(S, 0.2).precision, S.copy()
    frozen.flags.writeable = False
    for form in (np.asfortranarray(S), frozen, S.tolist(), S.astype(np.float32)):
        np.testing.assert_allclose(dg.graphical_lasso(form, 0.2).precision, expected, atol=1e-4)
    assert np.array_equal(S, frozen)


def test_frames_keep_their_labels_and_are_aligned():
    names = list("abcd")
    S = pd.DataFrame(covariance(50, 4, factor=2), names, names)
    weights = pd.DataFrame(1 - np.eye(4), names, names)
    weights.loc["a", "b"] = weights.loc["b", "a"] = np.inf
    precision = dg.graphical_lasso(S, 0.1, penalty_weights=weights.iloc[::-1, ::-1]).precision
    assert precision.loc["a", "b"] == 0
    assert precision.loc["c", "d"] < 0
    with pytest.raises(dg.InputError, match="same labels as S"):
        dg.graphical_lasso(S.rename(index=str.upper, columns=str.upper), 0.1, start=precision)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"S": [[1, 2], [2, 1]]}, "smallest eigenvalue is -1 "),
        ({"S": [[1e12, 2], [2, 1e-12]]}, "-1 as a correlation"),
        ({"S": [[1, 0.5], [0.1, 1]]}, "symmetric"),
        ({"S": [[1, np.nan], [np.nan, 1]]}, "NaN"),
        ({"S": [[1, 0], [np.inf, 1]]}, "infinity"),
        ({"S": [[1, 0], [0, 0]]}, "feature 1 has variance 0"),
        ({"S": np.ones((5, 2))}, "square"),
        ({"S": np.ones((0, 0))}, "square"),
        ({"S": np.eye(2) + 0j}, "real numbers"),
        ({"S": [["a", "b"], ["c", "d"]]}, "real numbers"),
        ({"S": np.ma.masked_equal(np.eye(2), 0)}, "masked"),
        ({"S": pd.DataFrame(np.eye(2), ["a", "b"], ["b", "a"])}, "same labels"),
        ({"S": np.ones((2, 2)), "alpha": 0}, "invertible"),
        ({"S": covariance(5, 40), "alpha": 0}, "invertible"),
        ({"alpha": -1}, "alpha"),
        ({"alpha": np.nan}, "alpha"),
        ({"alpha": [0.1, 0.2]}, "one finite number"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 0.5}, "max_iter"),
        ({"penalty_weights": np.ones((3, 3))}, "shape of S"),
        ({"penalty_weights": -np.ones((2, 2))}, "0 or more"),
        ({"penalty_weights": [[0, 1], [np.inf, 0]]}, "symmetric"),
        ({"penalty_weights": np.full((2, 2), np.inf)}, "diagonal"),
        ({"start": [[1, 2], [2, 1]]}, "positive definite"),
        ({"start": [[1, 0], [0.5, 1]]}, "symmetric"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(dg.InputError, match=message):
        dg.graphical_lasso(**{"S": np.eye(2), "alpha": 0.1, **change})


def test_stopping_early_warns_with_the_true_residual():
    S = covariance(40, 60)
    with pytest.warns(dg.ConvergenceWarning, match="Raise max_iter") as caught:
        result = dg.graphical_lasso(S, 0.05, max_iter=2)
    assert (result.converged, result.n_iter) == (False, 2)
    assert result.kkt == pytest.approx(residual(S, 0.05, result.precision))
    assert f"{result.kkt:.3g}" in str(caught[0].message)


def test_free_pairs_with_no_solution_warn():
    weights = np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0]])
    with pytest.warns(dg.ConvergenceWarning, match="no solution"):
        assert not dg.graphical_lasso(np.ones((3, 3)), 0.1, penalty_weights=weights).converged


def test_a_tolerance_below_rounding_stops_early():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dg.graphical_lasso(covariance(40, 30), 0.1, tol=1e-30)
    assert result.kkt < 1e-12
    assert result.n_iter < 1000
    assert ["Rounding" in str(w.message) for w in caught] == [True]


def test_stock_correlations(real_data):
    prices = pd.read_csv(real_data / "stock_prices_1258x452.csv.gz")
    S = np.corrcoef(np.diff(np.log(prices.to_numpy()), axis=0).T)
    for alpha in (0.5, 0.1):
        assert residual(S, alpha, dg.graphical_lasso(S, alpha).precision) < 1e-6


@pytest.mark.parametrize("ridge", [False, True])
def test_agrees_with_r_glasso(tmp_path, ridge):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    S = covariance(30, 40)
    S.tofile(tmp_path / "S")
    script = f"""
        if (!requireNamespace("glasso", quietly = TRUE)) quit(status = 77)
        S <- matrix(readBin("S", "double", 1600), 40)
        fit <- glasso::glasso(S, 0.15, thr = 1e-10, penalize.diagonal = {str(ridge).upper()})
        writeBin(c(fit$wi), "precision")
    """
    if subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=False).returncode == 77:
        pytest.skip("R's glasso is not installed")
    theirs = np.fromfile(tmp_path / "precision").reshape(40, 40)
    weights = np.ones((40, 40)) if ridge else None
    ours = dg.graphical_lasso(S, 0.15, penalty_weights=weights, tol=1e-10).precision
    np.testing.assert_allclose(ours, theirs, atol=1e-7)
    assert np.array_equal(ours != 0, theirs != 0)
