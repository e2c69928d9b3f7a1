"""A checksum of a table's values that blocks can add up in any chunking."""

import numpy as np

from distglasso._kernels.jit import kernel
from distglasso._statistics.subsets import mix


def fingerprint(values: np.ndarray, numbers: np.ndarray) -> int:
    """Sum these modulo 2⁶⁴. It guards against accidents, not against forgery."""
    return int(mix(_sums(values) + mix(numbers.astype(np.uint64))).sum())


def row_hashes(values: np.ndarray) -> np.ndarray:
    """A uniform 64-bit hash of each row of floats."""
    return mix(_sums(values))


def _sums(values: np.ndarray) -> np.ndarray:
    words = np.ascontiguousarray(values).view(np.uint32)
    # One type of array, so that the kernel compiles once.
    words.flags.writeable = False
    out = np.empty(len(values), np.uint64)
    _hash_rows(words, out)
    return out


@kernel
def _hash_rows(words: np.ndarray, out: np.ndarray) -> None:
    """out[i] is a sum of hashes of row i's uint32 words, each with its position."""
    for i in range(len(words)):
        total = np.uint64(0)
        for j in range(words.shape[1]):
            value = ((np.uint64(j) << np.uint64(32)) + words[i, j]) * np.uint64(0x9E3779B97F4A7C15)
            total += (value ^ (value >> np.uint64(29))) * (value | np.uint64(1))
        out[i] = total
