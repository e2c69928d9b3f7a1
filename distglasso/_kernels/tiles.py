"""Kernels on tiles: 128 rows at a time, transposed so that loops vectorise across rows.

A tile holds one line for each feature and a last line of ones. Weighted means and scatters are
then both made of terms z_j z_k, and each product serves every model that asks for it.
"""

from typing import NamedTuple

import numpy as np

from distglasso._kernels.jit import inner, kernel, lean
from distglasso._kernels.simd import WIDTH, load, repeat, store, times, times_plus, transpose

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
    """Centre, scale and clip row i. A row with a gap becomes zeros, and gives False.

    No `columns` means all of them, in order.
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
        out[j] = max(min(out[j], LIMIT), -LIMIT)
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
    """Write the scaled rows of `block` into `tiles`, and mark those that are complete."""
    p = len(centre)
    width = p + 1
    # Eight rows at once, so that each write fills a whole cache line.
    rows = np.ones((8, width))
    for start in range(0, len(complete), 8):
        for r in range(8):
            i = start + r
            complete[i] = i < len(block) and _scale_row(block, i, columns, centre, gain, rows[r])
        index, at = divmod(start, TILE)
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
    """Write the scaled rows times `roots` into `out`, and count them.

    Rows whose every square is under 1e-30 are left out: they would only be slow denormals.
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

    Model m has the edges pointers[m]:pointers[m + 1], and its c is own[m, -1, 1].
    """
    count, width, _ = tiles.shape
    for row in range(0, count * TILE, WIDTH):
        base = row // TILE * width * LINE + row % TILE
        for m in range(len(own)):
            total = repeat(own[m, width - 1, 1])
            for j in range(width - 1):
                z = load(tiles, base + j * LINE)
                z = times_plus(z, repeat(own[m, j, 0]), repeat(own[m, j, 1]))
                total = times_plus(z, z, total)
            for edge in range(np.uint64(pointers[m]), np.uint64(pointers[m + 1])):
                z = times(repeat(coefficients[edge]), load(tiles, base + first[edge] * LINE))
                total = times_plus(z, load(tiles, base + second[edge] * LINE), total)
            store(out, m * count * TILE + row, total)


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

    Where k is the line of ones, out[1, entry] gets the sum for z_j² too, which is nearly free.
    """
    room = np.empty(len(weights) * LINE + 8)
    # From a cache line's boundary, so that no vector load straddles two.
    skip = (64 - np.int64(room.ctypes.data) % 64) // 8
    w = room[skip : skip + len(weights) * LINE].reshape(len(weights), LINE)
    # TILE, but unknown to the compiler, which would unroll such a loop into one serial sum.
    span = tiles.shape[2] - (LINE - TILE)
    for index in range(len(tiles)):
        z = tiles[index]
        for owner in range(len(weights)):
            for i in range(TILE):
                w[owner, i] = weights[owner, index * TILE + i]
        for term in range(len(first)):
            j, k, entry, end = first[term], second[term], pointers[term], pointers[term + 1]
            # All in one function: a call for each term costs as much as the term.
            while k == len(z) - 1 and entry < end:
                a, plain, squared = owners[entry], 0.0, 0.0
                for i in range(span):
                    weighted = w[a, i] * z[j, i]
                    plain += weighted
                    squared += weighted * z[j, i]
                out[0, entry] += plain
                out[1, entry] += squared
                entry += 1
            while entry + 4 <= end:
                a, b, c, d = owners[entry], owners[entry + 1], owners[entry + 2], owners[entry + 3]
                sum_a = sum_b = sum_c = sum_d = 0.0
                for i in range(TILE):
                    product = z[j, i] * z[k, i]
                    sum_a += w[a, i] * product
                    sum_b += w[b, i] * product
                    sum_c += w[c, i] * product
                    sum_d += w[d, i] * product
                out[0, entry] += sum_a
                out[0, entry + 1] += sum_b
                out[0, entry + 2] += sum_c
                out[0, entry + 3] += sum_d
                entry += 4
            while entry < end:
                a, sum_a = owners[entry], 0.0
                for i in range(span):
                    sum_a += w[a, i] * z[j, i] * z[k, i]
                out[0, entry] += sum_a
                entry += 1
