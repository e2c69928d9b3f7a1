"""Decoding a huge Zarr chunk piece by piece, so that it need not fit in memory."""

import gzip
import math
import sys
from collections.abc import Iterator
from importlib import import_module
from typing import IO, Any

import numpy as np

from distglasso._sources.common.slabs import Box
from distglasso._sources.zarr.decoding import Decoder


def opener(decoder: Decoder) -> Any:
    """What wraps a file of this chunk as a stream, or None if it must be decoded whole."""
    codecs = [step["id"] for step in decoder.steps]
    if codecs == ["zstd"]:
        name = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
        try:
            return import_module(name).open
        except ImportError:
            return None
    return gzip.open if codecs == ["gzip"] else None


def pieces(file: IO[bytes], decoder: Decoder, size: int) -> Iterator[tuple[Box, np.ndarray]]:
    """Slices of the chunk of about `size` bytes, in stored order, each with its place."""
    axis = next((a for a in decoder.order if decoder.shape[a] > 1), decoder.order[0])
    length = decoder.shape[axis]
    step = max(1, size * length // decoder.nbytes)
    with opener(decoder)(file) as stream:
        for start in range(0, length, step):
            box = [slice(0, n) for n in decoder.shape]
            box[axis] = slice(start, min(length, start + step))
            shape = [box[a].stop - box[a].start for a in decoder.order]
            wanted = math.prod(shape) * decoder.dtype.itemsize
            data = stream.read(wanted)
            # Reading past the end also verifies the checksum.
            if len(data) < wanted or (start + step >= length and stream.read(1)):
                raise ValueError(f"it does not hold {decoder.nbytes:,} bytes")
            values = np.frombuffer(data, decoder.dtype).reshape(shape)
            yield tuple(box), values.transpose(np.argsort(decoder.order))
