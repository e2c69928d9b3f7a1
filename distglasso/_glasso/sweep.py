"""One sweep of block coordinate ascent on the dual, whose variable is the covariance W.

Column j of W becomes Wβ, where β is the lasso regression of feature j on the others. Its
diagonal entry is 1, unless that would leave less than `floor[j]` of the variance unexplained:
then it is raised. So W stays positive definite from any start, feasible or not.

`core` repeats the sweeps. They are most of a solve's time, and on a large core they wait for
memory. So a new column is written as a row, and mirrored later with its band: the run of up to
`BAND` features that were just updated. Until then only the band's rows have its true entries.
"""

import numpy as np

from distglasso._glasso.dense import BAND, combine, mirror
from distglasso._glasso.lasso import PENALTY, TARGET, X, coordinate_descent, newton
from distglasso._glasso.regressions import Regressions
from distglasso._kernels.jit import inner, lean

# Smaller covariances become 0, before they turn into denormal numbers, which are slow.
_NEGLIGIBLE = 1e-25


@inner
def _limit(tol: float, unexplained: float, length: float) -> float:
    """The tolerance for one lasso. Its error must be small beside the unexplained variance."""
    limit = 0.01 * unexplained / (1 + length)
    return 1e-15 * (1 + length) + (tol if tol < limit else limit)


@inner
def _gather(
    covariance: np.ndarray, features: np.ndarray, n: int, first: int, last: int, gram: np.ndarray
) -> None:
    """Copy W on the first n `features` to the flat `gram`. The band is [first:last]."""
    for a in range(n):
        k, row = features[a], np.uintp(a * n)
        for b in range(a + 1):
            gram[row + np.uintp(b)] = gram[np.uintp(b * n + a)] = covariance[k, features[b]]
    for a in range(n):
        k, row = features[a], np.uintp(a * n)
        for b in range(a + 1, n if first <= k < last else 0):
            gram[row + np.uintp(b)] = gram[np.uintp(b * n + a)] = covariance[k, features[b]]


@lean
def sweep(
    covariance: np.ndarray,
    regressions: Regressions,
    order: np.ndarray,
    tol: float,
    rounding: float,
    relaxation: float,
    feasible: bool,
    changes: np.ndarray,
    vectors: np.ndarray,
    work: np.ndarray,
    index: np.ndarray,
    squares: np.ndarray,
    arguments: np.ndarray,
) -> float:
    """Update the features in `order`, and return the most that a diagonal entry was raised.

    `covariance` is (m, m), float64 or float32 with that `rounding` error, and symmetric before and
    after. `changes` (m,) gets each column's summed squared change. The rest is workspace: `vectors`
    (2, m) of W's type, `work` and `squares` for `lasso`, `index` (3, m), and LAPACK's `arguments`.

    Unless W is `feasible` off its diagonal, stops with -1 at the first column to need raising:
    each would amplify the infeasibility for the next, and W could grow a millionfold.
    """
    at, other, scatter, penalty, slope, active, unexplained, floor = regressions
    size = len(covariance)
    slots, features, used = index[0], index[1], index[2]
    multipliers, column, gram, factor = vectors[0], vectors[1], squares[0], squares[1]
    first, raised = order[0], 0.0
    for turn in range(len(order)):
        j = order[turn]
        begin, end = np.uintp(at[j]), np.uintp(at[j + 1])
        n, length = np.intp(0), 0.0
        for s in range(begin, end):
            slots[np.uintp(n)] = s
            n += active[s]
        for a in range(n):
            length += abs(slope[slots[a]])
        limit = _limit(tol, unexplained[j], length)

        count, explained = np.intp(0), 0.0
        for _ in range(60):
            for a in range(n):
                s = slots[a]
                features[a] = other[s]
                work[X, a], work[TARGET, a], work[PENALTY, a] = slope[s], scatter[s], penalty[s]
            _gather(covariance, features, n, first, j, gram)
            for attempt in range(12):
                if coordinate_descent(gram, n, work, limit, 1 if attempt else 8 + n // 8):
                    break
                newton(gram, n, work, factor, arguments)

            count = np.intp(0)
            for a in range(n):
                s = slots[a]
                slope[s], active[s] = work[X, a], work[X, a] != 0
                if active[s]:
                    slots[count], used[count], multipliers[count] = s, features[a], work[X, a]
                    count += 1
            combine(covariance, used, multipliers, count, column, size)
            for i in range(np.uintp(first), np.uintp(j)):
                total = 0.0
                for a in range(count):
                    total += multipliers[a] * covariance[i, used[a]]
                column[i] = total

            n, worst = count, 0.0
            for s in range(begin, end):
                excess = abs(column[other[s]] - scatter[s]) - penalty[s]
                if (excess > 0) & (not active[s]):
                    slots[n], work[X, n] = s, excess
                    worst = excess if excess > worst else worst
                    n += 1
            # Correlated features violate together, and few of them stay: take the worst.
            bar = 0.0
            while n > 2 * count + 12 and bar < 0.999 * worst:
                bar, kept = bar + 0.25 * (worst - bar), count
                for a in range(count, n):
                    if work[X, a] >= bar:
                        slots[kept], work[X, kept] = slots[a], work[X, a]
                        kept += 1
                n = kept
            for a in range(count, n):
                active[slots[a]] = True
            explained = length = 0.0
            for a in range(count):
                explained += slope[slots[a]] * column[used[a]]
                length += abs(slope[slots[a]])
            needed = _limit(tol, 1 - explained if 1 - explained > floor[j] else floor[j], length)
            if limit > 4 * needed:
                limit = needed
            elif worst <= 4 * limit + rounding * length:
                break

        for i in range(np.uintp(first), np.uintp(j)):
            covariance[j, i] = covariance[i, j]
        change_explained = 0.0
        for a in range(count):
            change_explained += multipliers[a] * (column[used[a]] - covariance[j, used[a]])
        # Over-relaxing the best column speeds up smooth problems. This bound keeps it definite.
        safe = covariance[j, j] == 1 and 4 * change_explained < (1 - relaxation) * (1 - explained)
        extra = relaxation if safe else 0.0
        unexplained[j], column[j] = 1 - explained, 1.0
        if not unexplained[j] >= floor[j]:
            unexplained[j], column[j], extra = floor[j], explained + floor[j], 0.0
            excess = explained + floor[j] - 1
            raised = -1.0 if not feasible else excess if excess > raised else raised
        last = j
        if raised >= 0:
            last, change = j + 1, 0.0
            for k in range(size):
                step = column[k] - covariance[j, k]
                change += step * step
                value = column[k] + extra * step
                covariance[j, k] = 0.0 if abs(value) < _NEGLIGIBLE else value
            changes[j] = change
            for i in range(np.uintp(first), np.uintp(j)):
                covariance[i, j] = covariance[j, i]

        following = order[turn + 1] if turn + 1 < len(order) else -1
        if following != j + 1 or following % BAND == 0 or raised < 0:
            # The band's own block is symmetric already, so copying it does no harm.
            mirror(covariance, first, last, np.intp(0), size)
            first = following
        if raised < 0:
            break
    return raised
