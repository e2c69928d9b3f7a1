"""Which passes may run in float32, at twice the speed. Such a pass moves a fit on, and never ends
one that has to prove its answer."""

from collections.abc import Sequence

import numpy as np

from distglasso._mm.state import Fit, Point, Problem

_UNIT = 2.0**-24
# A float32 pass shows the moments to well within this.
_NOISE = 5e-7
# The error that a row's weight may have. `certificate.ROUNDING` allows for it.
_WEIGHT_ERROR = 1e-4
# Beyond these, a distance's terms cancel too much, or might overflow.
_LARGEST_TERM, _LARGEST_PRECISION = 100.0, 1e6


def pass_dtype(fits: Sequence[Fit], problem: Problem) -> type:
    """float32 if it is accurate enough for all these fits, and another pass is due anyway."""
    if not problem.float32 or not all(_bears_float32(fit.point, problem) for fit in fits):
        return np.float64
    if not problem.certify:
        return np.float32
    ahead = [0.0 if fit.done(problem) else fit.expected_residual for fit in fits]
    return np.float32 if min(ahead) > _NOISE and max(ahead) > 3 * problem.tol else np.float64


def _bears_float32(point: Point, problem: Problem) -> bool:
    # Only weights that fall exponentially leave the clipped rows no pull.
    if not problem.method.power or problem.completes or point.weighting.loadings:
        return False
    precision, terms = point.weighting.precision, _terms(point)
    error = problem.method.power * _UNIT * terms.sum() * (len(terms) + len(precision.pairs)) ** 0.5
    modest = terms.max() < _LARGEST_TERM and precision.diagonal.max() < _LARGEST_PRECISION
    return bool(modest and error < 2 * _WEIGHT_ERROR)


def distance_error(point: Point) -> float:
    """The most that float32 moves the mean of d²."""
    return 4 * _UNIT * float(_terms(point).sum())


def _terms(point: Point) -> np.ndarray:
    """The usual size of each feature's own term in d², as the kernel sums it."""
    model = point.weighting
    return model.precision.diagonal * (point.covariance.diagonal + model.location**2)
