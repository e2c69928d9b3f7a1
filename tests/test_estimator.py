import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from sklearn.covariance import GraphicalLasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import distglasso as dg


@pytest.fixture(scope="module")
def sim():
    return dg.simulate(600, 12, graph="chain", model="ii", contamination=0.2)


@pytest.fixture(scope="module")
def clean(sim):
    return sim["data"].values[~sim["outlier"].values] + 0.3


@pytest.mark.filterwarnings("ignore::distglasso.DataWarning")
@parametrize_with_checks([dg.GammaLasso()])
def test_conformance(estimator, check):
    check(estimator)


@pytest.mark.parametrize("setting", [{}, {"assume_centered": True}, {"covariance": "precomputed"}])
def test_gamma_zero_is_scikit_learn(clean, setting):
    X = np.cov(clean.T) if "covariance" in setting else clean
    theirs = GraphicalLasso(0.1, tol=1e-14, enet_tol=1e-14, **setting).fit(X)
    ours = dg.GammaLasso(**theirs.get_params() | {"tol": 1e-9}, gamma=0, score_gamma=0).fit(X)
    assert {name for name in dir(theirs) if name[0] != "_"} <= set(dir(ours))
    for name in "location_", "precision_", "covariance_":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)
    np.testing.assert_allclose(ours.mahalanobis(clean), theirs.mahalanobis(clean), rtol=1e-6)
    assert ours.score(clean) == pytest.approx(theirs.score(clean))
    assert ours.error_norm(np.eye(12)) == pytest.approx(theirs.error_norm(np.eye(12)), rel=1e-5)
    assert ours.costs_[-1][1] <= 1e-9
    assert inspect.signature(ours.score).parameters.keys() == {"X_test", "y"}


def test_it_is_the_engine(sim):
    estimator = dg.GammaLasso(0.1).fit(sim["data"].values)
    model = dg.fit(sim, 0.1)
    np.testing.assert_allclose(estimator.precision_, model["precision"])
    assert estimator.gamma_ == model["gamma"] > 0


def test_score_is_the_gamma_likelihood(clean):
    estimator = dg.GammaLasso(0.05, score_gamma=0.3).fit(clean[:, :2])
    density = stats.multivariate_normal(estimator.location_, estimator.covariance_).pdf
    axis = np.linspace(-9, 9, 201)
    grid = density(np.stack(np.meshgrid(axis, axis), axis=-1)) ** 1.3
    integral = integrate.trapezoid(integrate.trapezoid(grid, axis), axis)
    expected = np.log(np.mean(density(clean[:, :2]) ** 0.3)) / 0.3 - np.log(integral) / 1.3
    assert estimator.score(clean[:, :2]) == pytest.approx(expected)
    wild = np.vstack([clean[:, :2], [1e300, 1e300]])
    assert estimator.score(wild) == pytest.approx(expected + np.log(1 - 1 / len(wild)) / 0.3)


@pytest.mark.filterwarnings("ignore::distglasso.DataWarning")
@pytest.mark.parametrize("setting", [{"missing": "keep"}, {"outliers": "cells"}])
def test_a_row_is_scored_on_its_good_values(clean, setting):
    gaps = np.random.default_rng(0).random(clean.shape) < 0.1
    X = np.where(gaps, np.nan if "missing" in setting else -999, clean)
    estimator = dg.GammaLasso(0.1, score_gamma=0, **setting).fit(X)
    densities = [
        stats.multivariate_normal.logpdf(
            row[seen], estimator.location_[seen], estimator.covariance_[seen][:, seen]
        )
        for row, seen in zip(X[:50], ~gaps, strict=False)
    ]
    assert estimator.score(X[:50]) == pytest.approx(np.mean(densities))
    distances = dg.score_samples(X, estimator.model_).distance
    np.testing.assert_allclose(estimator.mahalanobis(X), distances)


def test_a_search_in_a_pipeline_prefers_the_robust_fit(sim):
    grid = {"gammalasso__alpha": [0.02, 0.9], "gammalasso__gamma": [0, "auto"]}
    pipeline = make_pipeline(RobustScaler(), dg.GammaLasso())
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(sim["data"].values)
    assert search.best_params_ == {"gammalasso__alpha": 0.02, "gammalasso__gamma": "auto"}


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: pd.DataFrame(X).add_prefix("x")])
def test_a_constant_feature_keeps_its_place(clean, wrap):
    X = wrap(np.insert(clean, 2, 7.0, axis=1))
    with pytest.warns(dg.DataWarning, match="constant"):
        padded = dg.GammaLasso(0.1, score_gamma=0.1).fit(X)
    plain = dg.GammaLasso(0.1, score_gamma=0.1).fit(clean)
    expected = np.insert(np.insert(plain.precision_, 2, 0, axis=0), 2, 0, axis=1)
    np.testing.assert_allclose(padded.precision_, expected, atol=1e-6)
    assert padded.location_[2] == 7
    assert padded.score(X) == pytest.approx(plain.score(clean))


@pytest.mark.parametrize(
    "bad",
    [
        {"alpha": -1},
        {"mode": "fast"},
        {"covariance": "mine"},
        {"score_gamma": -1},
        {"gamma": 0.1, "covariance": "precomputed"},
    ],
    ids=str,
)
def test_bad_settings_are_named(clean, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        dg.GammaLasso(**bad).fit(clean)
