"""Rows that repeat exactly, in any order: finding them by hash, and counting each once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distglasso._statistics.fingerprint import row_hashes
from distglasso._statistics.side import Rows


class Tally(NamedTuple):
    """Sorted distinct hashes, each with its first row's number and its count."""

    hashes: np.ndarray
    first: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, hashes: np.ndarray, numbers: np.ndarray) -> "Tally":
        return cls(hashes, numbers, np.ones(len(hashes), np.int64))._condensed()

    def merge(self, later: "Tally") -> "Tally":
        return Tally(*map(np.concatenate, zip(self, later, strict=True)))._condensed()

    def where(self, keep: np.ndarray) -> "Tally":
        return Tally(*(part[keep] for part in self))

    def _condensed(self) -> "Tally":
        if not len(self.hashes):
            return self
        hashes, first, counts = self.where(np.argsort(self.hashes, kind="stable"))
        starts = np.flatnonzero(np.concatenate([[True], hashes[1:] != hashes[:-1]]))
        return Tally(hashes[starts], first[starts], np.add.reduceat(counts, starts))


@dataclass(frozen=True, eq=False)
class Repeats:
    """Of the rows with one of these sorted `hashes`, only row number `first` counts."""

    hashes: np.ndarray
    first: np.ndarray

    def distinct(self, rows: Rows) -> Rows:
        hashes = identities(rows)
        at = np.minimum(np.searchsorted(self.hashes, hashes), len(self.hashes) - 1)
        return rows.take((self.hashes[at] != hashes) | (self.first[at] == rows.numbers))


def identities(rows: Rows) -> np.ndarray:
    """Hashes that tell rows apart, also equal rows of different groups."""
    hashes = row_hashes(rows.values) if rows.hashes is None else rows.hashes
    groups = rows.side.groups
    return hashes if groups is None else hashes + groups.astype(np.uint64)


def agree_by_chance(values: np.ndarray, surplus: int) -> bool:
    """Whether values are so coarse that `surplus` repeats among these rows could be chance.

    If they were, many more of the distinct rows would agree on half of the features.
    """
    if values.shape[1] < 2:
        return True
    distinct = values[np.unique(row_hashes(values), return_index=True)[1]]
    halves = distinct[:, ::2], distinct[:, 1::2]
    near = min(len(distinct) - len(np.unique(row_hashes(half))) for half in halves)
    return near > 0.1 * surplus or len(distinct) < 5
