"""Delimited text: compression, encoding and separator."""

import bz2
import csv
import gzip
import io
import itertools
import lzma
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from charset_normalizer import from_bytes
from charset_normalizer.utils import identify_sig_or_bom

from distglasso._errors import InputError, warn
from distglasso._sources.common.number_text import Numbers, looks_numeric, trim
from distglasso._sources.common.options import ReadOptions
from distglasso._sources.common.places import Place, opening
from distglasso._sources.source import Source
from distglasso._sources.tables.body import from_rows
from distglasso._sources.tables.cells import HEAD_ROWS, Row
from distglasso._sources.tables.expression import FIRST_LINE, from_expression

_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "cp949", "gb18030", "big5"]
_ALPHABETS = [f"cp{number}" for number in range(1250, 1259)]
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}


def from_text(place: Place, options: ReadOptions) -> Source:
    if "sheet" in options.table:
        raise InputError(f"{place.name} is a text file, which has no sheets. Leave out `sheet`.")
    given = options.table.get("encoding")
    try:
        "".encode(given or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"There is no text encoding {given!r}. Try utf-8 or cp1252.") from None
    with opening(place.name, "a table"):
        with unpacked(place) as file:
            marked = _marked_encoding(file.read(4096), place.name, given)
        if not (given or marked):
            with suppress(UnicodeError):
                return _read(place, "utf-8", options)
        try:
            return _read(place, encoding := given or marked or _guess_code_page(place), options)
        except UnicodeError as error:
            raise InputError(
                f"{place.name} is not valid {encoding} ({error}). "
                "Give its encoding (--encoding), or save it as UTF-8."
            ) from error


def compression(head: bytes) -> Any:
    """The module that unpacks a file which begins so, or None."""
    return next((module for mark, module in _COMPRESSIONS.items() if re.match(mark, head)), None)


@contextmanager
def unpacked(place: Place) -> Iterator[Any]:
    """The file, through gzip, bzip2 or xz if it was written so."""
    with place.open() as file:
        module = compression(file.read(10))
        file.seek(0)
        with module.open(file) if module else file as inner:
            yield inner


def _marked_encoding(head: bytes, name: str, given: str | None) -> str | None:
    if marked := identify_sig_or_bom(head)[0]:
        return marked.replace("utf_8", "utf_8_sig")
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", head.rstrip(b"\0")))
    if given or controls <= max(1, len(head) // 50):
        return None
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) < len(head) // 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    raise InputError(
        f"{name} is not a kind of file that distglasso reads. Give Zarr, NetCDF, HDF5, Parquet, "
        ".npy, .xlsx, a file of SPSS, Stata, SAS or R, or delimited text."
    )


def _guess_code_page(place: Place) -> str:
    with unpacked(place) as file:
        odd = ((n, line) for n, line in enumerate(file, 1) if not line.isascii())
        lines = list(itertools.islice(odd, 200))
    words = [w for _, line in lines for w in re.split(rb"[,;\t\r\n]", line) if not w.isascii()]
    sample, encoding = b" ".join(words), "cp1252"
    # Western text has a few accents among plain letters; other scripts have long runs.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        encoding = "latin-1" if best is None else best.encoding
    warn(
        f"{place.name} is not UTF-8, and was read as {encoding}: line {lines[0][0]} has "
        f"{words[0].decode(encoding, 'replace')[:40]!r}. If that is wrong, give the encoding "
        "(--encoding)."
    )
    return encoding


def _doubt_utf8(head: list[str], name: str) -> None:
    """Short Chinese or Korean words can be valid UTF-8 by chance, but are then in no alphabet."""
    odd = [word for line in head if not line.isascii() for word in re.findall(r"[^\0-\x7f]+", line)]
    for word in odd if all(max(word) < "\u0800" for word in odd) else ():
        letters, other = trim(word), word.encode().decode("gb2312", "replace")
        native = any(letters.encode(page, "ignore").decode(page) == letters for page in _ALPHABETS)
        if not native and "\ufffd" not in other:
            warn(
                f"{name} was read as UTF-8, in which it has {word!r}; in GBK that is {other!r}. "
                "Give the encoding (--encoding gbk, or --encoding utf-8 to confirm)."
            )
            return


def _read(place: Place, encoding: str, options: ReadOptions) -> Source:
    with unpacked(place) as file:
        text = io.TextIOWrapper(file, encoding, newline="")
        head = list(itertools.islice(text, HEAD_ROWS))
        separator = options.table.get("separator")
        if encoding == "utf-8" and "encoding" not in options.table:
            _doubt_utf8(head, place.name)
        if head:
            head[0] = head[0].lstrip("\ufeff")
            if hint := re.fullmatch(r'"?sep=(.)"?[\r\n]*', head[0], re.IGNORECASE):
                separator, head[0] = separator or hint[1], "\n"
            if FIRST_LINE.match(head[0]) and not {"separator", "header"} & options.table.keys():
                rows = _split(itertools.chain(head, text), "\t", place.name)
                return from_expression(rows, options, place.name)
        separator = _detect_separator(head) if separator is None else _check_separator(separator)
        rows = _split(itertools.chain(head, text), separator, place.name)
        return from_rows(rows, options, place.name, separator)


def _check_separator(given: Any) -> str:
    separator = _NAMED.get(str(given).lower(), str(given))
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"The separator must be one character, 'tab' or 'space', not {given!r}.")
    return separator


def _split(lines: Iterable[str], separator: str, name: str) -> Iterator[Row]:
    if separator == " ":
        lines = map(_with_plain_spaces, lines)
    number, inside = 1, False

    def without_comments() -> Iterator[str]:
        # A quotation mark in a comment must not open a cell.
        nonlocal inside
        for line in lines:
            comment = not inside and line.startswith("#") and line.count('"') % 2
            inside = True
            yield line.replace('"', "") if comment else line

    def holds_rows(cell: str) -> bool:
        return "\n" in cell.replace("\r", "\n") and any(
            sum(map(looks_numeric, line.split(separator))) > 1 for line in cell.splitlines()
        )

    reader = csv.reader(without_comments(), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if reader.line_num > number and any(map(holds_rows, cells)):
                raise csv.Error("a quoted cell runs over whole rows")
            yield number, cells
            number, inside = reader.line_num + 1, False
    except csv.Error as error:
        raise InputError(
            f"Line {number} of {name} cannot be split into cells ({error}). Look for a quotation "
            "mark that is never closed, or give the separator (--separator)."
        ) from error


def _with_plain_spaces(line: str) -> str:
    """Any run of blanks parts two cells, but none follows the mark of a comment."""
    line = line.strip().replace("\t", " ") if '"' in line else " ".join(line.split())
    return re.sub("^# +", "#", line)


def _detect_separator(head: list[str]) -> str:
    """The separator that leaves the most cells looking like numbers."""
    lines = [line for line in head if trim(line) and not line.startswith("#")][-20:]
    numbers, scores = Numbers(), {}
    for separator in "\t;,| ":
        if separator == " " and "\t" in scores:
            break
        try:
            rows = [cells for _, cells in _split(lines, separator, "")]
        except InputError:
            rows = [line.split(separator) for line in lines]
        widths = Counter(map(len, rows)).most_common(1)
        if widths and widths[0][0] > 1:
            cells = [cell for row in rows for cell in row[:50]]
            good = sum(looks_numeric(cell) or numbers.is_missing(cell) for cell in cells)
            # Spaces also stand in names and beside other separators.
            scores[separator] = good / len(cells) * (0.7 if separator == " " else 1)
    return max(scores, key=scores.__getitem__, default=",")
