"""Decoding one Zarr chunk on the calling thread, into its final place where possible.

zarr's own pipeline copies every chunk twice on one event loop, and cannot tell its caller
which chunks were absent or broken.
"""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numcodecs
import numpy as np
from numcodecs.compat import ensure_contiguous_ndarray

_COMPRESSORS = {"zstd", "gzip", "blosc", "zlib", "lz4", "bz2"}


def check_crc32c(data: np.ndarray) -> np.ndarray:
    """Verify and remove a trailing checksum."""
    return _bytes(numcodecs.get_codec({"id": "crc32c"}).decode(data))


def _bytes(data: Any) -> np.ndarray:
    return ensure_contiguous_ndarray(data).view(np.uint8)


def _declared_size(codec: str, data: np.ndarray) -> int | None:
    """The decoded size that the header promises, where it gives one."""
    head = data[:18].tobytes()
    if codec == "blosc":
        # Blosc trusts its header, and would read past the end of a truncated buffer.
        if len(head) < 16 or int.from_bytes(head[12:16], "little") > data.size:
            raise ValueError("it is shorter than its Blosc header says")
        return int.from_bytes(head[4:8], "little")
    if codec == "zstd" and len(head) > 5 and head[:4] == b"\x28\xb5\x2f\xfd":
        single = head[4] >> 5 & 1
        width = (single, 2, 4, 8)[head[4] >> 6]
        at = 6 - single + (0, 1, 2, 4)[head[4] & 3]
        if width:
            return int.from_bytes(head[at : at + width], "little") + 256 * (width == 2)
    return None


@dataclass(frozen=True)
class Decoder:
    """From the bytes of a chunk to its values."""

    shape: tuple[int, ...]
    # With the byte order of the stored values.
    dtype: np.dtype
    # The stored axes, slowest first.
    order: tuple[int, ...]
    # numcodecs configurations, in the order of decoding.
    steps: tuple[dict[str, Any], ...] = ()
    # For codecs that only zarr knows: the metadata of an array of this one chunk.
    foreign: str | None = None

    @classmethod
    def for_v2(cls, meta: dict[str, Any], dtype: np.dtype) -> "Decoder":
        axes = tuple(range(len(meta["chunks"])))
        steps = [*(meta.get("filters") or ()), meta.get("compressor")]
        order = axes[::-1] if meta["order"] == "F" else axes
        return cls(tuple(meta["chunks"]), dtype, order, tuple(filter(None, reversed(steps))))

    @classmethod
    def for_v3(
        cls, meta: dict[str, Any], codecs: list[Any], shape: tuple[int, ...], dtype: np.dtype
    ) -> "Decoder":
        order = tuple(range(len(shape)))
        steps: list[dict[str, Any]] = []
        for codec in codecs:
            name, config = codec["name"].removeprefix("numcodecs."), codec.get("configuration", {})
            if name == "transpose":
                order = tuple(order[axis] for axis in config["order"])
            elif name == "bytes":
                dtype = dtype.newbyteorder(">" if config.get("endian") == "big" else "<")
            elif name in _COMPRESSORS or codec["name"] == "crc32c":
                steps.insert(0, {"id": name})
            else:
                single = {
                    **meta,
                    "shape": shape,
                    "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shape}},
                    "chunk_key_encoding": {"name": "default"},
                    "codecs": codecs,
                    "attributes": {},
                }
                return cls(shape, dtype, order, foreign=json.dumps(single))
        return cls(shape, dtype, order, tuple(steps))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def raw(self) -> bool:
        return not self.steps and self.foreign is None

    @cached_property
    def _codecs(self) -> list[Any]:
        return [numcodecs.get_codec(dict(step)) for step in self.steps]

    def decode_into(self, data: np.ndarray, part: tuple[slice, ...], out: np.ndarray) -> None:
        """Put `part` of the chunk in `out`."""
        if self.foreign is not None:
            out[...] = self._through_zarr(data, self.foreign)[part]
            return
        in_place = (
            out.shape == self.shape
            and out.dtype == self.dtype
            and out.flags.c_contiguous
            and self.order == tuple(range(out.ndim))
        )
        for codec in self._codecs:
            size = _declared_size(codec.codec_id, data)
            if size == self.nbytes and codec is self._codecs[-1]:
                if in_place:
                    codec.decode(data, out=out)
                    return
                # NumPy's large allocations use huge pages, which bytes objects do not.
                data = _bytes(codec.decode(data, out=np.empty(size, np.uint8)))
            else:
                data = _bytes(codec.decode(data))
        if data.size != self.nbytes:
            raise ValueError(f"it holds {data.size:,} bytes instead of {self.nbytes:,}")
        stored = data.view(self.dtype).reshape([self.shape[axis] for axis in self.order])
        out[...] = stored.transpose(np.argsort(self.order))[part]

    def _through_zarr(self, data: np.ndarray, metadata: str) -> np.ndarray:
        import zarr
        from zarr.buffer.cpu import Buffer

        files: Any = {
            "zarr.json": Buffer.from_bytes(metadata.encode()),
            "c" + "/0" * len(self.shape): Buffer.from_bytes(data.tobytes()),
        }
        return np.asarray(zarr.open_array(files, mode="r", zarr_format=3)[...])
