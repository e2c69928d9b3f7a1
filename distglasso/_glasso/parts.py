"""The parts of a problem that can be solved apart, and the precision they make together.

`solver` iterates on the `cores` of either class here, and then asks it to `join` them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distglasso._glasso.core import Core
from distglasso._glasso.covariance import Covariance
from distglasso._glasso.forest import attach, marginalise, split
from distglasso._glasso.inverse import Inverse
from distglasso._glasso.problem import Entries, Standardised

# Gives the correlations on all pairs of some features: a better cold start than the identity.
Correlations = Callable[[np.ndarray], np.ndarray]


class Joined(NamedTuple):
    """A precision in the units of its problem, with its true inverse."""

    precision: Entries
    covariance: Entries
    logdet: float
    inverse: Covariance | Inverse | None  # for entries outside the working set


class SingleCore:
    """One core that holds every feature: for problems too small to be worth splitting."""

    def __init__(
        self, problem: Standardised, start: Entries | None, correlations: Correlations | None
    ) -> None:
        size = len(problem.error_scale)
        core = Core(size, problem.rows, problem.cols, problem.scatter, problem.penalty)
        if start is None or not core.start_warm(*start):
            core.start_cold(correlations(np.arange(size)) if correlations else None)
        self.cores = [core]

    def join(self) -> Joined:
        core = self.cores[0]
        inverse = core.inverse()
        matrix, place = inverse.matrix, inverse.place
        covariance = matrix[place, place], matrix[place[core.rows], place[core.cols]]
        return Joined((core.diagonal, core.values), covariance, inverse.logdet, inverse)

    def link(self, errors: np.ndarray, tol: float) -> bool:
        return False


class SplitGraph:
    """The cores and trees of the graph of `linked` pairs: those expected to be edges."""

    def __init__(
        self,
        problem: Standardised,
        start: Entries | None,
        correlations: Correlations | None,
        linked: np.ndarray,
    ) -> None:
        if start is not None:
            linked |= start[1] != 0
        rows, cols, scatter, penalty, error_scale = self._problem = problem
        forest, self._groups = split(len(error_scale), rows, cols, linked)
        self._forest, self._linked, local = forest, linked, forest.local
        if start is not None:
            diagonal, values = start[0].copy(), start[1]
            marginalise(forest.children, forest.parent, forest.edge, values, diagonal)
        self.cores = []
        for features, own in self._groups:
            pairs = local[rows[own]], local[cols[own]]
            core = Core(len(features), *pairs, scatter[own], penalty[own])
            if start is None or not core.start_warm(diagonal[features], values[own]):
                core.start_cold(correlations(features) if correlations else None)
            self.cores.append(core)

    def join(self) -> Joined:
        problem, forest, size = self._problem, self._forest, len(self._problem.error_scale)
        diagonal, values, tree_model = (
            np.ones(size),
            np.zeros(len(problem.rows)),
            np.ones((3, size)),
        )
        offset, place, root = np.zeros(size, np.int64), np.zeros(size, np.int64), np.arange(size)
        inverses, filled, logdet = np.zeros(sum(core.size**2 for core in self.cores)), 0, 0.0
        for core, (features, own) in zip(self.cores, self._groups, strict=True):
            inverse = core.inverse(inverses[filled : filled + core.size**2].reshape(core.size, -1))
            diagonal[features], values[own] = core.diagonal, core.values
            place[features], offset[features] = inverse.place, filled + inverse.place * core.size
            tree_model[0][features] = inverse.matrix.diagonal()[inverse.place]
            filled += core.size**2
            logdet += inverse.logdet
        trees = forest.children, forest.parent, forest.edge
        logdet += attach(
            *trees, problem.scatter, problem.penalty, diagonal, values, root, tree_model
        )
        shape = forest.core, forest.parent, forest.rank, forest.children
        covariance = Covariance(inverses, offset, place, *shape, root, tree_model)
        entries = tree_model[0], covariance.on(problem.rows, problem.cols)
        return Joined((diagonal, values), entries, logdet, covariance)

    def link(self, errors: np.ndarray, tol: float) -> bool:
        """Link the pairs that violate, or nearly. Says whether the split must change for them."""
        problem, core = self._problem, self._forest.core
        new = np.flatnonzero((errors > -0.02 * problem.penalty) & ~self._linked)
        first, second = core[problem.rows[new]], core[problem.cols[new]]
        if not ((errors[new] > tol) & ((first != second) | (first < 0))).any():
            return False
        self._linked[new] = True
        return True
