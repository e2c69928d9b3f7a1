"""Loadings without their units, so that features can be compared in a picture or the report."""

import numpy as np
import xarray as xr

from distglasso._report.scene import text
from distglasso._results.export import to_sparse
from distglasso._results.nodes.inverse import variances

_NAMED = 8


def standard_loadings(point: xr.Dataset) -> np.ndarray:
    """The correlation of each feature with each factor under the model, as (feature, factor)."""
    loadings, precision = point["loadings"].transpose("feature", "factor").values, to_sparse(point)
    own = variances(precision)
    # Where the graph is too tangled to invert, the variance given the neighbours stands in.
    own = np.where(np.isnan(own), 1 / precision.diagonal(), own)
    return loadings / np.sqrt(own + np.sum(loadings**2, axis=1))[:, None]


def strongest_loadings(point: xr.Dataset) -> list[tuple[str, float, list[tuple[str, float]]]]:
    """Each factor's name, its mean share of the variance, and the features it moves most."""
    if not point.sizes.get("factor"):
        return []
    labels, found = point["feature"].values, []
    for name, column in zip(point["factor"].values, standard_loadings(point).T, strict=True):
        largest = [(text(labels[k]), float(column[k])) for k in np.argsort(-abs(column))[:_NAMED]]
        found.append((text(name), float(np.mean(column**2)), largest))
    return found
