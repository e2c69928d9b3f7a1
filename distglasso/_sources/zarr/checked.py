"""Checked reads for stores that the user opened with xarray or Dask.

Their lazy arrays end in a zarr.Array, which hands out fill values for lost chunks. In a copy of
the lazy array it is replaced by our own reader. Wrappers that are not recognised stay as they are.
"""

import copy
import itertools
import sys
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distglasso._errors import InputError
from distglasso._sources.common.values import Packing, is_real


class Checked:
    """Stands in for a zarr.Array."""

    def __init__(self, slab: Any, original: Any) -> None:
        self.slab, self.original = slab, original
        self.shape, self.dtype, self.ndim = original.shape, original.dtype, original.ndim

    @property
    def oindex(self) -> "Checked":
        return self

    @property
    def vindex(self) -> Any:
        return self.original.vindex

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        axes = list(map(_pieces, key, self.shape, self.slab.decoder.shape))
        shape = [length for length, _ in axes]
        if all(shape) and all(pieces[0][1] is None for _, pieces in axes):
            out = self.slab.read(tuple(pieces[0][0] for _, pieces in axes))
        else:
            out = np.empty(shape, self.dtype)
            for combination in itertools.product(*(pieces for _, pieces in axes)):
                values = self.slab.read(tuple(span for span, _, _ in combination))
                for axis, (_, picks, _) in enumerate(combination):
                    values = values if picks is None else values.take(picks, axis)
                out[np.ix_(*(np.asarray(places) for _, _, places in combination))] = values
        kept = [n for n, k in zip(shape, key, strict=True) if isinstance(k, slice) or np.ndim(k)]
        return out.reshape(kept).astype(self.dtype, copy=False)


def _pieces(key: Any, size: int, chunk: int) -> tuple[int, list[tuple[slice, Any, Any]]]:
    """The length of a selection, and for each read: its span, what to keep, and where that goes."""
    if isinstance(key, slice):
        steps = range(size)[key]
        if steps.step == 1:
            whole = (slice(steps.start, steps.stop), None, range(len(steps)))
            return len(steps), [whole] if steps else []
        key = np.arange(steps.start, steps.stop, steps.step)
    wanted = np.atleast_1d(key) % size
    pieces = []
    for index in np.unique(wanted // chunk):
        places = np.flatnonzero(wanted // chunk == index)
        low, high = int(wanted[places].min()), int(wanted[places].max()) + 1
        pieces.append((slice(low, high), wanted[places] - low, places))
    return len(wanted), pieces


@dataclass
class StoreChecker:
    """Makes checked copies of lazy arrays, and remembers what it met."""

    allow_unwritten: bool
    sample_dims: tuple[Any, ...] = ()
    slab: Any = None
    zeros_restored: bool = False
    _masks_zero: bool = False

    def lazy(self, array: Any) -> Any:
        """For a zarr.Array or a chain of xarray's wrappers; anything else comes back as it is."""
        if "zarr" in sys.modules and isinstance(array, sys.modules["zarr"].Array):
            return self._checked(array)
        kind = type(array)
        if not kind.__module__.startswith("xarray."):
            return array
        if kind.__name__ == "NetCDF4ArrayWrapper":
            from distglasso._sources.netcdf.truncation import check_path

            check_path(getattr(array.datastore, "_filename", None))
        link = "_array" if kind.__name__ == "ZarrArrayWrapper" else "array"
        inner = getattr(array, link, None)
        if (checked := self.lazy(inner)) is inner:
            return array
        array = copy.copy(array)
        setattr(array, link, checked)
        self._restore_zeros(array)
        return array

    def _checked(self, array: Any) -> Any:
        from distglasso._sources.zarr.chunks import ZarrSlab
        from distglasso._sources.zarr.stores import (
            cf_attrs,
            describe,
            dimension_names,
            reopen,
            zero_is_masked,
        )

        if not is_real(array.dtype) or not array.ndim:
            return array
        name, fresh = describe(array), reopen(array)
        if (getattr(fresh, "shape", None), getattr(fresh, "dtype", None)) != (
            array.shape,
            array.dtype,
        ):
            raise InputError(f"{name} was rewritten after it was opened. Open it again.")
        packing = Packing.from_attrs(cf_attrs(fresh), name)
        if packing != Packing.from_attrs(cf_attrs(array), name):
            raise InputError(f"{name} was packed anew after it was opened. Open it again.")
        dims = dimension_names(fresh) or ()
        axes = tuple(axis for axis, dim in enumerate(dims) if dim in self.sample_dims)
        slab = ZarrSlab.of(fresh, name, self.allow_unwritten, packing.markers)
        self.slab = replace(slab, sample_axes=axes)
        self._masks_zero = zero_is_masked(fresh) and 0 not in packing.markers
        return Checked(self.slab, fresh)

    def _restore_zeros(self, wrapper: Any) -> None:
        from distglasso._sources.zarr.stores import warn_zeros

        step = getattr(wrapper, "func", None)
        if self._masks_zero and isinstance(step, partial):
            markers = step.keywords.get("encoded_fill_values", ())
            if 0 in markers:
                wrapper.func = partial(step, encoded_fill_values={m for m in markers if m != 0})
                self.zeros_restored = True
                warn_zeros(self.slab.name)

    def graph(self, array: Any) -> Any:
        """For a Dask array that may be computed from any number of stores."""
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

        from distglasso._sources.common.dask_graphs import under_new_keys

        layers, changed = dict(array.dask.layers), False
        for key, layer in array.dask.layers.items():
            if str(key).startswith("original-") and key in layer:
                original = _stored(layer[key])
                if (checked := self.lazy(original)) is not original:
                    layers[key], changed = MaterializedLayer({key: checked}), True
        if not changed:
            return array
        graph = HighLevelGraph(layers, array.dask.dependencies)
        # Under the old keys a cluster could answer with what an earlier fit read.
        return under_new_keys(da.Array(graph, array.name, array.chunks, meta=array))


def _stored(node: Any) -> Any:
    return node.value if type(node).__name__ == "DataNode" else node


def original_of(array: Any) -> Any:
    """What a Dask array wraps, if it does nothing but slice it."""
    key, layers = f"original-{array.name}", array.dask.layers
    if set(layers) == {key, array.name} and key in layers[key]:
        return _stored(layers[key][key])
    return None
