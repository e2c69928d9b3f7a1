"""Where a graph's nodes go, when the features have no place of their own."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from distglasso._extras import require

# Above this many nodes, all-pairs distances cost too much.
_STRESS_NODES = 1500


def network(rows: np.ndarray, columns: np.ndarray, strength: np.ndarray, nodes: Any) -> Any:
    networkx = require("networkx", "plot", "Laying out a graph")
    graph = networkx.Graph()
    graph.add_nodes_from(np.asarray(nodes).tolist())
    graph.add_weighted_edges_from(zip(rows.tolist(), columns.tolist(), strength, strict=True))
    return graph


def grouped(graph: Any) -> list[int]:
    """The nodes, with closely linked ones together and the largest groups first."""
    import networkx

    groups = sorted(networkx.community.louvain_communities(graph, seed=0), key=len, reverse=True)
    order: list[int] = []
    for group in groups:
        order += networkx.utils.reverse_cuthill_mckee_ordering(graph.subgraph(sorted(group)))
    return order


def positions(graph: Any, p: int) -> np.ndarray:
    """A place for each node. Components are laid out apart, and then shelved by size."""
    import networkx

    parts = sorted(map(sorted, networkx.connected_components(graph)), key=len, reverse=True)
    shapes = [_component(graph.subgraph(part), part) for part in parts]
    gap = max(0.7, 0.04 * max((shape.max() for shape in shapes), default=0))
    boxes = [shape.max(axis=0) + gap for shape in shapes]
    width = max([np.sqrt(1.3 * sum(w * h for w, h in boxes)), *(w for w, _ in boxes)])
    places = np.full((p, 2), np.nan)
    left = top = shelf = 0.0
    for part, shape, (w, h) in zip(parts, shapes, boxes, strict=True):
        if left + w > width * 1.001:
            left, top, shelf = 0.0, top + shelf, 0.0
        places[part] = (shape + np.array([left, top])) * [1, -1]
        left, shelf = left + w, max(shelf, h)
    return places


def _component(graph: Any, nodes: list[int]) -> np.ndarray:
    import networkx

    n = len(nodes)
    if n <= 2:
        return np.column_stack([np.arange(n), np.zeros(n)])
    links = networkx.to_scipy_sparse_array(graph, nodes, weight=None, format="coo")
    ends = links.row.astype(np.int32), links.col.astype(np.int32)
    # An edge is long where its ends have many neighbours that they do not share. That opens
    # up hubs, and draws tightly knit groups together.
    degree = np.bincount(ends[0])
    shared = (links.tocsr() @ links.tocsr())[ends]
    lengths = (degree[ends[0]] + degree[ends[1]] - 2 * shared) ** 0.5
    links = sparse.csr_array((lengths, ends), (n, n))
    pivots = np.linspace(0, n - 1, n if n <= _STRESS_NODES else 100).astype(int)
    distances = csgraph.dijkstra(links, indices=pivots)
    places = _classical_scaling(distances)
    if n <= _STRESS_NODES:
        places = _least_stress(distances, places)
    places -= places.min(axis=0)
    # Equal room for each node, whichever component it is in.
    return places * np.sqrt(1.5 * n / max(np.prod(places.max(axis=0)), places.max() ** 2 / 4))


def _classical_scaling(distances: np.ndarray) -> np.ndarray:
    squares = distances[:: max(1, len(distances) // 100)] ** 2
    squares = squares - squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    _, values, vectors = np.linalg.svd(squares, full_matrices=False)
    places = vectors[:2].T * np.sqrt(values[:2])
    places *= distances.max() / np.ptp(places)
    # The leaves of one hub would otherwise coincide.
    return places + np.random.default_rng(0).normal(0, 0.3, places.shape)


def _least_stress(distances: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Stress majorisation: match distances on the page to distances in the graph."""
    from scipy.spatial.distance import cdist

    np.fill_diagonal(distances, np.inf)
    pull, weights = 1 / distances, distances**-2.0
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(places))
    for _ in range(100):
        push = pull / np.maximum(cdist(places, places), 1e-6)
        places = inverse @ (push.sum(axis=1, keepdims=True) * places - push @ places)
    return places
