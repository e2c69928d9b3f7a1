"""Excel workbooks."""

import datetime
import itertools
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from distglasso._errors import InputError
from distglasso._extras import require
from distglasso._sources.common.labels import few
from distglasso._sources.common.number_text import looks_numeric
from distglasso._sources.common.options import ReadOptions
from distglasso._sources.common.places import Place, opening
from distglasso._sources.source import Source
from distglasso._sources.tables.body import from_rows
from distglasso._sources.tables.cells import HEAD_ROWS, Row


def from_excel(place: Place, options: ReadOptions) -> Source:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    with opening(place.name, "an Excel workbook"), place.open() as file, warnings.catch_warnings():
        # About styles and extensions, which do not matter here.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheet = _choose(book.worksheets, options.table.get("sheet"), place.name)
            name = place.name if len(book.worksheets) == 1 else f"{place.name} [{sheet.title}]"
            return from_rows(_rows(sheet), options, name, None)


def _choose(sheets: list[Any], wanted: Any, name: str) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        if str(wanted) in titles:
            return sheets[titles.index(str(wanted))]
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
            return sheets[int(wanted) - 1]
        raise InputError(f"There is no sheet {wanted!r} in {name}. It has {few(titles, 30)}.")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tables = [sheet for sheet in visible if len(visible) == 1 or _has_table(sheet)]
    if len(tables) > 1:
        raise InputError(
            f"Several sheets of {name} hold tables: {few([s.title for s in tables], 30)}. "
            "Choose one with --sheet, or table_options={'sheet': ...}."
        )
    return (tables or visible)[0]


def _has_table(sheet: Any) -> bool:
    rows = itertools.islice(_rows(sheet), HEAD_ROWS)
    return sum(sum(map(looks_numeric, cells)) > 1 for _, cells in rows) > 1


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs declare a wrong size, and the rest of the sheet would be lost.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, [_cell(value) for value in row]


def _cell(value: Any) -> Any:
    if value is None:
        return ""
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return str(value).removesuffix(" 00:00:00")
    return value
