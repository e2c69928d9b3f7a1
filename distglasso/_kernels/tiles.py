"""Kernels on tiles: 128 rows at a time, transposed so that loops vectorise across rows.

A pass over the data fills tiles from each block, takes the rows' distances, and sums moments.
A tile holds one line for each feature and a last line of ones. Weighted means and scatters are
then both made of terms z_j z_k, and each product serves every model that asks for it.

In shapes, n counts a block's rows and p the features. `tiles` is always (t, p + 1, LINE), float64
and C-ordered, and N = t × TILE is n rounded up. Rows beyond n are zeros.
"""

from typing import NamedTuple

import numpy as np

from distglasso._kernels.jit import inner, kernel, lean
from distglasso._kernels.simd import (
    WIDTH,
    load,
    repeat,
    store,
    times,
    times_plus,
    total,
    transpose,
    vectorised,
)

TILE = 4 * WIDTH
# A line is a little longer than it is used, so that lines do not compete for the same cache sets.
LINE = TILE + 8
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


@inner
def _scale_row(
    block: np.ndarray,
    i: int,
    columns: np.ndarray,
    centre: np.ndarray,
    gain: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Centre, scale and clip row i into out[:p]. A row with a gap becomes zeros, and gives False.

    `centre` and `gain` are (p,). So is `columns`, or it is empty for all of them, in order.
    """
    p, size = len(centre), 0.0
    if len(columns) == 0:
        for j in range(p):
            out[j] = value = (block[i, j] - centre[j]) * gain[j]
            size += abs(value)
    else:
        for j in range(p):
            out[j] = value = (block[i, np.uint64(columns[j])] - centre[j]) * gain[j]
            size += abs(value)
    if size < LIMIT:
        return True
    for j in range(p):
        if not abs(block[i, columns[j] if len(columns) else j]) < np.inf:
            for k in range(p):
                out[k] = 0.0
            return False
        out[j] = LIMIT if out[j] > LIMIT else -LIMIT if out[j] < -LIMIT else out[j]
    return True


@kernel
def fill_tiles(
    block: np.ndarray,
    columns: np.ndarray,
    centre: np.ndarray,
    gain: np.ndarray,
    tiles: np.ndarray,
    complete: np.ndarray,
) -> None:
    """Write the rows of `block` (n, any) into `tiles`, scaled as by `_scale_row`.

    `complete` (N,) marks the rows that exist and have no gap. The others are zeros.
    """
    p = len(centre)
    width = p + 1
    # Eight rows at once, so that each write fills a whole cache line.
    rows = np.empty((8, width))
    for start in range(0, len(complete), 8):
        for r in range(8):
            i, rows[r, p] = start + r, 1.0
            complete[i] = i < len(block) and _scale_row(block, i, columns, centre, gain, rows[r])
            for j in range(p if i >= len(block) else 0):
                rows[r, j] = 0.0
        index, at = start // TILE, start % TILE
        for j in range(0, width - 3, 4):
            offset = (index * width + j) * LINE + at
            transpose(rows, j, width, tiles, offset, LINE)
            transpose(rows, 4 * width + j, width, tiles, offset + 4, LINE)
        for j in range(width - width % 4, width):
            for r in range(8):
                tiles[index, j, at + r] = rows[r, j]


@kernel
def fill_weighted(
    block: np.ndarray,
    columns: np.ndarray,
    centre: np.ndarray,
    gain: np.ndarray,
    roots: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write the scaled rows of `block` times `roots` (n,) to the top of `out` (n, p). Counts them.

    Rows with a gap are left out, and so are those whose every square is under 1e-30: they would
    only be slow denormals.
    """
    p = len(centre)
    row = np.empty(p)
    count = 0
    for i in range(len(block)):
        if roots[i] == 0 or not _scale_row(block, i, columns, centre, gain, row):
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


@lean
def quadratic_forms(
    tiles: np.ndarray,
    own: np.ndarray,
    pointers: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    coefficients: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[m, row] = Σ_j (own[m, j, 0] z_j + own[m, j, 1])² + Σ coefficient z_first z_second + c.

    `own` is (models, p + 1, 2), and `out` is (models, N) and C-ordered. Model m has the edges
    pointers[m]:pointers[m + 1] of `first`, `second` and `coefficients`, and its c is own[m, -1, 1].
    """
    count, width, _ = tiles.shape
    for row in range(0, count * TILE, WIDTH):
        base = row // TILE * width * LINE + row % TILE
        for m in range(len(own)):
            form = repeat(own[m, width - 1, 1])
            for j in range(width - 1):
                z = load(tiles, base + j * LINE)
                z = times_plus(z, repeat(own[m, j, 0]), repeat(own[m, j, 1]))
                form = times_plus(z, z, form)
            for edge in range(np.uint64(pointers[m]), np.uint64(pointers[m + 1])):
                z = times(repeat(coefficients[edge]), load(tiles, base + first[edge] * LINE))
                form = times_plus(z, load(tiles, base + second[edge] * LINE), form)
            store(out, m * count * TILE + row, form)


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
    """out[0, entry] += Σ weights[owner, row] z_j z_k, over the rows.

    The four arrays after `tiles` are `Terms`. `weights` is (owners, N), and `out` is (2, entries).
    Where k is the line of ones, out[1, entry] gets the sum for z_j² too, which is nearly free.
    """
    buffer = np.empty(len(weights) * LINE + 8)
    # From a cache line's boundary, so that no vector load straddles two.
    skip = (64 - np.int64(buffer.ctypes.data) % 64) // 8
    w = buffer[skip : skip + len(weights) * LINE].reshape(len(weights), LINE)
    # TILE, but unknown to the compiler, which would unroll such a loop into one serial sum.
    span = tiles.shape[2] - (LINE - TILE)
    for index in range(len(tiles)):
        z = tiles[index]
        for owner in range(len(weights)):
            own = weights[owner, index * TILE :]
            for i in vectorised(TILE):
                w[owner, i] = own[i]
        for term in range(len(first)):
            j, k, entry, end = first[term], second[term], pointers[term], pointers[term + 1]
            # All in one function: a call for each term costs as much as the term.
            while k == len(z) - 1 and entry < end:
                a, plain, squared = owners[entry], 0.0, 0.0
                for i in vectorised(span):
                    weighted = w[a, i] * z[j, i]
                    plain += weighted
                    squared += weighted * z[j, i]
                out[0, entry] += total(plain)
                out[1, entry] += total(squared)
                entry += 1
            while entry + 4 <= end:
                a, b, c, d = owners[entry], owners[entry + 1], owners[entry + 2], owners[entry + 3]
                sum_a = sum_b = sum_c = sum_d = 0.0
                for i in vectorised(TILE):
                    product = z[j, i] * z[k, i]
                    sum_a += w[a, i] * product
                    sum_b += w[b, i] * product
                    sum_c += w[c, i] * product
                    sum_d += w[d, i] * product
                out[0, entry] += total(sum_a)
                out[0, entry + 1] += total(sum_b)
                out[0, entry + 2] += total(sum_c)
                out[0, entry + 3] += total(sum_d)
                entry += 4
            while entry < end:
                a, sum_a = owners[entry], 0.0
                for i in vectorised(span):
                    sum_a += w[a, i] * z[j, i] * z[k, i]
                out[0, entry] += total(sum_a)
                entry += 1
