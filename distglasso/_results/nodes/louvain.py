"""Communities: sets of features linked more strongly to each other than to the rest.

This is the Louvain method, with many nodes moved at once so that a sweep is a few sparse
products. That serves 100,000 features in seconds, and needs none of the extras.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_SWEEPS = 60
# Small graphs get several tries, as one node placed badly shows there.
_TRIES, _EDGES_IN_ALL_TRIES = 4, 20_000


def communities(links: sparse.csr_array) -> np.ndarray:
    """Each node's community, from 1 for the largest. A node with no edge gets 0.

    `links` is symmetric and non-negative, with an empty diagonal.
    """
    found = np.zeros(links.shape[0], int)
    linked = np.flatnonzero(np.diff(links.indptr))
    if not len(linked):
        return found
    links = links[linked][:, linked] / links.sum()
    rng = np.random.default_rng(0)
    tries = int(np.clip(_EDGES_IN_ALL_TRIES // links.nnz, 1, _TRIES))
    best = max((_louvain(links, rng) for _ in range(tries)), key=lambda k: _modularity(links, k))
    parts = connected_parts(links, best)
    found[linked] = 1 + np.argsort(np.argsort(-np.bincount(parts), kind="stable"))[parts]
    return found


def connected_parts(links: sparse.csr_array, labels: np.ndarray) -> np.ndarray:
    """New labels, which split any set of nodes that is not connected within itself."""
    rows, columns = links.nonzero()
    inside = labels[rows] == labels[columns]
    kept = sparse.csr_matrix((np.ones(inside.sum()), (rows[inside], columns[inside])), links.shape)
    return csgraph.connected_components(kept, directed=False)[1]


def merged(links: sparse.csr_array, labels: np.ndarray) -> sparse.csr_array:
    """The graph with one node for each label. Links within a label add up on the diagonal."""
    members = _members(labels, labels.max() + 1)
    return sparse.csr_array(members.T @ links @ members)


def _louvain(links: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    labels, coarse = np.arange(links.shape[0]), links
    while True:
        moved = _moved(coarse, np.arange(coarse.shape[0]), rng)
        if moved.max() + 1 == len(moved):
            # Merging may have carried single nodes along to where they do not belong.
            return _moved(links, labels, rng)
        labels, coarse = moved[labels], merged(coarse, moved)


def _moved(links: sparse.csr_array, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move nodes to the neighbouring community that raises the modularity most."""
    n, strength, labels = len(labels), links.sum(axis=1), labels.copy()
    others = sparse.csr_array(links - sparse.diags_array(links.diagonal()))
    for _ in range(_SWEEPS):
        ties = (others @ _members(labels, n)).tocoo()
        node, target = ties.row, ties.col
        total, home = np.bincount(labels, strength, n), target == labels[node]
        staying = np.bincount(node, ties.data * home, n) - strength * (total[labels] - strength)
        gain = ties.data - strength[node] * total[target] - staying[node]
        better = np.flatnonzero((gain > 1e-14) & ~home)
        if not len(better):
            break
        best = np.zeros(n)
        np.maximum.at(best, node[better], gain[better])
        # If all moved at once, two neighbours would swap places for ever.
        chosen = better[(gain[better] == best[node[better]]) & (rng.random(n) < 0.5)[node[better]]]
        labels[node[chosen]] = target[chosen]
    return np.unique(labels, return_inverse=True)[1]


def _modularity(links: sparse.csr_array, labels: np.ndarray) -> float:
    coarse = merged(links, labels)
    return float(coarse.trace() - np.sum(coarse.sum(axis=1) ** 2))


def _members(labels: np.ndarray, count: int) -> sparse.csr_array:
    n = len(labels)
    return sparse.csr_array((np.ones(n), labels, np.arange(n + 1)), (n, count))
