"""An exact count of what a fit uses, where the first pass cannot tell: with weights, gaps, bad
cells, repeats, covariates or groups."""

from typing import NamedTuple

import numpy as np

from distglasso._statistics.block import Block


class Census(NamedTuple):
    # The rows that are used, and their total frequency.
    totals: np.ndarray
    # For each feature: the frequency of its values, and their first two powers summed.
    powers: np.ndarray
    bad_cells: np.ndarray
    # How many rows have both a feature that is often missing, and each other feature.
    together: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        count, first, second = self.powers
        with np.errstate(all="ignore"):
            return np.sqrt((second - first * first / count) / (count - 1))


def count_block(often_missing: np.ndarray, block: Block) -> Census:
    scaling, (z, pattern) = block.scaling, block.standardised()
    present = ~pattern.mask(scaling.size) & ~np.isnan(z)
    used = present.all(axis=1) if scaling.limits is None else present.any(axis=1)
    weights = used * (1.0 if block.side.weights is None else block.side.weights)
    z[~used] = 0
    bad = np.zeros(scaling.size, np.int64)
    if scaling.limits is not None and scaling.limits.most:
        bad = (np.isfinite(block.values)[:, scaling.positions] & ~present).sum(axis=0)
    together = np.zeros((len(often_missing), scaling.size), np.float32)
    if len(often_missing):
        together = present[:, often_missing].T.astype(np.float32) @ present.astype(np.float32)
    powers = np.array([weights @ present, weights @ z, weights @ (z * z)])
    return Census(np.array([used.sum(), weights.sum()]), powers, bad, together)


def merge_censuses(often_missing: np.ndarray, left: Census, right: Census) -> Census:
    return Census(*(a + b for a, b in zip(left, right, strict=True)))
