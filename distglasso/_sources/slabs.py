"""Reading rows from stored arrays of any number of dimensions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from distglasso._sources.values import Packing

Box = tuple[slice, ...]


class Slab(Protocol):
    """A picklable recipe for reading boxes out of one stored array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def chunks(self) -> Sequence[Any]:
        """Along each axis, the length (or lengths) that is best read in one go."""

    def read(self, box: Box) -> np.ndarray:
        """The values as stored, in an array that the caller may overwrite."""


def boxes(start: int, stop: int, shape: Sequence[int]) -> Iterator[Box]:
    """Boxes that cover positions start:stop of the flattened `shape`, in order."""
    inner = math.prod(shape[1:])
    while start < stop:
        index, offset = divmod(start, inner)
        if offset == 0 and stop - start >= inner:
            count = (stop - start) // inner
            yield (slice(index, index + count), *(slice(0, size) for size in shape[1:]))
            start += count * inner
        else:
            end = min(inner, offset + stop - start)
            for rest in boxes(offset, end, shape[1:]):
                yield (slice(index, index + 1), *rest)
            start += end - offset


@dataclass(frozen=True)
class Part:
    """One variable's columns of the table."""

    slab: Slab
    sample_axes: tuple[int, ...]
    packing: Packing
    name: str

    @property
    def dtype(self) -> np.dtype:
        return self.packing.dtype(self.slab.dtype, self.name)

    def read(self, start: int, stop: int) -> np.ndarray:
        shape, axes, pieces = self.slab.shape, self.sample_axes, []
        for rows in boxes(start, stop, [shape[axis] for axis in axes]):
            chosen = dict(zip(axes, rows, strict=True))
            box = tuple(chosen.get(axis, slice(0, size)) for axis, size in enumerate(shape))
            stored = np.moveaxis(self.slab.read(box), axes, range(len(axes)))
            values = self.packing.unpack(stored, self.name)
            pieces.append(values.reshape(math.prod(values.shape[: len(axes)]), -1))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


@dataclass(frozen=True)
class SlabReader:
    """Variables side by side, each flattened to (samples, features)."""

    parts: tuple[Part, ...]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{part.dtype for part in self.parts})

    def read(self, start: int, stop: int) -> np.ndarray:
        columns = [part.read(int(start), int(stop)) for part in self.parts]
        return columns[0] if len(columns) == 1 else np.concatenate(columns, axis=1)
