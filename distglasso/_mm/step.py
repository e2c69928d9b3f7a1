"""From moments to the next point: the MM step, and two short cuts.

Both short cuts act on the moments that go into the solver, not on Ω. Every point is therefore
a graphical lasso's answer: positive definite and exactly sparse.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from distglasso._glasso import solve
from distglasso._mm.anderson import History, extrapolate, remember
from distglasso._mm.optimality import scatter_of
from distglasso._mm.state import Fit, Point, Problem, sample_suffices
from distglasso._mm.summary import Plan, Query
from distglasso._pairs import Symmetric
from distglasso._statistics.block import Block
from distglasso._statistics.moments import Moments, Weighting

# Far from a fixed point only plain steps are taken, so that the plain loop picks the basin.
_NEAR = 0.1
_PILOT_STEPS = 4
# Looking ahead on more rows than this, and than this share of all, saves no pass.
_PILOT_ROWS, _PILOT_SHARE = 4096, 0.02


def step(fit: Fit, moments: Moments, problem: Problem, estimated: bool) -> Fit | None:
    """The fit at its next point, or None if the solver gets no further.

    `estimated` says that some moments come from the reference, not from this pass.
    """
    residual, exact = fit.report.kkt, 0.1 * problem.tol
    image = _vector(moments, fit.report.log_mean_power)
    point = None
    if not fit.careful:
        tol = exact if problem.exact_solves else max(exact, min(1e-4, 0.003 * residual))
        target, history, start = image, fit.history, fit.point
        if pilot := _pilot_for(fit, problem):
            target, start = _looked_ahead(fit, image, problem, pilot)
        if fit.solved is not None and residual < _NEAR:
            history = remember(history, fit.solved, target)
            if len(history) > 1:
                target = extrapolate(history)
        point = _solve(fit, start, target, problem, tol, tol)
        plain = target is image and tol == exact
    if point is None:
        target, history, plain = image, (), True
        point = _solve(fit, fit.point, image, problem, exact, residual / 2)
    if point is None:
        return None

    scatter = scatter_of(fit, moments)
    before, after = problem.method.log_weights(
        np.array([at.weighting.mean_distance(moments.mean, scatter) for at in (fit.point, point)])
    )
    return replace(
        fit,
        point=replace(point, log_total=moments.log_total + after - before),
        n_iter=fit.n_iter + 1,
        fallback=None if plain and not estimated else fit.point,
        careful=False,
        solved=target,
        history=() if estimated else history,
    )


def _vector(moments: Moments, log_mean_power: float) -> np.ndarray:
    return np.concatenate([moments.mean, moments.variances, moments.covariances, [log_mean_power]])


def _solve(
    fit: Fit, start: Point, vector: np.ndarray, problem: Problem, tol: float, enough: float
) -> Point | None:
    """The minimiser of the majoriser with these moments, if its residual is within `enough`."""
    method, pairs = problem.method, start.pairs
    p, log_mean_power = pairs.size, float(vector[-1])
    mean, scatter = vector[:p].copy(), Symmetric(vector[p : 2 * p], pairs, vector[2 * p : -1])
    if not (np.isfinite(vector).all() and scatter.diagonal.min() > 0):
        return None
    penalty = (fit.penalty or problem.penalty).on(pairs, fit.alpha * math.exp(-log_mean_power))
    if np.isfinite(penalty.values).any():
        # The start's own κ is what makes its inverse's diagonal match.
        match = np.mean(start.covariance.diagonal / (scatter.diagonal + penalty.diagonal))
        solution = solve(scatter, penalty, start.weighting.precision.times(match), tol)
        if not solution.kkt <= max(tol, enough):
            return None
        precision, covariance, logdet = solution.precision, solution.covariance, solution.logdet
    else:
        covariance = Symmetric(scatter.diagonal + penalty.diagonal, pairs, np.zeros(len(pairs)))
        precision = Symmetric.from_diagonal(1 / covariance.diagonal)
        logdet = float(np.log(precision.diagonal).sum())
    kappa = method.rescale(log_mean_power, logdet + problem.log_volume, p)
    if not kappa > 1e-100:
        return None
    weighting = Weighting(mean, precision.times(kappa), start.weighting.subset)
    calibration = (1 + method.power) * weighting.mean_distance(mean, scatter) / p
    return Point(weighting, covariance.times(1 / kappa), logdet + p * math.log(kappa), calibration)


def _pilot_for(fit: Fit, problem: Problem) -> Block | None:
    """The rows to look ahead on, if any: few enough to cost little beside a pass."""
    pilot, suffice = problem.pilot, partial(sample_suffices, problem.method, fit.precision)
    if pilot is None or fit.setbacks or fit.report.kkt > 5 * _NEAR or not suffice(len(pilot)):
        return None
    ample = max(_PILOT_ROWS, _PILOT_SHARE * fit.report.count)
    while len(pilot) > 2 * ample and suffice(len(pilot) // 8):
        pilot = pilot.half
    return pilot


def _looked_ahead(
    fit: Fit, image: np.ndarray, problem: Problem, pilot: Block
) -> tuple[np.ndarray, Point]:
    """Iterate on the pilot sample, shifted to agree with all the data at the current point.

    The sample's error then cancels to first order, and a pass gains about two digits.
    """

    def on_pilot(point: Point) -> np.ndarray:
        plan = Plan(problem.method, [Query(replace(point.weighting, subset=None), point.pairs)])
        (moments,) = plan.summarise(pilot).moments
        logdet, p = point.logdet + problem.log_volume, point.pairs.size
        return _vector(moments, problem.method.log_mean_power(moments.log_mean_weight, logdet, p))

    offset = image - on_pilot(fit.point)
    goal = max(0.005 * fit.report.kkt, 0.1 * problem.tol)
    target, start, change = image, fit.point, math.inf
    history: History = ()
    for _ in range(_PILOT_STEPS):
        point = _solve(fit, start, target, problem, goal / 2, goal)
        if point is None:
            return image, fit.point
        start, predicted = point, on_pilot(point) + offset
        before, change = change, np.abs(predicted - target).max()
        if not change < before:
            return image, fit.point
        history = remember(history, target, predicted)
        target = extrapolate(history) if len(history) > 1 else predicted
        if change < 4 * goal:
            break
    return target, start
