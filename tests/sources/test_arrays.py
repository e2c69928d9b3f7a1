import decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from distglasso import DataWarning, InputError
from distglasso._sources.common import layout
from distglasso._sources.common.slabs import boxes
from distglasso._sources.opening import open_source
from tests.sources.helpers import block_size, labels, read, table, values

X = table()
SHAPES = st.lists(st.integers(1, 6), min_size=1, max_size=3)


@given(SHAPES, st.data())
def test_boxes_cover_a_flat_range_in_order(shape, data):
    flat = np.arange(np.prod(shape)).reshape(shape)
    start = data.draw(st.integers(0, flat.size - 1))
    stop = data.draw(st.integers(start + 1, flat.size))
    found = np.concatenate([flat[box].ravel() for box in boxes(start, stop, shape)])
    assert_array_equal(found, np.arange(start, stop))


@given(st.lists(st.integers(0, 90), min_size=1).filter(sum), st.integers(1, 20))
def test_blocks_are_bounded_and_split_only_huge_chunks(chunks, aim):
    bounds, edges = layout.cut_uneven(chunks, aim), np.cumsum([0, *chunks])
    assert (bounds[0], bounds[-1]) == (0, sum(chunks))
    assert 0 < np.diff(bounds).min() <= np.diff(bounds).max() <= layout.STRETCH * aim
    for bound in set(bounds) - set(edges):
        assert chunks[np.searchsorted(edges, bound) - 1] > layout.STRETCH * aim


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", ">i2", "i4", "u8", "f2", ">f4", ">f8", "g"])
@pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, da.from_array])
def test_every_real_dtype_is_read_exactly(dtype, wrap):
    stored = np.abs(X * 20).astype(dtype)
    found = read(wrap(stored))
    assert found.dtype.isnative and found.dtype.kind == "f"
    assert_array_equal(found, stored)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, pd.DataFrame, sp.csr_array])
def test_integers_that_would_be_rounded_are_refused(wrap):
    stored = np.arange(6).reshape(3, 2)
    stored[0] = 2**60, np.iinfo(np.int64).min
    assert read(wrap(stored))[0].tolist() == [2.0**60, -(2.0**63)]
    stored[1, 1] = 2**53 + 1
    with pytest.raises(InputError, match=r"9007199254740993.*2\*\*53"):
        read(wrap(stored))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (X + 1j, "complex"),
        (pd.DataFrame(X + 1j), "complex"),
        (X.astype(str), "text"),
        (np.zeros((3, 2), "M8[s]"), "dates"),
        (X[0], "two or more dimensions"),
        (sp.coo_array(X[0]), "sparse one of two"),
        (X[:0], "0 samples"),
        (X.reshape(6, 10, 5), "Say which dimensions"),
        ([[1, 2], [3]], "differ in length"),
        ({"a": 1}, "from a dict"),
        (pd.DataFrame({"a": ["x", "y"]}), "No column"),
    ],
)
def test_what_is_no_table_of_numbers_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


@pytest.mark.parametrize("wrap", [lambda a: a, list, lambda a: da.from_array(a, 7, asarray=False)])
def test_masked_values_are_missing(wrap):
    counts = (X * 10).astype(int)
    assert_array_equal(
        read(wrap(np.ma.masked_less(counts, 0))), np.where(counts < 0, np.nan, counts)
    )


def test_arrays_are_neither_copied_nor_labelled():
    source = open_source(X, transpose=True)
    assert np.shares_memory(source.rows, X) and not source.labelled
    assert source.sample_sizes == {"sample": 5}
    assert_array_equal(values(source), X.T)
    cube = X.reshape(6, 10, 5)
    assert_array_equal(read(cube, dim=1), cube.transpose(1, 0, 2).reshape(10, 30))


def test_nullable_and_object_columns():
    frame = pd.DataFrame(
        {
            "a": pd.array([1, None], "Int64"),
            "b": pd.array([None, True], "boolean"),
            "c": pd.array([0.5, None], "float[pyarrow]"),
            "d": [decimal.Decimal("1.25"), None],
            "e": ["NA", " 3e2"],
            "f": pd.arrays.SparseArray([0.0, 2.0], fill_value=0),
        }
    )
    nan = np.nan
    assert_array_equal(read(frame), [[1, nan, 0.5, 1.25, nan, 0], [nan, 1, nan, nan, 300, 2]])


