"""The iterative solver for one core, in units where every variance is 1."""

import math

import numpy as np

from distglasso._maths.jit import kernel
from distglasso._maths.solver.inverse import Inverse, invert
from distglasso._maths.solver.lasso import WORK_ROWS
from distglasso._maths.solver.sweep import Columns, sweep

# Less unexplained variance than this is rounding error: the problem has no solution.
_SINGULAR = 1e-14
_PROBES = 12
T = dict(inner=0.3, probe=0.5, change=1.0, cap=0.9, trace=False)


class Core:
    """The state of block coordinate ascent, kept so that it can go on to a tighter tolerance."""

    def __init__(
        self,
        size: int,
        rows: np.ndarray,
        cols: np.ndarray,
        scatter: np.ndarray,
        penalty: np.ndarray,
    ) -> None:
        self.size, self.rows, self.cols = size, rows, cols
        self.scatter, self.penalty = scatter, penalty
        self.diagonal, self.values = np.ones(size), np.zeros(len(rows))
        self.n_sweeps, self.failed = 0, False
        self._complete = 2 * len(rows) == size * (size - 1)
        self._exact = self._complete and not penalty.any()

    def start_warm(self, diagonal: np.ndarray, values: np.ndarray) -> bool:
        """Start from a precision. Returns False if it is not positive definite."""
        if self._exact:
            return True
        inverse = invert(diagonal, self.rows, self.cols, values)
        if inverse is None:
            return False
        self._covariance = inverse.ordered()
        self._begin(diagonal, values, 1e-3)
        return True

    def start_cold(self, correlation: np.ndarray | None) -> None:
        """Start from the correlations on all pairs where they are known, else from the identity."""
        if self._exact:
            return
        if correlation is None and self._complete:
            correlation = np.eye(self.size)
            correlation[self.rows, self.cols] = correlation[self.cols, self.rows] = self.scatter
        if correlation is None:
            self._covariance = np.eye(self.size)
        else:
            self._covariance = correlation
            _shrink(correlation, self.rows, self.cols, self.penalty, np.ones(self.size))
        self._begin(np.ones(self.size), np.zeros(len(self.rows)), 0.1)

    def _begin(self, diagonal: np.ndarray, values: np.ndarray, tol: float) -> None:
        size, slots = self.size, 2 * len(self.rows)
        reals, state = np.empty((3, slots)), np.empty((2, size))
        at, other = np.zeros(size + 2, np.int64), np.empty(slots, np.uint32)
        self._columns = Columns(
            at, other, reals[0], reals[1], reals[2], np.empty(slots, bool), state[0], state[1]
        )
        self._slots = np.empty((len(self.rows), 2), np.uint32)
        entries = self.rows, self.cols, self.scatter, self.penalty, diagonal, values
        widest, error = _lay_out(*entries, self._covariance, self._columns, self._slots)
        self._room = (
            np.empty((WORK_ROWS + 2, size)),
            np.empty((3, size), np.uint32),
            np.empty((2, widest * widest)),  # only the pages that active sets reach are touched
            np.empty(4, np.int32),
        )
        self._inner_tol = min(tol, 0.01 * error)
        self._overshoot, self._changes = 0.0, [math.inf]

    def descend(self, tol: float, max_sweeps: int) -> None:
        """Sweep until the precision's residual looks smaller than `tol`."""
        if self._exact:
            self._invert_scatter()
            return
        best, patience = math.inf, 0
        for _ in range(max_sweeps):
            easing = 0.5
            change, floor = sweep(
                self._covariance,
                self._columns,
                self._inner_tol,
                self._overshoot,
                easing,
                *self._room,
            )
            self.n_sweeps += 1
            if floor < _SINGULAR or not change < math.inf:
                self.failed = True
                return
            self._inner_tol = min(self._inner_tol, T["inner"] * change / self.size)
            self._adapt(change, floor < 1)
            if T["trace"]:
                print(
                    self.size,
                    self.n_sweeps,
                    f"{change:.2e} {floor:.1e} {self._overshoot:.2f} {self._assemble():.2e}",
                    self._columns.active.sum(),
                )
            if (
                floor == 1
                and change < T["change"] * tol * self.size
                and self._assemble() < T["probe"] * tol
            ):
                return
            best, patience = (change, 0) if change < best else (best, patience + 1)
            if patience > 10 and change < 1e-11 * self.size and floor == 1:
                break
        self._assemble()

    def inverse(self) -> Inverse:
        """The true inverse of the precision, which falls back to the identity if it has none."""
        inverse = None if self.failed else invert(self.diagonal, self.rows, self.cols, self.values)
        if inverse is None:
            self.diagonal, self.values = np.ones(self.size), np.zeros(len(self.rows))
            return Inverse(np.eye(self.size), np.arange(self.size), 0.0)
        return inverse

    def _assemble(self) -> float:
        entries = self.rows, self.cols, self._slots, self.diagonal, self.values
        return _assemble(self._covariance, self._columns, *entries, self._room[0][0])

    def _adapt(self, change: float, infeasible: bool) -> None:
        """Set the overshoot by Young's rule for over-relaxation, from the observed rate."""
        changes, overshoot = self._changes, self._overshoot
        changes.append(change)
        if infeasible:
            self._overshoot, self._changes = 0.0, [math.inf]
        elif len(changes) > 3 and changes[-3] > 0:
            rate = math.sqrt(change / changes[-3])
            if rate >= 1:
                self._overshoot, self._changes = 0.8 * overshoot, [math.inf]
            elif rate > max(overshoot**0.75, 0.1):
                plain = (rate + overshoot) ** 2 / (rate * (1 + overshoot) ** 2)
                self._overshoot = min(2 / (1 + math.sqrt(max(1 - plain, 0))) - 1, T["cap"])
                self._changes = [math.inf]

    def _invert_scatter(self) -> None:
        inverse = invert(np.ones(self.size), self.rows, self.cols, self.scatter)
        if inverse is None or inverse.matrix.max() * self.size * _SINGULAR > 1:
            self.failed = True
            return
        matrix, place = inverse.matrix, inverse.place
        self.diagonal, self.values = (
            matrix[place, place],
            matrix[place[self.rows], place[self.cols]],
        )


