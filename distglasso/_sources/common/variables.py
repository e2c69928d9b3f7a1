"""Choosing variables and decoding coordinates, for Datasets, Zarr groups and NetCDF files."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from distglasso._errors import InputError
from distglasso._sources.common.fields import sample_dims
from distglasso._sources.common.labels import few
from distglasso._sources.common.values import float_dtype, is_real
from distglasso._sources.options import ReadOptions

VARIABLE_ATTR = "distglasso_variable"


@dataclass(frozen=True)
class Entry:
    """What is known of a variable without reading it. An xr.Variable serves as well."""

    dims: tuple[Hashable, ...]
    dtype: Any
    attrs: Mapping[Any, Any]


def coordinate_names(
    entries: Mapping[Any, Any], attrs: Mapping[Any, Any], options: ReadOptions
) -> list[Any]:
    """The variables that the CF conventions mark as coordinates, and the side data."""
    listed = [attrs, *(entry.attrs for entry in entries.values())]
    named: set[Any] = {word for own in listed for word in str(own.get("coordinates", "")).split()}
    named |= {key if key in entries else str(key).rpartition(".")[0] for key in options.side}
    return [key for key, entry in entries.items() if key in named or entry.dims == (key,)]


def side_names(entries: Mapping[Any, Any], samples: Any) -> tuple[Hashable, ...]:
    return tuple(k for k, entry in entries.items() if entry.dims and {*entry.dims} <= {*samples})


def choose(
    entries: Mapping[Any, Any],
    coords: Any,
    attrs: Mapping[Any, Any],
    options: ReadOptions,
    name: str,
    together: bool = False,
) -> tuple[list[Any], tuple[Hashable, ...]]:
    """The variables to fit and their sample dimensions.

    With `together`, all that have those dimensions are taken; else several are ambiguous.
    """
    bounds = {str(e.attrs.get(key)) for e in entries.values() for key in ("bounds", "climatology")}
    candidates = [
        key
        for key, entry in entries.items()
        if key not in coords
        and key not in bounds
        and not str(key).endswith(("_bnds", "_bounds"))
        and entry.dims
        and is_real(entry.dtype)
    ]
    keys = list(options.variables)
    if absent := [key for key in keys if key not in entries]:
        raise InputError(
            f"There is no variable {few(absent)} in {name}. "
            f"Choose from {few(candidates or list(entries), 30)}."
        )
    if not keys and str(attrs.get(VARIABLE_ATTR)) in entries:
        keys = [attrs[VARIABLE_ATTR]]
    if not keys and not candidates:
        raise InputError(f"There is no array of numbers in {name}: it has [{few(list(entries))}].")

    pool = (
        keys or [k for k in candidates if set(options.dims) <= set(entries[k].dims)] or candidates
    )
    if not keys and not together:
        tables = [key for key in pool if len(entries[key].dims) > max(1, len(options.dims))]
        if len(tables) > 1 or (not tables and len({entries[key].dims for key in pool}) > 1):
            raise InputError(
                f"There are several variables in {name}: {few(tables or pool, 30)}. "
                "Choose one or more with variable= (--variable)."
            )
        pool = tables or pool
    widest = max((entries[key].dims for key in pool), key=len)
    if attrs.get("distglasso_data_version") and not options.dims and not options.transpose:
        options = replace(options, dims=widest[:-1])
    samples = sample_dims(widest, options, name)
    lacking = [key for key in pool if not set(samples) <= set(entries[key].dims)]
    if keys and lacking:
        raise InputError(
            f"The variable {few(lacking)} of {name} does not have the sample dimensions "
            f"{few(samples)}. Leave it out, or change dim."
        )
    for key in keys:
        float_dtype(entries[key].dtype, f"the variable {key!r} of {name}")
    return [key for key in pool if key not in lacking], samples


def decode_coordinate(stored: xr.Variable) -> xr.Variable:
    """Apply the CF conventions. Times that xarray cannot decode stay numbers."""
    dataset = xr.Dataset({"__values__": stored})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            decoded = xr.decode_cf(dataset, decode_coords=False)
        except (ValueError, OverflowError, ImportError):
            decoded = xr.decode_cf(dataset, decode_coords=False, decode_times=False)
    return decoded.variables["__values__"]
