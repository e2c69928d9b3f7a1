"""Checked reads for stores that the user opened with xarray or Dask.

Their lazy arrays end in a zarr.Array, which hands out fill values for lost chunks. In a copy of
the lazy array it is replaced by our own reader. Wrappers that are not recognised stay as they are.
"""

import copy
import os
import sys
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from distglasso._errors import InputError
from distglasso._sources.common.dask_graphs import under_new_keys
from distglasso._sources.common.places import Place, damaged
from distglasso._sources.common.values import Packing, is_real
from distglasso._sources.netcdf.truncation import check_complete
from distglasso._sources.zarr import nodes
from distglasso._sources.zarr.chunks import ZarrSlab, select_checked, unwritten

# A NaN of our own stands for unwritten values that count as missing. It survives indexing and
# arithmetic, so samples that hold nothing else show at the end, wherever their axis has gone.
_MARK = 0x7FEAA000


def refuse_lost_samples(name: str, block: np.ndarray) -> np.ndarray:
    gappy = block[np.isnan(block[:, 0])].astype(np.float32)
    if (gappy.view(np.uint32) & 0x7FFFFFFF == _MARK).all(axis=1).any():
        raise unwritten(f"A chunk of {name}")
    return block


class Checked:
    """Stands in for a zarr.Array. `indexer` names the kind of indexing that it does."""

    def __init__(self, slab: ZarrSlab, original: Any, indexer: str = "oindex") -> None:
        self.slab, self.original, self.indexer = slab, original, indexer
        self.shape, self.dtype, self.ndim = original.shape, original.dtype, original.ndim

    @property
    def oindex(self) -> "Checked":
        return self

    @property
    def vindex(self) -> "Checked":
        return Checked(self.slab, self.original, "vindex")

    def __getitem__(self, key: Any) -> np.ndarray:
        key, slab = key if isinstance(key, tuple) else (key,), self.slab
        if len(key) == self.ndim and all(isinstance(k, slice) and k.step in (None, 1) for k in key):
            box = tuple(slice(*k.indices(n)[:2]) for k, n in zip(key, self.shape, strict=True))
            if all(part.start < part.stop for part in box):
                return slab.read(box).astype(self.dtype, copy=False)
        with damaged(f"A chunk of {slab.name}"):
            values, absent = select_checked(self.original, lambda a: getattr(a, self.indexer)[key])
        if absent.any() and not slab.fill_is_missing:
            slab.refuse_unwritten(f"A chunk of {slab.name}")
        return np.where(absent, slab.fill, values).astype(self.dtype, copy=False)


@dataclass
class StoreChecker:
    """Makes checked copies of lazy arrays, and remembers what it met."""

    allow_unwritten: bool
    sample_dims: tuple[Any, ...] = ()
    slab: Any = None
    zeros_restored: bool = False
    # The name of a store whose unwritten values are marked, if there is one.
    marked: str = ""
    _masks_zero: bool = False

    def lazy(self, array: Any) -> Any:
        """For a zarr.Array or a chain of xarray's wrappers; anything else comes back as it is."""
        if "zarr" in sys.modules and isinstance(array, sys.modules["zarr"].Array):
            return self._checked(array)
        kind = type(array)
        if not kind.__module__.startswith("xarray."):
            return array
        path = getattr(getattr(array, "datastore", None), "_filename", None)
        if "NetCDF4" in kind.__name__ and isinstance(path, str) and os.path.isfile(path):
            check_complete(Place(path))
        link = "_array" if kind.__name__ == "ZarrArrayWrapper" else "array"
        inner = getattr(array, link, None)
        if (checked := self.lazy(inner)) is inner:
            return array
        array = copy.copy(array)
        setattr(array, link, checked)
        self._restore_zeros(array)
        return array

    def _checked(self, array: Any) -> Any:
        if not is_real(array.dtype) or not array.ndim:
            return array
        name, fresh = nodes.describe(array), nodes.reopen(array)
        if getattr(fresh, "shape", None) != array.shape or fresh.dtype != array.dtype:
            raise InputError(f"{name} was rewritten after it was opened. Open it again.")
        packing = Packing.from_attrs(nodes.cf_attrs(fresh), fresh.dtype, name)
        if packing != Packing.from_attrs(nodes.cf_attrs(array), array.dtype, name):
            raise InputError(f"{name} was packed anew after it was opened. Open it again.")
        axes = [i for i, d in enumerate(nodes.dimension_names(fresh)) if d in self.sample_dims]
        slab = ZarrSlab.of(fresh, name, self.allow_unwritten, packing.markers)
        self.slab = slab = replace(slab, sample_axes=tuple(axes))
        if slab.fill_is_missing and slab.dtype.kind == "f" and not self.allow_unwritten:
            self.marked = name
            slab = replace(slab, fill=np.uint32(_MARK).view(np.float32).astype(slab.dtype))
        self._masks_zero = nodes.zero_is_masked(fresh) and 0 not in packing.markers
        return Checked(slab, fresh)

    def _restore_zeros(self, wrapper: Any) -> None:
        step = getattr(wrapper, "func", None)
        if self._masks_zero and isinstance(step, partial):
            markers = step.keywords.get("encoded_fill_values", ())
            if 0 in markers:
                wrapper.func = partial(step, encoded_fill_values={m for m in markers if m != 0})
                self.zeros_restored = True
                nodes.warn_zeros(self.slab.name)

    def graph(self, array: Any) -> Any:
        """For a Dask array that may be computed from any number of stores."""
        layers, changed = dict(array.dask.layers), False
        for key, layer in array.dask.layers.items():
            original = _original(key, layer)
            if (checked := self.lazy(original)) is not original:
                layers[key], changed = MaterializedLayer({key: checked}), True
        if not changed:
            return array
        graph = HighLevelGraph(layers, array.dask.dependencies)
        # Under the old keys a cluster could answer with what an earlier fit read.
        return under_new_keys(da.Array(graph, array.name, array.chunks, meta=array))


def _original(key: Any, layer: Any) -> Any:
    """What dask.array.from_array has put in a layer of its own, if this is one."""
    node: Any = layer.get(key) if str(key).startswith("original-") else None
    return node.value if type(node).__name__ == "DataNode" else node


def original_of(array: Any) -> Any:
    """What a Dask array wraps, if it does nothing but slice it."""
    key, layers = f"original-{array.name}", array.dask.layers
    return _original(key, layers[key]) if set(layers) == {key, array.name} else None
