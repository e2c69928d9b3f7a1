"""One sweep of block coordinate ascent on the dual, whose variable is the covariance W.

Column j of W becomes Wβ, where β is the lasso regression of feature j on the others. Its
diagonal entry is 1, unless that would leave less than `floor[j]` of the variance unexplained:
then it is raised. So W stays positive definite from any start, feasible or not.
"""

import numpy as np

from distglasso._glasso.dense import BAND, combine, mirror
from distglasso._glasso.lasso import PENALTY, TARGET, X, coordinate_descent, newton
from distglasso._glasso.regressions import Regressions
from distglasso._kernels.jit import inner, lean


@inner
def _limit(tol: float, noise: float, length: float) -> float:
    """The tolerance for one lasso. Its error must be small beside the unexplained variance."""
    limit = 0.01 * noise / (1 + length)
    return 1e-15 * (1 + length) + (tol if tol < limit else limit)


@lean
def sweep(
    covariance: np.ndarray,
    regressions: Regressions,
    tol: float,
    relaxation: float,
    feasible: bool,
    work: np.ndarray,
    index: np.ndarray,
    squares: np.ndarray,
    words: np.ndarray,
) -> tuple[float, float]:
    """Returns the root of the summed squared changes, and the most that a diagonal was raised.

    Unless W is `feasible` off its diagonal, stops with -1 at the first column to need raising:
    each would amplify the infeasibility for the next, and W could grow a millionfold.
    """
    at, other, scatter, penalty, slope, active, noise, floor = regressions
    size = len(covariance)
    slots, features, used = index[0], index[1], index[2]
    weights, column, gram, factor = work[-1], work[-2], squares[0], squares[1]
    change, raised = 0.0, 0.0
    for j in range(size):
        first = j - j % BAND
        begin, end = np.uintp(at[j]), np.uintp(at[j + 1])
        n, length = np.intp(0), 0.0
        for s in range(begin, end):
            if active[s]:
                slots[n] = s
                length += abs(slope[s])
                n += 1
        limit = _limit(tol, noise[j], length)

        count, explained = np.intp(0), 0.0
        for _ in range(60):
            for a in range(n):
                s = slots[a]
                k = features[a] = other[s]
                work[X, a], work[TARGET, a], work[PENALTY, a] = slope[s], scatter[s], penalty[s]
                if not first <= k < j:
                    for i in range(np.uintp(first), np.uintp(j)):
                        covariance[k, i] = covariance[i, k]
            for a in range(n):
                k, row = features[a], np.uintp(a * n)
                for b in range(a + 1):
                    value = covariance[k, features[b]]
                    gram[row + np.uintp(b)] = gram[np.uintp(b * n + a)] = value
            for attempt in range(12):
                if coordinate_descent(gram, n, work, limit, 1 if attempt else 8 + n // 8):
                    break
                newton(gram, n, work, factor, words)

            count = np.intp(0)
            for a in range(n):
                s = slots[a]
                slope[s], active[s] = work[X, a], work[X, a] != 0
                if active[s]:
                    slots[count], used[count], weights[count] = s, features[a], work[X, a]
                    count += 1
            combine(covariance, used, weights, count, column, size)

            n, worst = count, 0.0
            for s in range(begin, end):
                excess = abs(column[other[s]] - scatter[s]) - penalty[s]
                if excess > 0 and not active[s]:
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
                explained += weights[a] * column[used[a]]
                length += abs(weights[a])
            needed = _limit(tol, 1 - explained if 1 - explained > floor[j] else floor[j], length)
            if limit > 4 * needed:
                limit = needed
            elif worst <= 4 * limit:
                break

        change_explained = 0.0
        for a in range(count):
            change_explained += weights[a] * (column[used[a]] - covariance[j, used[a]])
        # Over-relaxing the best column speeds up smooth problems. This bound keeps it definite.
        safe = covariance[j, j] == 1 and 4 * change_explained < (1 - relaxation) * (1 - explained)
        extra = relaxation if safe else 0.0
        noise[j], column[j] = 1 - explained, 1.0
        if not noise[j] >= floor[j]:
            if not feasible:
                mirror(covariance, first, j, np.intp(0), size)
                return 0.0, -1.0
            noise[j], column[j], extra = floor[j], explained + floor[j], 0.0
            raised = column[j] - 1 if column[j] - 1 > raised else raised
        for k in range(size):
            step = column[k] - covariance[j, k]
            change += step * step
            covariance[j, k] = column[k] + extra * step

        last = first + BAND if first + BAND < size else size
        mirror(covariance, j, j + 1, first, last)
        if j + 1 == last:
            mirror(covariance, first, last, np.intp(0), first)
            mirror(covariance, first, last, last, size)
    return np.sqrt(change), raised
