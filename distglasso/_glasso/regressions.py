"""Move between a precision, stored by pairs, and the regressions that `sweep` updates.

Feature j's slope on feature k is -ω_jk / ω_jj, and its unexplained variance is 1 / ω_jj.
"""

from typing import NamedTuple

import numpy as np

from distglasso._kernels.jit import lean


class Regressions(NamedTuple):
    """Each pair twice: slots at[j] to at[j + 1] belong to column j."""

    at: np.ndarray
    other: np.ndarray
    scatter: np.ndarray
    penalty: np.ndarray
    slope: np.ndarray
    active: np.ndarray
    unexplained: np.ndarray  # of each feature's variance, by its regression
    floor: np.ndarray  # the least that `unexplained` may be


@lean
def lay_out(
    rows: np.ndarray,
    cols: np.ndarray,
    scatter: np.ndarray,
    penalty: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
    covariance: np.ndarray,
    regressions: Regressions,
    slots: np.ndarray,
) -> tuple[int, float]:
    """Fill `regressions`, whose `at` comes as m + 2 zeros, from a precision.

    That is `diagonal` (m,) and `values` (e,), with the starting `covariance` (m, m). `slots` (e, 2)
    gets each pair's two slots. Returns the most slots of one feature, and the start's residual.
    """
    at, widest, error = regressions.at, 0, 0.0
    for e in range(len(rows)):
        at[rows[e] + 2] += 1
        at[cols[e] + 2] += 1
    for j in range(len(diagonal)):
        widest = at[j + 2] if at[j + 2] > widest else widest
        at[j + 2] += at[j + 1]
        regressions.unexplained[j] = 1 / diagonal[j]
        regressions.floor[j] = 0.1 / diagonal[j] if diagonal[j] > 1 else 0.1
    for e in range(len(rows)):
        j, k = rows[e], cols[e]
        gap = abs(covariance[j, k] - scatter[e]) - penalty[e]
        gap = gap if values[e] == 0 and error > 0 else abs(gap)
        error = gap if error < gap < np.inf else error
        for side in range(2):
            s = slots[e, side] = at[j + 1]
            at[j + 1] += 1
            regressions.other[s], regressions.scatter[s], regressions.penalty[s] = (
                k,
                scatter[e],
                penalty[e],
            )
            regressions.slope[s], regressions.active[s] = (
                -values[e] * regressions.unexplained[j],
                values[e] != 0,
            )
            j, k = k, j
    return widest, error


@lean
def assemble(
    probes: np.ndarray,
    columns: np.ndarray,
    regressions: Regressions,
    rows: np.ndarray,
    cols: np.ndarray,
    slots: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
    workspace: np.ndarray,
) -> float:
    """Form the precision Ω in `diagonal` (m,) and `values` (e,). Estimates how far Ω⁻¹ is from W.

    Local errors show as regressions that disagree, and wide ones on any few columns of W: those at
    `probes` (k,), given as `columns` (m, k). `workspace` has that shape too.
    """
    size, slope, unexplained = len(diagonal), regressions.slope, regressions.unexplained
    for j in range(size):
        diagonal[j] = 1 / unexplained[j]
    asymmetry = 0.0
    for e in range(len(rows)):
        j, k = rows[e], cols[e]
        first, second = slope[slots[e, 0]] * diagonal[j], slope[slots[e, 1]] * diagonal[k]
        values[e] = -0.5 * (first + second)
        gap = (first - second) ** 2 * unexplained[j] * unexplained[k]
        asymmetry = gap if gap > asymmetry else asymmetry
    # To first order the difference is W(I - ΩW).
    count, worst = len(probes), 0.0
    for i in range(count):
        j = probes[i]
        for k in range(size):
            workspace[k, i] = -diagonal[k] * columns[k, i]
        workspace[j, i] += 1
    for e in range(len(rows)):
        if values[e] != 0:
            a, b = np.uintp(rows[e]), np.uintp(cols[e])
            for i in range(np.uintp(count)):
                workspace[a, i] -= values[e] * columns[b, i]
                workspace[b, i] -= values[e] * columns[a, i]
    for i in range(count):
        for j in range(i + 1):
            total = 0.0
            for k in range(size):
                total += columns[k, i] * workspace[k, j]
            worst = abs(total) if abs(total) > worst else worst
    return 1.5 * np.sqrt(asymmetry) + 3 * worst
