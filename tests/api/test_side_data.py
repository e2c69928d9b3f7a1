"""Weights, covariates and transforms, alone and all together."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import distglasso as dg
from tests.known_graphs import chain, draw, em, f1, spoil

pytestmark = pytest.mark.filterwarnings("ignore::distglasso.DataWarning")

GRAPH = chain(8)
CLEAN = draw(GRAPH, 900)
_rng = np.random.default_rng(1)
SIDE = pd.DataFrame({"age": _rng.normal(50, 10, 900), "batch": _rng.choice(list("abc"), 900)})
REGRESSORS = np.column_stack([SIDE.age, SIDE.batch == "b", SIDE.batch == "c"])
EFFECTS = _rng.normal(size=(3, 8)) * [[0.5], [4], [4]]
WEIGHTS = _rng.integers(0, 4, 900)


@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.sampled_from(["gamma", "gaussian", "t", "density-power", "nonparanormal"]),
    st.sampled_from([None, "sd", "mad"]),
    st.sampled_from([0, 0.2]),
)
def test_whole_weights_equal_repeated_rows(seed, method, standardize, gaps):
    X, weights = spoil(CLEAN[:200], gaps), np.random.default_rng(seed).integers(0, 4, 200)
    options = {"method": method, "standardize": standardize, "tol": 1e-9, "missing": "keep"}
    weighted = dg.fit(X, 0.1, sample_weight=weights, **options)
    repeated = dg.fit(np.repeat(X, weights, axis=0), 0.1, **options)
    for name in "precision", "location", "objective", "effective_samples":
        assert_allclose(weighted[name], repeated[name], rtol=1e-6, atol=1e-7)


def test_fractional_weights_have_no_unit():
    weights = np.random.default_rng(0).lognormal(size=900)
    one, other = (dg.fit(CLEAN, sample_weight=weights * unit) for unit in (1e-3, 1e3))
    assert_allclose(one.precision, other.precision, atol=1e-8)
    assert one.total_weight == pytest.approx(weights.sum() ** 2 / (weights @ weights))


def test_with_no_robustness_covariates_are_least_squares():
    X = CLEAN + REGRESSORS @ EFFECTS
    model, design = dg.fit(X, 0.1, gamma=0, covariates=SIDE), np.insert(REGRESSORS, 0, 1, axis=1)
    expected = np.linalg.lstsq(design, X, rcond=None)[0]
    assert model.covariate.values.tolist() == ["age", "batch=b", "batch=c"]
    assert_allclose(np.vstack([model.location, model.coefficients]), expected, atol=1e-5)
    assert_allclose(
        model.precision, dg.fit(X - design @ expected, 0.1, gamma=0).precision, atol=1e-5
    )


def test_covariates_with_gaps_are_a_plain_em_loop(streamed):
    regressors = REGRESSORS - [50, 0, 0]
    X = spoil(CLEAN[:, :4] + regressors @ EFFECTS[:, :4] / 10, 0.2)
    X[:60] += 8
    coefficients, precision = em(X, 0.05, 0.2, regressors)
    model = dg.fit(X, 0.05, gamma=0.2, covariates=regressors, tol=1e-9)
    assert_allclose(np.vstack([model.location, model.coefficients]), coefficients, atol=1e-6)
    assert_allclose(model.precision, precision, atol=1e-6)


def test_outliers_at_one_end_of_a_covariate_do_not_bend_it():
    X = CLEAN + REGRESSORS @ EFFECTS
    X[np.argsort(SIDE.age.values)[-117:]] += 8
    model = dg.fit(X, covariates=SIDE)
    assert f1(model, GRAPH) > 0.93
    assert_allclose(model.coefficients.sel(covariate="age"), EFFECTS[0], atol=0.02)


@pytest.mark.parametrize("outliers", ["auto", "cells"])
def test_tied_items_take_covariates(outliers):
    latent = CLEAN + 0.03 * (REGRESSORS[:, :1] - 50)
    X = np.column_stack(
        [latent[:, :2] > 1.5, np.digitize(latent[:, 2:5], [0.4, 1, 2]), latent[:, 5:]]
    )
    model = dg.fit(X, covariates=SIDE, outliers=outliers)
    # Coarse items blur the chain, so least-squares residuals are the measure, and not its graph.
    design = np.insert(REGRESSORS, 0, 1, axis=1)
    residuals = X - design @ np.linalg.lstsq(design, X, rcond=None)[0]
    expected = dg.fit(residuals, gamma=0, outliers="rows").partial_correlation
    assert_allclose(model.partial_correlation, expected, atol=0.12)
    assert "n_bad_cells" not in model.attrs


def test_side_data_is_matched_by_label_and_found_by_name():
    frame = pd.DataFrame(CLEAN + REGRESSORS @ EFFECTS).add_prefix("x")
    side = SIDE.assign(w=WEIGHTS, batch=pd.factorize(SIDE.batch, sort=True)[0])
    expected = dg.fit(frame.values, 0.1, covariates=[SIDE.age, SIDE.batch], sample_weight=WEIGHTS)
    shuffled = frame.sample(frac=1, random_state=0)
    for model in (
        dg.fit(shuffled, 0.1, covariates=SIDE, sample_weight=side.w),
        dg.fit(frame.join(side), 0.1, covariates=["age", "C(batch)"], sample_weight="w"),
    ):
        assert_allclose(model.precision, expected.precision, atol=1e-6)
        assert_allclose(model.coefficients, expected.coefficients, atol=1e-6)


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ({"sample_weight": np.ones(5)}, "length 5, and the data has 900"),
        ({"sample_weight": 2.0}, "a value for each"),
        ({"sample_weight": WEIGHTS - 1}, "negative"),
        ({"sample_weight": WEIGHTS * np.nan}, "missing"),
        ({"sample_weight": WEIGHTS * 0}, "zero for every"),
        ({"sample_weight": pd.Series(WEIGHTS, range(1, 901))}, "labels.*lacks 0"),
        ({"covariates": SIDE[:899]}, "length 899"),
        ({"covariates": "height"}, "no column.*'height'"),
        ({"covariates": SIDE.assign(months=SIDE.age * 12)}, "collinear.*'months'"),
        ({"covariates": SIDE.assign(age=SIDE.age.shift())}, "'age' is missing in 1"),
        ({"covariates": CLEAN[:, 2]}, "covariates determine 2"),
        ({"transform": "log"}, "at least 0"),
    ],
)
def test_bad_side_data_is_named(side, message):
    with pytest.raises(dg.InputError, match=message):
        dg.fit(pd.DataFrame(CLEAN), 0.1, **side)


def test_a_sample_with_no_covariate_has_no_score():
    X = CLEAN + REGRESSORS @ EFFECTS
    model, side = dg.fit(X, 0.1, covariates=SIDE), SIDE.copy()
    side.loc[0, "age"] = side.loc[1, "batch"] = None
    distances = dg.score_samples(X, model, covariates=side).distance.values
    z = X - model.location.values - REGRESSORS @ model.coefficients.values
    assert np.isnan(distances[:2]).all()
    assert_allclose(distances[2:], np.sum(z @ model.precision.values * z, axis=1)[2:])


@pytest.mark.parametrize("method", ["gamma", "t", "nonparanormal"])
def test_ranks_are_normal_scores(method):
    X = np.exp(CLEAN).round(1)
    cut = 1 / (4 * 900**0.25 * np.sqrt(np.pi * np.log(900)))
    scores = stats.norm.ppf(np.clip(stats.rankdata(X, axis=0) / 900, cut, 1 - cut))
    expected = dg.fit(scores, 0.1, method=method.replace("nonparanormal", "gaussian"))
    model = dg.fit(X, 0.1, transform="ranks", method=method)
    assert_allclose(model.precision, expected.precision, atol=1e-5)


def test_ordered_categories_become_their_ranks():
    codes, answers = np.digitize(CLEAN, [-1, 0, 1]), ["never", "rarely", "often", "always"]
    frame = pd.DataFrame(codes).apply(lambda own: pd.Categorical.from_codes(own, answers, True))
    expected = dg.fit(codes**3, 0.1, transform="ranks")
    assert_allclose(dg.fit(frame, 0.1, transform="ranks").precision, expected.precision)


def test_a_zero_counts_as_half_the_smallest_value():
    X = spoil(np.exp(CLEAN), 0.01, 0)
    logs = np.log(np.where(X == 0, np.where(X > 0, X, np.inf).min(axis=0) / 2, X))
    with pytest.warns(dg.DataWarning, match=f"{(X == 0).sum()} zeros.*half"):
        model = dg.fit(X, 0.1, transform="log")
    assert_allclose(model.precision, (expected := dg.fit(logs, 0.1)).precision, atol=1e-9)
    assert_allclose(dg.score_samples(X, model).distance, dg.score_samples(logs, expected).distance)


def test_a_composition_gives_the_graph_of_its_amounts():
    ring = chain(60, ring=True)
    amounts = np.exp(draw(ring, 800) + np.linspace(-2, 2, 60))
    assert f1(dg.fit(amounts / amounts.sum(1, keepdims=True), transform="clr"), ring) > 0.95


class Stop(Exception):
    pass


def test_all_at_once_on_a_cluster_and_resumed(client, tmp_path):
    logs = CLEAN + (REGRESSORS - [50, 0, 0]) @ EFFECTS / 4
    values = np.exp(spoil(spoil(logs, 0.1), 0.03, 90, seed=1))
    coords = {name: ("sample", np.array(list(own))) for name, own in SIDE.assign(w=WEIGHTS).items()}
    xr.Dataset({"data": (("sample", "feature"), values)}, coords).chunk(sample=300).to_zarr(
        store := tmp_path / "data.zarr", zarr_format=2
    )
    options = {"transform": "log", "outliers": "cells", "covariates": ["age", "batch"]}
    options |= {"alpha": 0.1, "sample_weight": "w"}
    expected = dg.fit(store, **options)

    def stop(line):
        if "residual" in line:
            raise Stop

    options |= {"client": client, "checkpoint": tmp_path / "state"}
    with dask.config.set({"distglasso.sample-rows": 300, "distglasso.block-size": "20kB"}):
        with pytest.raises(Stop):
            dg.fit(store, progress=stop, **options)
        dg.save(dg.fit(store, **options), tmp_path / "model.zarr")
        with pytest.raises(dg.DistglassoError, match="sample_weight"):
            dg.fit(store, **options | {"sample_weight": WEIGHTS * 2})
    model = dg.load(tmp_path / "model.zarr")
    assert model.n_passes > 3
    for name in "precision", "coefficients", "location":
        assert_allclose(model[name], expected[name], atol=2e-5)
    scores = dg.score_samples(store, model).compute()
    assert_array_equal(scores.bad_cell, values == np.exp(90))
    assert float(scores.weight @ scores.w) == pytest.approx(1)
