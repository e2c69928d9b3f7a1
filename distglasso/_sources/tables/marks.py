"""Telling the decimal mark from the one between thousands."""

import re
from collections import Counter
from typing import Any

from distglasso._errors import InputError
from distglasso._sources.common.number_text import Numbers, looks_numeric, trim
from distglasso._sources.options import ReadOptions
from distglasso._sources.tables.cells import Row

_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}


def number_format(
    body: list[Row],
    values: list[int],
    gaps: Numbers,
    options: ReadOptions,
    name: str,
    separator: str | None,
) -> Numbers:
    decimal, thousands = options.table.get("decimal"), options.table.get("thousands")
    if decimal not in (None, ".", ",") or thousands not in (None, "", ".", ",", " ", "'"):
        raise InputError("The decimal mark is '.' or ','; the thousands mark may also be ' or ' '.")
    if decimal and decimal == thousands:
        raise InputError("The decimal and thousands marks are the same. Change one.")
    decimal = decimal or _OTHER.get(thousands or "")
    votes, grouping, doubts = Counter[str](), set(), dict[str, Any]()
    for line, cells in body:
        for j in values[:200]:
            if j >= len(cells) or not isinstance(cells[j], str) or not looks_numeric(cells[j]):
                continue
            cell = trim(cells[j])
            marks = re.findall("[.,]", cell)
            if _AMBIGUOUS.fullmatch(cell):
                doubts.setdefault(marks[0], (line, cell))
            elif len(marks) > 1:
                grouping.add(marks[0])
                votes[_OTHER[marks[0]]] += 1
            elif marks:
                votes[marks[0]] += 1
    if not decimal and votes:
        decimal = votes.most_common(1)[0][0]
    if not decimal and (doubt := doubts.get(",") or (separator == ";" and doubts.get("."))):
        raise InputError(
            f"Line {doubt[0]} of {name} holds {doubt[1]!r}, and nothing shows whether its mark "
            "stands before decimals or thousands. Give --decimal or --thousands."
        )
    decimal = decimal or "."
    if thousands is None:
        thousands = _OTHER[decimal] if _OTHER[decimal] in grouping else ""
    return Numbers(decimal, thousands, gaps.missing)
