"""From arrays with named dimensions to a Source."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from distglasso._errors import InputError
from distglasso._sources import layout
from distglasso._sources.labels import column_features, few, grid_features
from distglasso._sources.request import Request
from distglasso._sources.slabs import Part, SlabReader
from distglasso._sources.source import Source
from distglasso._sources.values import Packing, check_exact, to_float


@dataclass(frozen=True)
class Field:
    """One variable."""

    key: str
    dims: tuple[Hashable, ...]
    # A NumPy array, a Dask array or a Slab.
    array: Any
    name: str
    packing: Packing = field(default_factory=Packing)


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def sample_dims(dims: Sequence[Hashable], request: Request, name: str) -> tuple[Hashable, ...]:
    """Which of `dims` run over the samples."""
    listing = few(dims)
    if request.dims:
        if request.transpose:
            raise InputError("Give dim or transpose, not both: dim alone says where samples are.")
        chosen = tuple(_find(dim, dims, name) for dim in request.dims)
        if len(set(chosen)) < len(chosen):
            raise InputError(f"dim names one dimension of {name} twice. Name each once.")
        return chosen
    if len(dims) == 2 and request.transpose:
        return (dims[0] if dims[1] == "sample" else dims[1],)
    if len(dims) == 1 or ("sample" in dims and not request.transpose):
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


def from_array(array: Any, request: Request, name: str, packing: Packing | None = None) -> Source:
    """An array without labels."""
    ndim = len(array.shape)
    if ndim < 2:
        raise InputError(
            f"A table of samples by features is needed, but {name} has shape {array.shape}. "
            "Give an array of two or more dimensions."
        )
    if request.variables:
        raise InputError(f"There are no variables to choose in {name}. Leave out `variable`.")
    dims: tuple[Hashable, ...] = tuple(f"dim_{axis}" for axis in range(ndim))
    if ndim == 2 and request.dims == ("sample",):
        request = replace(request, dims=())
    samples = sample_dims(dims, request, name)
    if len(samples) == 1:
        dims, samples = tuple("sample" if d in samples else d for d in dims), ("sample",)
        if ndim == 2:
            dims = tuple(dim if dim == "sample" else "feature" for dim in dims)
    variable = Field("data", dims, array, name, packing or Packing())
    return replace(from_fields([variable], samples, {}, request, name), labelled=False)


def from_fields(
    fields: Sequence[Field],
    samples: Sequence[Hashable],
    coords: Mapping[Hashable, xr.DataArray],
    request: Request,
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
    rows, bounds = _rows(fields, samples, shape, width, request, name)

    feature_coords = {
        str(key): _unstacked(coord)
        for key, coord in coords.items()
        if coord.dims and set(map(str, coord.dims)) <= set(others)
    }
    labelled = len(fields) > 1 or len(others) != 1 or next(iter(others)) in feature_coords
    if list(variables.values()) == [["feature"]] and not feature_coords:
        features = column_features(width, name)
    else:
        features = grid_features(variables, others, feature_coords, name)
    # Results have a dimension `feature` of their own.
    renamed = {dim: "sample" if dim == "feature" else dim for dim in samples}
    sample_coords = {
        renamed.get(key, key): _sample_coord(coord, renamed)
        for key, coord in coords.items()
        if coord.dims and set(coord.dims) <= set(samples)
    }
    sample_sizes = dict(zip(renamed.values(), shape, strict=True))
    return Source(rows, bounds, features, labelled, sample_sizes, sample_coords, name)


def _unstacked(coord: xr.DataArray) -> xr.Variable:
    """A stacked dimension's tuples as text; its levels are coordinates of their own."""
    index = coord.indexes.get(coord.name) if coord.name in coord.dims else None
    if index is None or index.nlevels == 1:
        return coord.variable
    from distglasso._sources.labels import plain, spell

    levels = [
        [f"{level}={tick}" for tick in spell(plain(index.get_level_values(level)))]
        for level in sorted(index.names)
    ]
    return xr.Variable(coord.dims, np.array(list(map(",".join, zip(*levels, strict=True))), object))


def _sample_coord(coord: xr.DataArray, renamed: Mapping[Hashable, Hashable]) -> xr.Variable:
    variable = _unstacked(coord)
    attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
    data = variable.data if variable.chunks else variable.values
    return xr.Variable([renamed[dim] for dim in variable.dims], data, attrs)


def _rows(
    fields: Sequence[Field],
    samples: Sequence[Hashable],
    shape: Sequence[int],
    width: int,
    request: Request,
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

    # The largest stored variable decides where blocks end.
    lead = max(
        (i for i, f in enumerate(fields) if not isinstance(f.array, np.ndarray)),
        key=lambda i: math.prod(fields[i].array.shape),
    )
    plan = layout.plan(shape, [fields[lead].array.chunks[a] for a in axes[lead]], row_bytes)
    if any(is_dask(f.array) or isinstance(f.array, np.ndarray) for f in fields):
        from distglasso._sources import blocks, lazy

        if request.scratch is None and math.prod(fields[lead].array.shape):
            layout.hint_convert(
                plan.rereads if _split_by_features(fields[lead], samples) else 1, name
            )
        arrays = [
            np.moveaxis(blocks.field_as_dask(f.array, f.packing, f.name), own, front)
            for f, own in zip(fields, axes, strict=True)
        ]
        return lazy.table(arrays, plan, dtype, [f.name for f in fields]), plan.bounds

    slabs = [
        replace(f.array, sample_axes=own) if hasattr(f.array, "sample_axes") else f.array
        for f, own in zip(fields, axes, strict=True)
    ]
    if request.scratch is None:
        layout.hint_convert(plan.rereads, name)
    elif plan.rereads > layout.STRETCH:
        from distglasso._sources.staging import stage

        slabs = [stage(slab, request.scratch) for slab in slabs]
    parts = zip(slabs, axes, fields, strict=True)
    return SlabReader(tuple(Part(s, own, f.packing, f.name) for s, own, f in parts)), plan.bounds


def _split_by_features(f: Field, samples: Sequence[Hashable]) -> bool:
    """One big Dask chunk is cut up once; only chunks across the features are gathered again."""
    return not is_dask(f.array) or any(
        count > 1
        for dim, count in zip(f.dims, f.array.numblocks, strict=True)
        if dim not in samples
    )


def _in_memory(table: np.ndarray, f: Field, dtype: np.dtype) -> np.ndarray:
    if isinstance(table, np.ma.MaskedArray):
        return to_float(table, dtype, f.name)
    if f.packing != Packing():
        return f.packing.unpack(table.copy(), f.name)
    check_exact(table, f.name)
    return table.view(np.uint8) if table.dtype == bool else table
