"""A separate group of rows is found, and a long tail is not taken for one."""

import numpy as np
import pytest

from distglasso._statistics.clusters import separate_cluster
from tests.choice import kinds


def found_in(X):
    return separate_cluster((X - X.mean(axis=0)) / X.std(axis=0))


@pytest.mark.parametrize("signs", [(1,), (-1,), (1, -1)], ids=str)
@pytest.mark.parametrize("count", [100, 350])
def test_the_shifted_rows_are_found(count, signs):
    X = kinds.draw(1000, 10, kinds.complete)[0]
    X[:count] += 5 * np.resize(signs, count)[:, None]
    cluster = found_in(X)
    assert np.mean(cluster.members != (np.arange(1000) < count)) < 0.01
    assert cluster.distance == pytest.approx(5 / np.sqrt(0.55), rel=0.15)


@pytest.mark.parametrize("n", [50, 300, 4000])
@pytest.mark.parametrize(
    "spoil",
    [lambda X, rng: X, kinds.heavy, lambda X, rng: np.exp(X), lambda X, rng: np.tanh(X)],
    ids=["gaussian", "heavy", "skewed", "bounded"],
)
def test_one_population_has_no_cluster(n, spoil):
    assert not any(found_in(kinds.draw(n, 8, kinds.line, spoil, seed)[0]) for seed in range(10))
