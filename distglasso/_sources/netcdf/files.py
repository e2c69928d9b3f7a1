"""NetCDF 3 and 4: one file, or many along a sample dimension."""

import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from distglasso._errors import InputError, warn
from distglasso._extras import require
from distglasso._sources.common.fields import Field, from_fields
from distglasso._sources.common.labels import few
from distglasso._sources.common.places import Place, opening
from distglasso._sources.common.slabs import Box, Joined
from distglasso._sources.common.values import Packing
from distglasso._sources.common.variables import choose, coordinate_names, decode_coordinate
from distglasso._sources.netcdf import truncation
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source

# The NetCDF and HDF5 libraries are not thread-safe, not even for opening and closing.
_LOCK = threading.Lock()
# What the library returns for values that were never written.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767}
_DEFAULT_FILLS |= {"i4": -2147483647, "i8": -9223372036854775806}


def _engine(place: Place) -> str:
    if place.head(3) == b"CDF":
        return "netcdf4" if place.local and find_spec("netCDF4") else "scipy"
    require("netCDF4" if place.local else "h5netcdf", "netcdf", "Reading NetCDF 4")
    return "netcdf4" if place.local else "h5netcdf"


@contextmanager
def _opened(place: Place, engine: Any, group: str | None) -> Iterator[xr.Dataset]:
    with _LOCK, ExitStack() as stack:
        file: Any = place.url if place.local else stack.enter_context(place.open())
        raw: Any = {"decode_cf": False, "cache": False, "create_default_indexes": False}
        yield stack.enter_context(xr.open_dataset(file, engine=engine, group=group, **raw))


@dataclass(frozen=True)
class _NetcdfSlab:
    """One variable of one file, decoded: every file may be packed in its own way."""

    place: Place
    engine: str
    group: str | None
    key: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    packing: Packing

    def read(self, box: Box) -> np.ndarray:
        with _opened(self.place, self.engine, self.group) as dataset:
            try:
                stored = np.array(dataset.variables[self.key][box].values)
            except (RuntimeError, OSError) as error:
                if isinstance(error, OSError) and (error.errno or 0) > 0:
                    raise
                region = ", ".join(f"{part.start}:{part.stop}" for part in box)
                raise InputError(
                    f"{self.key}[{region}] in {self.place.name} is truncated or corrupt "
                    f"({error}). Write or copy the file again."
                ) from error
        return self.packing.unpack(stored, self.place.name)


@dataclass(frozen=True)
class _File:
    name: str
    samples: tuple[Hashable, ...]
    fields: list[Field]
    coords: dict[Any, xr.Variable]
    units: list[str]


def from_netcdf(places: Sequence[Place], options: ReadOptions, name: str) -> Source:
    files = [_survey(place, options) for place in places]
    first = files[0]
    if len(files) == 1:
        return from_fields(first.fields, first.samples, first.coords, options, name)
    changing = [dim for dim in first.samples if not _same(first, files[1], dim)]
    along = (changing or first.samples)[0]
    for file in files[1:]:
        _check_alike(first, file, along)
    if along in first.coords:
        files = _in_order(files, along, name)
    fields = []
    for i, field in enumerate(first.fields):
        slab = Joined(tuple(file.fields[i].array for file in files), field.dims.index(along))
        fields.append(Field(field.key, field.dims, slab, name))
    coords = {
        key: xr.Variable.concat([file.coords[key] for file in files], along)
        if along in coord.dims
        else coord
        for key, coord in first.coords.items()
        if all(key in file.coords for file in files)
    }
    return from_fields(fields, first.samples, coords, options, name)


def _survey(place: Place, options: ReadOptions) -> _File:
    groups = {str(key).rpartition("/")[0] for key in options.variables}
    group = groups.pop() or None if len(groups) == 1 else None
    if group:
        options = replace(options, variables=tuple(k.rpartition("/")[2] for k in options.variables))
    with opening(place.name, "NetCDF"):
        truncation.check_complete(place)
        engine = _engine(place)
        with _opened(place, engine, group) as dataset:
            entries = dataset.variables
            names = coordinate_names(entries, dataset.attrs, options)
            names += [key for key, v in entries.items() if v.dtype == "S1" and v.dims[:1] == (key,)]
            keys, samples = choose(entries, names, dataset.attrs, options, place.name)
            fields = [_field(place, engine, group, key, entries[key]) for key in keys]
            dims = {dim for field in fields for dim in field.dims}
            coords = {
                key: decode_coordinate(entries[key].compute()).compute()
                for key in names
                if key not in keys and dims & set(entries[key].dims)
            }
            units = [str(entries[key].attrs.get("units", "")) for key in keys]
    return _File(place.name, samples, fields, coords, units)


def _field(place: Place, engine: str, group: str | None, key: str, stored: xr.Variable) -> Field:
    name = f"the variable {key!r} of {place.name}"
    default = None if "_Unsigned" in stored.attrs else _DEFAULT_FILLS.get(stored.dtype.str[1:])
    packing = Packing.from_attrs({"_FillValue": default, **stored.attrs}, name)
    chunks = tuple(map(int, stored.encoding.get("chunksizes") or (1,) * stored.ndim))
    dtype = packing.dtype(stored.dtype, name)
    slab = _NetcdfSlab(place, engine, group, key, stored.shape, chunks, dtype, packing)
    return Field(key, stored.dims, slab, name)


def _same(first: _File, other: _File, key: Hashable) -> bool:
    ours, theirs = first.coords.get(key), other.coords.get(key)
    return ours is theirs if ours is None or theirs is None else ours.equals(theirs)


def _check_alike(first: _File, other: _File, along: Hashable) -> None:
    def outline(file: _File) -> list[str]:
        return [
            f"{f.key}("
            + ", ".join(
                str(dim) if dim == along else f"{dim}={size}"
                for dim, size in zip(f.dims, f.array.shape, strict=True)
            )
            + ")"
            for f in file.fields
        ]

    fixed = [key for key, coord in first.coords.items() if along not in coord.dims]
    differing = [key for key in fixed if not _same(first, other, key)]
    if outline(first) != outline(other):
        problem = f"it holds {few(outline(other))}, not {few(outline(first))}"
    elif differing or (along in first.coords) != (along in other.coords):
        problem = f"its coordinate {few(differing or [along])} differs"
    elif first.units != other.units and all(first.units) and all(other.units):
        problem = f"its units are {few(other.units)}, not {few(first.units)}"
    else:
        return
    raise InputError(
        f"{other.name} does not continue {first.name} along {along!r}: {problem}. Narrow the "
        "glob, or combine the files with xarray.open_mfdataset and fit the result."
    )


def _in_order(files: list[_File], along: Hashable, name: str) -> list[_File]:
    files = [file for file in files if file.coords[along].size] or files[:1]
    ticks = [tick for file in files for tick in file.coords[along].values.tolist()]
    if repeats := len(ticks) - len(set(ticks)):
        warn(
            f"{repeats:,} values of {along!r} occur more than once in {name}. "
            "If the files overlap, those samples count twice."
        )
        return files
    try:
        return sorted(files, key=lambda file: file.coords[along].values[:1].tolist())
    except TypeError:
        return files
