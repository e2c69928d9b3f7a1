"""Tables of gene expression that say which of their cells are data: GCT, GEO and featureCounts.

Their notes are removed here, and what is left is read like any other table.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

from distglasso._errors import InputError, warn
from distglasso._sources.common.options import ReadOptions
from distglasso._sources.source import Source
from distglasso._sources.tables.body import from_rows
from distglasso._sources.tables.cells import Row, extent

FIRST_LINE = re.compile(r'#1\.[23]\s*$|"?!Series_|\^DATA(BASE|SET) = |# Program:featureCounts')


def from_expression(rows: Iterator[Row], options: ReadOptions, name: str) -> Source:
    if not options.transpose and not options.dims:
        warn(
            f"The genes of {name} are in its rows, and so are taken for samples. To fit a graph "
            "of the genes, give transpose=True (--transpose)."
        )
    rows = (row for row in rows if extent(row[1]))
    first = next(rows)[1][0]
    if first.startswith("#1."):
        rows = _gct(rows, options, name)
    elif first.startswith("#"):
        rows = ((line, [cells[0], *cells[6:]]) for line, cells in rows)
    else:
        rows = _geo(rows, options, name)
    line, names = next(rows)
    options = replace(options, dims=(names[0],), table={**options.table, "header": line})
    return from_rows(itertools.chain([(line, names)], rows), options, name, "\t")


def _gct(rows: Iterator[Row], options: ReadOptions, name: str) -> Iterator[Row]:
    sizes = [int(cell) for cell in next(rows)[1] if cell.strip()]
    genes, samples, note_columns, note_rows = sizes if len(sizes) == 4 else (*sizes, 1, 0)
    count = width = 0
    for count, (line, cells) in enumerate(rows):
        width = width or extent(cells) - 1 - note_columns
        if not 0 < count <= note_rows or cells[0] in options.side:
            yield line, [cells[0], *cells[1 + note_columns :]]
    if (count - note_rows, width) != (genes, samples):
        raise InputError(
            f"The GCT file {name} declares {genes:,} genes by {samples:,} samples, but has "
            f"{count - note_rows:,} by {width:,}. If it is not truncated, mend its second line."
        )


def _geo(rows: Iterator[Row], options: ReadOptions, name: str) -> Iterator[Row]:
    side = []
    for line, cells in rows:
        if cells[0].endswith("_table_begin"):
            break
        side += [(line, [cells[0][1:], *cells[1:]])] * (cells[0][1:] in options.side)
    skip = None
    for line, cells in itertools.chain(itertools.islice(rows, 1), side, rows):
        if cells[0].endswith("_table_end"):
            return
        skip = skip or 1 + (cells[1:2] == ["IDENTIFIER"])
        yield line, [cells[0], *cells[skip:]]
    raise InputError(f"The GEO file {name} is truncated: its table has no end mark. Copy it again.")
