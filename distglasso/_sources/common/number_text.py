"""Numbers, gaps and the names of identifiers, as people type them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from distglasso._sources.common.values import rounded

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "none", "nil", "missing", "<na>"}
    | {"#n/a", "#na", "#nv", "#null!", "\\n", ".", "..", "-", "--", "–", "—", "?"}
)
_SPACES = " \u00a0\u202f\u2009'’"
_PLAIN_FORMS = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(33, 127)}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a\x00"
_THINGS = "sample|gene|subject|patient|participant|respondent|probe|cell|feature|row"
_ID_NAME = re.compile(
    r"unnamed: ?\d+|#|(?:.*[ _.-])?ids?|(?-i:.*[a-z]I[Dd]s?)|index|no\.?|nr\.?|obs|name|seqn|eid"
    rf"|(?:{_THINGS})s?(?:[ _.]?(?:id|no|nr|num|number|index|names?))?"
    r"|entrez(?:[ _.]?gene)?"
    r"|(?:entrez|resp|subj|case|record|user|person|hh|pm|tax)id|case[ _.]?(?:no|num|number)",
    re.IGNORECASE,
)


def is_id_name(title: Any) -> bool:
    return _ID_NAME.fullmatch(str(title)) is not None


def trim(text: str) -> str:
    text = text.strip().strip(_INVISIBLE).strip()
    # macOS stores an accent apart from its letter, and labels must match across systems.
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def _ascii(text: str) -> str:
    """Full-width digits and typographic minus signs as plain ones."""
    return trim(text) if text.isascii() else trim(text).translate(_PLAIN_FORMS)


@dataclass(frozen=True)
class Numbers:
    """One table's way of writing numbers."""

    decimal: str = "."
    # Spaces and apostrophes between thousands cannot be misread, and are always accepted.
    thousands: str = ""
    missing: frozenset[str] = frozenset()

    @cached_property
    def _grouped(self) -> re.Pattern[str]:
        marks, point = re.escape(_SPACES + self.thousands), re.escape(self.decimal)
        return re.compile(
            rf"[+-]?[1-9]\d{{0,2}}(?:[{marks}]\d{{2,3}})*[{marks}]\d{{3}}({point}\d*)?"
        )

    def is_missing(self, cell: Any) -> bool:
        if isinstance(cell, str):
            text = trim(cell)
            return text.lower() in MISSING or text in self.missing
        return cell is None or (isinstance(cell, Real) and f"{cell:g}" in self.missing)

    def parse(self, cell: Any) -> float | None:
        """The cell's number, NaN if it is missing, or None if it is something else."""
        if self.is_missing(cell):
            return math.nan
        if not isinstance(cell, str):
            return _exact(cell) if isinstance(cell, Real | Decimal | np.bool_) else None
        text = _ascii(cell)
        if text.lower() in ("true", "false"):
            return float(text.lower() == "true")
        if self._grouped.fullmatch(text):
            text = re.sub(f"[{re.escape(_SPACES + self.thousands)}]", "", text)
        if "_" in text or (self.decimal != "." and "." in text):
            return None
        try:
            number = float(text.replace(self.decimal, "."))
        except ValueError:
            return None
        large = 2**53 <= abs(number) < math.inf and text.lstrip("+-").isdecimal()
        return _exact(int(text)) if large else number

    def are_labels(self, cells: Sequence[Any], first: bool = False) -> bool:
        """Whether a column holds words or dates, and no number that would be lost with it."""
        filled = [cell for cell in cells if not self.is_missing(cell)]
        if not first:
            return bool(filled) and not any(map(looks_numeric, filled))
        # Among the ids in a first column, some may be whole numbers or times such as "5 min".
        numeric = [str(cell).strip() for cell in filled if looks_numeric(cell)]
        numeric = [cell for cell in numeric if not re.fullmatch(r"\d+\s+[^\W\d]+", cell)]
        whole = all(re.fullmatch(r"\d+(E\d+)?", cell) for cell in numeric)
        return whole and 2 * len(numeric) < len(filled)


def _exact(number: Any) -> float:
    value = float(number)
    if 2**53 <= abs(value) < math.inf and int(value) != number == int(number):
        raise rounded(number, "the table")
    return value


# Wider than any one table's numbers, so that "5%", "<0.1" or "3 mg" never pass for labels.
_NUMERIC = re.compile(
    r"[(<>≤≥~=\"']*\s*[+-]?\s*(?:[$€£¥]|[A-Z]{3}\s)?\s*[+-]?"
    r"(?:\d+(?:[,.'’\s]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][+-]?\d+)?"
    r"(?:\s*[%‰$€£¥°)*\"-]+[CF]?|\s+[^\W\d]{1,4}(?:/\w{1,4})?)?"
    r"|[+-]?\d+[.,]\d+[^\W\d]{1,3}|[+-]?inf(?:inity)?|true|false",
    re.IGNORECASE,
)


def looks_numeric(cell: Any) -> bool:
    if isinstance(cell, str):
        return _NUMERIC.fullmatch(_ascii(cell)) is not None
    return isinstance(cell, Real | Decimal | complex | np.bool_)
