"""A Zarr array or group: its name, its present metadata and its CF attributes."""

import base64
import os
import struct
from typing import Any

import zarr
from zarr.core.sync import sync
from zarr.errors import NodeNotFoundError, NodeTypeValidationError
from zarr.storage import FsspecStore, LocalStore, ZipStore

from distglasso._errors import warn
from distglasso._sources.common.places import hide_secrets, opening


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
    with opening(describe(node), "a Zarr store"):
        return open_node(node.store, node.path)


def open_node(store: Any, path: str) -> Any:
    if type(store) is LocalStore:
        store = LocalStore(os.path.abspath(store.root), read_only=True)
    elif isinstance(store, ZipStore):
        # Unpickling a ZipStore opens it again in its own mode, and "w" would empty it.
        store = sync(ZipStore.open(os.path.abspath(store.path), mode="r"))
    # A store that cannot be made read-only is opened as it is; nothing here writes.
    mode: Any = "r" if store.read_only else "r+"
    try:
        return zarr.open_array(store, path=path, mode=mode)
    except (FileNotFoundError, NodeNotFoundError, NodeTypeValidationError):
        # Consolidated metadata goes stale when an array is rewritten, but web servers list nothing.
        web = isinstance(store, FsspecStore) and "http" in store.fs.protocol
        return zarr.open_group(store, path=path, mode=mode, use_consolidated=None if web else False)


def dimension_names(array: Any) -> tuple[str, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) and len(names) == array.ndim else ()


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
