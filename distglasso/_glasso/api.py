"""The public `graphical_lasso`: it checks its input, calls `full`, and explains any failure."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh, lapack

from distglasso._errors import ConvergenceWarning, InputError, warn
from distglasso._glasso.dense import BAND
from distglasso._glasso.full import DenseProblem, solve_dense
from distglasso._glasso.inverse import invert
from distglasso._kernels.jit import lean
from distglasso._pairs import Pairs, Symmetric


class GraphicalLassoResult(NamedTuple):
    """The matrices are DataFrames if S was one, and NumPy arrays otherwise."""

    precision: Any
    covariance: Any
    kkt: float
    converged: bool
    n_iter: int


def graphical_lasso(
    S: ArrayLike,
    alpha: float,
    *,
    penalty_weights: ArrayLike | None = None,
    start: ArrayLike | None = None,
    tol: float = 1e-6,
    max_iter: int = 5000,
) -> GraphicalLassoResult:
    """Minimise -log|Ω| + tr(ΩS) + alpha Σ P_jk |Ω_jk| over positive definite Ω.

    Parameters
    ----------
    S : array_like or pandas.DataFrame, shape (p, p)
        A positive semidefinite covariance or correlation matrix with a positive diagonal.
    alpha : float
        The penalty, in the units of S. 0 needs an invertible S.
    penalty_weights : array_like or pandas.DataFrame, shape (p, p), optional
        The symmetric matrix P. 0 leaves a pair free and inf forbids it, at any alpha.
        The default is 1 off the diagonal and 0 on it.
    start : array_like or pandas.DataFrame, shape (p, p), optional
        A positive definite precision near the answer, such as the one for the last alpha.
    tol : float, default 1e-6
        The largest `kkt` that counts as converged.
    max_iter : int, default 5000
        The most sweeps over the features.

    Returns
    -------
    GraphicalLassoResult
        A named tuple. `precision` is exactly symmetric with exact zeros, and `covariance` is its
        inverse. `kkt` is the largest violation of the optimality conditions, with entry jk divided
        by sqrt(S_jj S_kk). If it is above `tol`, `converged` is False and a warning is given.
        `n_iter` counts the sweeps.

    Raises
    ------
    InputError
        If an argument is not as described, or if S is singular and nothing is penalised.

    References
    ----------
    Friedman, J., Hastie, T. and Tibshirani, R. (2008). Sparse inverse covariance estimation with
    the graphical lasso. Biostatistics 9(3), 432-441.

    Examples
    --------
    The first and last features are correlated only through the middle one, so they get no edge.

    >>> import distglasso as dg
    >>> S = [[1.0, 0.6, 0.3], [0.6, 1.0, 0.6], [0.3, 0.6, 1.0]]
    >>> result = dg.graphical_lasso(S, 0.1)
    >>> result.converged
    True
    >>> result.precision.round(2)
    array([[ 1.33, -0.67,  0.  ],
           [-0.67,  1.67, -0.67],
           [ 0.  , -0.67,  1.33]])
    """
    _check_settings(alpha, tol, max_iter)
    labels = _labels(S, "S")
    matrix, rounding = _square(S, "S", None, None)
    size = len(matrix)
    penalty, ridge = _penalty(alpha, penalty_weights, size, labels)
    variance = matrix.diagonal()
    if not (good := (variance > 0) & (variance < np.inf)).all():
        j = int(good.argmin())
        raise InputError(
            f"S must have a positive, finite diagonal, but feature "
            f"{j if labels is None else labels[j]!r} has variance {variance[j]:g}. "
            "Drop constant features, and drop or fill missing values."
        )
    error_scale = np.sqrt(1 + ridge / variance)
    scale = 1 / np.sqrt(variance + ridge)
    covariance = np.empty((size, size))
    matrix = _semidefinite(matrix, rounding, covariance)
    guess = None if start is None else _start(start, size, labels)

    problem = DenseProblem(matrix, penalty, scale, error_scale)
    sparse, kkt, n_iter = solve_dense(problem, guess, float(tol), int(max_iter), covariance)
    if not kkt <= tol:
        _explain(problem, kkt, tol, n_iter, max_iter)
    precision = sparse.dense()
    if labels is not None:
        frame = sys.modules["pandas"].DataFrame
        precision, covariance = (frame(m, labels, labels) for m in (precision, covariance))
    return GraphicalLassoResult(precision, covariance, kkt, bool(kkt <= tol), n_iter)


def _check_settings(alpha: Any, tol: Any, max_iter: Any) -> None:
    def real(value: Any) -> bool:
        value = np.asarray(value)
        return value.ndim == 0 and value.dtype.kind in "iuf" and math.isfinite(value)

    if not (real(alpha) and alpha >= 0):
        raise InputError(
            f"alpha must be one finite number, 0 or more, not {alpha!r}. "
            "For a penalty that differs by pair, give penalty_weights."
        )
    if not (real(tol) and tol > 0):
        raise InputError(f"tol must be a positive number, not {tol!r}.")
    if not (real(max_iter) and isinstance(max_iter, int | np.integer) and max_iter > 0):
        raise InputError(f"max_iter must be a positive whole number, not {max_iter!r}.")


def _labels(matrix: Any, name: str) -> Any:
    """A DataFrame's columns, or None. pandas is not imported for callers who do not use it."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(matrix, pandas.DataFrame):
        return None
    index, columns = matrix.index, matrix.columns
    numbered = pandas.RangeIndex(len(index))
    if len(index) == len(columns) and not (index.equals(columns) or index.equals(numbered)):
        raise InputError(f"The rows and columns of {name} must have the same labels, in order.")
    return columns


