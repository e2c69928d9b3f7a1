"""Fits from a covariance matrix."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distglasso as dg
from tests import paper_loop as paper
from tests.known_graphs import chain, draw, f1

ROWS = pd.DataFrame(draw(chain(6), 800), columns=list("abcdef"))
MATRIX = ROWS.corr().round(3)
LOWER = np.tri(6, dtype=bool)


def test_it_is_the_graphical_lasso():
    S = np.cov(ROWS.values.T * np.arange(1, 7)[:, None])
    model = dg.fit_covariance(S, 800, 0.5, tol=1e-9)
    assert_allclose(model.precision, paper.admm_lasso(S, 0.5), atol=1e-7)
    assert_allclose(dg.covariance(model).values @ model.precision.values, np.eye(6), atol=1e-9)


def test_the_sample_size_decides_the_penalty():
    model = dg.fit_covariance(MATRIX, 800)
    assert f1(model, chain(6)) == 1 and model.n_samples == 800
    assert dg.fit_covariance(MATRIX, 8).n_edges == 0
    assert dg.score_samples(ROWS / ROWS.std(), model).outlier.mean() < 0.03


def ragged(text):
    return "".join(line.rstrip(",") + "\n" for line in text.splitlines())


FILES = {
    "named": MATRIX.to_csv(),
    "no row names": MATRIX.to_csv(index=False),
    "rows in another order": MATRIX[::-1].to_csv(),
    "lower": MATRIX.where(LOWER).to_csv(),
    "upper": MATRIX.where(LOWER.T).to_csv(),
    "no diagonal": MATRIX.where(~LOWER.T).to_csv(),
    "short lines": ragged(MATRIX.where(LOWER).to_csv()),
    "short lines, no row names": ragged(MATRIX.where(LOWER).to_csv(index=False)),
    "short lines, no diagonal": ragged(MATRIX.where(~LOWER.T).to_csv()),
    "bare": ragged(MATRIX.where(LOWER).to_csv(index=False, header=False)).replace(",", " "),
}


@pytest.mark.parametrize("layout", FILES)
def test_published_layouts(layout, run, tmp_path):
    (tmp_path / "matrix.csv").write_text(FILES[layout])
    assert run("fit-covariance matrix.csv 800 --alpha 0.1 -o model.zarr").status == 0
    model = dg.load("model.zarr")
    assert_allclose(model.precision, paper.admm_lasso(MATRIX.values, 0.1), atol=1e-5)
    assert layout == "bare" or model.feature.values.tolist() == list("abcdef")


def test_an_indefinite_matrix_is_repaired_only_on_request():
    # Higham's (2002) example, whose nearest correlation matrix is known.
    S = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    with pytest.raises(dg.InputError, match="repair=True"):
        dg.fit_covariance(S, 100, 0.1)
    with pytest.warns(dg.DataWarning, match="Repaired.*0.24"):
        model = dg.fit_covariance(S, 100, 0.1, repair=True)
    nearest = np.array([[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]])
    assert_allclose(model.precision, paper.admm_lasso(nearest, 0.1), atol=5e-3)


@pytest.mark.parametrize(
    ("S", "message"),
    [
        (ROWS, "square"),
        (np.tril(MATRIX), "symmetric"),
        (MATRIX.where(MATRIX > 0.1), "finite"),
        (MATRIX - np.eye(6), "diagonal"),
    ],
)
def test_a_bad_matrix_is_named(S, message):
    with pytest.raises(dg.InputError, match=message):
        dg.fit_covariance(S, 100)
