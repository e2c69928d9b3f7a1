"""The diagonal of a sparse precision's inverse, without the rest of the inverse.

Nodes with few neighbours are eliminated in rounds, and only the core that remains is inverted
whole. Takahashi's recurrence then gives the inverse on each round's own pattern.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

# Eliminating a node links all its neighbours, which beyond this many costs more than it saves.
_NEIGHBOURS = 48
_SMALL_CORE, LARGEST_CORE = 200, 5000


def variances(precision: sparse.csr_array) -> np.ndarray:
    """NaN for the nodes connected to a core of more than `LARGEST_CORE`."""
    rng, rounds = np.random.default_rng(0), []
    # Kept apart from the values, where a sum may cancel to zero.
    pattern = sparse.csr_array(precision != 0)
    while precision.shape[0] > _SMALL_CORE:
        chosen = _independent(pattern, rng)
        gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        if not len(kept) or len(gone) < 0.005 * len(kept):
            break
        pivots, across = precision.diagonal()[gone], precision[gone][:, kept]
        slopes, near = sparse.diags_array(1 / pivots) @ across, pattern[gone][:, kept]
        rounds.append((np.argsort(np.r_[gone, kept]), pivots, slopes, near))
        precision = sparse.csr_array(precision[kept][:, kept] - across.T @ slopes)
        pattern = sparse.csr_array(pattern[kept][:, kept] + near.T @ near)

    inverse = _core_inverse(precision, pattern)
    for order, pivots, slopes, near in reversed(rounds):
        across = _on(near, -(slopes @ inverse))
        own = sparse.diags_array(1 / pivots - slopes.multiply(across).sum(axis=1))
        inverse = sparse.block_array([[own, across], [across.T, inverse]], format="csr")
        inverse = inverse[order][:, order]
    return inverse.diagonal()


def _independent(pattern: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """The nodes with fewer neighbours than any of their neighbours, ties broken at random."""
    counts = np.diff(pattern.indptr)
    rank = counts + rng.random(len(counts))
    least = np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
    return (rank == least) & (counts <= _NEIGHBOURS)


def _core_inverse(precision: sparse.csr_array, pattern: sparse.csr_array) -> sparse.csr_array:
    part = csgraph.connected_components(sparse.csr_matrix(pattern), directed=False)[1]
    order, sizes = np.argsort(part, kind="stable"), np.bincount(part)
    rows, columns = (
        order[ends] for ends in sparse.csr_array(pattern[order][:, order]).tocoo().coords
    )
    values, place = np.full(len(rows), np.nan), np.argsort(order)
    starts, spans = np.cumsum(sizes) - sizes, np.searchsorted(part[rows], np.arange(len(sizes) + 1))
    alone = sizes[part[rows]] == 1
    values[alone] = 1 / precision.diagonal()[rows[alone]]
    for k in np.flatnonzero((sizes > 1) & (sizes <= LARGEST_CORE)):
        nodes, span = order[starts[k] : starts[k] + sizes[k]], slice(spans[k], spans[k + 1])
        block = precision[nodes][:, nodes].toarray(order="F")
        factor, failure = linalg.lapack.dpotrf(block, overwrite_a=True)
        if not failure:
            upper = linalg.lapack.dpotri(factor, overwrite_c=True)[0]
            ends = np.sort([place[rows[span]], place[columns[span]]], axis=0) - starts[k]
            values[span] = upper[ends[0], ends[1]]
    return sparse.csr_array((values, (rows, columns)), pattern.shape)


def _on(pattern: sparse.csr_array, matrix: sparse.csr_array) -> sparse.csr_array:
    """Unlike a product with the pattern, this lets no NaN in from outside it."""
    if not pattern.nnz:
        return sparse.csr_array(pattern.shape)
    ends = pattern.nonzero()
    return sparse.csr_array((sparse.csr_array(matrix)[ends], ends), pattern.shape)
