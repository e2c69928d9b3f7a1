"""EBIC, cross-validation and StARS: each scores one α from the fits made at it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distglasso._engine.fitter import Fitter
from distglasso._mm.state import Fit
from distglasso._mm.summary import Plan, Query
from distglasso._pairs import Pairs, Symmetric
from distglasso._statistics.methods import Gamma, gamma_cap
from distglasso._statistics.subsets import Subset

# The weight of EBIC's extra term, and the instability that StARS accepts.
_EBIC_WEIGHT = 0.5
_INSTABILITY = 0.05
# The grid goes on until its best point has this many after it.
_PATIENCE = 3


class Score(NamedTuple):
    value: float = math.nan
    error: float = math.nan
    frequency: Symmetric | None = None


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


class Criterion(ABC):
    """A score for each α. Lower scores are better."""

    def __init__(self, fitter: Fitter):
        self.fitter = fitter
        # The subsets to fit beside all the rows, and the share of the rows in each.
        self.parts: list[tuple[Subset, float]] = []

    @abstractmethod
    def score(self, whole: Sequence[Fit], parts: Sequence[Sequence[Fit]]) -> list[Score]:
        """A score for each α, from its fit of all rows and its fits of the parts."""

    def best(self, values: np.ndarray) -> int:
        return int(np.nanargmin(values))

    def enough(self, values: np.ndarray) -> bool:
        return self.best(values) + _PATIENCE < len(values)


class Ebic(Criterion):
    """The extended BIC, which needs only the fit of all rows."""

    def score(self, whole: Sequence[Fit], parts: Sequence[Sequence[Fit]]) -> list[Score]:
        start, table = self.fitter.start.report, self.fitter.table
        # One sample size for all α: else the deviance's arbitrary constant would take part.
        n = start.effective_samples / start.rows * table.count
        pairs, scores = table.size * (table.size - 1) // 2, []
        for fit in whole:
            edges = max(fit.n_edges, 0)
            # Chen and Chen's term, held at its peak so that dense graphs are not favoured.
            graphs = _log_choose(pairs, min(edges, pairs // 2))
            size = edges * math.log(n) + 2 * _EBIC_WEIGHT * graphs
            scores.append(Score(n * (fit.report.deviance - self.fitter.log_volume) + size))
        return scores


class CrossValidation(Criterion):
    """The held-out γ-likelihood, at one γ for every α."""

    def __init__(self, fitter: Fitter, folds: int, contiguous: bool, seed: int):
        super().__init__(fitter)
        cuts = np.linspace(0, fitter.table.length if contiguous else 1, folds + 1).tolist()
        self.parts = [
            (Subset(low, high, None if contiguous else seed, inside=False), 1 - 1 / folds)
            for low, high in pairwise(cuts)
        ]

    def score(self, whole: Sequence[Fit], parts: Sequence[Sequence[Fit]]) -> list[Score]:
        fitter, p = self.fitter, self.fitter.table.size
        judge = fitter.method if isinstance(fitter.method, Gamma) else Gamma(gamma_cap(p))
        sound = [i for i, fits in enumerate(parts) if all(fit.usable for fit in fits)]
        queries = [
            Query(replace(fit.point.weighting, subset=subset.complement()), Pairs.none(p))
            for i in sound
            for fit, (subset, _) in zip(parts[i], self.parts, strict=True)
        ]
        scores = [Score()] * len(parts)
        held_out = iter(fitter.table.summarise(Plan(judge, queries)).moments if sound else ())
        for i in sound:
            counts, losses = np.array(
                [
                    (rows.count, judge.loss(rows.log_mean_weight, 0, logdet + fitter.log_volume, p))
                    for logdet, rows in [(fit.point.logdet, next(held_out)) for fit in parts[i]]
                    if rows.count
                ]
            ).T
            # Pooled over rows, not averaged over folds: a fold of outliers then counts for nothing.
            terms = np.log(counts / counts.sum()) - judge.gamma * losses
            pooled = np.logaddexp.reduce(terms)
            shares = np.exp(terms - pooled)
            error = math.sqrt(np.sum((shares - counts / counts.sum()) ** 2)) / judge.gamma
            scores[i] = Score(-pooled / judge.gamma, error)
        return scores


class Stars(Criterion):
    """The smallest α at which, and above which, subsamples agree on the graph."""

    def __init__(self, fitter: Fitter, subsamples: int, seed: int):
        super().__init__(fitter)
        share = min(10 / math.sqrt(fitter.table.count), 0.8)
        self.parts = [(Subset(0.0, share, seed * 2**20 + i), share) for i in range(subsamples)]

    def score(self, whole: Sequence[Fit], parts: Sequence[Sequence[Fit]]) -> list[Score]:
        p, scores = self.fitter.table.size, []
        for fits in parts:
            graphs = [fit.precision.pairs.codes for fit in fits if fit.usable]
            if 2 * len(graphs) <= len(fits):
                scores.append(Score())
                continue
            codes, counts = np.unique(np.concatenate(graphs), return_counts=True)
            shares = counts / len(graphs)
            instability = 2 * float(shares @ (1 - shares)) / max(p * (p - 1) // 2, 1)
            scores.append(
                Score(instability, frequency=Symmetric(np.zeros(p), Pairs(p, codes), shares))
            )
        return scores

    def best(self, values: np.ndarray) -> int:
        scored = np.flatnonzero(~np.isnan(values))
        stable = np.maximum.accumulate(values[scored]) <= _INSTABILITY
        return int(scored[max(stable.sum() - 1, 0)])

    def enough(self, values: np.ndarray) -> bool:
        return bool(np.nanmax(values) > _INSTABILITY)
