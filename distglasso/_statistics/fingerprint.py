"""A checksum of a table's values that blocks can add up in any chunking."""

import numpy as np

from distglasso._kernels.jit import kernel
from distglasso._statistics.subsets import mix


def fingerprint(block: np.ndarray, numbers: np.ndarray) -> int:
    """Sum these modulo 2⁶⁴. It guards against accidents, not against forgery."""
    rows = np.empty(len(block), np.uint64)
    _hash_rows(block.view(np.uint32), rows)
    return int(mix(rows + mix(numbers.astype(np.uint64))).sum())


@kernel
def _hash_rows(words: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(words)):
        total = np.uint64(0)
        for j in range(words.shape[1]):
            value = ((np.uint64(j) << np.uint64(32)) + words[i, j]) * np.uint64(0x9E3779B97F4A7C15)
            total += (value ^ (value >> np.uint64(29))) * (value | np.uint64(1))
        out[i] = total
