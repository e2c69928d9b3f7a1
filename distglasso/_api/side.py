"""Opening data with its side data: weights, covariates and groups, given as arrays or by name."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from distglasso._api.options import Reading
from distglasso._api.regressors import Covariate, design_of, encode
from distglasso._engine.preparation import Input
from distglasso._errors import InputError, listing
from distglasso._sources.opening import open_source
from distglasso._sources.source import Source
from distglasso._statistics.side import Side

# As in a model formula, C(batch) makes a category of a column of numbers.
_CATEGORY = re.compile(r"C\((.+)\)")
_CYCLIC = (".month", ".quarter", ".hour", ".dayofweek", ".weekday")


class Opened(NamedTuple):
    input: Input
    covariates: list[Covariate]
    groups: pd.Index | None
    notes: list[str]


def open_input(
    data: Any,
    reading: Reading,
    sample_weight: Any = None,
    covariates: Any = None,
    groups: Any = None,
    *,
    centred: bool = False,
    known: list[Covariate] | None = None,
) -> Opened:
    """`known` are the covariates of a fitted model, whose levels and units then hold."""
    named = _names(covariates)
    wanted = [name for name in (sample_weight, groups) if isinstance(name, str)]
    wanted += [_bare(name) for name in named]
    source = open_source(data, **vars(reading), side=list(dict.fromkeys(wanted)))
    index = data.index if isinstance(data, pd.DataFrame) and not reading.transpose else None

    def columns(given: Any, what: str) -> pd.DataFrame:
        if isinstance(given, str):
            return source.side[given].to_frame()
        return _aligned(given, what, source, index)

    def column(given: Any, what: str) -> pd.Series:
        if (frame := columns(given, what)).shape[1] != 1:
            raise InputError(f"{what} must have one value for each sample, not {frame.shape[1]}.")
        return frame.iloc[:, 0]

    side, labels, design = Side(), None, None
    notes: list[str] = []
    terms: list[Covariate] = []
    if sample_weight is not None:
        side = side._replace(weights=_frequencies(column(sample_weight, "sample_weight")))
    if groups is not None:
        codes, labels = _group_codes(column(groups, "groups"), notes)
        places = pd.Series(codes).groupby(codes).cumcount().to_numpy()
        side = side._replace(groups=codes, places=places)
    if covariates is not None:
        if named:
            frame = pd.DataFrame({_bare(name): source.side[_bare(name)] for name in named})
        else:
            frame = columns(covariates, "covariates")
        forced = {_bare(name) for name in named if _bare(name) != name}
        forced |= {name for name in named if str(name).endswith(_CYCLIC)}
        if isinstance(covariates, xr.DataArray) and f".{covariates.name}" in _CYCLIC:
            forced = {covariates.name}
        values, terms = encode(frame, forced, side.counted(), centred, known, bool(named))
        side, design = side._replace(covariates=values), design_of(terms)
    names = () if labels is None else tuple(listing([label]) for label in labels)
    return Opened(Input(source, side, design, names), terms, labels, notes)


def _names(covariates: Any) -> list[Hashable]:
    if isinstance(covariates, str):
        return [covariates]
    # A list of texts that has repeats is one covariate's values.
    texts = isinstance(covariates, list | tuple) and all(isinstance(x, str) for x in covariates)
    return list(covariates) if texts and len(set(covariates)) == len(covariates) else []


def _bare(name: Any) -> Any:
    return match[1] if isinstance(name, str) and (match := _CATEGORY.fullmatch(name)) else name


def _aligned(given: Any, what: str, source: Source, index: pd.Index | None) -> pd.DataFrame:
    """Side data as a frame in the order of the rows: by label where both have labels."""
    n, sizes = source.n_samples, source.sample_sizes
    if np.isscalar(given):
        raise InputError(f"{what} needs a value for each of the {n:,} samples, not just {given!r}.")
    if (
        isinstance(given, list | tuple)
        and 0 < len(given) != n
        and all(np.shape(one) == (n,) for one in given)
    ):
        frame = pd.concat([_aligned(one, what, source, index) for one in given], axis=1)
        return frame if frame.columns.is_unique else frame.set_axis(range(len(given)), axis=1)
    if isinstance(given, xr.Dataset):
        parts = [_aligned(array, what, source, index) for array in given.data_vars.values()]
        return pd.concat(parts, axis=1)
    if isinstance(given, xr.DataArray):
        if set(given.dims) <= set(sizes):
            for dim in given.dims:
                own = given.indexes.get(dim)
                given = given.isel(
                    {dim: _order(own, _labels(source, dim), given.sizes[dim], sizes[dim], what)}
                )
            spread = given.variable.set_dims(dict(sizes)).values.ravel()
            return pd.DataFrame({given.name or 0: spread})
        if len(sizes) == 1 and given.ndim == 2 and set(sizes) <= set(given.dims):
            given = given.transpose(*sizes, ...)
        given = given.to_pandas() if given.ndim <= 2 else given.values
    try:
        if not isinstance(given, pd.Series | pd.DataFrame | Mapping | pd.Categorical | pd.Index):
            given = given if isinstance(given, list | tuple) else np.asarray(given)
            if len(sizes) > 1 and np.shape(given)[: len(sizes)] == tuple(sizes.values()):
                given = np.reshape(given, (n, -1))
        frame = pd.DataFrame(given)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{what} must be an array with one entry for each sample, or the name of a column or "
            f"coordinate: {error}"
        ) from error
    own = frame.index if isinstance(given, pd.Series | pd.DataFrame | Mapping) else None
    if index is None and len(sizes) == 1:
        index = _labels(source, next(iter(sizes)))
    return frame.iloc[_order(own, index, len(frame), n, what)].reset_index(drop=True)


def _labels(source: Source, dim: Hashable) -> pd.Index | None:
    coordinate = source.sample_coords.get(dim)
    return None if coordinate is None else pd.Index(np.asarray(coordinate))


def _order(own: pd.Index | None, theirs: pd.Index | None, size: int, n: int, what: str) -> Any:
    def counting(labels: pd.Index) -> bool:
        return labels.equals(pd.RangeIndex(len(labels)))

    # Positions are no labels, unless the samples are a selection or a shuffle of them.
    if (
        own is not None
        and theirs is not None
        and not own.equals(theirs)
        and (not counting(own) or (not counting(theirs) and theirs.isin(own).all()))
    ):
        found = own.get_indexer(theirs) if own.is_unique else np.full(n, -1)
        if (found < 0).any() and own.is_unique:
            found = own.astype(str).get_indexer(theirs.astype(str))
        if (found < 0).any():
            raise InputError(
                f"The labels of {what} do not match the samples': it "
                + (f"lacks {listing(theirs[found < 0])}" if own.is_unique else "repeats some")
                + f", and has {listing(own)}. Give it their labels, or pass a bare array to "
                "match by position."
            )
        return found
    if size != n:
        raise InputError(
            f"{what} has the length {size:,}, and the data has {n:,} samples. Give one for each."
        )
    return slice(None)


def _frequencies(column: pd.Series) -> np.ndarray | None:
    try:
        weights = column.to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must hold numbers: {error}") from error
    for bad, what in ((~np.isfinite(weights), "missing or infinite"), (weights < 0, "negative")):
        if bad.any():
            raise InputError(
                f"sample_weight has {bad.sum():,} {what} value(s), the first in row {bad.argmax()} "
                "(from 0). Give a weight of 0 to leave a sample out."
            )
    if not weights.any():
        raise InputError("sample_weight is zero for every sample. Some weights must be positive.")
    if (weights != np.rint(weights)).any():
        # Fractions are no counts, so they are scaled to add up to Kish's effective sample size.
        weights /= weights.max()
        weights *= weights.sum() / (weights @ weights)
    return None if (weights == 1).all() else weights


def _group_codes(column: pd.Series, notes: list[str]) -> tuple[np.ndarray, pd.Index]:
    if column.dtype.kind in "OUT" and not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.mask(column.astype(str).str.strip() == "")
    groups = pd.Categorical(column).remove_unused_categories()
    if absent := int((groups.codes < 0).sum()):
        notes.append(
            f"Left out {absent:,} of {len(column):,} samples whose group label is missing."
        )
    if len(groups.categories) < 2:
        raise InputError(
            f"groups has {len(groups.categories)} label(s), and at least two are needed. For one "
            "group, use fit."
        )
    return groups.codes.astype(np.int64), groups.categories
