"""Blocks of rows, seen in the engine's units: each feature centred and of about unit spread."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distglasso._kernels.tiles import LINE, TILE, fill_tiles, fill_weighted
from distglasso._statistics.ranks import NormalScores

# Tiles are made this many cells at a time, so that they stay in the processor's cache.
_CHUNK_CELLS = 2**18
# Rows in one BLAS product. The bound on float32 rounding grows with it.
PANEL = 4096


@dataclass(frozen=True, eq=False)
class Scaling:
    """z = (x[positions] - centre) / unit, after the transform if there is one."""

    positions: np.ndarray
    centre: np.ndarray
    unit: np.ndarray
    # False where the location is fixed at the centre.
    free_location: bool = True
    transform: NormalScores | None = None

    @property
    def size(self) -> int:
        return len(self.positions)


def as_floats(block: np.ndarray) -> np.ndarray:
    """A read-only C-ordered float32 or float64 array: the two forms kernels are compiled for."""
    narrow = np.can_cast(block.dtype, np.float32)
    view = np.ascontiguousarray(block, np.float32 if narrow else np.float64).view()
    view.flags.writeable = False
    return view


class Block:
    """A block with its row numbers. With `keep`, its tiles are made only once."""

    def __init__(
        self, block: np.ndarray, numbers: np.ndarray, scaling: Scaling, keep: bool = False
    ):
        if scaling.transform is not None:
            block = scaling.transform.apply(block[:, scaling.positions])
            scaling = Scaling(
                np.arange(scaling.size), scaling.centre, scaling.unit, scaling.free_location
            )
        self.block, self.numbers, self.scaling, self.keep = as_floats(block), numbers, scaling, keep
        as_stored = np.array_equal(scaling.positions, np.arange(block.shape[1]))
        self._scaling = (
            scaling.positions[:0] if as_stored else scaling.positions,
            scaling.centre,
            1 / scaling.unit,
        )
        self._kept: list[tuple[int, np.ndarray, np.ndarray]] | None = None

    def __len__(self) -> int:
        return len(self.block)

    def __reduce__(self) -> tuple:
        return Block, (self.block, self.numbers, self.scaling, self.keep)

    @cached_property
    def half(self) -> "Block":
        """Every other row."""
        return Block(self.block[::2], self.numbers[::2], self.scaling, self.keep)

    def chunks(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The first row's index, the tiles, and which of their rows are real and complete."""
        if not self.keep:
            return self._make_chunks()
        if self._kept is None:
            self._kept = list(self._make_chunks())
        return iter(self._kept)

    def _make_chunks(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        width = self.scaling.size + 1
        step = min(max(_CHUNK_CELLS // (width * TILE), 1), 32) * TILE
        tiles = np.empty((0, width, LINE))
        for start in range(0, len(self), step):
            part = self.block[start : start + step]
            count = -(-len(part) // TILE)
            if self.keep or count != len(tiles):
                tiles = _aligned((count, width, LINE))
            complete = np.empty(count * TILE, bool)
            fill_tiles(part, *self._scaling, tiles, complete)
            yield start, tiles, complete

    def products(self, weights: np.ndarray, dtype: type) -> Iterator[np.ndarray]:
        """Dense matrices that add up to Σ weights_i z_i z_iᵀ."""
        panel: np.ndarray = np.empty((min(PANEL, len(self)), self.scaling.size), dtype)
        roots = np.sqrt(weights)
        for start in range(0, len(self), PANEL):
            part = slice(start, start + PANEL)
            count = fill_weighted(self.block[part], *self._scaling, roots[part], panel)
            yield panel[:count].T @ panel[:count]


def _aligned(shape: tuple[int, int, int]) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector load straddles two."""
    size = shape[0] * shape[1] * shape[2]
    buffer = np.empty(size + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + size].reshape(shape)
