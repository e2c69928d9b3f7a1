"""Solve on a working set: split it, solve the parts, certify the whole, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distglasso._maths.jit import kernel
from distglasso._maths.pairs import Pairs, Symmetric
from distglasso._maths.solver.core import Core
from distglasso._maths.solver.covariance import Covariance
from distglasso._maths.solver.forest import Forest, attach, marginalise, split

MAX_SWEEPS = 2000
# Tightening this often without halving the residual means that rounding error is the limit.
_STALLS = 4


@dataclass(frozen=True)
class Solution:
    """A positive definite precision. `covariance` and `kkt` come from its true inverse."""

    precision: Symmetric
    covariance: Symmetric
    logdet: float
    kkt: float
    converged: bool
    n_iter: int


class Problem(NamedTuple):
    """A problem in units where each variance plus its penalty is 1."""

    rows: np.ndarray
    cols: np.ndarray
    scatter: np.ndarray
    penalty: np.ndarray
    weight: np.ndarray  # of each feature in the residual: 1 unless the diagonal is penalised


class Iterate(NamedTuple):
    """A precision in the units of its `Problem`, with its certificate."""

    diagonal: np.ndarray
    values: np.ndarray
    covariance: Covariance
    entries: np.ndarray  # of the covariance, on the problem's pairs
    logdet: float
    kkt: float
    n_iter: int = 0


def solve(scatter: Symmetric, penalty: Symmetric, start: Symmetric | None, tol: float) -> Solution:
    """Minimise -log|Ω| + tr(ΩS) + Σ penalty |Ω|, with Ω zero outside `scatter.pairs`.

    A problem with no solution gives a finite, positive definite answer that is not `converged`.
    """
    pairs, variance = scatter.pairs, scatter.diagonal + penalty.diagonal
    if not (scatter.diagonal.min() > 0 and np.isfinite(variance.sum() + scatter.values.sum())):
        ones = Symmetric.from_diagonal(np.ones(pairs.size))
        return Solution(ones, ones.on(pairs), 0.0, np.inf, False, 0)
    scale = np.sqrt(variance)
    units = scale[pairs.rows] * scale[pairs.cols]
    weight = np.sqrt(variance / scatter.diagonal)
    problem = Problem(
        pairs.rows, pairs.cols, scatter.values / units, penalty.values / units, weight
    )
    linked = np.abs(problem.scatter) > problem.penalty
    guess = None
    if start is not None:
        guess = start.diagonal * variance, start.pairs.carry(start.values, pairs) * units
    result = minimise(problem, linked, guess, tol, MAX_SWEEPS)
    keep = result.values.nonzero()[0]
    support = Pairs(pairs.size, pairs.codes[keep])
    return Solution(
        Symmetric(result.diagonal / variance, support, result.values[keep] / units[keep]),
        Symmetric(result.covariance.diagonal * variance, pairs, result.entries * units),
        result.logdet - float(np.log(variance).sum()),
        result.kkt,
        result.kkt <= tol,
        result.n_iter,
    )


def minimise(
    problem: Problem,
    linked: np.ndarray,
    start: tuple[np.ndarray, np.ndarray] | None,
    tol: float,
    max_sweeps: int,
    correlation: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Iterate:
    """Return the best iterate found.

    `linked` marks the pairs that are expected to be edges, and grows as needed. `correlation`
    gives the full matrix for some features, which makes a better cold start than the identity.
    """
    best, n_iter, stalls, target = None, 0, 0, tol
    if start is not None:
        start = start[0], np.where(problem.penalty < np.inf, start[1], 0.0)
    parts = _Parts(problem, linked, start, correlation)
    while True:
        n_iter += parts.descend(target, max_sweeps - n_iter)
        result, grew = parts.certify(linked, tol)
        stalls += not (grew or best is None or result.kkt < 0.5 * best.kkt)
        if best is None or result.kkt < best.kkt:
            best = result
        failed = any(core.failed for core in parts.cores)
        if best.kkt <= tol or n_iter >= max_sweeps or stalls >= _STALLS:
            break
        if failed:
            if start is None:
                break
            # A start can be too far off to recover from.
            start = None
            parts = _Parts(problem, linked, None, correlation)
        elif grew:
            del parts
            parts = _Parts(problem, linked, (result.diagonal, result.values), correlation)
        else:
            target *= min(max(0.5 * tol / result.kkt, 0.01), 0.3)
    return best._replace(n_iter=n_iter)


class _Parts:
    """The cores and trees of one graph."""

    def __init__(
        self,
        problem: Problem,
        linked: np.ndarray,
        start: tuple[np.ndarray, np.ndarray] | None,
        correlation: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        if start is not None:
            linked |= start[1] != 0
        rows, cols, scatter, penalty, weight = self.problem = problem
        self.forest: Forest
        self.forest, self.groups = split(len(weight), rows, cols, linked)
        forest, local = self.forest, self.forest.local
        if start is not None:
            diagonal, values = start[0].copy(), start[1]
            marginalise(forest.children, forest.parent, forest.edge, values, diagonal)
        self.cores = []
        for features, own in self.groups:
            core = Core(
                len(features), local[rows[own]], local[cols[own]], scatter[own], penalty[own]
            )
            if start is None or not core.start_warm(diagonal[features], values[own]):
                core.start_cold(correlation(features) if correlation else None)
            self.cores.append(core)

    def descend(self, tol: float, max_sweeps: int) -> int:
        """Returns the most sweeps that a core took, and at least 1."""
        most = 1
        for core in self.cores:
            before = core.n_sweeps
            core.descend(tol, max_sweeps)
            most = max(most, core.n_sweeps - before)
        return most

    def certify(self, linked: np.ndarray, tol: float) -> tuple[Iterate, bool]:
        """Join the parts. Also links the pairs between parts that violate, and says if any do."""
        problem, forest, size = self.problem, self.forest, len(self.problem.weight)
        diagonal, values, moments = np.ones(size), np.zeros(len(linked)), np.ones((3, size))
        offset, place, root = np.zeros(size, np.int64), np.zeros(size, np.int64), np.arange(size)
        blocks, filled, logdet = [], 0, 0.0
        for core, (features, own) in zip(self.cores, self.groups, strict=True):
            inverse = core.inverse()
            diagonal[features], values[own] = core.diagonal, core.values
            place[features], offset[features] = inverse.place, filled + inverse.place * core.size
            moments[0][features] = inverse.matrix.diagonal()[inverse.place]
            blocks.append(inverse.matrix.ravel())
            filled += core.size**2
            logdet += inverse.logdet
        trees = forest.children, forest.parent, forest.edge
        logdet += attach(*trees, problem.scatter, problem.penalty, diagonal, values, root, moments)
        flat = blocks[0] if len(blocks) == 1 else np.concatenate([*blocks, np.empty(0)])
        shape = forest.core, forest.parent, forest.rank, forest.children
        covariance = Covariance(flat, offset, place, *shape, root, moments)
        entries = covariance.on(problem.rows, problem.cols)
        kkt, grew = _residual(*problem, values, moments[0], entries, forest.core, linked, tol)
        return Iterate(diagonal, values, covariance, entries, logdet, kkt), grew


@kernel
def _residual(
    rows: np.ndarray,
    cols: np.ndarray,
    scatter: np.ndarray,
    penalty: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    variance: np.ndarray,
    entries: np.ndarray,
    core: np.ndarray,
    linked: np.ndarray,
    tol: float,
) -> tuple[float, bool]:
    worst, grew = 0.0, False
    for j in range(len(weight)):
        error = abs(variance[j] - 1) * weight[j] * weight[j]
        if not error <= worst:
            worst = error if error == error else np.inf
    for e in range(len(rows)):
        j, k, gap = rows[e], cols[e], entries[e] - scatter[e]
        if values[e] == 0:
            error = abs(gap) - penalty[e]
        else:
            error = abs(gap - (penalty[e] if values[e] > 0 else -penalty[e]))
        error *= weight[j] * weight[k]
        if not error <= worst:
            worst = error if error == error else np.inf
        # Near misses are linked too, since the next solve may push them over.
        if error > -0.02 * penalty[e] and not linked[e]:
            linked[e] = True
            grew |= error > tol and not core[j] == core[k] >= 0
    return worst, grew
