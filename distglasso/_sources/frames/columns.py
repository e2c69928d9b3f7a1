"""pandas DataFrames, and the rules for columns that Parquet files and Dask frames share."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from distglasso._errors import InputError, warn
from distglasso._sources.common import layout
from distglasso._sources.common.labels import column_features, few, plain, sample_name
from distglasso._sources.common.number_text import Numbers
from distglasso._sources.common.slabs import Part, SlabReader
from distglasso._sources.common.values import Packing, check_exact, float_dtype, is_real
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source


def number_dtype(dtype: Any) -> np.dtype | None:
    """The NumPy type behind a column of real numbers, nullable or not; None for any other."""
    dtype = getattr(dtype, "numpy_dtype", dtype.subtype if hasattr(dtype, "subtype") else dtype)
    return dtype if is_real(dtype) else None


def find_columns(wanted: Sequence[Any], names: Sequence[Any], name: str) -> list[int]:
    """The positions of the columns called `wanted`."""
    places: dict[str, list[int]] = {}
    for position, label in enumerate(names):
        places.setdefault(str(label), []).append(position)
    if absent := [label for label in wanted if str(label) not in places]:
        raise InputError(f"There is no column {few(absent)} in {name}. It has {few(names)}.")
    return [position for label in wanted for position in places[str(label)]]


def id_columns(options: ReadOptions, names: Sequence[Any], index: Any, name: str) -> list[int]:
    """In a table, `dim` names the columns that label the rows."""
    wanted = [dim for dim in options.dims if dim in names or dim not in ("sample", index)]
    return find_columns(wanted, names, name)


def warn_set_aside(columns: Sequence[Any], name: str) -> None:
    if columns:
        warn(
            f"There are no numbers in the column{'s' * (len(columns) > 1)} {few(columns)} of "
            f"{name}, taken as labels and not fitted. Name label columns with dim (--dim) "
            "to say so yourself."
        )


def coordinate_name(label: Any) -> str:
    return sample_name(re.sub(r"[/\s]", "_", str(label)))


def from_table(
    values: Any,
    columns: Any,
    ids: dict[str, Any],
    transpose: bool,
    name: str,
    dim: Hashable = "sample",
) -> Source:
    """An array in memory or a Slab, with its columns' names (or None) and its rows' labels."""
    if transpose:
        columns, ids = (
            next(iter(ids.values()), None),
            {} if columns is None else {"": plain(columns)},
        )
        dim = "sample"
    n, p = values.shape[:: -1 if transpose else 1]
    layout.check_size(n, p, name)
    rows: Any
    if isinstance(values, np.ndarray):
        rows = values.T if transpose else values
    else:
        rows = SlabReader((Part(values, (int(transpose),), Packing(), name),))
    bounds = layout.cut(n, 1, layout.rows_per_block(p * values.dtype.itemsize))
    features = column_features(p if columns is None else columns, name)
    return Source(rows, bounds, features, columns is not None, {dim: n}, row_coords(ids, dim), name)


def row_coords(ids: dict[str, Any], dim: Hashable) -> dict[Hashable, Any]:
    """The first column of labels is the index; any others keep their own names."""
    coords: dict[Hashable, Any] = {}
    for key, labels in ids.items():
        label = coordinate_name(key) if coords else dim
        coords[f"input_{label}" if label in coords else label] = (dim, labels)
    return coords


def from_frame(frame: pd.DataFrame, options: ReadOptions, name: str = "the DataFrame") -> Source:
    ids: dict[str, Any] = {}
    dim = frame.index.name if isinstance(frame.index.name, str) else "sample"
    if isinstance(frame.index, pd.MultiIndex):
        ids[""] = plain(frame.index)
        for level, key in enumerate(frame.index.names):
            ids[str(key or f"level_{level}")] = row_labels(frame.index.get_level_values(level))
    elif not _is_positions(frame.index):
        ids[""] = row_labels(frame.index)

    dtypes = frame.dtypes.tolist()
    if options.dims or options.variables or any(number_dtype(t) is None for t in set(dtypes)):
        chosen, labels = split_columns(frame, options, name)
        ids |= {str(frame.columns[j]): row_labels(frame.iloc[:, j]) for j in labels}
        frame = frame.iloc[:, chosen]
    columns = None if _is_positions(frame.columns) else plain(frame.columns)
    values = frame_values(frame, name)
    return from_table(values, columns, ids, options.transpose, name, coordinate_name(dim))


def split_columns(
    frame: pd.DataFrame, options: ReadOptions, name: str, index: Sequence[str] = ()
) -> tuple[list[int], list[int]]:
    """The positions of the columns to fit, and of those that label the rows."""
    names = frame.columns.tolist()
    labels = id_columns(options, names, frame.index.name, name)
    labels += [j for j in find_columns(index, names, name) if j not in labels]
    if options.variables:
        return find_columns(options.variables, names, name), labels
    others = [j for j, dtype in enumerate(frame.dtypes) if number_dtype(dtype) is None]
    words = [j for j in others if j not in labels and _is_words(frame.iloc[:, j], j == 0)]
    chosen = sorted(set(range(len(names))) - {*labels, *words})
    if words and not chosen:
        raise InputError(f"No column of {name} holds numbers: {few(names)}.")
    warn_set_aside([names[j] for j in words], name)
    return chosen, labels + words


def _is_positions(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def row_labels(column: Any) -> np.ndarray:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(column).tz_convert(None).to_numpy()
    return plain(column)


def _is_words(column: pd.Series, first: bool) -> bool:
    """Whether a column of no numeric type holds labels: dates, categories or words."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return Numbers().are_labels(column.dropna().head(1000).tolist(), first)


def frame_dtype(dtypes: Sequence[Any], name: str) -> np.dtype:
    kinds = [number_dtype(dtype) for dtype in set(dtypes)]
    floats = [np.float64 if kind is None else float_dtype(kind, name) for kind in kinds]
    return np.result_type(np.float32, *floats)


def frame_values(frame: pd.DataFrame, name: str, first_row: int | None = None) -> np.ndarray:
    """Every column as floats. Rows are named by the index, or counted from `first_row`."""
    dtypes = frame.dtypes.tolist()
    dtype = frame_dtype(dtypes, name)
    if all(is_real(t) and (t.kind == "f" or t.itemsize < 8) for t in set(dtypes)):
        return frame.to_numpy(dtype)
    values = np.empty(frame.shape, dtype, order="F")
    for j, (label, column) in enumerate(frame.items()):
        where = f"the column {label!r} of {name}"
        if (kind := number_dtype(column.dtype)) is not None:
            if kind.kind in "iu" and kind.itemsize == 8:
                check_exact(column.dropna().to_numpy(kind), where)
            values[:, j] = column.to_numpy(dtype, na_value=np.nan)
            continue
        if column.dtype.kind in "cmM":
            float_dtype(np.asarray(column.head(0).values).dtype, where)
        numbers = Numbers()
        for i, (cell, absent) in enumerate(zip(column.tolist(), column.isna(), strict=True)):
            number = np.nan if absent else numbers.parse(cell)
            if number is None:
                row = frame.index[i] if first_row is None else first_row + i
                raise InputError(
                    f"Row {row} of {where} holds {cell!r}, which is not a number. "
                    "Mend it, or make it NaN if the value is missing."
                )
            values[i, j] = number
    return values
