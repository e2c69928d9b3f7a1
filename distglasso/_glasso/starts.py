"""Starting covariances for the sweeps of `core`: positive definite, and near or within the box.

The box is the dual's feasible set: each entry of W within its penalty of the entry of S.
"""

import numpy as np

from distglasso._kernels.jit import lean


def repair(
    covariance: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    scatter: np.ndarray,
    penalty: np.ndarray,
) -> None:
    """Move W within the penalties of S. The diagonal grows as much, which keeps W definite."""
    old = covariance[rows, cols]
    new = np.clip(old, scatter - penalty, scatter + penalty)
    covariance[rows, cols] = covariance[cols, rows] = new
    moved, size = np.abs(new - old), len(covariance)
    covariance.flat[:: size + 1] += np.bincount(rows, moved, size) + np.bincount(cols, moved, size)


@lean
def shrink(
    matrix: np.ndarray, rows: np.ndarray, cols: np.ndarray, penalty: np.ndarray, noise: np.ndarray
) -> None:
    """Shrink the correlations in `matrix` (m, m) as far as their penalties allow, to be definite.

    `unexplained` (m,) comes as ones, and leaves as a lower bound on each unexplained variance.
    """
    size = len(noise)
    for e in range(len(rows)):
        j, k = rows[e], cols[e]
        if abs(matrix[j, k]) > penalty[e]:
            # A free pair cannot shrink, but a start may be a little infeasible.
            share = penalty[e] / abs(matrix[j, k]) if penalty[e] > 0 else 1e-4
            share = share if share > 1e-12 else 1e-12
            noise[j] = share if share < noise[j] else noise[j]
            noise[k] = share if share < noise[k] else noise[k]
    for j in range(size):
        for k in range(size):
            matrix[j, k] *= np.sqrt((1 - noise[j]) * (1 - noise[k]))
        matrix[j, j] = 1.0
