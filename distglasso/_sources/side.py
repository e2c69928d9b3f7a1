"""Side data: named values that go with the samples and are not fitted, such as weights.

A reader sets aside the columns and variables that it knows by name. What is still wanted after
that is looked for here, among the sample coordinates and the features.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distglasso._errors import InputError
from distglasso._sources.blocks import as_dask, keep_features
from distglasso._sources.common.labels import NAME_ATTR, along_rows, few, spell
from distglasso._sources.source import Source


def with_side(source: Source, wanted: Sequence[Hashable]) -> Source:
    """`source` with exactly the side data `wanted`."""
    coords: dict[Any, xr.Variable] = {
        dim: xr.Variable([dim], np.arange(size)) for dim, size in source.sample_sizes.items()
    }
    coords |= source.sample_coords
    coords |= {c.attrs[NAME_ATTR]: c for c in coords.values() if NAME_ATTR in c.attrs}
    labels, side = spell(source.features["feature"].values), dict(source.side)
    fitted = [key for key in wanted if key not in side and key not in coords and str(key) in labels]
    for key in (key for key in wanted if key not in side and key not in fitted):
        if (found := coords[key] if key in coords else _date_part(str(key), coords)) is None:
            raise InputError(
                f"There is no column, or coordinate or variable over the samples, called {key!r} "
                f"in {source.name}. It has "
                f"{few(list(dict.fromkeys([*source.side_names, *coords, *labels])), 30)}."
            )
        side[key] = along_rows(found, source.sample_sizes)
    if fitted:
        # As in a converted table, where every column of numbers is part of one array.
        positions = [labels.index(str(key)) for key in fitted]
        columns = as_dask(source).map_blocks(np.take, positions, 1, meta=np.empty((0, 0)))
        side |= dict(zip(fitted, map(pd.Series, columns.compute().T), strict=True))
        source = keep_features(source, np.delete(np.arange(len(labels)), positions))
    named = {key: side[key].reset_index(drop=True).rename(key) for key in wanted}
    return replace(source, side=named)


def _date_part(key: str, coords: dict[Any, xr.Variable]) -> xr.Variable | None:
    """What xarray calls a virtual variable, such as time.season."""
    base, _, part = key.rpartition(".")
    try:
        dates = coords[base].to_base_variable().compute()
        if isinstance(dates.values.flat[0], str):
            parsed = pd.to_datetime(dates.values.ravel(), format="ISO8601").to_numpy()
            dates = dates.copy(data=parsed.reshape(dates.shape))
        return getattr(xr.DataArray(dates).dt, part).variable
    except (KeyError, AttributeError, TypeError, ValueError):
        return None
