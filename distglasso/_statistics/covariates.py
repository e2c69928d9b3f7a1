"""A robust first estimate of the covariates' effect, which gives a fit its start and its units."""

import numpy as np

from distglasso._statistics.marginals import median_and_spread

# Residuals are clipped at these multiples of their spread: first wide, so that a small batch can
# travel far, and at last as in Huber's regression.
_CLIPS = (*np.geomspace(1e3, 1.5, 12), *[1.5] * 8)
# With a smaller share of rows off its median, a feature's residuals have next to no MAD.
MOSTLY_TIED = 0.6


def robust_slopes(
    values: np.ndarray, regressors: np.ndarray, frequencies: np.ndarray | None, centred: bool
) -> np.ndarray:
    """Slopes with the shape (regressor, feature). `values` may have gaps and wild cells."""
    # A far covariate would otherwise pull the line through its own row.
    weights = np.maximum(np.abs(regressors).max(axis=1) / 3, 1) ** -3.0
    weights *= 1 if frequencies is None else frequencies
    design = regressors if centred else np.column_stack([regressors, np.ones(len(values))])
    projection = np.linalg.pinv((design.T * weights) @ design, hermitian=True) @ design.T * weights
    slopes, thin = np.zeros((design.shape[1], values.shape[1])), max(len(values) // 1024, 1)
    values = np.where(np.isfinite(values), values, np.nan)
    median, spread, untied = median_and_spread(values[::thin], centred)
    # A step off a common value is no outlier.
    step = spread / np.sqrt(np.where((untied > 0) & (untied < 0.5), untied, 1))
    least = np.where(untied < MOSTLY_TIED, step, 0)
    if not centred:
        slopes[-1] = median
    for clip in _CLIPS:
        residuals = values - design @ slopes
        reach = clip * np.maximum(median_and_spread(residuals[::thin], True)[1], least)
        slopes += projection @ np.nan_to_num(np.clip(residuals, -reach, reach, out=residuals))
    return slopes[: regressors.shape[1]]
