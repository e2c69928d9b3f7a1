"""Bad cells: values that stand apart from their feature's tail, and are treated as missing.

A skewed or heavy tail thins out gradually, and bad values lie beyond a stretch that is nearly
empty. So each limit starts at 3.5 MADs and moves out for as long as the tail goes on.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrik, stdtr

_FIRST, _STEP, _RUNGS = 3.5, 1.4, 16
# A band with a smaller share of the cells counts as empty.
_EMPTY = 6e-4


@dataclass(frozen=True, eq=False)
class Limits:
    """A cell outside `bounds` (2, feature) is bad, unless its row has over `most` such cells.

    That row is an outlier as a whole, and stays whole for its weight to reject.
    """

    bounds: np.ndarray
    most: int

    @classmethod
    def none(cls, p: int) -> "Limits":
        return cls(np.repeat([[-np.inf], [np.inf]], p, axis=1), 0)

    def flags(self, z: np.ndarray) -> np.ndarray:
        wild = ((z < self.bounds[0]) | (z > self.bounds[1])) & np.isfinite(z)
        return wild & (wild.sum(axis=1) <= self.most)[:, None]


class Diagnosis(NamedTuple):
    limits: Limits
    # So many rows hold a bad cell that row weights alone cannot cope.
    widespread: bool
    # Most rows hold a far value that belongs to a skewed or heavy tail.
    long_tails: bool


def diagnose(z: np.ndarray, untied: np.ndarray) -> Diagnosis:
    """Set the limits from a sample in MADs from the median. `untied` is each feature's share of
    rows off its median."""
    p = z.shape[1]
    # The spread of a mostly tied feature is scaled down by its share, which would flag the rest.
    reach = np.where(untied < 0.5, np.maximum(untied, 1e-12) ** -0.5, 1.0)
    far = np.abs(z) > _FIRST * reach
    counts = far.sum(axis=1)
    ordinary = counts <= _most(counts, p)
    bulk = z if ordinary.all() else z[ordinary]
    bounds = np.array([sign * reach * _tail_ends(sign * bulk / reach) for sign in (-1, 1)])
    limits = Limits(bounds, _most(((z < bounds[0]) | (z > bounds[1])).sum(axis=1), p))
    bad, chance = limits.flags(bulk), 2 * _gaussian_share(_FIRST, len(z))
    widespread = bad.any(axis=1).sum() > len(z) / 4 and bad.mean() > 10 * chance
    tail = far[ordinary] & ~bad
    long_tails = tail.any(axis=1).sum() > len(z) / 2 and tail.mean() > max(0.02, 3 * chance)
    return Diagnosis(limits, bool(widespread), bool(long_tails))


def _gaussian_share(limit: float, rows: int) -> float:
    """The share of Gaussian cells above so many MADs. The MAD of few rows is itself uncertain."""
    return float(stdtr(max(0.37 * rows, 2), -limit))


def _most(counts: np.ndarray, p: int) -> int:
    """The most bad cells that chance puts in one row."""
    rate = min(float(np.median(counts)) / p + 0.01, 0.5)
    rate = max(rate, min(float(np.quantile(counts, 0.6)) / p, 0.5))
    return max(math.ceil(bdtrik(0.9999, p, rate)), 1)


def _tail_ends(z: np.ndarray) -> np.ndarray:
    """For each feature, the first limit beyond its upper tail."""
    m, p = z.shape
    ladder = _FIRST * _STEP ** np.arange(-1, _RUNGS)
    at, features = np.nonzero(z > ladder[0])
    rungs = np.searchsorted(ladder, z[at, features]) - 1
    bands = np.bincount(rungs * p + features, minlength=len(ladder) * p).reshape(-1, p)

    shoulder = _gaussian_share(ladder[0], m) - _gaussian_share(ladder[1], m)

    def end(counts: np.ndarray, cells: int, sigmas: float) -> np.ndarray:
        expected = shoulder * cells
        heavy = counts[0] > 1.5 * expected + sigmas * math.sqrt(expected)
        # A tail's bands shrink. One that grows is a heap of bad values.
        goes_on = counts[:-1] > _EMPTY * cells
        goes_on &= counts[1:] <= counts[:-1] + sigmas * np.sqrt(counts[:-1])
        return heavy * np.logical_and.accumulate(goes_on[:-1]).sum(axis=0)

    # One feature has too few far cells to show where its tail ends, so the features pool theirs.
    pooled = end(bands.sum(axis=1, keepdims=True), m * p, 3.0)
    own = end(bands, m, 4.0)
    return ladder[1 + np.maximum(pooled, np.minimum(own + (own > 0), _RUNGS - 1))]
