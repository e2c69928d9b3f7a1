"""Parquet files, read by row groups through pyarrow. `parts` says which files make the table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from distglasso._errors import InputError
from distglasso._extras import require
from distglasso._sources.common import layout
from distglasso._sources.common.labels import few
from distglasso._sources.common.number_text import is_id_name
from distglasso._sources.common.places import Place, damaged, opening
from distglasso._sources.common.slabs import Box, Joined
from distglasso._sources.frames import columns as rules
from distglasso._sources.frames.dataframes import from_frame, join
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source

# Longer label columns are read only if somebody asks for them.
_EAGER_LABELS = 2**18


def _frame(table: Any, ignore_metadata: bool = True) -> pd.DataFrame:
    import pyarrow as pa

    # Without these, integers with gaps would pass through float64 unchecked.
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    nullable[pa.bool_()] = pd.BooleanDtype()
    return table.to_pandas(
        ignore_metadata=ignore_metadata, use_threads=False, types_mapper=nullable.get
    )


def from_arrow(data: Any, options: ReadOptions) -> Source:
    """A table of pyarrow, Polars or any other library that hands out Arrow data."""
    table = require("pyarrow", "parquet", "Reading Arrow tables").table(data)
    return from_frame(_frame(table, ignore_metadata=False), options, "the table")


@dataclass(frozen=True)
class _Part:
    """One file of the table, as a Slab of the `columns` to fit."""

    place: Place
    groups: tuple[int, ...]
    # The columns that are in the names of its folders, and not in the file.
    keys: Mapping[str, Any]
    columns: tuple[str, ...] = ()
    dtype: Any = None
    levels: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self.groups), len(self.columns))

    @property
    def chunks(self) -> tuple[Any, ...]:
        # A row group can be far larger than a block, so it is read a few columns at a time.
        return (self.groups, layout.rows_per_block(8 * max(self.groups, default=1)))

    def complete(self, frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
        keys = {key: value for key, value in self.keys.items() if key in columns}
        return (frame.assign(**keys) if keys else frame).reindex(columns=columns)

    def read(self, box: Box) -> np.ndarray:
        import pyarrow.parquet as pq

        rows, columns, step, name = box[0], self.columns[box[1]], self.chunks[1], self.place.name
        out = np.empty((rows.stop - rows.start, len(columns)), self.dtype, order="F")
        edges = np.cumsum((0, *self.groups))
        with self.place.open() as file, damaged(name):
            parquet = pq.ParquetFile(file, page_checksum_verification=True)
            for group in np.flatnonzero((edges[:-1] < rows.stop) & (edges[1:] > rows.start)):
                low, high = max(edges[group], rows.start), min(edges[group + 1], rows.stop)
                for j in range(0, len(columns), step):
                    some = columns[j : j + step]
                    with damaged(f"Row group {group} of {name}"):
                        table = parquet.read_row_group(group, some, use_threads=False)
                    frame = self.complete(_frame(table.slice(low - edges[group], high - low)), some)
                    values = rules.frame_values(
                        rules.with_levels(frame, self.levels, name), name, low
                    )
                    out[low - rows.start : high - rows.start, j : j + step] = values
        return out

    def column(self, key: str) -> pd.Series:
        import pyarrow.parquet as pq

        with opening(self.place.name, "Parquet"), self.place.open() as file:
            table = pq.ParquetFile(file).read([key], use_threads=False)
            return self.complete(table.to_pandas(ignore_metadata=True), [key])[key]

    def labels(self, key: str) -> np.ndarray:
        return rules.row_labels(self.column(key))


def from_parquet(places: Sequence[Place], options: ReadOptions, name: str) -> Source:
    pq = require("pyarrow.parquet", "parquet", "Reading Parquet")
    parts, schemas = [], []
    for place in places:
        with opening(place.name, "Parquet"), place.open() as file:
            meta = (parquet := pq.ParquetFile(file)).metadata
            groups = tuple(meta.row_group(i).num_rows for i in range(meta.num_row_groups))
            if sum(groups):
                schemas.append(parquet.schema_arrow)
                own = {k: v for k, v in place.columns.items() if k not in schemas[-1].names}
                parts.append(_Part(place, groups, own))
    layout.check_size(len(parts), 1, name)
    first, names = parts[0], [*schemas[0].names, *parts[0].keys]
    if len(set(names)) < len(names):
        raise InputError(f"Column names are repeated in {first.place.name}. Give each its own.")
    for part, schema in zip(parts, schemas, strict=True):
        if odd := sorted(set(names) ^ {*schema.names, *part.keys}):
            raise InputError(
                f"{part.place.name} and {first.place.name} differ in the columns {few(odd)}. "
                "Read only files of one table."
            )

    def whole(key: str) -> pd.Series:
        return join([part.column(key) for part in parts])

    pandas = schemas[0].pandas_metadata or {}
    with opening(first.place.name, "Parquet"):
        head = first.complete(_head(first.place, schemas[0]), names)
    for record in pandas.get("columns", ()):
        # Parquet keeps only text as categories. The others come back as plain values.
        key, ordered = record["field_name"], (record["metadata"] or {}).get("ordered")
        if ordered and key in head and not rules.is_ordinal(head[key].dtype):
            head[key] = head[key].astype(pd.CategoricalDtype(np.unique(whole(key).dropna()), True))
    index = [key for key in pandas.get("index_columns", ()) if key in schemas[0].names]
    index += [key for key in first.keys if any(f"/{key}=" in part.place.path for part in parts)]
    roles = rules.Roles.of(head, options, name, index)
    columns = tuple(head.columns[roles.features])
    dtypes = [t for s in schemas for k, t in _frame(s.empty_table()).dtypes.items() if k in columns]
    dtype = rules.frame_dtype([*dtypes, *(head[k].dtype for k in first.keys if k in columns)], name)
    parts = [replace(part, columns=columns, dtype=dtype, levels=roles.levels) for part in parts]
    keys = [key for key in head.columns[roles.labels] if key != "__null_dask_index__"]
    ids = {key: _labels(parts, key, options.transpose) for key in keys}
    source = rules.from_table(Joined(tuple(parts), 0), columns, ids, options, name)
    side = {key: whole(names[j]) for key, j in roles.side.items()}
    return roles.finish(source, side, options.transpose)


def _head(place: Place, schema: Any) -> pd.DataFrame:
    """A frame with every column's type, and the first values of those that may be labels."""
    import pyarrow.parquet as pq

    head = _frame(schema.empty_table())
    others = [
        key for key, dtype in head.dtypes.items() if dtype.kind not in "biuf" or is_id_name(key)
    ]
    if not others:
        return head
    with place.open() as file:
        batch = next(pq.ParquetFile(file).iter_batches(1000, columns=others, use_threads=False))
    return head.reindex(range(len(batch))).assign(**dict(_frame(batch).items()))


def _labels(parts: Sequence[_Part], key: str, eager: bool) -> Any:
    if eager or sum(part.shape[0] for part in parts) <= _EAGER_LABELS:
        return rules.row_labels(join([part.column(key) for part in parts]))
    import dask
    import dask.array as da

    tasks = [(dask.delayed(_Part.labels)(part, key), part.shape[:1]) for part in parts]
    dtype = parts[0].labels(key).dtype
    return da.concatenate([da.from_delayed(task, shape, dtype) for task, shape in tasks])
