"""Noticing a truncated NetCDF 3 file, which the NetCDF library would pad with zeros.

No library tells where the last value should end, so the header is walked by hand.
"""

import math
import os
from typing import IO, Any

from distglasso._errors import InputError
from distglasso._sources.common.places import Place
from distglasso._sources.common.raw import truncated

_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_path(path: Any) -> None:
    if isinstance(path, str) and os.path.isfile(path):
        check_complete(Place(path))


def check_complete(place: Place) -> None:
    with place.open() as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return
        try:
            expected = _Header(file, magic[3]).end()
        except (EOFError, LookupError) as error:
            raise InputError(
                f"The header of {place.name} is truncated or corrupt. Write or copy it again."
            ) from error
    if place.ask("size") < expected:
        raise truncated(place, expected)


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """The classic format's header: dimensions, attributes, then variables and their offsets."""

    def __init__(self, file: IO[bytes], version: int) -> None:
        self.file = file
        self.count_width, self.offset_width = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[version]

    def number(self, width: int = 0) -> int:
        width = width or self.count_width
        if len(data := self.file.read(width)) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def skip(self, item_size: int = 1) -> None:
        self.file.seek(_padded(self.number() * item_size), os.SEEK_CUR)

    def items(self) -> range:
        self.number(4)
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip()
            self.skip(_ITEM_SIZES[self.number(4)])

    def end(self) -> int:
        """Where the last value ends."""
        records, lengths = self.number(), []
        if records == 256**self.count_width - 1:  # Streamed: the count is unknown.
            records = 0
        for _ in self.items():
            self.skip()
            lengths.append(self.number())
        self.skip_attributes()
        ends, growing = [0], []
        for _ in self.items():
            self.skip()
            shape = [lengths[self.number()] for _ in range(self.number())]
            self.skip_attributes()
            size = _ITEM_SIZES[self.number(4)] * math.prod(filter(None, shape))
            self.number()
            start = self.number(self.offset_width)
            if 0 in shape:
                growing.append((start, size))
            else:
                ends.append(start + size)
        if records and growing:
            sizes = [size for _, size in growing]
            stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
            ends += [start + (records - 1) * stride + size for start, size in growing]
        return max(ends)
