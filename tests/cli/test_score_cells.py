"""Side data and bad cells from the command line."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distglasso as dg
from distglasso._results import score_table
from tests.known_graphs import chain, draw, spoil


@pytest.fixture
def frame(run):
    rng = np.random.default_rng(0)
    age, batch = rng.normal(0, 2, 400), rng.integers(1, 4, 400)
    values = spoil(draw(chain(5), 400) + (age + batch % 2)[:, None], 0.1, -999)
    frame = pd.DataFrame(values, [f"s{i}" for i in range(400)], list("abcde"))
    frame.assign(age=age, batch=batch).to_csv("data.csv", index_label="name")
    return frame


def table(outcome):
    assert outcome.status == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out))


def test_flagged_cells_are_counted_and_listed(run, frame, monkeypatch):
    fitted = run("fit data.csv --covariates age,C(batch) -o model.zarr")
    assert fitted.status == 0 and "--bad-cells" in fitted.err
    for flags in "", "--explain":
        scores = table(run(f"score data.csv model.zarr {flags}"))
        assert_array_equal(scores.n_bad_cells, (frame == -999).sum(axis=1))
        assert_allclose(scores.distance, dg.score_samples("data.csv", "model.zarr").distance)
    monkeypatch.setattr(score_table, "_BATCH_CELLS", 500)
    cells = table(run("score data.csv model.zarr --bad-cells"))
    rows, features = np.nonzero(frame.values == -999)
    assert cells.iloc[:, 0].tolist() == frame.index[rows].tolist()
    assert cells.feature.tolist() == frame.columns[features].tolist()
    assert run("score data.csv model.zarr -o scores.zarr").status == 0


@pytest.mark.filterwarnings("ignore::distglasso.DataWarning")
def test_covariates_that_the_model_does_not_name(run, frame):
    age = pd.read_csv("data.csv").age.values
    dg.save(model := dg.fit(frame, 0.1, covariates=age, outliers="rows"), "model.zarr")
    assert "covariates" in run("score data.csv model.zarr").err
    scores = table(run("score data.csv model.zarr --covariates age"))
    assert_allclose(scores.distance, dg.score_samples(frame, model, covariates=age).distance)
    assert "--outliers cells" in run("score data.csv model.zarr --bad-cells").err


@pytest.mark.filterwarnings("ignore::distglasso.DataWarning")
def test_the_flags_are_the_keywords(run):
    X, weights = spoil(np.exp(draw(chain(5), 300)), 0.1), np.arange(300) % 3
    pd.DataFrame(X, columns=list("abcde")).assign(w=weights).to_csv("data.csv", index=False)
    flags = "--alpha 0.1 --missing keep --transform log --sample-weight w --checkpoint state"
    assert run(f"fit data.csv {flags} -o model.zarr").status == 0
    expected = dg.fit(np.log(np.repeat(X, weights, axis=0)), 0.1, missing="keep")
    assert_allclose(dg.load("model.zarr").precision, expected.precision, atol=1e-5)
