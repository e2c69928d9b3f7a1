"""Sets of feature pairs, and symmetric matrices that are stored on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs j < k of `size` features, as sorted int64 codes j * size + k."""

    size: int
    codes: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Pairs":
        return cls(size, np.empty(0, np.int64))

    @classmethod
    def every(cls, size: int) -> "Pairs":
        return cls(size, np.flatnonzero(~np.tri(size, dtype=bool)))

    @cached_property
    def rows(self) -> np.ndarray:
        return self.codes // self.size

    @cached_property
    def cols(self) -> np.ndarray:
        return self.codes % self.size

    @property
    def share(self) -> float:
        """The fraction of all pairs that is in this set."""
        return len(self) / (self.size * (self.size - 1) // 2) if self.size > 1 else 1.0

    def __len__(self) -> int:
        return len(self.codes)

    def __reduce__(self) -> tuple:
        # Leaves the cached arrays out of what travels to workers.
        return Pairs, (self.size, self.codes)

    def where(self, keep: np.ndarray) -> "Pairs":
        return Pairs(self.size, self.codes[keep])

    def union(self, other: "Pairs") -> "Pairs":
        codes = np.sort(np.concatenate([self.codes, other.codes]), kind="stable")
        return Pairs(self.size, codes[np.diff(codes, prepend=-1) > 0])

    def carry(self, values: np.ndarray, target: "Pairs", fill: float = 0.0) -> np.ndarray:
        """Move `values` from these pairs to `target`, with `fill` for pairs that are new."""
        if target is self:
            return values
        if not len(self):
            return np.full(len(target), fill)
        at = np.minimum(np.searchsorted(self.codes, target.codes), len(self) - 1)
        return np.where(self.codes[at] == target.codes, values[at], fill)


@dataclass(frozen=True, eq=False)
class Symmetric:
    """A symmetric matrix given by its diagonal and its entries on some pairs."""

    diagonal: np.ndarray
    pairs: Pairs
    values: np.ndarray

    @classmethod
    def from_diagonal(cls, diagonal: np.ndarray) -> "Symmetric":
        return cls(diagonal, Pairs.none(len(diagonal)), np.empty(0))

    def on(self, pairs: Pairs, fill: float = 0.0) -> "Symmetric":
        return Symmetric(self.diagonal, pairs, self.pairs.carry(self.values, pairs, fill))

    def without_zeros(self) -> "Symmetric":
        keep = self.values != 0
        return Symmetric(self.diagonal, self.pairs.where(keep), self.values[keep])

    def times(self, factor: float) -> "Symmetric":
        return Symmetric(self.diagonal * factor, self.pairs, self.values * factor)

    def scaled(self, factors: np.ndarray) -> "Symmetric":
        """Multiply entry jk by factors[j] * factors[k]."""
        values = self.values * factors[self.pairs.rows] * factors[self.pairs.cols]
        return Symmetric(self.diagonal * factors * factors, self.pairs, values)

    def dot(self, vector: np.ndarray) -> np.ndarray:
        product = self.diagonal * vector
        if len(self.pairs):
            j, k, p = self.pairs.rows, self.pairs.cols, len(vector)
            product += np.bincount(j, self.values * vector[k], p)
            product += np.bincount(k, self.values * vector[j], p)
        return product

    def dense(self) -> np.ndarray:
        matrix = np.diag(self.diagonal)
        matrix[self.pairs.rows, self.pairs.cols] = self.values
        matrix[self.pairs.cols, self.pairs.rows] = self.values
        return matrix
