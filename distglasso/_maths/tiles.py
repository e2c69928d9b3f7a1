"""Kernels on tiles: 128 rows at a time, transposed so that loops vectorise across rows.

A tile holds one line for each feature and a last line of ones. Squared distances and weighted
moments are then both made of terms z_j z_k, and each product serves every model that has it.
"""

from typing import NamedTuple

import numpy as np

from distglasso._maths.jit import kernel

TILE = 128
# Scaled values are clipped here, so that their squares can be summed without overflow.
LIMIT = 1e100


class Terms(NamedTuple):
    """Products z_first z_second; term t has the entries pointers[t]:pointers[t + 1]."""

    first: np.ndarray
    second: np.ndarray
    pointers: np.ndarray
    owners: np.ndarray


def group_terms(codes: list[np.ndarray], width: int) -> tuple[Terms, np.ndarray]:
    """Group the codes j * width + k of several owners. Also gives the entries' order."""
    owners = np.repeat(np.arange(len(codes), dtype=np.uint32), [len(own) for own in codes])
    joined = np.concatenate(codes)
    order = np.argsort(joined, kind="stable")
    joined = joined[order]
    changes = np.ones(len(joined) + 1, bool)
    changes[1:-1] = joined[1:] != joined[:-1]
    pointers = np.flatnonzero(changes)
    first, second = np.divmod(joined[pointers[:-1]], width)
    return Terms(first.astype(np.uint32), second.astype(np.uint32), pointers, owners[order]), order


@kernel
def _scale_row(
    row: np.ndarray, columns: np.ndarray, centre: np.ndarray, gain: np.ndarray, out: np.ndarray
) -> bool:
    """Centre, scale and clip one row. A row with a gap becomes zeros, and gives False.

    No `columns` means all of them, in order.
    """
    p = len(centre)
    if len(columns) == 0:
        for j in range(p):
            out[j] = row[j]
    else:
        for j in range(p):
            out[j] = row[columns[j]]
    gaps = 0
    for j in range(p):
        gaps += not abs(out[j]) < np.inf
        value = (out[j] - centre[j]) * gain[j]
        value = value if value < LIMIT else LIMIT
        out[j] = value if value > -LIMIT else -LIMIT
    if gaps:
        for j in range(p):
            out[j] = 0.0
    return gaps == 0


@kernel
def fill_tiles(
    block: np.ndarray,
    columns: np.ndarray,
    centre: np.ndarray,
    gain: np.ndarray,
    tiles: np.ndarray,
    complete: np.ndarray,
) -> None:
    """Write the scaled rows of `block` into `tiles`, and mark those that are complete."""
    p = len(centre)
    # Eight rows at once, so that each write fills a whole cache line.
    rows = np.zeros((8, p))
    for start in range(0, len(complete), 8):
        for r in range(8):
            i = start + r
            complete[i] = i < len(block) and _scale_row(block[i], columns, centre, gain, rows[r])
        tile = tiles[start // TILE]
        at = np.uint64(start % TILE)
        for j in range(p):
            for r in range(8):
                tile[j, at + np.uint64(r)] = rows[r, j]
        for r in range(8):
            tile[p, at + np.uint64(r)] = 1.0


@kernel
def fill_weighted(
    block: np.ndarray,
    columns: np.ndarray,
    centre: np.ndarray,
    gain: np.ndarray,
    roots: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write the scaled rows times `roots` into `out`, and count them.

    Rows whose every square is under 1e-30 are left out: they would only be slow denormals.
    """
    p = len(centre)
    row = np.empty(p)
    count = 0
    for i in range(len(block)):
        if roots[i] == 0 or not _scale_row(block[i], columns, centre, gain, row):
            continue
        size = 1.0
        for j in range(p):
            size += row[j] * row[j]
        if size * roots[i] * roots[i] > 1e-30:
            line = out[count]
            root = roots[i]
            for j in range(p):
                line[j] = row[j] * root
            count += 1
    return count


@kernel
def evaluate_terms(
    tiles: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    pointers: np.ndarray,
    owners: np.ndarray,
    coefficients: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[owner, row] = Σ coefficient z_j z_k, over the owner's terms."""
    sums = np.empty((len(out), TILE))
    product = np.empty(TILE)
    for index in range(len(tiles)):
        z = tiles[index]
        for owner in range(len(out)):
            for i in range(TILE):
                sums[owner, i] = 0.0
        for term in range(len(first)):
            j, k = first[term], second[term]
            begin, end = pointers[term], pointers[term + 1]
            if end == begin + 1:
                a, c = owners[begin], coefficients[begin]
                for i in range(TILE):
                    sums[a, i] += c * z[j, i] * z[k, i]
                continue
            for i in range(TILE):
                product[i] = z[j, i] * z[k, i]
            for entry in range(begin, end):
                a, c = owners[entry], coefficients[entry]
                for i in range(TILE):
                    sums[a, i] += c * product[i]
        for owner in range(len(out)):
            for i in range(TILE):
                out[owner, index * TILE + i] = max(sums[owner, i], 0.0)


@kernel
def accumulate_terms(
    tiles: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    pointers: np.ndarray,
    owners: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[entry] += Σ weights[owner, row] z_j z_k, over the rows."""
    w = np.empty((len(weights), TILE))
    for index in range(len(tiles)):
        z = tiles[index]
        for owner in range(len(weights)):
            for i in range(TILE):
                w[owner, i] = weights[owner, index * TILE + i]
        for term in range(len(first)):
            j, k = first[term], second[term]
            entry, end = pointers[term], pointers[term + 1]
            while entry + 4 <= end:
                a, b, c, d = owners[entry], owners[entry + 1], owners[entry + 2], owners[entry + 3]
                sum_a = sum_b = sum_c = sum_d = 0.0
                for i in range(TILE):
                    product = z[j, i] * z[k, i]
                    sum_a += w[a, i] * product
                    sum_b += w[b, i] * product
                    sum_c += w[c, i] * product
                    sum_d += w[d, i] * product
                out[entry] += sum_a
                out[entry + 1] += sum_b
                out[entry + 2] += sum_c
                out[entry + 3] += sum_d
                entry += 4
            while entry < end:
                a = owners[entry]
                sum_a = 0.0
                for i in range(TILE):
                    sum_a += w[a, i] * z[j, i] * z[k, i]
                out[entry] += sum_a
                entry += 1
