"""Fits of one table by one method: where they start, and where they run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distglasso._engine.checkpoint import Checkpoint
from distglasso._engine.keys import fit_key
from distglasso._engine.rounds import OnRound, run_on_sample, run_streamed
from distglasso._engine.table import Table
from distglasso._errors import CollapseError, InputError
from distglasso._mm.certificate import Reference
from distglasso._mm.penalty import Penalty
from distglasso._mm.state import Fit, Point, Problem, Status, first_point, sample_suffices
from distglasso._mm.summary import FEW_FEATURES, Plan, Query
from distglasso._pairs import Pairs, Symmetric
from distglasso._statistics.methods import Method
from distglasso._statistics.subsets import Subset

# Below this n·p², all pairs cost less than finding out which ones matter.
_CHEAP = 5e7
# A warm start need not be more exact than its sample.
_ROUGH_TOL = 2e-3
# From this many rows for each of the sample's, work on the sample is cheap beside a pass.
_LOOK_AHEAD = 8
_DIAGONAL_STEPS = 2000


@dataclass(frozen=True)
class Target:
    alpha: float
    penalty: Penalty
    subset: Subset | None = None


@dataclass(frozen=True)
class Controls:
    tol: float
    max_iter: int
    progress: Callable[[str], None]
    checkpoint: Checkpoint | None = None


def require_usable(fit: Fit) -> Fit:
    if fit.status is Status.COLLAPSED:
        raise CollapseError(fit.message)
    if not fit.usable:
        raise InputError(f"The fit failed: {fit.message}.")
    return fit


class Fitter:
    """Every fit begins at the converged diagonal fit, so none depends on which others run.

    On streamed data that beginning is on the pilot sample, and all the rows take over from the
    sample's answer. A fit below `least_share` in effective sample size counts as collapsed.
    """

    def __init__(self, table: Table, method: Method, controls: Controls, least_share: float = 0.0):
        self.table, self.method, self.controls = table, method, controls
        self.least_share = least_share
        self.factors = table.scale / table.scaling.unit
        self.log_volume = 2 * float(np.log(self.factors).sum())
        self._sample_reference: Reference | None = None
        # Made for α_max with the path in mind, and handed to the fits that come next.
        self._spare_reference: Reference | None = None
        self._rough = table.streamed
        self._rough_fits: dict[Target, Fit] = {}

    @cached_property
    def start(self) -> Fit:
        """The diagonal fit, from the median and the MAD."""
        p, share = self.table.size, self.least_share
        none = Penalty("diagonal", self.factors, Symmetric.from_diagonal(np.zeros(p)))
        problem = replace(self._problem(none), max_iter=_DIAGONAL_STEPS)
        fit = cold = Fit(math.inf, first_point(p), complete=True)
        if not self.table.streamed or self.table.untied.all():
            on_sample = replace(problem, tol=1e-5, least_share=0.9 * share)
            if not self.table.streamed:
                on_sample = replace(problem, tol=min(problem.tol, 1e-6))
            (fit,) = run_on_sample(self.table, [cold], on_sample, lambda *_: None)
            clear = fit.report.effective_samples > 1.1 * share * fit.report.count
            if not self.table.streamed or (fit.usable and clear) or (share and not fit.usable):
                return require_usable(fit)
        # The sample cannot settle it.
        self._rough, target = fit.usable, Target(math.inf, none)
        if fit.usable:
            cold = self._handed_over(fit, target)
        (full,) = self._run([self._saved(target) or cold], [target], problem)
        require_usable(full)
        return fit if self._rough else full

    def alpha_max(self, penalty: Penalty, then: float = 1.0) -> float:
        """The smallest α with no penalised edge. Fits around `then` times it may come next."""
        target, ahead = Target(math.inf, penalty), None
        if self.start and self._rough and not self._first_pairs(target, self.table.count)[1]:
            (guess,) = self._on_sample([target])
            if guess.usable and guess.report.alpha_max:
                ahead = Target(guess.report.alpha_max * then, penalty)
        fit = require_usable(self.run([target], ahead)[0])
        # The margin keeps the graph at α_max empty whichever way a fit comes to rest there.
        return fit.report.alpha_max * (1 + 2 * min(self.controls.tol, 1e-4))

    def run(self, targets: Sequence[Target], ahead: Target | None = None) -> list[Fit]:
        """Fit each target. The shared reference is taken at `ahead`, or at the middle one."""
        start, fits = self.start, [self._saved(target) for target in targets]
        fresh = [target for target, fit in zip(targets, fits, strict=True) if fit is None]
        reference, self._spare_reference = self._spare_reference, None
        if self._rough and fresh:
            # Folds and subsamples start from the whole sample's fit, which they share.
            whole = [replace(r, subset=None) for r in [*fresh, ahead] if r]
            rough = dict(zip(whole, self._on_sample(whole), strict=True))
            begun = [self._handed_over(rough[replace(r, subset=None)], r) for r in fresh]
            if ahead is not None and rough[ahead].usable:
                reference = _reference_at(self._handed_over(rough[ahead], ahead).point)
        else:
            begun = [self._begun(start.point, target, self.table.count) for target in fresh]
        news = iter(begun)
        ready = [fit or next(news) for fit in fits]
        ready = [
            fit.with_own_reference() if target.subset and fit.running else fit
            for fit, target in zip(ready, targets, strict=True)
        ]
        problem = replace(self._problem(targets[0].penalty), reference=reference)
        return self._run(ready, targets, problem, keep_reference=ahead is not None)

    def _problem(self, penalty: Penalty) -> Problem:
        controls = self.controls
        return Problem(
            self.method, penalty, self.log_volume, controls.tol, controls.max_iter, self.least_share
        )

    def _key(self, target: Target) -> str:
        return fit_key(self.method, target.alpha, target.penalty.name, target.subset)

    def _saved(self, target: Target) -> Fit | None:
        checkpoint = self.controls.checkpoint
        fit = checkpoint and checkpoint.load(self._key(target))
        return replace(fit, alpha=target.alpha) if fit else None

    def _first_pairs(self, target: Target, rows: int) -> tuple[Pairs, bool]:
        p = self.table.size
        return target.penalty.first_pairs(target.alpha, p <= FEW_FEATURES or rows * p * p < _CHEAP)

    def _begun(self, point: Point, target: Target, rows: int) -> Fit:
        pairs, complete = self._first_pairs(target, rows)
        point = replace(point, weighting=replace(point.weighting, subset=target.subset))
        if len(point.pairs):
            complete = complete or point.pairs.share == 1
            pairs = pairs.union(point.pairs)
        if len(pairs) > len(point.pairs):
            point = point.on(pairs)
        return Fit(target.alpha, point, complete)

    def _run(
        self,
        fits: Sequence[Fit],
        targets: Sequence[Target],
        problem: Problem,
        keep_reference: bool = False,
    ) -> list[Fit]:
        table = self.table
        fits = _with_penalties(fits, targets, problem)
        shares = [fit for fit in fits if fit.running and not (fit.complete or fit.reference)]
        if not table.streamed:
            problem = replace(problem, reference=self._diagonal_reference() if shares else None)
            return run_on_sample(table, fits, problem, self._reporter(targets))
        reference = problem.reference or (shares and _reference_at(shares[len(shares) // 2].point))
        look_ahead = self._rough and table.count >= _LOOK_AHEAD * len(table.sample)
        problem = replace(
            problem,
            reference=reference if shares and reference else None,
            exact_solves=True,
            pilot=table.sample if look_ahead and self.method.bounded else None,
        )
        fits, problem = run_streamed(table, fits, problem, self._reporter(targets))
        if keep_reference:
            self._spare_reference = problem.reference
        return fits

    def _reporter(self, targets: Sequence[Target]) -> OnRound:
        def told(moved: Sequence[int], fits: Sequence[Fit]) -> None:
            if checkpoint := self.controls.checkpoint:
                for i in moved:
                    checkpoint.save(self._key(targets[i]), fits[i])
            left = [fit.report.kkt for fit in fits if fit.running]
            line = f"{len(fits) - len(left)} of {len(fits)} fits done"
            if targets[0].alpha == math.inf:
                line = "the fit with no edges" + ("" if left else " is done")
            if known := [residual for residual in left if math.isfinite(residual)]:
                line += f", residual {max(known):.1e}"
            where = f"pass {self.table.passes.count}" if self.table.streamed else "in memory"
            self.controls.progress(f"{where}: {line}")

        return told

    def _diagonal_reference(self) -> Reference:
        if self._sample_reference is None:
            point = self.start.point
            reference = _reference_at(point)
            plan = Plan(self.method, [Query(point.weighting, point.pairs)], [reference])
            ((total, triangle),) = plan.summarise(self.table.sample).references
            self._sample_reference = replace(reference, total=total, triangle=triangle)
        return self._sample_reference

    def _on_sample(self, targets: Sequence[Target]) -> list[Fit]:
        """Rough fits of the pilot sample, at no α so small that they would fit its noise."""
        if new := [r for r in dict.fromkeys(targets) if r not in self._rough_fits]:
            self._rough_fits.update(zip(new, self._fit_sample(new), strict=True))
        return [self._rough_fits[target] for target in targets]

    def _fit_sample(self, targets: Sequence[Target]) -> list[Fit]:
        m, p = len(self.table.sample), self.table.size
        noise = (
            (math.sqrt(2 * math.log(p)) + 0.5)
            / math.sqrt(m)
            * math.exp(self.start.report.log_mean_power)
        )
        raised = [replace(r, alpha=max(r.alpha, r.penalty.alpha_for(noise))) for r in targets]
        fits = [self._begun(self.start.point, target, m) for target in raised]
        problem = replace(
            self._problem(targets[0].penalty),
            tol=_ROUGH_TOL,
            max_iter=200,
            least_share=0.9 * self.least_share,
            reference=None if all(fit.complete for fit in fits) else self._diagonal_reference(),
            certify=False,
        )
        fits = _with_penalties(fits, targets, problem)
        return run_on_sample(self.table, fits, problem, lambda *_: None)

    def _handed_over(self, rough: Fit, target: Target) -> Fit:
        """A fit of all the rows that begins where the sample's ended."""
        sample = self.table.sample
        # A sample with few rows for each parameter can collapse where all the rows do not.
        telling = sample_suffices(self.method, rough.precision, len(sample))
        if rough.status is Status.COLLAPSED and self.least_share and telling:
            return rough
        point = (rough if rough.usable else self.start).point
        share = target.subset.contains(sample.numbers).mean() if target.subset else 1.0
        growth = self.table.count * max(share, 1 / len(sample)) / len(sample)
        point = replace(point, log_total=point.log_total + math.log(growth))
        return self._begun(point, target, self.table.count)


def _reference_at(point: Point) -> Reference:
    return Reference(point.weighting, point.log_total)


def _with_penalties(fits: Sequence[Fit], targets: Sequence[Target], problem: Problem) -> list[Fit]:
    """The problem's penalty, which may be a dense matrix, is not sent again with each fit."""
    return [
        replace(fit, penalty=None if target.penalty is problem.penalty else target.penalty)
        for fit, target in zip(fits, targets, strict=True)
    ]
