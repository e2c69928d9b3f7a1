"""Cells and rows, as they come from a text file or a workbook."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from distglasso._sources.common.number_text import Numbers, trim

HEAD_ROWS = 200
# A line number from 1, and cells: text, or also numbers if they come from a workbook.
Row = tuple[int, list[Any]]

TIME_NAME = re.compile(r"date|time|datetime|timestamp|year|month|day", re.IGNORECASE)
_CELL_ERROR = re.compile(r"#[A-Z/0_]+[!?]|#{3,}")
_PLAIN = Numbers()


def text(cell: Any) -> str:
    return trim(cell) if isinstance(cell, str) else str(cell)


def extent(cells: Sequence[Any]) -> int:
    """The number of cells up to the last that holds anything."""
    end = len(cells)
    while end and not text(cells[end - 1]):
        end -= 1
    return end


def is_comment(cells: Sequence[Any]) -> bool:
    lead = text(cells[0])
    return lead.startswith("#") and not (_PLAIN.is_missing(lead) or _CELL_ERROR.fullmatch(lead))


def column(rows: Sequence[Row], j: int) -> list[Any]:
    return [cells[j] if j < len(cells) else "" for _, cells in rows]


def floats(cells: Sequence[Any]) -> np.ndarray:
    parsed = [_PLAIN.parse(c.replace(",", ".") if isinstance(c, str) else c) for c in cells]
    return np.array([np.nan if number is None else number for number in parsed])


def integers(cells: Sequence[Any]) -> bool:
    return all(re.fullmatch(r"[+-]?\d+", text(cell)) for cell in cells)


def rising_integers(cells: Sequence[Any]) -> bool:
    return integers(cells) and bool((np.diff(floats(cells)) > 0).all())
