"""Growing a fit's working set until the reference proves every other pair zero."""

import math
from dataclasses import replace

import numpy as np

from distglasso._mm.certificate import Screen
from distglasso._mm.state import Fit, Problem
from distglasso._mm.summary import DENSE_SHARE
from distglasso._pairs import Symmetric
from distglasso._statistics.moments import Moments

# Pairs this close to their penalty come along whenever the set has to grow.
_MARGIN = 0.8
# Before the end, a pair this close makes it grow.
_EARLY = 0.95
# A warm start takes every pair this close, as its sample may be wrong about them.
_ROUGH_MARGIN = 0.7


def review(
    fit: Fit, moments: Moments, problem: Problem, settled: bool
) -> tuple[Fit, Moments] | None:
    """Look at all pairs outside the working set. None: the reference is too far off to tell.

    The result has a larger set unless every pair outside is fine. Moments of new pairs are
    estimates, moved toward "no edge" by as much as the bound allows.
    """
    reference, point = fit.reference or problem.reference, fit.point
    assert reference is not None
    p, penalty = point.pairs.size, fit.penalty or problem.penalty
    total, discrepancy, most = reference.total, None, math.inf
    if problem.certify:
        total, discrepancy = np.exp(moments.log_total - moments.shift), moments.discrepancy
        if not abs(total / reference.total - 1) < 0.05:
            # The forecast of Σw was off, which makes this pass's bound needlessly wide.
            return None if settled else (fit, moments)
        if not discrepancy.max() <= 1e-3 * total:
            # Beyond this, a dense product costs less than carrying the pairs in doubt.
            most = 2 * len(point.pairs) + min(p * p // 30, 50 * p) + p
    screen = Screen(reference, total, discrepancy, moments.mean, penalty)
    kappa = problem.method.consistency_factor(moments.log_mean_weight, p)
    gain = math.exp(-fit.report.log_mean_power)

    alpha = fit.alpha * gain
    if fit.alpha == math.inf:
        survey = screen.above(fit.precision, kappa, math.inf)
        assert survey is not None
        alpha = max(survey.floor, fit.report.alpha_max * gain)
    margin, trigger = (_MARGIN, 1 if settled else _EARLY) if problem.certify else (_ROUGH_MARGIN, 0)
    found = screen.above(fit.precision, kappa, margin * alpha, most)
    if found is None:
        return None
    fit = replace(fit, screened=fit.report.kkt)
    new = ~np.isin(found.pairs.codes, point.pairs.codes, assume_unique=True)
    limits = penalty.on(found.pairs, alpha).values * trigger
    if not (new & (np.abs(found.gaps) + found.errors > limits)).any():
        return fit, moments

    pairs = point.pairs.union(found.pairs)
    complete = pairs.share > DENSE_SHARE
    if complete:
        found = screen.above(fit.precision, kappa, -1.0)
        assert found is not None
        pairs = point.pairs.union(found.pairs)
    sure = np.sign(found.gaps) * np.maximum(np.abs(found.gaps) - found.errors, 0)

    def joined(known: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        values = found.pairs.carry(estimates, pairs)
        values[np.searchsorted(pairs.codes, point.pairs.codes)] = known
        return values

    inverse = joined(point.covariance.values, found.fitted / kappa)
    grown = replace(point, covariance=Symmetric(point.covariance.diagonal, pairs, inverse))
    fit = replace(fit, point=grown, complete=complete, solved=None, history=())
    if complete:
        fit = replace(fit, reference=None)
    return fit, replace(moments, covariances=joined(moments.covariances, found.fitted + sure))
