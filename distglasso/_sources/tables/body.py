"""From rows of cells to a Source."""

import itertools
import re
from array import array
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import psutil

from distglasso._errors import InputError, warn
from distglasso._sources.common.number_text import looks_numeric
from distglasso._sources.common.raw import RawSlab, scratch_file
from distglasso._sources.frames.columns import from_table
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source
from distglasso._sources.tables.cells import HEAD_ROWS, Row, extent, is_comment, text
from distglasso._sources.tables.structure import Structure, survey

_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_BATCH = 2**18
# The head of a very wide table is cut short, since each cell costs some 60 bytes.
_HEAD_CELLS = 2**19


def from_rows(
    rows: Iterator[Row], options: ReadOptions, name: str, separator: str | None
) -> Source:
    rows = (row for row in rows if extent(row[1]) and not text(row[1][0]).startswith("```"))
    head, size = [], 0
    for row in rows:
        head.append(row)
        size += len(row[1])
        if len(head) == HEAD_ROWS or (size > _HEAD_CELLS and len(head) >= 20):
            break
    if not head:
        raise InputError(f"{name} is empty. Write or copy it again.")
    structure = survey(head, options, name, separator)
    header = head[structure.start - 1][1] if structure.names else None
    body = _data_rows(
        itertools.chain(head[structure.start :], rows), structure, header, name, separator
    )
    parse = _Parser(structure, name, "Line" if separator else "Row")

    values, count, room = array("d"), 0, psutil.virtual_memory().available // 2
    labels: list[list[str]] = [[] for _ in structure.labels]
    place = None if options.scratch is None else scratch_file(options.scratch)
    with ExitStack() as stack:
        spill = None if place is None else stack.enter_context(open(place.url, "wb"))
        for count, (line, cells) in enumerate(body, 1):  # noqa: B007
            values.extend(parse(line, cells))
            for column, j in zip(labels, structure.labels, strict=True):
                column.append(text(cells[j]))
            if spill is not None and len(values) > _BATCH:
                values.tofile(spill)
                del values[:]
            elif 8 * len(values) > room:
                raise InputError(
                    f"{name} is too large to hold in memory. Write it as Zarr first, with "
                    "`distglasso convert` (dg.convert), and fit that."
                )
        if spill is not None:
            values.tofile(spill)
    shape = (count, len(structure.values))
    table: Any
    if place is None:
        table = np.frombuffer(values, np.float64).reshape(shape)
    else:
        table = RawSlab(place, 0, shape, np.dtype(np.float64), (0, 1))

    titles = [
        (structure.names and structure.names[j]) or f"column {j + 1}"
        for j in range(structure.width)
    ]
    ids: dict[str, Any] = {}
    for j, column in zip(structure.labels, labels, strict=True):
        ids[titles[j] if titles[j] not in ids else f"{titles[j]} {j + 1}"] = np.array(
            column, object
        )
    columns = [titles[j] for j in structure.values] if structure.names else None
    return from_table(table, columns, ids, options.transpose, name)


def _data_rows(
    rows: Iterator[Row], structure: Structure, header: Any, name: str, separator: str | None
) -> Iterator[Row]:
    """The rows, each of full width, without comments, repeated headers and closing notes."""
    width, held = structure.width, list[Row]()
    first = min(structure.values + structure.labels)

    def checked(line: int, cells: list[Any]) -> Row:
        if (len(cells) < width and separator) or (len(cells) > width and extent(cells) > width):
            count = len(cells) if len(cells) < width else extent(cells)
            raise InputError(
                f"Line {line} of {name} has {count} cells, but the table has {width} columns. "
                "Mend the line (is it cut short, or does a cell hold an unquoted separator?), "
                "or give the separator (--separator) or the line of the names (--header)."
            )
        cells += [""] * (width - len(cells))
        for j in structure.blank:
            if text(cells[j]):
                raise InputError(
                    f"Line {line} of {name} holds {cells[j]!r} in column {j + 1}, which has no "
                    "name and is empty above. Name the column, or remove the cell."
                )
        return line, cells

    for line, cells in rows:
        lead = text(cells[first]) if first < len(cells) else ""
        if cells == header or (
            is_comment(cells)
            and (
                len(cells) < width or not any(map(looks_numeric, cells[1:])) or not structure.labels
            )
        ):
            continue
        numberless = not any(map(looks_numeric, reversed(cells))) and not all(
            j < len(cells) and structure.numbers.is_missing(cells[j]) and text(cells[j])
            for j in structure.values
        )
        if (numberless and extent(cells) <= max(first + 1, width // 2)) or _SUMMARY.fullmatch(lead):
            # Whether it is a note or a faulty row shows only when more data follows.
            held.append((line, cells))
            continue
        yield from (checked(*row) for row in held)
        held.clear()
        yield checked(line, cells)
    if held:
        warn(
            f"The end of {name}, from line {held[0][0]} "
            f"({' '.join(map(text, held[0][1][:3])).strip()[:40]!r}), "
            "was skipped as notes or totals."
        )


class _Parser:
    def __init__(self, structure: Structure, name: str, unit: str) -> None:
        self.structure, self.name, self.unit = structure, name, unit
        self.columns, self.numbers = structure.values, structure.numbers

    def __call__(self, line: int, cells: list[Any]) -> list[float]:
        own = [cells[j] for j in self.columns]
        quick = self._for_float(own)
        if quick is None:
            return [self._slowly(line, cell, j) for cell, j in zip(own, self.columns, strict=True)]
        try:
            return list(map(float, quick))
        except ValueError:
            pass
        numbers = []
        for easy, cell, j in zip(quick, own, self.columns, strict=True):
            try:
                numbers.append(float(easy or "nan"))
            except ValueError:
                numbers.append(self._slowly(line, cell, j))
        return numbers

    def _for_float(self, cells: list[Any]) -> list[str] | None:
        """The cells in a form for which float() is right if it succeeds."""
        if self.unit == "Row" or self.numbers.missing:
            return None
        joined = "".join(cells)
        if "_" in joined:
            return None
        if self.numbers.decimal == ".":
            return cells
        return None if "." in joined else [cell.replace(",", ".") for cell in cells]

    def _slowly(self, line: int, cell: Any, column: int) -> float:
        number = self.numbers.parse(cell)
        if number is not None:
            return number
        if looks_numeric(cell) and re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text(cell)):
            advice = (
                f"The table's decimal mark is {self.numbers.decimal!r}: mend the cell, "
                "or give --decimal or --thousands."
            )
        else:
            advice = (
                "Mend the cell; or, if it stands for a missing value, say so (--missing-value); "
                "or, if the column labels the rows, name it as dim (--dim)."
            )
        raise InputError(
            f"{self.unit} {line}, {self.structure.title(column)} of {self.name} holds "
            f"{text(cell)[:60]!r}, which is not a number. {advice}"
        )
