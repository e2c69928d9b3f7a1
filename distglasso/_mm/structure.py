"""The solve step of the MM loop: from a scatter to a precision. It is the part to replace for
another kind of model."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from scipy.linalg import eigh

from distglasso._glasso import Solution, solve
from distglasso._mm.anderson import History, extrapolate, remember
from distglasso._pairs import Symmetric
from distglasso._statistics.factors import Loadings
from distglasso._statistics.moments import Weighting

_EM_STEPS = 60
# The variance of a factor that explains nothing, relative to the noise along it.
_FAINTEST = 1e-12


class Start(Protocol):
    """An iterate: a model, and the inverse of its precision."""

    @property
    def weighting(self) -> Weighting: ...

    @property
    def covariance(self) -> Symmetric: ...


class Structure(Protocol):
    # Whether the step needs the scatter on all pairs.
    dense: ClassVar[bool]

    @property
    def name(self) -> str:
        """Tells its fits from those of other structures in a checkpoint."""

    def begin(self, weighting: Weighting) -> Weighting:
        """A model of this kind to start from, given a diagonal one."""

    def solve(
        self, scatter: Symmetric, penalty: Symmetric, start: Start, tol: float
    ) -> tuple[Solution, Loadings | None]:
        """Minimise the penalised Gaussian loss, from a model for a scatter much like this one."""


@dataclass(frozen=True)
class OneGraph:
    """The graphical lasso."""

    dense: ClassVar[bool] = False
    name: ClassVar[str] = ""

    def begin(self, weighting: Weighting) -> Weighting:
        return weighting

    def solve(
        self, scatter: Symmetric, penalty: Symmetric, start: Start, tol: float
    ) -> tuple[Solution, None]:
        return _graph(scatter, penalty, self.warm_start(scatter, penalty, start), tol), None

    def warm_start(self, scatter: Symmetric, penalty: Symmetric, start: Start) -> Symmetric:
        """Undoes the rescaling of the last step, whatever the method."""
        match = np.mean(start.covariance.diagonal / (scatter.diagonal + penalty.diagonal))
        return start.weighting.precision.times(match)


@dataclass(frozen=True, eq=False)
class HiddenFactors:
    """A graph beside `count` factors, and beside a composition's closure if its direction is given.

    The best loadings for the graph alternate with an EM step for the graph. Both need only the
    scatter, so they read no data.
    """

    count: int
    closure: np.ndarray | None = None
    dense: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return f" with {self.count} factors"

    def begin(self, weighting: Weighting) -> Weighting:
        if weighting.loadings is not None:
            return weighting
        return replace(
            weighting, loadings=self._with(np.zeros((len(weighting.location), self.count)))
        )

    def solve(
        self, scatter: Symmetric, penalty: Symmetric, start: Start, tol: float
    ) -> tuple[Solution, Loadings]:
        model = start.weighting
        assert model.loadings is not None
        matrix, allowed = scatter.dense(), penalty.where(np.isfinite(penalty.values))
        pairs, p = allowed.pairs, len(matrix)

        def paid(precision: Symmetric) -> float:
            edges = 2 * allowed.on(precision.pairs).values @ np.abs(precision.values)
            return float(allowed.diagonal @ precision.diagonal + edges)

        def noise(precision: Symmetric, near: Loadings) -> tuple[np.ndarray, Loadings, float]:
            """The expected scatter of e, the best loadings, and the loss but for -log|Ω|."""
            loadings = self._best_loadings(matrix, precision, near)
            posterior = loadings.posterior(precision)
            expected = Symmetric.from_dense(posterior.expected(matrix)[0], pairs)
            loss = posterior.logdet - np.sum(posterior.downdate * (matrix @ posterior.downdate))
            loss += scatter.diagonal @ precision.diagonal + paid(precision)
            loss += 2 * matrix.take(precision.pairs.codes) @ precision.values
            return np.concatenate([expected.diagonal, expected.values]), loadings, loss

        def attempt(given: np.ndarray, precision: Symmetric, near: Loadings) -> _Step:
            graph = _graph(Symmetric(given[:p], pairs, given[p:]), allowed, precision, tol / 2)
            image, loadings, loss = noise(graph.precision, near)
            return _Step(graph, loadings, loss - graph.logdet, given, image)

        # Undoes the rescaling of the last step: at a solution, tr(ΩS) and the penalty add up to p.
        size = model.mean_distance(model.location, scatter) + paid(model.precision)
        precision = model.precision.times((p - model.loadings.closure) / size)
        first, loadings, _ = noise(precision, model.loadings)
        last = attempt(first, precision, loadings)
        history: History = ()
        for _ in range(_EM_STEPS):
            spread = np.sqrt(last.image[:p])
            units = np.concatenate([spread**2, spread[pairs.rows] * spread[pairs.cols]])
            if not last.graph.converged or np.abs((last.image - last.given) / units).max() < tol:
                break
            history, trial = remember(history, last.given, last.image), None
            if len(history) > 1 and (bold := extrapolate(history))[:p].min() > 0:
                trial = attempt(bold, last.graph.precision, last.loadings)
                if not (trial.graph.converged and trial.loss <= last.loss + 1e-13 * p):
                    history, trial = (), None
            last = trial or attempt(last.image, last.graph.precision, last.loadings)
        # Short of the minimum it is still a step down, and the MM loop checks the residual.
        inverse = Symmetric.from_dense(np.linalg.inv(last.graph.precision.dense()), scatter.pairs)
        return replace(last.graph, covariance=inverse), last.loadings

    def _with(self, free: np.ndarray) -> Loadings:
        if self.closure is None:
            return Loadings(free)
        return Loadings(np.column_stack([self.closure, free]), closure=True)

    def _best_loadings(self, scatter: np.ndarray, precision: Symmetric, near: Loadings) -> Loadings:
        """The leading eigenvectors of S Ω, within a Krylov space of the last ones."""
        if not self.count:
            return near
        sparse, p = precision.sparse(), len(scatter)

        def metric(vectors: np.ndarray) -> np.ndarray:
            pull = sparse @ vectors
            if self.closure is None:
                return pull
            along = sparse @ self.closure
            return pull - np.outer(along, self.closure @ pull / (self.closure @ along))

        known = [] if self.closure is None else [self.closure[:, None]]
        steps = [np.eye(p)]
        if near.free.any() and p > 8 * self.count:
            steps = [near.free]
            for _ in range(3):
                steps.append(scatter @ metric(steps[-1]))
        # The closure's direction has no length in this metric, and is kept out of the basis.
        basis = np.linalg.qr(np.hstack(known + steps))[0][:, len(known) :]
        pull = metric(basis)
        ratios, vectors = eigh(pull.T @ scatter @ pull, basis.T @ pull)
        ratios, free = ratios[::-1][: self.count], basis @ vectors[:, ::-1][:, : self.count]
        free *= np.sqrt(np.maximum(ratios - 1, _FAINTEST))
        return self._with(free * np.where(free.sum(axis=0) < 0, -1, 1))


def structure_for(factors: int, closure: np.ndarray | None) -> Structure:
    return HiddenFactors(factors, closure) if factors or closure is not None else OneGraph()


class _Step(NamedTuple):
    graph: Solution
    loadings: Loadings
    loss: float
    # The scatter that the graph solves, and the one that it leads to.
    given: np.ndarray
    image: np.ndarray


def _graph(scatter: Symmetric, penalty: Symmetric, start: Symmetric, tol: float) -> Solution:
    if np.isfinite(penalty.values).any():
        return solve(scatter, penalty, start, tol)
    variances = scatter.diagonal + penalty.diagonal
    covariance = Symmetric(variances, scatter.pairs, np.zeros(len(scatter.pairs)))
    logdet = -float(np.log(variances).sum())
    return Solution(Symmetric.from_diagonal(1 / variances), covariance, logdet, 0.0, True, 0)
