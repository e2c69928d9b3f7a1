"""Covariates as regressors: which are numbers and which categories, and what each is called."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distglasso._errors import InputError, listing
from distglasso._statistics.marginals import MAD_TO_SD
from distglasso._statistics.side import Design, Side

_MOST_LEVELS = 500


class Covariate(NamedTuple):
    """A model stores these as JSON. A category has `levels`, and its first is the reference."""

    name: str
    # Whether it was given by name, so that it can be found in new data.
    named: bool
    levels: list[str] | None = None
    centre: float = 0.0
    unit: float = 1.0


def labels_of(covariates: list[Covariate]) -> list[str]:
    """A label for each regressor."""
    return [
        label
        for one in covariates
        for label in ([f"{one.name}={x}" for x in one.levels[1:]] if one.levels else [one.name])
    ]


def design_of(covariates: list[Covariate]) -> Design:
    columns = [
        (source, level, one.centre, one.unit)
        for source, one in enumerate(covariates)
        for level in (range(1, len(one.levels)) if one.levels else [-1])
    ]
    return Design(*map(np.array, zip(*columns, strict=True)))


def encode(
    frame: pd.DataFrame,
    categories: set[Hashable],
    counted: np.ndarray | None,
    centred: bool,
    known: list[Covariate] | None,
    named: bool,
) -> tuple[np.ndarray, list[Covariate]]:
    """The covariates as numbers (row, covariate), and how each is read."""
    frame = frame.infer_objects()
    if not frame.shape[1]:
        raise InputError("covariates is empty. Leave it out for a fit with none.")
    names = [str(name) for name in frame.columns]
    if known is not None:
        if len(set(names)) == len(names) and {one.name for one in known} <= set(names):
            frame = frame.iloc[:, [names.index(one.name) for one in known]]
        elif len(names) != len(known):
            raise InputError(
                f"The model has the covariates {listing([one.name for one in known])}, and "
                f"covariates has {listing(names)}. Give the same ones."
            )
    used = np.ones(len(frame), bool) if counted is None else counted
    values, found = np.zeros(frame.shape), []
    for at, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "mM":
            origin = (
                pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
            )
            column = (column - origin) / pd.Timedelta(days=1)
        numeric = column.dtype.kind in "iuf" and name not in categories
        absent = column.isna() | (column.dtype.kind == "f" and np.isinf(column.fillna(0)))
        if (absent := absent.to_numpy() & used).any() and known is None:
            raise InputError(
                f"The covariate {name!r} is missing in {absent.sum():,} sample(s), first in row "
                f"{absent.argmax()} (from 0). Fill it in, or give them a sample_weight of 0."
            )
        own = known[at] if known else _described(str(name), column[used], numeric, centred, named)
        # A fitted model gives no score to a sample whose covariate is missing.
        values[used & ~absent, at], values[absent, at] = (
            _numbers(column[used & ~absent], own),
            np.nan,
        )
        found.append(own)
    if known is None:
        _check_rank(values[used], found, centred)
    return values, found


def _text(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def _described(
    name: str, column: pd.Series, numeric: bool, centred: bool, named: bool
) -> Covariate:
    if column.nunique() < 2:
        raise InputError(f"The covariate {name!r} is constant, as the location is. Leave it out.")
    if not numeric:
        levels = pd.Categorical(column).remove_unused_categories().categories
        if len(levels) > min(_MOST_LEVELS, len(column) / 2):
            raise InputError(
                f"The covariate {name!r} is a category with {len(levels):,} levels, too many for "
                f"{len(column):,} samples. Merge levels, or give it as numbers."
            )
        return Covariate(name, named, [_text(level) for level in levels])
    values = column.to_numpy(float)
    centre = 0.0 if centred else float(np.median(values))
    deviations = np.abs(values - centre)
    return Covariate(
        name, named, None, centre, MAD_TO_SD * float(np.median(deviations[deviations > 0]))
    )


def _numbers(column: pd.Series, covariate: Covariate) -> np.ndarray:
    if covariate.levels is None:
        if column.dtype.kind not in "biuf":
            raise InputError(f"The covariate {covariate.name!r} must hold numbers, as in the fit.")
        return column.to_numpy(float)
    codes, levels = pd.factorize(column)
    places = pd.Index(covariate.levels).get_indexer([_text(level) for level in levels])
    if (places < 0).any():
        raise InputError(
            f"The covariate {covariate.name!r} has levels that the model was not fitted on: "
            f"{listing(levels[places < 0])}. Leave out those samples, or fit again."
        )
    return places[codes]


def _check_rank(values: np.ndarray, covariates: list[Covariate], centred: bool) -> None:
    design, labels = design_of(covariates), labels_of(covariates)
    if len(labels) + 3 > len(values):
        raise InputError(
            f"The covariates need {len(labels)} coefficients for each feature, too many for "
            f"{len(values)} samples. Use fewer covariates or levels."
        )
    gram = np.zeros((len(labels) + 1,) * 2)
    for start in range(0, len(values), 2**15):
        part = np.insert(
            design.matrix(Side(covariates=values[start : start + 2**15])), 0, not centred, axis=1
        )
        # Far values are held back, or one of them would make all else look like rounding.
        part /= np.maximum(np.abs(part).max(axis=1, keepdims=True), 1)
        gram += part.T @ part
    gram[0, 0] += centred
    scale = gram.diagonal() ** -0.5
    pivots = np.linalg.cholesky(
        gram * np.outer(scale, scale) + 1e-12 * np.eye(len(gram))
    ).diagonal()
    if (redundant := pivots[1:] ** 2 < 1e-9).any():
        raise InputError(
            f"The covariates are collinear: the others determine "
            f"{listing(np.array(labels)[redundant])}. Leave out that covariate."
        )