@pytest.mark.parametrize("count", [1, 50])
def test_words_among_numbers_are_an_error_however_many(count):
    frame = pd.DataFrame(X, columns=list("abcde")).astype({"c": object})
    frame.loc[7 : 6 + count, "c"] = "low"
    with pytest.raises(InputError, match=r"Row 7 of the column 'c'.*'low'"):
        read(frame)


def test_label_columns_become_coordinates():
    days = pd.date_range("2020", periods=60, name="day")
    frame = pd.DataFrame(X, days, list("abcde")).assign(site="north", batch=3)
    with pytest.warns(DataWarning, match="'site'"):
        assert labels(open_source(frame)) == [*"abcde", "batch"]
    source = open_source(frame, dim=["site", "batch"])
    assert_array_equal(values(source), X)
    assert source.sample_sizes == {"day": 60}
    assert set(source.sample_coords) == {"day", "site", "batch"}
    assert_array_equal(read(frame, variable=["c", "a"]), X[:, [2, 0]])


def test_nan_as_a_name_becomes_text():
    frame = pd.DataFrame(X[:, :3], columns=[1.5, np.nan, 2])
    assert labels(open_source(frame)) == ["1.5", "nan", "2"]


def test_repeated_names_are_numbered_without_a_new_clash():
    with pytest.warns(DataWarning, match="repeated"):
        source = open_source(pd.DataFrame(X, columns=["a", "a", "a.1", "b", "a"]))
    assert labels(source) == ["a", "a.2", "a.1", "b", "a.3"]


@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_matrix])
def test_sparse_matrices(kind):
    dense = np.where(X > 0.5, X, 0)
    with block_size(400):
        source = open_source(kind(dense))
        assert len(source.bounds) == 7
        assert_array_equal(values(source), dense)
        assert_array_equal(read(kind(dense), transpose=True), dense.T)


@given(st.integers(4, 60), st.integers(1, 5), st.integers(600, 3000))
def test_dask_arrays_of_any_chunking(rows, columns, size):
    with block_size(size):
        assert_array_equal(read(da.from_array(X, (rows, columns))), X)


def test_dask_arrays_of_sparse_chunks():
    assert_array_equal(read(da.from_array(X, 10).map_blocks(sp.csr_matrix), transpose=True), X.T)


def test_unknown_and_empty_dask_chunks():
    lazy = da.from_array(X, (3, 5))
    chosen = lazy[lazy[:, 0] > 0.8]
    assert_array_equal(read(chosen), X[X[:, 0] > 0.8])
    assert np.isnan(chosen.shape[0])


def test_a_dask_array_that_misstates_its_shape_is_refused():
    with pytest.raises(InputError, match="not what its Dask array declares"):
        read(da.from_array(X).map_blocks(lambda block: block[1:], dtype=float))


def test_dask_frames():
    frame = pd.DataFrame(X, columns=list("abcde")).assign(id=[f"s{i}" for i in range(60)])
    lazy = dd.from_pandas(frame, npartitions=6)
    source = open_source(lazy.map_partitions(lambda part: part[part.index >= 25]), dim="id")
    assert labels(source) == list("abcde")
    assert_array_equal(values(source), X[25:])
    assert source.sample_coords["sample"].values.tolist() == frame["id"][25:].tolist()


@pytest.mark.parametrize(
    "data",
    [
        pa.table({"a": [0.5, 1.5], "b": pa.array([2**53 + 1, None])}),
        pa.record_batch({"a": [0.5, 1.5], "b": pa.array([2**53 + 1, None], pa.uint64())}),
        pa.table({"a": [0.5, 1.5], "b": [decimal.Decimal(2**53 + 1), None]}),
        pd.DataFrame({"a": [0.5, 1.5], "b": pd.Series([2**53 + 1, None], dtype=object)}),
    ],
)
def test_large_integers_beside_a_gap_are_refused(data):
    with pytest.raises(InputError, match=r"9007199254740993.*2\*\*53"):
        read(data)


@pytest.mark.parametrize("column", [pd.interval_range(0, 60), pd.period_range("2000", periods=60)])
def test_intervals_and_periods_label_the_rows(column):
    with pytest.warns(DataWarning, match="'band'"):
        assert_array_equal(read(pd.DataFrame(X).assign(band=column)), X)
