import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import distglasso as dg
from tests import paper_loop as paper


def test_scores_are_the_definitions(small):
    model = dg.fit(small * 7, 0.1, gamma=0.1, standardize="mad")
    location, precision = model.location.values, model.precision.values
    scores = dg.score_samples(small * 7, model, explain=True)
    assert_allclose(scores.distance, paper.distances(small * 7, location, precision))
    assert_allclose(scores.weight, paper.gamma_weights(small * 7, location, precision, 0.1))
    residual = (small * 7 - location) @ precision / np.sqrt(np.diag(precision))
    assert_allclose(scores.residual, residual, atol=1e-10)


@pytest.mark.parametrize(
    ("n", "p", "alpha", "share"),
    [(30_000, 8, 0.05, 0), (30_000, 100, 0.5, 0), (30_000, 100, 0.1, 0.3), (30_000, 50, 0.01, 0)],
)
def test_the_false_alarm_rate_holds(n, p, alpha, share):
    data = dg.simulate(n, p, contamination=share, seed=5)
    model, bad = dg.fit(data, alpha), data["outlier"].values
    for rate in 0.01, 0.05:
        flagged = dg.score_samples(data, model, false_alarm=rate).outlier.values
        assert flagged[~bad].mean() == pytest.approx(rate, rel=0.3)
        assert flagged[bad].all()


def test_scores_are_lazy_labelled_and_aligned(small):
    names = list("abcdefghijkl")
    model = dg.fit(pd.DataFrame(small, columns=names), 0.1)
    cube = xr.DataArray(
        small.reshape(50, 12, 12),
        {"year": np.arange(1970, 2020), "month": np.arange(1, 13), "gene": names},
    )
    cube = cube.isel(gene=slice(None, None, -1)).reindex(gene=["z", *names[::-1]]).chunk(year=7)
    scores = dg.score_samples(cube, model, dim=["year", "month"], explain=True)
    assert scores.weight.chunks and scores.residual.dims == ("year", "month", "feature")
    assert scores.year.equals(cube.year) and scores.feature.values.tolist() == names
    assert_allclose(scores.distance.values.ravel(), dg.score_samples(small, model).distance)
    reordered = dg.score_samples(cube.drop_sel(gene="z"), model, dim=["year", "month"])
    assert_allclose(reordered.distance, scores.distance)
    with pytest.raises(dg.InputError, match="lacks 1 of the features: 'a'"):
        dg.score_samples(cube.drop_sel(gene="a"), model, dim=["year", "month"])


def test_dropped_features_and_gaps(small):
    X = np.insert(small, 2, 1.0, axis=1)
    X[4, 0] = np.nan
    with pytest.warns(dg.DataWarning):
        scores = dg.score_samples(X, dg.fit(X, 0.1))
    assert np.isnan(scores.distance[4]) and scores.weight[4] == 0 and not scores.outlier[4]
    assert float(scores.weight.sum()) == pytest.approx(1)


def test_a_path_or_the_wrong_width_is_refused(small):
    path = dg.fit_path(small, 2)
    with pytest.raises(dg.InputError, match=r"isel\(alpha=0\)"):
        dg.score_samples(small, path)
    with pytest.raises(dg.InputError, match="has 11 features, and the model has 12"):
        dg.score_samples(small[:, 1:], path.isel(alpha=1))
