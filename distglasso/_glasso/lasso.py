"""The lasso of one column in `sweep`: minimise x'Gx/2 - b'x + sum(penalty |x|).

G is positive definite, and `gram` holds it flat, n by n. The `WORK_ROWS` rows of `work` are x, b,
the penalty, the residual b - Gx, and two of workspace. x is improved in place. `gram` and each
row of `work` have at least `WIDTH` spare entries at the end.
"""

import numpy as np

from distglasso._glasso.dense import cholesky
from distglasso._kernels.jit import inner
from distglasso._kernels.simd import WIDTH, load, repeat, store, times_plus

X, TARGET, PENALTY, RESIDUAL, _STEP, _SPARE = range(6)
WORK_ROWS = 6


@inner
def _move(gram: np.ndarray, n: int, work: np.ndarray, a: int, step: float) -> None:
    """Update the residual for a step in x[a]. It works in whole vectors, so it overruns n."""
    at, factor = RESIDUAL * work.shape[1], repeat(-step)
    for b in range(0, n, WIDTH):
        store(work, at + b, times_plus(factor, load(gram, a * n + b), load(work, at + b)))


@inner
def coordinate_descent(gram: np.ndarray, n: int, work: np.ndarray, tol: float, passes: int) -> bool:
    """Make up to `passes` passes. Returns whether the optimality conditions hold to `tol`."""
    for a in range(n):
        work[RESIDUAL, a], work[_SPARE, a] = work[TARGET, a], 1 / gram[np.uintp(a * n + a)]
    for a in range(n):
        _move(gram, n, work, a, work[X, a])
    for _ in range(passes):
        for a in range(n):
            old, at = work[X, a], np.uintp(a * n)
            pull, limit = work[RESIDUAL, a] + old * gram[at + np.uintp(a)], work[PENALTY, a]
            new = pull - limit if pull > limit else pull + limit if pull < -limit else 0.0
            new *= work[_SPARE, a]
            if new != old:
                work[X, a] = new
                _move(gram, n, work, a, new - old)
        unmet = 0
        for a in range(n):
            x, residual, limit = work[X, a], work[RESIDUAL, a], work[PENALTY, a]
            error = (
                abs(residual) - limit if x == 0 else abs(residual - (limit if x > 0 else -limit))
            )
            unmet += error > tol
        if not unmet:
            return True
    return False


@inner
def newton(
    gram: np.ndarray, n: int, work: np.ndarray, factor: np.ndarray, arguments: np.ndarray
) -> None:
    """Minimise over the non-zeros of x, dropping each one that would change sign.

    `factor` is workspace like `gram`. The objective never rises, and the residual is not kept up.
    """
    x, step, spare = work[X], work[_STEP], work[_SPARE]
    for a in range(n):
        at = np.uintp(a * n)
        for b in range(n):
            factor[at + np.uintp(b)] = gram[at + np.uintp(b)] if x[a] != 0 and x[b] != 0 else 0.0
        if x[a] == 0:
            factor[a * n + a] = 1.0
    if not cholesky(factor, n, n, np.bool_(False), arguments):
        return
    for _ in range(n):
        for a in range(n):
            limit = work[PENALTY, a]
            step[a] = 0.0 if x[a] == 0 else work[TARGET, a] - (limit if x[a] > 0 else -limit)
        for a in range(n):
            at, value = np.uintp(a * n), step[a] / factor[a * n + a]
            step[a] = value
            for b in range(np.uintp(a + 1), np.uintp(n)):
                step[b] -= value * factor[at + b]
        for a in range(n - 1, -1, -1):
            at, value = np.uintp(a * n), step[a]
            for b in range(np.uintp(a + 1), np.uintp(n)):
                value -= factor[at + b] * step[b]
            step[a] = value / factor[a * n + a]

        length, drop = 1.0, -1
        for a in range(n):
            if x[a] * step[a] < 0 and work[PENALTY, a] > 0 and x[a] / (x[a] - step[a]) <= length:
                length, drop = x[a] / (x[a] - step[a]), a
        for a in range(n):
            x[a] = step[a] if drop < 0 else x[a] + length * (step[a] - x[a])
        if drop < 0:
            return

        # Rotations fold the dropped row of the factor into the rows below it.
        x[drop] = 0.0
        for a in range(n):
            spare[a] = factor[drop * n + a]
            factor[drop * n + a] = factor[a * n + drop] = 1.0 if a == drop else 0.0
        for a in range(drop + 1, n):
            at, radius = np.uintp(a * n), np.sqrt(factor[a * n + a] ** 2 + spare[a] ** 2)
            cos, sin = factor[a * n + a] / radius, spare[a] / radius
            for b in range(np.uintp(a), np.uintp(n)):
                value = factor[at + b]
                factor[at + b] = cos * value + sin * spare[b]
                spare[b] = cos * spare[b] - sin * value
