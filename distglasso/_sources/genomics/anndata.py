"""AnnData: objects, Zarr stores and .h5ad files. The anndata package is not needed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from distglasso._errors import InputError
from distglasso._extras import require
from distglasso._sources.arrays.sparse import CompressedSlab, sparse_blocks
from distglasso._sources.common.fields import Field, from_fields
from distglasso._sources.common.labels import few, plain
from distglasso._sources.common.places import Place, opening
from distglasso._sources.common.slabs import Box, Slab, is_dask
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source

_AXES = {"obs": "sample", "var": "feature"}


def _matrix_path(available: list[str], options: ReadOptions, name: str) -> str:
    (wanted, *more) = options.variables or ("X",)
    for path in (wanted, f"layers/{wanted}", f"{wanted}/X"):
        if path in available and not more:
            return path
    raise InputError(f"Choose one matrix of {name} with variable= (--variable): {few(available)}.")


def _by_genes(options: ReadOptions, name: str) -> bool:
    dims = [_AXES.get(dim, dim) for dim in options.dims]
    if dims not in ([], ["sample"], ["feature"]) or (dims and options.transpose):
        raise InputError(f"For {name}, dim is 'obs' (the default) or 'var', without transpose.")
    return options.transpose or dims == ["feature"]


def _source(matrix: Any, obs: Any, var: Any, flip: bool, options: ReadOptions, name: str) -> Source:
    dims = ("feature", "sample") if flip else ("sample", "feature")
    if tuple(matrix.shape) != (len(obs), len(var)):
        raise InputError(
            f"The matrix of {name} has shape {matrix.shape}, but there are {len(obs)} obs and "
            f"{len(var)} var names. Write it again."
        )
    coords: Any = {d: xr.Variable(d, plain(v)) for d, v in zip(dims, (obs, var), strict=True)}
    return from_fields([Field("X", dims, matrix, name)], ("sample",), coords, options, name)


def from_anndata(data: Any, options: ReadOptions) -> Source:
    name = "the AnnData"
    if data.isbacked and not data.is_view:
        return from_h5ad(Place.of(data.filename, None), options)
    available = ["X", *(f"layers/{key}" for key in data.layers)]
    path = _matrix_path(available + ["raw/X"] * (data.raw is not None), options, name)
    holder = data.raw if path == "raw/X" else data
    matrix = holder.X if path in ("X", "raw/X") else data.layers[path.removeprefix("layers/")]
    if matrix is None:
        raise InputError(
            f"The AnnData has no X. Choose a layer with variable=: {few(available[1:])}."
        )
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    obs, var = data.obs_names, holder.var_names
    if _by_genes(options, name):
        matrix, obs, var = matrix.T, var, obs
    if sp.issparse(matrix):
        matrix = sparse_blocks(matrix, name)
    matrix = matrix if is_dask(matrix) else np.asarray(matrix)
    notes = holder.var if _by_genes(options, name) else data.obs
    side = {key: notes[key] for key in options.side if key in notes}
    source = _source(matrix, obs, var, False, options, name)
    return replace(source, side=side, side_names=tuple(notes))


def from_annotated_store(
    root: Any, slab: Callable[[str], Slab], options: ReadOptions, name: str
) -> Source:
    """From the root group of a Zarr store or an HDF5 file, and a way to read its arrays."""
    layers = [f"layers/{key}" for key in sorted(root["layers"].keys())] if "layers" in root else []
    path = _matrix_path([p for p in ("X", *layers, "raw/X") if p in root], options, name)
    attrs = root[path].attrs
    kind = str(attrs.get("encoding-type", attrs.get("h5sparse_format", "")))
    matrix: Slab
    if kind.startswith(("csr", "csc")):
        shape = attrs["shape"] if "shape" in attrs else attrs["h5sparse_shape"]
        matrix = CompressedSlab.of(slab, path, shape, int(kind.startswith("csc")), name)
    else:
        matrix = slab(path)
    frames, flip = (
        (root["obs"], root["raw/var" if path == "raw/X" else "var"]),
        _by_genes(options, name),
    )
    obs, var = (_column(frame, _columns(frame)[0]) for frame in frames)
    known = _columns(frames[flip])
    side = {key: pd.Series(_column(frames[flip], key)) for key in options.side if key in known}
    source = _source(matrix, obs, var, flip, options, name)
    return replace(source, side=side, side_names=known[1:])


def _columns(frame: Any) -> tuple[str, ...]:
    """The names in a stored frame, that of its index first."""
    if hasattr(frame, "dtype"):  # Before anndata 0.7 a frame was an array of records.
        return frame.dtype.names
    return (frame.attrs.get("_index", "_index"), *frame.attrs.get("column-order", ()))


def _column(frame: Any, key: Any) -> Any:
    if hasattr(frame, "dtype"):
        return plain(frame[...][key])
    node = frame[key]
    if "categories" in node.attrs:  # In anndata 0.7 they were kept apart from their codes.
        codes, node = node[...], frame[f"__categories/{key}"]
        return pd.Categorical.from_codes(codes, plain(node[...]), bool(node.attrs.get("ordered")))
    if hasattr(node, "dtype"):
        return plain(node[...])
    if "categories" in node:
        ordered = bool(node.attrs.get("ordered"))
        return pd.Categorical.from_codes(node["codes"][...], _column(node, "categories"), ordered)
    return pd.Series(plain(node["values"][...])).mask(node["mask"][...])


@dataclass(frozen=True)
class _Hdf5Slab:
    place: Place
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    def read(self, box: Box) -> np.ndarray:
        import h5py

        with self.place.open() as file, h5py.File(file, "r") as root:
            try:
                return root[self.path][box]
            except OSError as error:
                if error.errno:
                    raise
                raise InputError(
                    f"{self.path}[{box[0].start}:{box[0].stop}] in {self.place.name} is truncated "
                    f"or corrupt ({error}). Write or copy the file again."
                ) from error


def from_h5ad(place: Place, options: ReadOptions) -> Source:
    h5py = require("h5py", "netcdf", "Reading .h5ad files")
    with opening(place.name, "AnnData"), place.open() as file, h5py.File(file, "r") as root:

        def slab(path: str) -> Slab:
            array = root[path]
            chunks = array.chunks or (1,) * array.ndim
            return _Hdf5Slab(place, path, array.shape, array.dtype, chunks)

        return from_annotated_store(root, slab, options, place.name)
