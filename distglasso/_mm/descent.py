"""The MM loop, one pass at a time: judge the point just read, then stop or step."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distglasso._mm.certificate import Reference
from distglasso._mm.optimality import assess, collapse, has_no_minimum
from distglasso._mm.state import Fit, Problem, Report, Status
from distglasso._mm.step import step
from distglasso._mm.summary import Plan
from distglasso._mm.working_set import review
from distglasso._statistics.block import Block
from distglasso._statistics.moments import Moments

_SINGULAR = (
    "the graphical lasso has no solution, as the covariance is singular on the pairs that carry "
    "no penalty; use a larger alpha or leave fewer pairs free"
)


def advance(fit: Fit, moments: Moments, problem: Problem) -> Fit:
    """Take in the moments at the fit's point. A numerical failure ends this fit alone."""
    try:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore", under="ignore"):
            return _advance(fit, moments, problem)
    except (ArithmeticError, np.linalg.LinAlgError, MemoryError) as error:
        return fit.ended(Status.FAILED, f"{type(error).__name__}: {error}")


def _advance(fit: Fit, moments: Moments, problem: Problem) -> Fit:
    if moments.count < 2:
        return fit.ended(Status.FAILED, "it has fewer than two complete rows")
    why = collapse(fit, moments, problem, final=False)
    report = Report() if why else assess(fit, moments, problem)
    if fit.fallback is not None and not _improved(fit, report, problem):
        back = replace(
            fit, point=fit.fallback, fallback=None, careful=True, solved=None, history=()
        )
        return _before_last(replace(back, setbacks=fit.setbacks + 1), problem)
    if why:
        return fit.ended(Status.COLLAPSED, why)
    if not math.isfinite(report.objective + report.kkt):
        return fit.ended(Status.FAILED, "the objective overflowed; standardize the data")
    objectives = fit.objectives
    if not objectives or report.objective != objectives[-1]:
        objectives += (report.objective,)
    fit = replace(fit, report=report, objectives=objectives, fallback=None)

    settled, last = report.kkt <= problem.tol, fit.stalled or fit.n_iter >= problem.max_iter
    grown = lost = False
    if not fit.complete and (settled or last or report.kkt < fit.screened / 20):
        reviewed, before = review(fit, moments, problem, settled or last), fit.point
        if reviewed is None:
            lost = True
        else:
            fit, moments = reviewed
            grown = fit.point is not before
    # From here on the sum of the weights at this point is known, not forecast.
    fit = replace(fit, point=replace(fit.point, log_total=moments.log_total))
    if grown:
        fit = replace(fit, report=assess(fit, moments, problem))
    if lost and (settled or last):
        return fit.with_own_reference()
    if grown and problem.certify and (last or fit.report.kkt <= problem.tol):
        return fit
    if last or fit.report.kkt <= problem.tol:
        return _finish(fit, moments, problem)

    moved = step(fit, moments, problem, estimated=grown)
    if moved is not None:
        return _before_last(moved.with_own_reference() if lost else moved, problem)
    if grown:
        return fit
    if fit.report.kkt < 1e-3:
        return replace(fit, stalled=True).with_own_reference()
    free = not (fit.penalty or problem.penalty).on(fit.point.pairs, fit.alpha).values.all()
    return fit.ended(Status.FAILED, _SINGULAR if free else "the solver made no progress")


def _improved(fit: Fit, report: Report, problem: Problem) -> bool:
    if not problem.method.descends:
        return report.kkt <= 2 * fit.report.kkt
    rounding = 1e-13 * (
        abs(report.objective) + fit.point.pairs.size * math.exp(report.log_mean_power)
    )
    # Close to the end the objective is too flat to tell, and the residual decides.
    slack = rounding if report.kkt <= fit.report.kkt else -rounding
    return report.objective <= fit.report.objective + slack


def _before_last(fit: Fit, problem: Problem) -> Fit:
    """A fit that runs out of steps still owes a residual over all pairs."""
    return fit.with_own_reference() if fit.n_iter >= problem.max_iter and problem.certify else fit


def _finish(fit: Fit, moments: Moments, problem: Problem) -> Fit:
    if why := collapse(fit, moments, problem, final=True):
        return fit.ended(Status.COLLAPSED, why)
    if fit.report.kkt > problem.tol:
        return fit.ended(Status.STOPPED)
    if has_no_minimum(fit, problem):
        return fit.ended(Status.FAILED, _SINGULAR)
    return fit.ended(Status.CONVERGED)


def plan_pass(fits: Sequence[Fit], problem: Problem) -> Plan:
    wanted = [problem.reference, *(fit.reference for fit in fits)]
    make = [reference for reference in wanted if reference and reference.triangle is None]
    return Plan(problem.method, [fit.query(problem) for fit in fits], make)


def deliver(
    fits: Sequence[Fit], problem: Problem, made: Sequence[tuple[float, np.ndarray]]
) -> tuple[list[Fit], Problem]:
    """Hand out the references that a pass from `plan_pass` computed."""
    results = iter(made)

    def filled(reference: Reference) -> Reference:
        total, triangle = next(results)
        return replace(reference, total=total, triangle=triangle)

    if problem.reference and problem.reference.triangle is None:
        problem = replace(problem, reference=filled(problem.reference))
    return [
        replace(fit, reference=filled(fit.reference))
        if fit.reference and fit.awaits_reference
        else fit
        for fit in fits
    ], problem


def descend(fit: Fit, problem: Problem, rows: Block, seconds: float = math.inf) -> Fit:
    """Run a fit on rows in memory, to its end or for about so many seconds."""
    deadline = time.monotonic() + seconds
    while fit.running:
        summary = plan_pass([fit], problem).summarise(rows)
        (fit,), problem = deliver([fit], problem, summary.references)
        fit = advance(fit, summary.moments[0], problem)
        if time.monotonic() > deadline:
            break
    return fit
