"""From arrays with named dimensions to a Source."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from distglasso._errors import InputError
from distglasso._sources.common import layout
from distglasso._sources.common.labels import (
    GRID_ATTR,
    along_rows,
    column_features,
    few,
    grid_features,
    plain,
    sample_name,
    simple_attrs,
)
from distglasso._sources.common.raw import stage
from distglasso._sources.common.slabs import Part, SlabReader, is_dask
from distglasso._sources.common.values import Packing, check_exact, to_float
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source


@dataclass(frozen=True)
class Field:
    """One variable."""

    key: str
    dims: tuple[Hashable, ...]
    # A NumPy array, a Dask array or a Slab.
    array: Any
    name: str
    packing: Packing = field(default_factory=Packing)


def sample_dims(dims: Sequence[Hashable], options: ReadOptions, name: str) -> tuple[Hashable, ...]:
    """Which of `dims` run over the samples."""
    listing = few(dims)
    if options.dims:
        if options.transpose:
            raise InputError("Give dim or transpose, not both: dim alone says where samples are.")
        chosen = tuple(_find(dim, dims, name) for dim in options.dims)
        if len(set(chosen)) < len(chosen):
            raise InputError(f"dim names one dimension of {name} twice. Name each once.")
        return chosen
    if len(dims) == 2 and options.transpose:
        return (dims[0] if dims[1] == "sample" else dims[1],)
    if len(dims) == 1 or ("sample" in dims and not options.transpose):
        return ("sample" if "sample" in dims else dims[0],)
    if len(dims) == 2 and str(dims[1]).lower() not in ("time", "date", "samples", "obs"):
        return (dims[0],)
    guess = next((dim for dim in dims if "time" in str(dim).lower()), dims[0] if dims else "time")
    raise InputError(
        f"Say which dimensions of {name} run over the samples, as in dim={guess!r} "
        f"(--dim {guess}). It has {listing or 'none'}."
    )


def _find(dim: Any, dims: Sequence[Hashable], name: str) -> Hashable:
    if dim in dims:
        return dim
    if str(dim).removeprefix("-").isdecimal() and -len(dims) <= int(dim) < len(dims):
        return dims[int(dim)]
    raise InputError(f"There is no dimension {dim!r} in {name}. Choose dim from {few(dims)}.")


def from_array(
    array: Any, options: ReadOptions, name: str, packing: Packing | None = None, coords: Any = None
) -> Source:
    """An array without labels."""
    ndim = len(array.shape)
    if ndim < 2:
        raise InputError(
            f"A table of samples by features is needed, but {name} has shape {array.shape}. "
            "Give an array of two or more dimensions."
        )
    if options.variables:
        raise InputError(f"There are no variables to choose in {name}. Leave out `variable`.")
    dims: tuple[Hashable, ...] = tuple(f"dim_{axis}" for axis in range(ndim))
    if ndim == 2 and options.dims == ("sample",):
        options = replace(options, dims=())
    samples, names = sample_dims(dims, options, name), dict(zip(dims, dims, strict=True))
    if len(samples) == 1:
        names = (dict.fromkeys(dims, "feature") if ndim == 2 else names) | {samples[0]: "sample"}
    coords = {
        k: xr.Variable([names[d] for d in c.dims], c)
        for k, c in (coords or {}).items()
        if {*c.dims} <= {*samples}
    }
    variable = Field("data", tuple(names.values()), array, name, packing or Packing())
    source = from_fields([variable], [names[dim] for dim in samples], coords, options, name)
    return replace(source, labelled=False)


def from_fields(
    fields: Sequence[Field],
    samples: Sequence[Hashable],
    coords: Mapping[Hashable, xr.Variable],
    options: ReadOptions,
    name: str,
) -> Source:
    """Variables that all have the dimensions `samples`."""
    sizes: dict[Hashable, int] = {}
    for f in fields:
        for dim, size in zip(f.dims, f.array.shape, strict=True):
            if sizes.setdefault(dim, size) != size or f.dims.count(dim) > 1:
                raise InputError(
                    f"The dimension {dim!r} of {f.name} is repeated or differs in length from "
                    "that of another variable. Give each dimension its own name."
                )
    shape = [sizes[dim] for dim in samples]
    others = {str(dim): size for dim, size in sizes.items() if dim not in samples}
    variables = {f.key: [str(dim) for dim in f.dims if dim not in samples] for f in fields}
    width = sum(math.prod(others[dim] for dim in dims) for dims in variables.values())
    layout.check_size(math.prod(shape), width, name)
    rows, bounds = _rows(fields, samples, shape, width, options, name)

    feature_coords = {
        str(key): coord
        for key, coord in coords.items()
        if coord.dims and set(map(str, coord.dims)) <= set(others)
    }
    labelled = len(fields) > 1 or len(others) != 1 or next(iter(others)) in feature_coords
    flat = list(variables.values()) == [["feature"]]
    if flat and not feature_coords:
        features = column_features(width, name)
    elif flat and _is_converted(feature_coords.get("feature")):
        kept = {key: ("feature", plain(c.values), c.attrs) for key, c in feature_coords.items()}
        features = xr.Dataset(coords=kept)
    else:
        features = grid_features(variables, others, feature_coords, name)
    # Results have a dimension `feature` of their own.
    renamed = {dim: "sample" if dim == "feature" else sample_name(dim) for dim in samples}
    own = {key: c for key, c in coords.items() if c.dims and set(c.dims) <= set(samples)}
    sample_coords = {
        renamed.get(key, sample_name(key)): _sample_coord(coord, renamed)
        for key, coord in own.items()
    }
    rows_by_dim = dict(zip(samples, shape, strict=True))
    side = {key: along_rows(own[key], rows_by_dim) for key in options.side if key in own}
    sample_sizes = dict(zip(renamed.values(), shape, strict=True))
    return Source(rows, bounds, features, labelled, sample_sizes, sample_coords, name, side)


def _is_converted(labels: xr.Variable | None) -> bool:
    """Whether these are labels of our own, which know their grid already."""
    return (
        labels is not None
        and GRID_ATTR in labels.attrs
        and len(set(labels.values.tolist())) == labels.size
    )


def _sample_coord(variable: xr.Variable, renamed: Mapping[Hashable, Hashable]) -> xr.Variable:
    attrs = simple_attrs(variable.attrs)
    data = variable.data if variable.chunks else variable.values
    return xr.Variable([renamed[dim] for dim in variable.dims], data, attrs)


def _rows(
    fields: Sequence[Field],
    samples: Sequence[Hashable],
    shape: Sequence[int],
    width: int,
    options: ReadOptions,
    name: str,
) -> tuple[Any, np.ndarray]:
    dtype = np.result_type(*{f.packing.dtype(f.array.dtype, f.name) for f in fields})
    axes = [tuple(f.dims.index(dim) for dim in samples) for f in fields]
    row_bytes, n, front = width * dtype.itemsize, math.prod(shape), range(len(samples))

    if all(isinstance(f.array, np.ndarray) for f in fields):
        tables = [
            _in_memory(np.moveaxis(f.array, own, front).reshape(n, -1), f, dtype)
            for f, own in zip(fields, axes, strict=True)
        ]
        rows = tables[0] if len(tables) == 1 else np.concatenate(tables, axis=1, dtype=dtype)
        return rows, layout.cut(n, 1, layout.rows_per_block(row_bytes))

    fields = [
        replace(f, array=replace(f.array, sample_axes=own))
        if hasattr(f.array, "sample_axes")
        else f
        for f, own in zip(fields, axes, strict=True)
    ]
    plans, rereads = [], 1.0
    for i, (f, own) in enumerate(zip(fields, axes, strict=True)):
        if isinstance(f.array, np.ndarray):
            continue
        plan = layout.plan(shape, [f.array.chunks[axis] for axis in own], row_bytes)
        if plan.rereads > layout.STRETCH and _is_read_again(f.array, own):
            if options.scratch is None:
                rereads = max(rereads, plan.rereads)
            else:
                fields[i] = replace(f, array=stage(f.array, own, options.scratch, f.name))
                plan = layout.plan(shape, [1] * len(shape), row_bytes)
        plans.append((math.prod(f.array.shape), plan))
    layout.hint_convert(rereads, name)
    # The largest stored variable decides where blocks end.
    plan = max(plans, key=lambda pair: pair[0])[1]

    if any(is_dask(f.array) or isinstance(f.array, np.ndarray) for f in fields):
        from distglasso._sources.common.dask_graphs import decoded, table

        arrays = [
            decoded(f.array, f.packing, f.name, own) for f, own in zip(fields, axes, strict=True)
        ]
        return table(arrays, plan, dtype, [f.name for f in fields]), plan.bounds
    parts = (Part(f.array, own, f.packing, f.name) for f, own in zip(fields, axes, strict=True))
    return SlabReader(tuple(parts)), plan.bounds


def _is_read_again(array: Any, sample_axes: Sequence[int]) -> bool:
    """Dask cuts up one big chunk once; only chunks across the features must all be gathered."""
    if not is_dask(array):
        return True
    from distglasso._sources.common.dask_graphs import lives_on_cluster

    across = [count for axis, count in enumerate(array.numblocks) if axis not in sample_axes]
    return math.prod(across) > 1 and not lives_on_cluster(array)


def _in_memory(table: np.ndarray, f: Field, dtype: np.dtype) -> np.ndarray:
    if isinstance(table, np.ma.MaskedArray):
        return to_float(table, dtype, f.name)
    if f.packing != Packing():
        return f.packing.unpack(table.copy(), f.name)
    check_exact(table, f.name)
    return table.view(np.uint8) if table.dtype == bool else table
