"""The model as an xarray Dataset."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from distglasso._pairs import Symmetric

FORMAT_VERSION = 1
MATRIX = ("feature", "feature_2")

# Matrices with more cells than this are built when they are read, in chunks of about this size.
_EAGER_CELLS, _CHUNK_CELLS = 2**22, 2**21

_DESCRIPTIONS = {
    "precision": "inverse covariance, in the data's units",
    "partial_correlation": "correlation of two features given all the others",
    "penalty_weights": "the penalty on each entry, over alpha; inf forbids a pair",
    "edge_frequency": "share of subsamples whose graph has the edge",
    "location": "mean under the row weights",
    "scale": "what each feature was divided by before alpha applied",
    "n_edges": "number of edges; -1 for a failed fit",
    "kkt": "largest unit-free violation of the optimality conditions, over all pairs",
    "effective_samples": "1 / sum of squared row weights",
    "contamination": "estimated share of outliers",
    "log_total_weight": "logarithm of the sum that normalises the row weights",
    "distance_mean": "mean squared distance of clean rows",
    "distance_sd": "standard deviation of the squared distance of clean rows",
    "distance_skew": "skewness of the squared distance of clean rows",
}


def matrices(
    stack: Sequence[Symmetric | None], p: int, shape: tuple[int, ...], fill: float = 0.0
) -> Any:
    """Dense matrices of shape (*shape, p, p), lazy if large. None stands for a failed fit."""
    if len(stack) * p * p <= _EAGER_CELLS:
        return np.array([_rows(matrix, p, 0, p, fill) for matrix in stack]).reshape(*shape, p, p)
    import uuid

    import dask.array as da
    from dask.task_spec import DataNode, Task, TaskRef

    name, height = f"distglasso-matrix-{uuid.uuid4().hex}", max(_CHUNK_CELLS // p, 1)
    starts = range(0, p, height)
    graph: dict[Any, Any] = {}
    for index, matrix in zip(np.ndindex(shape), stack, strict=True):
        sparse = (f"sparse-{name}", *index)
        graph[sparse] = DataNode(sparse, matrix)
        for i, start in enumerate(starts):
            key = (name, *index, i, 0)
            span = (start, min(start + height, p))
            graph[key] = Task(key, _chunk, len(shape), TaskRef(sparse), p, *span, fill)
    heights = tuple(min(height, p - start) for start in starts)
    return da.Array(graph, name, (*((1,) * size for size in shape), heights, (p,)), dtype=float)


def _chunk(extra: int, *arguments: Any) -> np.ndarray:
    return _rows(*arguments)[(None,) * extra]


def _rows(matrix: Symmetric | None, p: int, start: int, stop: int, fill: float) -> np.ndarray:
    out = np.full((stop - start, p), math.nan if matrix is None else fill)
    if matrix is not None:
        out[np.arange(stop - start), np.arange(start, stop)] = matrix.diagonal[start:stop]
        for j, k in (matrix.pairs.rows, matrix.pairs.cols), (matrix.pairs.cols, matrix.pairs.rows):
            inside = (start <= j) & (j < stop)
            out[j[inside] - start, k[inside]] = matrix.values[inside]
    return out


def partial_correlation(precision: Symmetric) -> Symmetric:
    values = -precision.scaled(precision.diagonal**-0.5).values
    return Symmetric(np.ones(precision.pairs.size), precision.pairs, values)


def dataset(
    variables: Mapping[str, tuple[tuple[str, ...], Any]],
    features: xr.Dataset,
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    described = {
        name: xr.Variable(
            dims, values, {"long_name": _DESCRIPTIONS[name]} if name in _DESCRIPTIONS else {}
        )
        for name, (dims, values) in variables.items()
    }
    labels = {}
    for name, coordinate in features.variables.items():
        taken = name in variables or name in coords or name == "feature_2"
        labels[f"feature_{name}" if taken else name] = coordinate
    second = xr.Variable("feature_2", features.variables["feature"].values)
    return xr.Dataset(
        described,
        {**labels, "feature_2": second, **coords},
        {"format_version": FORMAT_VERSION, **attrs},
    )
