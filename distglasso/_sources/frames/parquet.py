"""Parquet files, read by row groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from distglasso._errors import InputError
from distglasso._extras import require
from distglasso._sources.common import layout
from distglasso._sources.common.fields import Field, from_fields
from distglasso._sources.common.labels import few, plain
from distglasso._sources.common.places import Place, opening
from distglasso._sources.common.slabs import Box, Joined
from distglasso._sources.frames.columns import (
    frame_dtype,
    frame_values,
    number_dtype,
    row_coords,
    row_labels,
    split_columns,
)
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source

# Longer label columns are read only if somebody asks for them.
_EAGER_LABELS = 2**18


@dataclass(frozen=True)
class _ParquetSlab:
    place: Place
    columns: tuple[str, ...]
    groups: tuple[int, ...]
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self.groups), len(self.columns))

    @property
    def chunks(self) -> tuple[Any, ...]:
        # A row group can be far larger than a block, so it is read a few columns at a time.
        return (self.groups, layout.rows_per_block(8 * max(self.groups, default=1)))

    def read(self, box: Box) -> np.ndarray:
        import pyarrow as pa
        import pyarrow.parquet as pq

        rows, columns, step = box[0], self.columns[box[1]], self.chunks[1]
        out = np.empty((rows.stop - rows.start, len(columns)), self.dtype, order="F")
        edges = np.cumsum((0, *self.groups))
        with self.place.open() as file:
            group: Any = 0
            try:
                parquet = pq.ParquetFile(file, page_checksum_verification=True)
                for group in np.flatnonzero((edges[:-1] < rows.stop) & (edges[1:] > rows.start)):
                    low, high = max(edges[group], rows.start), min(edges[group + 1], rows.stop)
                    for j in range(0, len(columns), step):
                        some = columns[j : j + step]
                        table = parquet.read_row_group(group, some, use_threads=False)
                        frame = _frame(table.select(some).slice(low - edges[group], high - low))
                        values = frame_values(frame, self.place.name, low)
                        out[low - rows.start : high - rows.start, j : j + step] = values
            except (pa.ArrowInvalid, OSError) as error:
                if getattr(error, "errno", None):
                    raise
                raise InputError(
                    f"Row group {group} of {self.place.name} is truncated or corrupt ({error}). "
                    "Write or copy the file again."
                ) from error
        return out


def _frame(table: Any) -> Any:
    import pandas as pd
    import pyarrow as pa

    # Without these, integers with gaps would pass through float64 unchecked.
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    nullable[pa.bool_()] = pd.BooleanDtype()
    return table.to_pandas(ignore_metadata=True, use_threads=False, types_mapper=nullable.get)


def _labels(place: Place, column: str) -> np.ndarray:
    import pyarrow.parquet as pq

    with opening(place.name, "Parquet"), place.open() as file:
        table = pq.ParquetFile(file).read([column], use_threads=False)
        return row_labels(table.to_pandas(ignore_metadata=True)[column])


def from_parquet(places: Sequence[Place], options: ReadOptions, name: str) -> Source:
    pq = require("pyarrow.parquet", "parquet", "Reading Parquet")
    surveys = []
    for place in places:
        with opening(place.name, "Parquet"), place.open() as file:
            parquet = pq.ParquetFile(file)
            meta = parquet.metadata
            groups = tuple(meta.row_group(i).num_rows for i in range(meta.num_row_groups))
            if sum(groups):
                surveys.append((place, parquet.schema_arrow, groups))
    layout.check_size(len(surveys), 1, name)
    first, schema, _ = surveys[0]
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"Column names are repeated in {first.name}. Give each its own.")
    for place, other, _ in surveys:
        if odd := sorted(set(schema.names) ^ set(other.names)):
            raise InputError(
                f"{place.name} and {first.name} differ in the columns {few(odd)}. "
                "Read only files of one table."
            )
    with opening(first.name, "Parquet"):
        head = _head(first, schema)
    index = [
        c for c in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(c, str)
    ]
    chosen, labels = split_columns(head, options, name, index)
    columns = tuple(head.columns[chosen])
    dtypes = [_frame(other.empty_table().select(columns)).dtypes for _, other, _ in surveys]
    dtype = frame_dtype([kind for own in dtypes for kind in own], name)
    slabs = tuple(_ParquetSlab(place, columns, groups, dtype) for place, _, groups in surveys)
    ids = {
        column: _label_column(slabs, column, row_labels(head[column]).dtype, options)
        for column in head.columns[labels]
        if column != "__null_dask_index__"
    }
    dims = ("feature", "sample") if options.transpose else ("sample", "feature")
    coords: Any = {dims[1]: xr.Variable(dims[1], plain(columns))}
    coords |= {key: xr.Variable(*value) for key, value in row_coords(ids, dims[0]).items()}
    field = Field("data", dims, Joined(slabs, 0), name)
    return from_fields([field], ("sample",), coords, options, name)


def _head(place: Place, schema: Any) -> Any:
    """A frame with every column's type, and the first values of those that hold no numbers."""
    import pyarrow.parquet as pq

    head = _frame(schema.empty_table())
    others = [key for key, dtype in head.dtypes.items() if number_dtype(dtype) is None]
    if not others:
        return head
    with place.open() as file:
        batch = next(pq.ParquetFile(file).iter_batches(1000, columns=others, use_threads=False))
    return _frame(batch).reindex(columns=head.columns)


def _label_column(
    slabs: Sequence[_ParquetSlab], column: str, dtype: np.dtype, options: ReadOptions
) -> Any:
    if options.transpose or sum(slab.shape[0] for slab in slabs) <= _EAGER_LABELS:
        return np.concatenate([_labels(slab.place, column) for slab in slabs])
    import dask
    import dask.array as da

    parts = [(dask.delayed(_labels)(slab.place, column), slab.shape[:1]) for slab in slabs]
    return da.concatenate([da.from_delayed(part, shape, dtype) for part, shape in parts])
