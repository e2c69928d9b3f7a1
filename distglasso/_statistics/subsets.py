"""Random choices of rows that depend on the row's number alone, never on chunking."""

from dataclasses import dataclass, replace

import numpy as np


def mix(values: np.ndarray) -> np.ndarray:
    """Scramble uint64 values with the SplitMix64 finaliser."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def uniform(numbers: np.ndarray, seed: int) -> np.ndarray:
    """A fixed pseudo-random value in [0, 1) for each row number."""
    offset = mix(np.array([seed % 2**64], np.uint64) + np.uint64(0x9E3779B97F4A7C15))
    bits = mix(numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + offset)
    return (bits >> np.uint64(11)) * 2.0**-53


@dataclass(frozen=True)
class Subset:
    """The rows whose position is in [low, high), or all the others.

    The position is the row's hash, or with no seed the row's number itself.
    """

    low: float
    high: float
    seed: int | None
    inside: bool = True

    def complement(self) -> "Subset":
        return replace(self, inside=not self.inside)

    def contains(self, numbers: np.ndarray) -> np.ndarray:
        position = numbers if self.seed is None else uniform(numbers, self.seed)
        return ((self.low <= position) & (position < self.high)) == self.inside