def _square(value: Any, name: str, size: int | None, labels: Any) -> tuple[np.ndarray, float]:
    """Return a float64 matrix in the order of `labels`, and the rounding error to allow it."""
    try:
        matrix = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if matrix.dtype.kind not in "biufO" or np.ma.is_masked(value):
            raise TypeError("it has masked values" if np.ma.is_masked(value) else matrix.dtype)
        rounding = 1e-6 if matrix.dtype == np.float32 else 1e-7
        # One layout, so that the kernels compile once.
        matrix = np.require(matrix, np.float64, ["C", "A", "W", "E"])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a matrix of real numbers ({error}).") from None
    if size is not None and matrix.shape != (size, size):
        raise InputError(f"{name} must have the shape of S, {(size, size)}, not {matrix.shape}.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(
            f"{name} must be a square covariance matrix, but its shape is {matrix.shape}. "
            "For a table of samples, use distglasso.fit."
        )
    own = None if labels is None else _labels(value, name)
    if own is not None and not own.equals(labels):
        if not (own.is_unique and labels.is_unique and labels.isin(own).all()):
            raise InputError(f"{name} must have the same labels as S.")
        order = own.get_indexer(labels)
        matrix = matrix[np.ix_(order, order)]
    return matrix, rounding


def _penalty(alpha: float, weights: Any, size: int, labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """The penalties off the diagonal, where one row can stand for all, and those on it."""
    if weights is None:
        return np.full((1, size), float(alpha)), np.zeros(size)
    matrix, _ = _square(weights, "penalty_weights", size, labels)
    if not (matrix >= 0).all():
        raise InputError(
            "penalty_weights must be 0 or more, with no NaN. Use inf to forbid a pair."
        )
    if not np.allclose(matrix, matrix.T, rtol=1e-6, atol=0):
        raise InputError("penalty_weights must be symmetric.")
    if np.isinf(matrix.diagonal()).any():
        raise InputError("The diagonal of penalty_weights must be finite. 0 leaves it unpenalised.")
    penalty = np.multiply(matrix, float(alpha), out=matrix.copy(), where=matrix < np.inf)
    return penalty, penalty.diagonal()


def _semidefinite(matrix: np.ndarray, rounding: float, workspace: np.ndarray) -> np.ndarray:
    """Return S, made symmetric. Refuses it if that, or a negative eigenvalue, is not rounding."""
    size, scale = len(matrix), 1 / np.sqrt(matrix.diagonal())
    if _correlate(matrix, scale, workspace):
        if not np.isfinite(matrix).all():
            raise InputError("S holds NaN or infinity. Drop or fill the data's missing values.")
        gaps = np.abs(matrix - matrix.T) * scale * scale[:, None]
        j, k = divmod(int(gaps.argmax()), size)
        if gaps[j, k] > 10 * rounding:
            raise InputError(
                f"S must be symmetric, but S[{j}, {k}] is {matrix[j, k]:.8g} and S[{k}, {j}] is "
                f"{matrix[k, j]:.8g}. For a table of samples, use distglasso.fit."
            )
        matrix = np.ascontiguousarray((matrix + matrix.T) / 2)
    np.fill_diagonal(workspace, 1 + rounding * math.sqrt(size))
    if lapack.dpotrf(workspace.T, lower=True, clean=False, overwrite_a=True)[1]:
        raise InputError(
            f"S is not positive semidefinite: its smallest eigenvalue is {_smallest(matrix):.3g} "
            f"({_smallest(matrix * scale * scale[:, None]):.3g} as a correlation matrix). Pairwise "
            "deletion of missing values and rounding can cause this. Compute S from complete "
            "rows, or clip its eigenvalues at 0."
        )
    return matrix


def _smallest(matrix: np.ndarray) -> float:
    return float(eigh(matrix, eigvals_only=True, subset_by_index=(0, 0))[0])


def _start(start: Any, size: int, labels: Any) -> Symmetric:
    matrix, _ = _square(start, "start", size, labels)
    diagonal = matrix.diagonal().copy()
    pairs = Pairs(size, np.flatnonzero(np.triu(matrix != 0, 1) | np.triu((matrix != 0).T, 1)))
    values, mirrored = matrix[pairs.rows, pairs.cols], matrix[pairs.cols, pairs.rows]
    if (
        not np.isfinite(matrix).all()
        or invert(diagonal, pairs.rows, pairs.cols, values) is None
        or ((values - mirrored) ** 2 > 1e-8 * diagonal[pairs.rows] * diagonal[pairs.cols]).any()
    ):
        raise InputError(
            "start must be a symmetric, positive definite precision matrix, such as the "
            "`precision` of an earlier result."
        )
    return Symmetric(diagonal, pairs, values)


def _explain(problem: DenseProblem, kkt: float, tol: float, n_iter: int, max_iter: int) -> None:
    """Refuse a problem that plainly has no solution, and warn about any other."""
    scatter, penalty, scale, _ = problem
    free = (penalty == 0).sum() - (penalty.diagonal() == 0).sum() * (len(penalty) > 1)
    if not penalty.any() and (least := _smallest(scatter * scale * scale[:, None])) < 1e-11:
        raise InputError(
            f"With no penalty S must be invertible, but as a correlation matrix its smallest "
            f"eigenvalue is {least:.3g}. Use an alpha above 0."
        )
    if n_iter >= max_iter:
        advice = "Raise max_iter or alpha."
    elif free and kkt > 1e-3:
        advice = "If S is singular on the unpenalised pairs there is no solution: penalise them."
    else:
        advice = "Rounding error prevents a better answer. Raise tol or alpha, or standardise S."
    warn(
        f"graphical_lasso stopped after {n_iter} sweeps with a KKT residual of {kkt:.3g}, "
        f"above tol={tol:g}. {advice}",
        ConvergenceWarning,
    )


@lean
def _correlate(matrix: np.ndarray, scale: np.ndarray, out: np.ndarray) -> int:
    """Write the correlations of `matrix` to the upper triangle of `out`. Both are (p, p).

    `scale` (p,) holds 1 / SD. Counts the entries that are not finite or not symmetric.
    """
    size, faults = len(scale), 0
    for first in range(0, size, BAND):
        last = first + BAND if first + BAND < size else size
        for k in range(np.uintp(first), np.uintp(size)):
            for j in range(np.uintp(first), np.uintp(last)):
                out[j, k] = matrix[k, j]
        for j in range(first, last):
            for k in range(np.uintp(j), np.uintp(size)):
                units = scale[j] * scale[k]
                faults += not abs(matrix[j, k] - out[j, k]) * units <= 1e-14
                out[j, k] *= units
    return faults