@kernel
def _shrink(
    matrix: np.ndarray, rows: np.ndarray, cols: np.ndarray, penalty: np.ndarray, keep: np.ndarray
) -> None:
    """Shrink correlations about as far as their penalties allow, which makes them definite."""
    for j in range(len(keep)):
        keep[j] = 1e-3
    for e in range(len(rows)):
        j, k = rows[e], cols[e]
        if abs(matrix[j, k]) > penalty[e]:
            share = 1 - penalty[e] / abs(matrix[j, k])
            keep[j] = share if share > keep[j] else keep[j]
            keep[k] = share if share > keep[k] else keep[k]
    for j in range(len(keep)):
        keep[j] = np.sqrt(keep[j] if keep[j] < 1 - 1e-6 else 1 - 1e-6)
    for j in range(len(keep)):
        for k in range(len(keep)):
            matrix[j, k] *= keep[j] * keep[k]
        matrix[j, j] = 1.0


@kernel
def _lay_out(
    rows: np.ndarray,
    cols: np.ndarray,
    scatter: np.ndarray,
    penalty: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
    covariance: np.ndarray,
    columns: Columns,
    slots: np.ndarray,
) -> tuple[int, float]:
    """Fill `columns` from a precision. Returns the most slots in a column, and the residual."""
    at, widest, error = columns.at, 0, 0.0
    for e in range(len(rows)):
        at[rows[e] + 2] += 1
        at[cols[e] + 2] += 1
    for j in range(len(diagonal)):
        widest = at[j + 2] if at[j + 2] > widest else widest
        at[j + 2] += at[j + 1]
        columns.noise[j] = 1 / diagonal[j]
        columns.floor[j] = 0.1 / diagonal[j] if diagonal[j] > 1 else 0.1
    for e in range(len(rows)):
        j, k = rows[e], cols[e]
        gap = abs(covariance[j, k] - scatter[e]) - penalty[e]
        gap = gap if values[e] == 0 and error > 0 else abs(gap)
        error = gap if error < gap < np.inf else error
        for side in range(2):
            s = slots[e, side] = at[j + 1]
            at[j + 1] += 1
            columns.other[s], columns.scatter[s], columns.penalty[s] = k, scatter[e], penalty[e]
            columns.slope[s], columns.active[s] = -values[e] * columns.noise[j], values[e] != 0
            j, k = k, j
    return widest, error


@kernel
def _assemble(
    covariance: np.ndarray,
    columns: Columns,
    rows: np.ndarray,
    cols: np.ndarray,
    slots: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
    residual: np.ndarray,
) -> float:
    """Form the precision Ω, and estimate how far its inverse is from W on a few columns."""
    size = len(diagonal)
    for j in range(size):
        diagonal[j] = 1 / columns.noise[j]
    for e in range(len(rows)):
        first, second = columns.slope[slots[e, 0]], columns.slope[slots[e, 1]]
        values[e] = -0.5 * (first * diagonal[rows[e]] + second * diagonal[cols[e]])
    # To first order the difference is W(I - ΩW).
    worst, stride = 0.0, 1 + size // _PROBES
    for j in range(0, size, stride):
        for k in range(size):
            residual[k] = -diagonal[k] * covariance[j, k]
        residual[j] += 1
        for e in range(len(rows)):
            if values[e] != 0:
                residual[rows[e]] -= values[e] * covariance[j, cols[e]]
                residual[cols[e]] -= values[e] * covariance[j, rows[e]]
        for i in range(0, size, stride):
            total = 0.0
            for k in range(size):
                total += covariance[i, k] * residual[k]
            worst = abs(total) if abs(total) > worst else worst
    return worst
