"""Noticing a truncated NetCDF 3 file, which the NetCDF library would pad with zeros.

No library tells where the last value should end, so the header is walked by hand.
"""

import math
import os
from collections.abc import Iterator
from typing import IO, Any

from distglasso._errors import InputError
from distglasso._sources.common.places import Place
from distglasso._sources.common.raw import truncated

_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_complete(place: Place) -> None:
    with place.open() as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return
        try:
            expected = _end(file, magic[3])
        except (EOFError, LookupError) as error:
            raise InputError(
                f"The header of {place.name} is truncated or corrupt. Write or copy it again."
            ) from error
    if place.ask("size") < expected:
        raise truncated(place, expected)


def _end(file: IO[bytes], version: int) -> int:
    """Where the last value ends. The header lists dimensions, attributes, then variables."""
    count_width, offset_width = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[version]

    def number(width: int = count_width) -> int:
        if len(data := file.read(width)) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def skip(item_size: int = 1) -> int:
        return file.seek(_padded(number() * item_size), os.SEEK_CUR)

    def items() -> Iterator[int]:
        """Steps over a list's tag, and then over the name of each item."""
        number(4)
        return (skip() for _ in range(number()))

    def skip_attributes() -> None:
        for _ in items():
            skip(_ITEM_SIZES[number(4)])

    records, lengths = number(), [number() for _ in items()]
    skip_attributes()
    ends, growing = list[Any](), list[Any]()
    for _ in items():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _ITEM_SIZES[number(4)] * math.prod(filter(None, shape))
        number()
        (growing if 0 in shape else ends).append((number(offset_width), size))
    # The count of a streamed file is unknown, and has all its bits set.
    if 0 < records < 256**count_width - 1:
        stride = sum(size if len(growing) == 1 else _padded(size) for _, size in growing)
        ends += [(start + (records - 1) * stride, size) for start, size in growing]
    return max(map(sum, ends), default=0)


def _padded(size: int) -> int:
    return size + -size % 4
