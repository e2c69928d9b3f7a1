"""What a report learns by reading the data again: tests of the edges, and the outlying samples."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distglasso._api.scoring import score_samples
from distglasso._progress import Update
from distglasso._report.scene import text
from distglasso._results.score_table import batches

_LISTED, _CULPRITS, _PLOTTED = 15, 3, 1200


@dataclass(frozen=True)
class Outlier:
    position: int
    label: str
    distance: float
    culprits: list[tuple[str, float]]  # Features, with their residuals in standard deviations.


@dataclass(frozen=True, eq=False)
class Outliers:
    group: Any
    length: int
    scored: int
    flagged: int
    threshold: float
    false_alarm: float
    farthest: list[Outlier]
    spaced: np.ndarray  # The position and the distance of evenly spaced samples.


@dataclass(frozen=True, eq=False)
class Evidence:
    tests: pd.DataFrame | None = None
    comparison: pd.DataFrame | None = None
    outliers: list[Outliers] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)  # Why a part is absent.


def gather(
    data: Any,
    model: xr.Dataset,
    groups: Any,
    reading: Mapping[str, Any],
    client: Any,
    tell: Callable[[str], None],
) -> Evidence:
    scores = score_samples(data, model, explain=True, **reading)
    return Evidence(outliers=[_outliers(scores, None, client, tell)])


def _outliers(scores: xr.Dataset, group: Any, client: Any, tell: Callable[[str], None]) -> Outliers:
    """One read for the distances. Only the blocks that hold the farthest samples are read again."""
    length, lazy = scores["distance"].size, scores["distance"].chunks is not None
    step, done, scored, flagged = -(-length // _PLOTTED), 0, 0, 0
    top, spaced = np.empty((2, 0)), []
    for _, batch in batches(scores[["weight", "distance", "outlier"]], client):
        distance, flags = batch["distance"].values.ravel(), batch["outlier"].values.ravel()
        table = np.array([done + np.arange(len(distance)), distance])
        spaced.append(table[:, -done % step :: step].copy())
        top = np.hstack([top, table[:, flags]])
        top = top[:, np.argsort(-top[1], kind="stable")[:_LISTED]]
        done, scored = done + len(distance), scored + int(np.sum(~np.isnan(distance)))
        flagged += int(flags.sum())
        tell(Update("finding the outliers", number=int(lazy), rows=done, total=length))
    return Outliers(
        group,
        length,
        scored,
        flagged,
        scores.attrs["threshold"],
        scores.attrs["false_alarm"],
        _explained(scores, top[0].astype(int), top[1], client),
        np.hstack(spaced),
    )


def _explained(
    scores: xr.Dataset, positions: np.ndarray, distances: np.ndarray, client: Any
) -> list[Outlier]:
    if not len(positions):
        return []
    dims, labels = scores["distance"].dims, scores["feature"].values
    index = np.unravel_index(positions, scores["distance"].shape)
    picked = {dim: xr.Variable("_row", at) for dim, at in zip(dims, index, strict=True)}
    chosen = scores["residual"].variable.isel(picked).transpose("_row", "feature")
    residuals = chosen.compute(scheduler=client).values
    names = [
        scores[dim].values[at] if dim in scores.coords else at
        for dim, at in zip(dims, index, strict=True)
    ]
    return [
        Outlier(
            int(position),
            ", ".join(text(name[row]) for name in names),
            float(distance),
            [
                (text(labels[k]), float(residual[k]))
                for k in np.argsort(-abs(residual))[:_CULPRITS]
                if np.isfinite(residual[k])
            ],
        )
        for row, (position, distance, residual) in enumerate(
            zip(positions, distances, residuals, strict=True)
        )
    ]
