"""The files of SPSS, Stata and SAS through pyreadstat, and those of R through rdata."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distglasso._errors import InputError
from distglasso._extras import require
from distglasso._sources.common.fields import from_array
from distglasso._sources.common.options import ReadOptions
from distglasso._sources.common.places import Place, opening
from distglasso._sources.frames.dataframes import from_frame
from distglasso._sources.source import Source

# Each kind but R ends in the name of pyreadstat's reader.
SIGNATURES = {
    rb"\$FL[23]@\(#\)": "SPSS/sav",
    rb".{40}ASCII SPSS PORT FILE|.{456,470}SPSSPORT": "SPSS/por",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": "Stata/dta",
    rb"\0{12}\xc2\xea\x81\x60": "SAS/sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "SAS/xport",
    rb"RD[XA][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n": "R",
}
# Left to rdata, dates and 64-bit integers would pass for ordinary floats.
_R_CLASSES = {
    "Date": lambda days, _: pd.to_datetime(days, unit="D").to_numpy(),
    "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s").to_numpy(),
    "integer64": lambda bits, _: pd.arrays.IntegerArray(
        bits.view("i8"), bits.view("i8") == -(2**63)
    ),
    "ts": lambda values, _: values,
}


def from_survey(place: Place, options: ReadOptions, kind: str) -> Source:
    """Declared missing values are NaN, as pyreadstat has it by default."""
    program, form = kind.split("/")
    read = getattr(require("pyreadstat", "surveys", f"Reading {program} files"), f"read_{form}")
    with opening(place.name, f"a file of {program}"), place.open() as file:
        if form == "xport" and place.ask("size") % 80:
            raise EOFError("it ends within a record")
        frame, meta = read(file, **options.table)
    for key, words in meta.variable_value_labels.items():
        if key in options.side or meta.variable_measure.get(key) != "scale":
            nominal = meta.variable_measure.get(key) == "nominal" and key not in options.variables
            frame[key] = _categories(frame[key], words, nominal)
    for key, measure in meta.variable_measure.items():
        if measure == "ordinal" and frame[key].dtype.kind in "iuf":
            frame[key] = pd.Categorical(frame[key], ordered=True)
    return from_frame(frame, options, place.name)


def _categories(column: pd.Series, words: dict[Any, str], nominal: bool) -> Any:
    """The answers by their labels, if each has one; a count with a label for 0 stays numbers."""
    seen = column.dropna().unique()
    if column.dtype.kind not in "iuf" or not len(seen) or not set(seen) <= set(words):
        return column
    codes = sorted(c for c in words if not isinstance(c, str) and min(seen) <= c <= max(seen))
    answers = pd.Categorical(column, codes, ordered=not nominal or len(codes) < 3)
    distinct = len({words[code] for code in codes}) == len(codes)
    return answers.rename_categories(words) if distinct else answers


def from_r(place: Place, options: ReadOptions) -> Source:
    rdata = require("rdata", "r", "Reading the files of R")
    # It warns of classes that it does not know, such as tibble.
    with opening(place.name, "a file of R"), warnings.catch_warnings(action="ignore"):
        classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
        value = rdata.read_rds(io.BytesIO(place.ask("cat_file")), constructor_dict=classes)
    if isinstance(value, dict):  # A workspace, or a list.
        tables = {str(k): v for k, v in value.items() if getattr(v, "ndim", 0) > 1}
        key, options = options.pick(tables, f"table of the R file {place.name}")
        value = tables[key]
    if isinstance(value, xr.DataArray) and value.ndim == 2:
        value = value.to_pandas().rename_axis(index=None, columns=None)
    if isinstance(value, pd.DataFrame):
        return from_frame(value, options, place.name)
    if isinstance(value, np.ndarray | xr.DataArray):
        return from_array(getattr(value, "values", value), options, place.name)
    raise InputError(
        f"{place.name} holds an R object that is no matrix or data frame. "
        "Save it again with saveRDS(as.matrix(x), path)."
    )
