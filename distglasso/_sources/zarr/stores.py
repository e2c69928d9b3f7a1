"""Zarr arrays and groups, wherever they are kept."""

import base64
import os
import struct
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, ZipStore

from distglasso._errors import InputError, warn
from distglasso._sources.common.fields import Field, from_array, from_fields, sample_dims
from distglasso._sources.common.labels import few
from distglasso._sources.common.places import Place, hide_secrets, opening
from distglasso._sources.common.values import Packing
from distglasso._sources.common.variables import (
    Entry,
    choose,
    coordinate_names,
    decode_coordinate,
    side_names,
)
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source
from distglasso._sources.zarr.chunks import ZarrSlab
from distglasso._sources.zarr.fetching import open_zip

DATA_VERSION = 1
# Longer coordinates are read only if somebody asks for them.
_EAGER_COORDINATE = 2**18


def from_zarr_place(place: Place, options: ReadOptions, zipped: str | None = None) -> Source:
    """A store in a folder or at a URL; or at the path `zipped` inside a zip file."""
    with opening(place.name, "a Zarr store"):
        store: Any
        if place.local:
            store = LocalStore(place.url, read_only=True) if zipped is None else open_zip(place.url)
        elif zipped is None:
            store = FsspecStore.from_url(place.url, place.fresh_options, read_only=True)
        else:
            protocol = place.url.partition("://")[0]
            chain = {protocol: dict(place.options), "zip": {"skip_instance_cache": True}}
            store = FsspecStore.from_url(f"zip://::{place.url}", chain, read_only=True)
        node = _open(store, zipped or "")
    return _from_node(node, options, place.name)


def from_zarr_object(data: Any, options: ReadOptions) -> Source:
    """A zarr.Array, a zarr.Group, a store or an fsspec mapping."""
    if not isinstance(data, zarr.Array | zarr.Group):
        with opening("the store", "a Zarr store"):
            data = zarr.open(data, mode="r")
    return _from_node(reopen(data), options, describe(data))


def describe(node: Any) -> str:
    store = node.store
    if isinstance(store, LocalStore | ZipStore):
        root = store.root if isinstance(store, LocalStore) else store.path
        return os.path.abspath(os.path.join(root, node.path))
    if isinstance(store, FsspecStore):
        return hide_secrets(store.fs.unstrip_protocol(f"{store.path}/{node.path}")).rstrip("/")
    return f"the Zarr store's {node.path!r}" if node.path else "the Zarr store"


def reopen(node: Any) -> Any:
    """The same node with the metadata that its store has now."""
    store = node.store
    with opening(describe(node), "a Zarr store"):
        if isinstance(store, ZipStore):
            store = open_zip(os.path.abspath(store.path))
        return _open(store, node.path)


def _open(store: Any, path: str) -> Any:
    from zarr.errors import NodeNotFoundError, NodeTypeValidationError

    # A store that cannot be made read-only is opened as it is; nothing here writes.
    mode: Any = "r" if store.read_only else "r+"
    try:
        return zarr.open_array(store, path=path, mode=mode)
    except (FileNotFoundError, NodeNotFoundError, NodeTypeValidationError):
        pass
    # Consolidated metadata goes stale when an array is rewritten, but web servers list nothing.
    listable = not (isinstance(store, FsspecStore) and "http" in store.fs.protocol)
    try:
        return zarr.open_group(
            store, path=path, mode=mode, use_consolidated=False if listable else None
        )
    except (FileNotFoundError, NodeNotFoundError):
        raise FileNotFoundError("there is no zarr.json, .zarray or .zgroup in it") from None


def dimension_names(array: Any) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) and len(names) == array.ndim else None


def zero_is_masked(array: Any) -> bool:
    """Whether xarray takes this array's zeros for missing, only because 0 is Zarr's default."""
    packed = "scale_factor" in array.attrs or "add_offset" in array.attrs
    return array.metadata.zarr_format == 2 and array.fill_value == 0 and not packed


def warn_zeros(name: str) -> None:
    warn(
        f"{name} is a Zarr v2 array with fill value 0, whose zeros xarray shows as NaN. "
        "They are fitted as real zeros. If they do mean missing, open it with "
        "mask_and_scale=False and fit data.where(data != 0)."
    )


def cf_attrs(array: Any) -> dict[str, Any]:
    """The attributes, with _FillValue as xarray means it."""
    attrs = dict(array.attrs)
    named = attrs.pop("_ARRAY_DIMENSIONS", None)
    if array.metadata.zarr_format == 2:
        if named and array.fill_value is not None and not zero_is_masked(array):
            attrs["_FillValue"] = array.fill_value
    elif isinstance(text := attrs.get("_FillValue"), str) and text.endswith("="):
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(text))[0]
    return attrs


def open_field(array: Any, key: str, name: str, options: ReadOptions) -> Field:
    with opening(name, "a Zarr array"):
        packing = Packing.from_attrs(cf_attrs(array), name)
        slab = ZarrSlab.of(array, name, options.allow_unwritten, packing.markers)
    if "_ARRAY_DIMENSIONS" in array.attrs and zero_is_masked(array) and 0 not in packing.markers:
        warn_zeros(name)
    return Field(key, dimension_names(array) or (), slab, name, packing)


