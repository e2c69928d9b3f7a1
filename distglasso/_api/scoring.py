"""`score_samples`: how well each sample agrees with a model."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import coo_array

from distglasso._api.alignment import positions
from distglasso._api.arguments import methods, number
from distglasso._errors import InputError
from distglasso._kernels.tiles import LIMIT
from distglasso._mm.summary import Distances
from distglasso._pairs import Pairs, Symmetric
from distglasso._results.export import to_sparse
from distglasso._results.store import load
from distglasso._sources.blocks import as_dask
from distglasso._sources.opening import open_source
from distglasso._sources.source import Source
from distglasso._statistics.block import Block, Scaling
from distglasso._statistics.methods import Method
from distglasso._statistics.moments import Weighting
from distglasso._statistics.outliers import threshold
from distglasso._statistics.ranks import NormalScores


def score_samples(
    data: Any,
    model: xr.Dataset | str | os.PathLike[str],
    *,
    false_alarm: float = 0.01,
    explain: bool = False,
    dim: Hashable | Sequence[Hashable] | None = None,
    variable: str | Sequence[str] | None = None,
    transpose: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    allow_unwritten: bool = False,
    table_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Score each sample under a model. The result is lazy where the data is.

    Features are matched by label; extra ones are ignored. The keywords for reading are those
    of `fit`.

    Parameters
    ----------
    model : xarray.Dataset or path
        One model; of a path, take `path.isel(alpha=k)`.
    false_alarm : float
        The share of clean Gaussian samples that is flagged.
    explain : bool
        Add `residual`: how far each value lies from what the sample's other features predict,
        in standard deviations. The largest ones are what made a sample an outlier.

    Returns
    -------
    xarray.Dataset
        Over the data's sample dimensions: `distance` (squared Mahalanobis), `weight` (which sums
        to 1 over the samples that were fitted) and `outlier`. A sample with a missing value has
        distance NaN and weight 0, and is not flagged.
    """
    false_alarm = number("false_alarm", false_alarm, positive=True, below=1)
    model = _one_model(model)
    source = open_source(
        data,
        dim=dim,
        variable=variable,
        transpose=transpose,
        storage_options=storage_options,
        allow_unwritten=allow_unwritten,
        table_options=table_options,
    )
    scorer = _scorer(model, _columns(source, model))
    law = [float(model[f"distance_{name}"]) for name in ("mean", "sd", "skew")]
    limit = threshold(law[0], law[1], law[2], false_alarm)
    dims, shape = tuple(source.sample_sizes), tuple(source.sample_sizes.values())

    def over_blocks(function: Any, width: int) -> Any:
        if isinstance(source.rows, np.ndarray):
            spans = zip(source.bounds, source.bounds[1:], strict=False)
            return np.concatenate([function(source.rows[start:stop]) for start, stop in spans])
        rows = as_dask(source)
        return rows.map_blocks(function, chunks=(rows.chunks[0], (width,)), meta=np.empty((0, 0)))

    both = over_blocks(scorer.distance_and_weight, 2)
    distance, weight = both[:, 0].reshape(shape), both[:, 1].reshape(shape)
    scores = xr.Dataset(
        {
            "weight": (dims, weight, {"long_name": "weight in the fit"}),
            "distance": (dims, distance, {"long_name": "squared Mahalanobis distance"}),
            "outlier": (dims, distance > limit, {"long_name": "distance above the threshold"}),
        },
        source.sample_coords,
        {"false_alarm": false_alarm, "threshold": limit},
    )
    if explain:
        p = model.sizes["feature"]
        residual = over_blocks(scorer.residuals, p).reshape((*shape, p))
        labels = {
            name: coord.variable
            for name, coord in model.coords.items()
            if coord.dims == ("feature",) and name not in scores.variables and name not in dims
        }
        scores = scores.assign(residual=((*dims, "feature"), residual)).assign_coords(labels)
    return scores


def _one_model(model: Any) -> xr.Dataset:
    if isinstance(model, str | os.PathLike):
        model = load(model)
    if not isinstance(model, xr.Dataset) or "log_total_weight" not in model:
        raise InputError(
            "model must be what fit or load returned. The order is score_samples(data, model)."
        )
    if extra := model["n_edges"].dims:
        example = ", ".join(f"{dim}=0" for dim in extra)
        raise InputError(f"This is a path. Choose one of its models, such as path.isel({example}).")
    if model["n_edges"] < 0:
        raise InputError("This point of the path failed and has no model. Choose another.")
    return model


def _columns(source: Source, model: xr.Dataset) -> np.ndarray:
    """Where the model's features are in the data."""
    wanted, p = model["feature"].values, model.sizes["feature"]
    named = bool(model.attrs["labelled"])
    if source.labelled and named:
        return positions(wanted, source.features["feature"].values, "The data")
    fitted = p + model.attrs["n_dropped_features"]
    if source.n_features == p:
        return np.arange(p)
    if not named and source.n_features == fitted:
        return wanted.astype(np.int64)
    raise InputError(
        f"The data has {source.n_features:,} features, and the model has {p:,}. Without labels on "
        "both they are matched by position: pass exactly the model's features, in its order."
    )


@dataclass(frozen=True, eq=False)
class _Scorer:
    """Works on features scaled so that the precision has a unit diagonal."""

    scaling: Scaling
    precision: Symmetric
    method: Method
    log_total: float

    def distance_and_weight(self, block: np.ndarray) -> np.ndarray:
        weighting = Weighting(np.zeros(self.scaling.size), self.precision)
        (distance,) = Distances([weighting]).of_rows(Block(block, np.empty(0), self.scaling))
        with np.errstate(under="ignore"):
            weight = np.exp(self.method.log_weights(distance) - self.log_total)
        return np.stack([distance, np.where(np.isnan(distance), 0, weight)], axis=1)

    def residuals(self, block: np.ndarray) -> np.ndarray:
        scaling, pairs = self.scaling, self.precision.pairs
        values = block[:, scaling.positions].astype(np.float64)
        values[~np.isfinite(values)] = np.nan
        if scaling.transform is not None:
            values = scaling.transform.apply(values)
        with np.errstate(over="ignore"):
            z = np.clip((values - scaling.centre) / scaling.unit, -LIMIT, LIMIT)
        upper = coo_array((self.precision.values, (pairs.rows, pairs.cols)), (pairs.size,) * 2)
        return z + z @ (upper + upper.T).tocsr()


def _scorer(model: xr.Dataset, columns: np.ndarray) -> _Scorer:
    matrix, p = to_sparse(model, "precision").tocoo(), len(columns)
    upper = matrix.row < matrix.col
    codes = matrix.row[upper].astype(np.int64) * p + matrix.col[upper]
    order = np.argsort(codes)
    precision = Symmetric(matrix.diagonal(), Pairs(p, codes[order]), matrix.data[upper][order])
    unit = precision.diagonal**-0.5
    transform = None
    if "transform_values" in model:
        transform = NormalScores(model["transform_values"].values, model["transform_scores"].values)
    name, attrs = model.attrs["method"], model.attrs
    gamma = float(model["gamma"]) if name == "gamma" else None
    (method,) = methods(name, gamma, attrs.get("nu"), attrs.get("beta"))
    assert method is not None
    scaling = Scaling(columns.astype(np.int64), model["location"].values, unit, transform=transform)
    return _Scorer(scaling, precision.scaled(unit), method, float(model["log_total_weight"]))
