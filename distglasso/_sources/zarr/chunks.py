"""Reading boxes from a Zarr array, and noticing chunks that are absent or broken."""

import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distglasso._errors import InputError
from distglasso._settings import block_bytes
from distglasso._sources.common.layout import STRETCH
from distglasso._sources.common.slabs import Box
from distglasso._sources.common.values import float_dtype
from distglasso._sources.zarr import streaming
from distglasso._sources.zarr.decoding import Decoder, check_crc32c
from distglasso._sources.zarr.fetching import ByteRange, Folder, Stored, locate

Index = tuple[int, ...]
_ABSENT = 2**64 - 1
_BYTES_IN_FLIGHT = 2**25


@dataclass(frozen=True)
class Sharding:
    """Where a shard keeps the offsets and lengths of its chunks."""

    counts: Index
    index_first: bool
    checksum: bool
    dtype: str

    @property
    def span(self) -> tuple[int, int]:
        size = 16 * math.prod(self.counts) + 4 * self.checksum
        return (0 if self.index_first else -size, size)

    def parse(self, data: np.ndarray) -> np.ndarray:
        if data.size != self.span[1]:
            raise ValueError("it is shorter than its index")
        index = check_crc32c(data) if self.checksum else data
        return index.view(self.dtype).reshape(*self.counts, 2)


