"""One read of a block for many models: the map and the reduce of a pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from distglasso._kernels.tiles import TILE, accumulate_terms, group_terms, quadratic_forms
from distglasso._kernels.weights import differences, weigh
from distglasso._mm.certificate import Reference, second_moments
from distglasso._pairs import Pairs
from distglasso._statistics.block import Block
from distglasso._statistics.methods import Method
from distglasso._statistics.moments import Moments, Weighting, merge_moments

# Beyond this many features and this share of all pairs, BLAS beats the sparse kernel.
FEW_FEATURES = 32
DENSE_SHARE = 0.25
# Stands for the logarithm of zero where -inf would give NaN.
_LOWEST = -1e300


@dataclass(frozen=True, eq=False)
class Query:
    """What one fit wants from a pass."""

    weighting: Weighting
    pairs: Pairs
    # The c of the share of outliers, which undoes the penalty's bias on d².
    calibration: float = 1.0
    # The discrepancy compares exp(log weight - shift) with this reference's weights.
    reference: Reference | None = None
    shift: float = 0.0


class Summary(NamedTuple):
    moments: list[Moments]
    # Σv and the triangle of each reference that was asked for.
    references: list[tuple[float, np.ndarray]]


class Distances:
    """Squared distances of rows from several models."""

    def __init__(self, weightings: Sequence[Weighting]):
        p, matrices = len(weightings[0].location), [one.precision for one in weightings]
        own = np.zeros((len(weightings), p + 1, 2))
        for line, weighting in zip(own, weightings, strict=True):
            pull = weighting.precision.dot(weighting.location)
            line[:p, 0] = roots = np.sqrt(weighting.precision.diagonal)
            line[:p, 1] = offsets = -pull / roots
            line[p, 1] = pull @ weighting.location - offsets @ offsets
        self._forms = (
            own,
            np.array([0, *accumulate(len(one.pairs) for one in matrices)]),
            np.concatenate([one.pairs.rows for one in matrices]),
            np.concatenate([one.pairs.cols for one in matrices]),
            2 * np.concatenate([one.values for one in matrices]),
        )

    def of_tiles(self, tiles: np.ndarray) -> np.ndarray:
        out = np.empty((len(self._forms[0]), len(tiles) * TILE))
        quadratic_forms(tiles, *self._forms, out)
        return np.maximum(out, 0, out=out)

    def of_rows(self, rows: Block) -> np.ndarray:
        """Shape (model, row), with NaN for a row that has a gap."""
        parts = [np.where(ok, self.of_tiles(tiles), np.nan) for _, tiles, ok in rows.chunks()]
        return np.concatenate(parts, axis=1)[:, : len(rows)]


class Plan:
    """All that a pass needs, built once and sent to every block."""

    def __init__(self, method: Method, queries: Sequence[Query], make: Sequence[Reference] = ()):
        self.method, self.size = method, queries[0].pairs.size
        self.pairs = [query.pairs for query in queries]
        self._calibrations = np.array([query.calibration for query in queries], float)

        # Lines of distances: the queries, then references whose model is none of theirs.
        weightings = [query.weighting for query in queries]

        def line(reference: Reference) -> int:
            if reference.weighting not in weightings:
                weightings.append(reference.weighting)
            return weightings.index(reference.weighting)

        self._make = [(line(reference), reference.shift) for reference in make]
        certified = [
            (i, query, query.reference) for i, query in enumerate(queries) if query.reference
        ]
        self._certified = np.array([i for i, _, _ in certified], np.int64)
        against = [(line(reference), reference.shift) for _, _, reference in certified]
        self._references = list(dict.fromkeys(against))
        self._against = np.array([self._references.index(one) for one in against], np.int64)
        self._shifts = np.array([query.shift for query in queries], float)
        self._distances = Distances(weightings)
        self._subsets = [weighting.subset for weighting in weightings]

        p = self.size
        self._dense = [p > FEW_FEATURES and pairs.share > DENSE_SHARE for pairs in self.pairs]
        squares, sums = np.arange(p) * (p + 2), np.arange(p) * (p + 1) + p
        codes = [
            sums if dense else np.concatenate([sums, pairs.codes + pairs.rows])
            for pairs, dense in zip(self.pairs, self._dense, strict=True)
        ] + [squares] * len(certified)
        self._terms, self._order = group_terms(codes, p + 1)
        self._ends = np.cumsum([0] + [len(own) for own in codes])

    def summarise(self, rows: Block) -> Summary:
        # An overflow can only make a discrepancy or a reference infinite, which certifies nothing.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore", under="ignore"):
            sweep = _Sweep(self, rows)
            for start, tiles, complete in rows.chunks():
                sweep.add(start, tiles, complete)
            return sweep.finish()

    def merge(self, left: Summary, right: Summary) -> Summary:
        moments = zip(left.moments, right.moments, self.pairs, strict=True)
        references = zip(left.references, right.references, strict=True)
        with np.errstate(over="ignore", invalid="ignore"):
            return Summary(
                [merge_moments(*parts) for parts in moments],
                [(a[0] + b[0], a[1] + b[1]) for a, b in references],
            )


class _Sweep:
    """Running sums over one block. Weights are kept relative to the largest so far."""

    def __init__(self, plan: Plan, rows: Block):
        self.plan, self.rows = plan, rows
        count = len(plan.pairs)
        self.peaks = np.full(count, _LOWEST)
        self.counts = np.zeros(count, np.int64)
        self.scores = np.zeros(count)
        # Σw, Σw², and Σw at calibrated distances.
        self.totals = np.zeros((3, count))
        self.sums = np.zeros((2, len(plan._order)))
        lines = [i for i in range(count) if plan._dense[i]] + [line for line, _ in plan._make]
        self.saved = {line: np.empty(len(rows)) for line in lines}
        self.members = {
            subset: subset.contains(rows.numbers) for subset in set(plan._subsets) if subset
        }

    def add(self, start: int, tiles: np.ndarray, complete: np.ndarray) -> None:
        plan, count = self.plan, len(self.peaks)
        real = min(len(complete), len(self.rows) - start)
        distances = plan._distances.of_tiles(tiles)
        logs = plan.method.log_weights(distances)
        scores = plan.method.row_scores(distances[:count])
        if self.members or not complete.all():
            used = np.tile(complete, (len(logs), 1))
            for line, subset in enumerate(plan._subsets):
                if subset:
                    used[line, :real] &= self.members[subset][start : start + real]
            logs[~used] = -np.inf
            scores = scores * used[:count]
            self.counts += used[:count].sum(axis=1)
        else:
            self.counts += real
        self.scores += scores.sum(axis=1)
        for line, saved in self.saved.items():
            saved[start : start + real] = logs[line, :real]

        self._raise_peaks(logs[:count].max(axis=1))
        weights = np.empty((len(plan._ends) - 1, len(complete)))
        weigh(logs, self.peaks, plan._calibrations, weights, self.totals)
        if plan._references:
            theirs = np.exp([logs[line] - shift for line, shift in plan._references])
            factors = np.exp(self.peaks - plan._shifts)
            differences(weights, plan._certified, factors, theirs, plan._against, weights[count:])
        accumulate_terms(tiles, *plan._terms, weights, self.sums)

    def _raise_peaks(self, highest: np.ndarray) -> None:
        if not (highest > self.peaks).any():
            return
        drop = np.minimum(self.peaks - highest, 0)
        self.peaks = np.maximum(self.peaks, highest)
        factors = np.ones(len(self.plan._ends) - 1)
        factors[: len(drop)] = shrink = np.exp(drop)
        self.totals *= [shrink, shrink * shrink, np.exp(drop / self.plan._calibrations)]
        self.sums *= factors[self.plan._terms.owners]

    def finish(self) -> Summary:
        plan, p, count = self.plan, self.plan.size, len(self.peaks)
        flat = np.empty_like(self.sums)
        flat[:, plan._order] = self.sums
        parts = [flat[:, begin:end] for begin, end in pairwise(plan._ends)]
        discrepancies = dict(zip(plan._certified.tolist(), parts[count:], strict=True))
        log_sums = np.log(self.totals.T)
        log_sums += self.peaks[:, None] * [1, 2, 0]
        log_sums[:, 2] += self.peaks / plan._calibrations
        moments = []
        for i, pairs in enumerate(plan.pairs):
            squares, products = parts[i][1, :p], parts[i][0, p:]
            if plan._dense[i]:
                products = np.zeros(len(pairs))
                for matrix in self.rows.products(np.exp(self.saved[i] - self.peaks[i]), np.float64):
                    products += matrix.take(pairs.codes)
            total = self.totals[0, i] or 1.0
            mean = parts[i][0, :p] / total if self.rows.scaling.free_location else np.zeros(p)
            moments.append(
                Moments(
                    int(self.counts[i]),
                    log_sums[i],
                    float(self.scores[i]),
                    mean,
                    squares / total - mean * mean,
                    products / total - mean[pairs.rows] * mean[pairs.cols],
                    discrepancies[i][0].copy() if i in discrepancies else np.empty(0),
                    float(plan._shifts[i]),
                )
            )
        references = []
        for line, shift in plan._make:
            weights = np.exp(self.saved[line] - shift)
            references.append((float(weights.sum()), second_moments(self.rows, weights)))
        return Summary(moments, references)
