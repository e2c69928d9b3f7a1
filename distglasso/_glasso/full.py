"""Solve on all pairs of a dense matrix: screen for a working set, solve, check the rest.

This serves `api`. A fit has no dense matrix, so it keeps its own working set and calls `solver`.
"""

from typing import NamedTuple

import numpy as np

from distglasso._glasso.dense import BAND, mirror, select
from distglasso._glasso.problem import Standardised
from distglasso._glasso.solver import minimise
from distglasso._kernels.jit import lean
from distglasso._pairs import Pairs, Symmetric


class DenseProblem(NamedTuple):
    """A problem in the data's units."""

    scatter: np.ndarray
    penalty: np.ndarray  # off the diagonal; a single row stands for all
    scale: np.ndarray  # makes each variance plus its penalty 1
    error_scale: np.ndarray  # as in `Standardised`


def solve_dense(
    problem: DenseProblem,
    start: Symmetric | None,
    tol: float,
    max_sweeps: int,
    covariance: np.ndarray,
) -> tuple[Symmetric, float, int]:
    """Return the precision, the residual on all pairs and the sweeps taken. Fills `covariance`."""
    scatter, penalty, scale, error_scale = problem
    size = len(scale)
    chosen = np.zeros((size, size), bool)
    _screen(problem, np.zeros(size), np.zeros(size), chosen)
    if start is not None:
        start = start.scaled(1 / scale)
        chosen[start.pairs.rows, start.pairs.cols] = True
    n_iter = 0

    def block(features: np.ndarray) -> np.ndarray:
        return select(scatter, features, scale[features])

    while True:
        pairs = Pairs(size, np.flatnonzero(chosen))
        rows, cols = np.divmod(pairs.codes, size)
        units = scale[rows] * scale[cols]
        limits = (penalty.take(pairs.codes) if len(penalty) > 1 else penalty[0, 0]) * units
        working = Standardised(rows, cols, scatter.take(pairs.codes) * units, limits, error_scale)
        guess = None
        if start is not None:
            guess = start.diagonal, np.where(limits < np.inf, start.on(pairs).values, 0.0)
        joined, kkt, sweeps = minimise(working, guess, tol, max_sweeps - n_iter, block)
        n_iter += sweeps
        start = Symmetric(joined.precision[0], pairs, joined.precision[1]).without_zeros()
        assert joined.inverse is not None
        joined.inverse.dense(covariance)
        del joined
        outside = _check(problem, covariance, chosen, 1 / scale)
        if outside <= max(tol, kkt) or kkt > max(tol, 1e-3) or n_iter >= max_sweeps:
            return start.scaled(scale), max(outside, kkt), n_iter


@lean
def _screen(
    problem: DenseProblem, strongest: np.ndarray, degree: np.ndarray, chosen: np.ndarray
) -> None:
    """Choose the pairs above their penalty, and those that other edges could push over it.

    Sets the upper triangle of `chosen` (p, p). `strongest` and `degree` come as p zeros.
    """
    scatter, penalty, scale, _ = problem
    size = len(scale)
    for j in range(size):
        row = np.uintp(j if len(penalty) > 1 else 0)
        for k in range(np.uintp(j + 1), np.uintp(size)):
            if abs(scatter[j, k]) > penalty[row, k]:
                excess = (abs(scatter[j, k]) - penalty[row, k]) * scale[j] * scale[k]
                for end in (np.uintp(j), k):
                    strongest[end] = excess if excess > strongest[end] else strongest[end]
                    degree[end] += 1 / size
    # A path of two edges gives at most the product of the strongest at its ends.
    # In a sparse graph few pairs have such a path.
    for j in range(size):
        strongest[j] /= scale[j]
    for j in range(size):
        row = np.uintp(j if len(penalty) > 1 else 0)
        for k in range(np.uintp(j + 1), np.uintp(size)):
            value, limit = abs(scatter[j, k]), penalty[row, k]
            near = value + strongest[j] * strongest[k] >= 0.97 * limit
            chosen[j, k] = (
                near & (value >= (0.5 - degree[j] - degree[k]) * limit) & (limit < np.inf)
            )


@lean
def _check(
    problem: DenseProblem, covariance: np.ndarray, chosen: np.ndarray, units: np.ndarray
) -> float:
    """Return the worst violation among the pairs not chosen, and choose those that come near one.

    `covariance` and `chosen` are (p, p), and only their upper triangles are read. `units` (p,)
    takes `covariance` to the data's units, in which it is left, exactly symmetric.
    """
    scatter, penalty, scale, error_scale = problem
    size, worst = len(scale), 0.0
    for first in range(0, size, BAND):
        last = first + BAND if first + BAND < size else size
        for j in range(first, last):
            row, near = np.uintp(j if len(penalty) > 1 else 0), 0
            covariance[j, j] *= units[j] * units[j]
            for k in range(np.uintp(j + 1), np.uintp(size)):
                value = covariance[j, k] = covariance[j, k] * units[j] * units[k]
                near += (abs(value - scatter[j, k]) > 0.95 * penalty[row, k]) & (not chosen[j, k])
            for k in range(j + 1, size if near else 0):
                gap, limit = abs(covariance[j, k] - scatter[j, k]), penalty[row, k]
                if gap > 0.95 * limit and not chosen[j, k]:
                    chosen[j, k] = True
                    error = (gap - limit) * scale[j] * scale[k] * error_scale[j] * error_scale[k]
                    worst = error if error > worst else worst
            mirror(covariance, j, j + 1, j + 1, last)
        mirror(covariance, first, last, last, size)
    return worst