@dataclass(frozen=True)
class ZarrSlab:
    """A Zarr array as plain values, so that a worker reads no metadata and keeps no handle."""

    place: Folder | Stored
    shape: Index
    decoder: Decoder
    sharding: Sharding | None
    key_prefix: str
    separator: str
    fill: Any
    name: str
    allow_unwritten: bool = False
    # Whether the fill value stands for a missing value.
    fill_is_missing: bool = False
    sample_axes: Index = ()
    # If not 0, chunks are so large that they are decoded this many bytes at a time.
    piece_bytes: int = 0

    @classmethod
    def of(cls, array: Any, name: str, allow_unwritten: bool, markers: Any = ()) -> "ZarrSlab":
        """From a zarr.Array, in which the values `markers` mean missing."""
        from zarr.buffer import default_buffer_prototype

        dtype = np.dtype(array.dtype)
        float_dtype(dtype, name)
        files = array.metadata.to_buffer_dict(default_buffer_prototype())
        sharding = None
        if ".zarray" in files:
            meta = json.loads(files[".zarray"].to_bytes())
            decoder = Decoder.for_v2(meta, dtype)
            prefix, separator = "", meta.get("dimension_separator") or "."
        else:
            meta = json.loads(files["zarr.json"].to_bytes())
            decoder, sharding = _v3_codecs(meta, dtype, name)
            keys = meta["chunk_key_encoding"]
            separator = keys["configuration"]["separator"]
            prefix = "c" + separator if keys["name"] == "default" else ""
        fill = dtype.type(0 if array.fill_value is None else array.fill_value)
        with np.errstate(over="ignore"):
            missing = bool(fill != fill or any(fill == marker for marker in markers))
        place, shape = locate(array), tuple(array.shape)
        slab = cls(
            place, shape, decoder, sharding, prefix, separator, fill, name, allow_unwritten, missing
        )
        huge = decoder.nbytes > STRETCH * block_bytes()
        if huge and sharding is None and isinstance(place, Folder) and streaming.opener(decoder):
            return replace(slab, piece_bytes=max(1, block_bytes() // 8))
        return slab

    @property
    def dtype(self) -> np.dtype:
        return self.decoder.dtype.newbyteorder("=")

    @property
    def chunks(self) -> Index:
        return (1,) * len(self.shape) if self._mapped else self.decoder.shape

    @property
    def _mapped(self) -> bool:
        """Whether a part of a chunk can be read without the rest."""
        return self.decoder.raw and self.sharding is None and isinstance(self.place, Folder)

    def key(self, index: Index) -> str:
        return self.key_prefix + self.separator.join(map(str, index))

    def read(self, box: Box) -> np.ndarray:
        out = np.empty([part.stop - part.start for part in box], self.dtype)
        self.read_into(box, out)
        return out

    def read_into(self, box: Box, out: Any) -> None:
        """`out` is an array or, if `piece_bytes` is set, anything that takes boxes of values."""
        spans = [
            range(part.start // size, (part.stop - 1) // size + 1)
            for part, size in zip(box, self.decoder.shape, strict=True)
        ]
        absent = []
        for index, data in self.fetch(list(itertools.product(*spans))):
            inside, target = _overlap(self._region(index), box)
            if data is None:
                absent.append(index)
                out[target] = self.fill
                continue
            try:
                if isinstance(data, str):
                    self._stream(data, inside, target, out)
                else:
                    self.decoder.decode_into(data, inside, out[target])
            except Exception as error:
                # Codecs raise anything from RuntimeError to OSError, but set no errno.
                if isinstance(error, MemoryError) or getattr(error, "errno", None):
                    raise
                raise self._corrupt(index, error) from error
        if absent and not self.allow_unwritten:
            self._refuse_unwritten(absent)

    def _region(self, index: Index) -> Box:
        sizes = self.decoder.shape
        return tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, sizes, strict=True))

    def _stream(self, path: str, inside: Box, target: Box, out: Any) -> None:
        with open(path, "rb") as file:
            for place, values in streaming.pieces(file, self.decoder, self.piece_bytes):
                if any(have.start >= want.stop for have, want in zip(place, inside, strict=True)):
                    break
                here, there = _overlap(place, inside)
                if all(part.start < part.stop for part in here):
                    shifts = zip(there, target, strict=True)
                    box = tuple(slice(t.start + s.start, t.start + s.stop) for s, t in shifts)
                    out[box] = values[here]

    def fetch(self, indices: list[Index]) -> Iterator[tuple[Index, np.ndarray | str | None]]:
        """The stored bytes of each chunk, the path of a huge one, or None."""
        if self.piece_bytes and isinstance(self.place, Folder):
            yield from ((index, self.place.find(self.key(index))) for index in indices)
            return
        at_once = min(32, max(1, _BYTES_IN_FLIGHT // self.decoder.nbytes))
        if self._mapped and isinstance(self.place, Folder):
            yield from ((index, self.place.map(self.key(index))) for index in indices)
            return
        requests: dict[Index, ByteRange] = {}
        if self.sharding is None:
            requests = {index: (self.key(index), None) for index in indices}
        else:
            for index, request in self._look_up(indices, self.sharding):
                if request is None:
                    yield index, None
                else:
                    requests[index] = request
        yield from zip(requests, self.place.fetch(list(requests.values()), at_once), strict=True)

    def _look_up(
        self, indices: list[Index], sharding: Sharding
    ) -> Iterator[tuple[Index, ByteRange | None]]:
        shards: dict[str, list[Index]] = {}
        for index in indices:
            shards.setdefault(self._file(index), []).append(index)
        tables = self.place.fetch([(key, sharding.span) for key in shards], 32)
        for (key, members), data in zip(shards.items(), tables, strict=True):
            try:
                table = None if data is None else sharding.parse(data)
            except (ValueError, RuntimeError) as error:
                raise self._corrupt(members[0], error) from error
            for index in members:
                within = tuple(np.mod(index, sharding.counts))
                start, length = (_ABSENT, 0) if table is None else table[within].tolist()
                yield index, None if start == _ABSENT else (key, (start, length))

    def _file(self, index: Index) -> str:
        if self.sharding is not None:
            index = tuple(i // count for i, count in zip(index, self.sharding.counts, strict=True))
        return self.key(index)

    def _describe(self, index: Index) -> str:
        region = ", ".join(
            f"{i * size}:{min((i + 1) * size, end)}"
            for i, size, end in zip(index, self.decoder.shape, self.shape, strict=True)
        )
        kind = "The chunk" if self.sharding is None else "A chunk in the shard"
        return f"{kind} {self._file(index)} of {self.name}, which holds [{region}],"

    def _corrupt(self, index: Index, error: Exception) -> InputError:
        return InputError(
            f"{self._describe(index)} is truncated or corrupt ({error}). "
            "Write or copy that part of the store again."
        )

    def _refuse_unwritten(self, absent: list[Index]) -> None:
        override = "pass allow_unwritten=True (--allow-unwritten)"
        if not self.fill_is_missing:
            raise InputError(
                f"{self._describe(absent[0])} was never written, so it would be read as "
                f"{self.fill}. If the job that wrote the store stopped early, finish it. "
                f"Zarr also skips chunks that hold only {self.fill}: if those values are real, "
                f"{override}."
            )
        # A land mask leaves some chunks unwritten; only a failed job leaves whole samples so.
        across = math.prod(
            math.ceil(size / chunk)
            for axis, (size, chunk) in enumerate(zip(self.shape, self.decoder.shape, strict=True))
            if axis not in self.sample_axes
        )
        bands = [tuple(index[axis] for axis in self.sample_axes) for index in absent]
        band, count = Counter(bands).most_common(1)[0]
        if count == across:
            raise InputError(
                f"{self._describe(absent[bands.index(band)])} was never written, and these "
                "samples have no value at all. If the job that wrote the store stopped early, "
                f"finish it. To treat them as missing, {override}."
            )


def _overlap(first: Box, second: Box) -> tuple[Box, Box]:
    """What two boxes share, counted from the corner of each."""
    shared = [
        (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    ]

    def within(box: Box) -> Box:
        pairs = zip(shared, box, strict=True)
        return tuple(slice(low - part.start, high - part.start) for (low, high), part in pairs)

    return within(first), within(second)


def _v3_codecs(meta: dict[str, Any], dtype: np.dtype, name: str) -> tuple[Decoder, Sharding | None]:
    if meta["chunk_grid"]["name"] != "regular":
        raise InputError(f"{name} has an irregular chunk grid. Write it with regular chunks.")
    shape, codecs = tuple(meta["chunk_grid"]["configuration"]["chunk_shape"]), meta["codecs"]
    sharding = None
    if [codec["name"] for codec in codecs] == ["sharding_indexed"]:
        config = codecs[0]["configuration"]
        first, *rest = config["index_codecs"]
        if first["name"] == "bytes" and [codec["name"] for codec in rest] in ([], ["crc32c"]):
            outer, shape, codecs = shape, tuple(config["chunk_shape"]), config["codecs"]
            sharding = Sharding(
                tuple(whole // part for whole, part in zip(outer, shape, strict=True)),
                config.get("index_location") == "start",
                bool(rest),
                ">u8" if first.get("configuration", {}).get("endian") == "big" else "<u8",
            )
    return Decoder.for_v3(meta, codecs, shape, dtype), sharding
