"""Reading rows from stored arrays of any number of dimensions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from distglasso._sources.common.layout import rows_per_block
from distglasso._sources.common.values import Packing

Box = tuple[slice, ...]


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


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
class Joined:
    """Slabs end to end along `axis`."""

    slabs: tuple[Slab, ...]
    axis: int

    @property
    def shape(self) -> tuple[int, ...]:
        length = sum(slab.shape[self.axis] for slab in self.slabs)
        return self._along(self.slabs[0].shape, length)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{slab.dtype for slab in self.slabs})

    @property
    def chunks(self) -> tuple[Any, ...]:
        lengths: list[int] = []
        for slab in self.slabs:
            size, chunk = slab.shape[self.axis], slab.chunks[self.axis]
            if isinstance(chunk, int):
                # Tiny chunks are listed in runs, to keep the list short.
                aim = rows_per_block(8 * math.prod(self._along(slab.shape, 1))) // 4
                chunk = max(1, aim // chunk) * chunk
                chunk = [chunk] * (size // chunk) + [size % chunk]
            lengths += filter(None, chunk)
        return self._along(self.slabs[0].chunks, tuple(lengths))

    def read(self, box: Box) -> np.ndarray:
        wanted, start, pieces = box[self.axis], 0, []
        for slab in self.slabs:
            low, high = (
                max(0, wanted.start - start),
                min(slab.shape[self.axis], wanted.stop - start),
            )
            if low < high:
                pieces.append(slab.read(self._along(box, slice(low, high))))
            start += slab.shape[self.axis]
        joined = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, self.axis)
        return joined.astype(self.dtype, copy=False)

    def _along(self, items: Sequence[Any], item: Any) -> tuple[Any, ...]:
        return (*items[: self.axis], item, *items[self.axis + 1 :])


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
