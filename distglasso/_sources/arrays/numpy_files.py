""".npy and .npz files. Nothing in them is ever unpickled."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from distglasso._errors import InputError
from distglasso._sources.common.fields import from_array
from distglasso._sources.common.labels import few
from distglasso._sources.common.places import Place, opening
from distglasso._sources.common.raw import RawSlab, truncated
from distglasso._sources.frames.dataframes import from_frame
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source


def from_npy(place: Place, options: ReadOptions) -> Source:
    with opening(place.name, "a NumPy file"), place.open() as file:
        first = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            file
        )
        axes = tuple(range(len(shape)))
        slab = RawSlab(place, file.tell(), shape, dtype, axes[::-1] if fortran else axes)
        size = place.size()
    if dtype.hasobject:
        raise InputError(
            f"{place.name} holds pickled objects, which are never loaded. "
            "Save it again as numbers: np.save(path, array.astype(float))."
        )
    if size < slab.end:
        raise truncated(place, slab.end)
    if dtype.names and len(shape) == 1 and shape[0]:
        return from_frame(pd.DataFrame(slab.read((slice(0, shape[0]),))), options, place.name)
    return from_array(slab, options, place.name)


def from_npz(place: Place, options: ReadOptions) -> Source:
    with opening(place.name, "a NumPy archive"), place.open() as file:
        archive = np.load(file, allow_pickle=False)
        if {"format", "shape", "data"} <= set(archive.files):
            from scipy.sparse import load_npz

            from distglasso._sources.arrays.sparse import from_sparse

            file.seek(0)
            return from_sparse(load_npz(file), options, place.name)
        keys = options.variables or archive.files
        if len(keys) != 1 or keys[0] not in archive.files:
            raise InputError(
                f"Choose one array of {place.name} with variable= (--variable): "
                f"{few(archive.files)}."
            )
        array = archive[keys[0]]
    return from_array(array, replace(options, variables=()), place.name)