def _from_node(node: Any, options: ReadOptions, name: str) -> Source:
    if isinstance(node, zarr.Array):
        if options.variables:
            raise InputError(f"{name} is one array, not a group. Leave out `variable`.")
        field = open_field(node, "data", name, options)
        if len(field.dims) < 2:
            return from_array(field.array, options, name, field.packing)
        samples = sample_dims(field.dims, options, name)
        with opening(name, "a Zarr store"):
            coords = _sibling_coordinates(node, field.dims)
        return from_fields([field], samples, coords, options, name)

    with opening(name, "a Zarr group"):
        if node.attrs.get("distglasso_data_version", 0) > DATA_VERSION:
            raise InputError(f"{name} was written by a newer distglasso. Upgrade to read it.")
        if node.attrs.get("encoding-type") == "anndata" or ("var" in node and "obs" in node):
            from distglasso._sources.genomics.anndata import from_annotated_store

            def slab(path: str) -> ZarrSlab:
                return ZarrSlab.of(node[path], f"{name}/{path}", options.allow_unwritten)

            return from_annotated_store(node, slab, options, name)
        folders = {str(key).rpartition("/")[0] for key in options.variables}
        if len(folders) == 1 and (folder := folders.pop()) and folder in node:
            inner = tuple(key.rpartition("/")[2] for key in options.variables)
            return _from_node(node[folder], replace(options, variables=inner), f"{name}/{folder}")
        arrays = dict(sorted(node.arrays()))
        if not arrays:
            nested = [k for k, v in node.members(max_depth=None) if getattr(v, "ndim", 0) > 1]
            if len(nested) == 1 and not options.variables:
                return _from_node(node, replace(options, variables=tuple(nested)), name)
            raise InputError(
                f"Choose an array of {name} with variable= (--variable): {few(sorted(nested), 30)}."
                if nested
                else f"There is no array in the Zarr group {name}. Check the path."
            )
    return _from_group(arrays, dict(node.attrs), options, name)


def _entries(arrays: dict[str, Any]) -> dict[str, Entry]:
    def dims(array: Any) -> tuple[str, ...]:
        return dimension_names(array) or tuple(f"dim_{axis}" for axis in range(array.ndim))

    return {key: Entry(dims(a), a.dtype, a.attrs) for key, a in arrays.items()}


def _from_group(
    arrays: dict[str, Any], attrs: dict[str, Any], options: ReadOptions, name: str
) -> Source:
    entries = _entries(arrays)
    names = coordinate_names(entries, attrs, options)
    keys, samples = choose(entries, names, attrs, options, name)
    fields = [open_field(arrays[key], key, f"{name}/{key}", options) for key in keys]
    if not any(field.dims for field in fields):
        if len(fields) == 1:
            lone = fields[0]
            return from_array(lone.array, replace(options, variables=()), lone.name, lone.packing)
        # Unnamed axes of different arrays have nothing to do with each other.
        fields = [
            replace(
                f, dims=tuple(d if d in samples else f"{f.key}_{d}" for d in entries[f.key].dims)
            )
            for f in fields
        ]
    fields = [replace(field, dims=field.dims or entries[field.key].dims) for field in fields]
    dims = {dim for field in fields for dim in field.dims}
    coords = {
        key: _coordinate(arrays[key], f"{name}/{key}")
        for key in names
        if key not in keys and arrays[key].ndim and set(entries[key].dims) <= dims
    }
    source = from_fields(fields, samples, coords, options, name)
    source = replace(source, side_names=side_names(entries, samples))
    if "feature" not in samples and (ordinal := attrs.get("distglasso_ordinal")):
        source = replace(source, ordinal=tuple(source.features["feature"].values[ordinal].tolist()))
    if attrs.get("distglasso_labelled") == 0 and "feature" not in samples:
        return replace(source, labelled=False)
    return source


def _sibling_coordinates(array: Any, dims: Any) -> dict[Any, xr.Variable]:
    """The coordinates of an array that was picked out of a group."""
    store, parent = array.store, array.path.rpartition("/")[0]
    if not array.path:
        if not isinstance(store, LocalStore):
            return {}
        store = LocalStore(store.root.absolute().parent, read_only=True)
    try:
        group = _open(store, parent)
    except (FileNotFoundError, PermissionError):
        return {}
    sizes = dict(zip(dims, array.shape, strict=True))
    found = {
        key: group.get(key) for key in [*dims, *str(array.attrs.get("coordinates", "")).split()]
    }
    return {
        key: _coordinate(node, key)
        for key, node in found.items()
        if isinstance(node, zarr.Array)
        and node.shape
        and tuple(map(sizes.get, dimension_names(node) or ())) == node.shape
    }


def _coordinate(array: Any, name: str) -> xr.Variable:
    with opening(name, "a coordinate"):
        text = array.dtype.kind in "TO"
        if array.size > _EAGER_COORDINATE:
            import dask.array as da

            values = da.from_array(array, array.chunks, name=False, meta=np.empty(0, array.dtype))
        else:
            values = array[...]
        if text:
            attrs = {key: v for key, v in cf_attrs(array).items() if key != "_FillValue"}
            return xr.Variable(dimension_names(array), values.astype(object), attrs)
        return decode_coordinate(xr.Variable(dimension_names(array), values, cf_attrs(array)))
