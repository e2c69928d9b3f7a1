"""Entries of a precision's inverse, from its cores' inverses and its trees.

`parts` builds this in place of a p × p matrix, and the optimality conditions are read from it.
"""

from typing import NamedTuple

import numpy as np

from distglasso._kernels.jit import inner, lean


class Covariance(NamedTuple):
    """For j and k in one core, entry jk is inverses[offset[j] + place[k]].

    `inverses` is flat, and the other arrays are as in `Forest` and `attach`.
    """

    inverses: np.ndarray
    offset: np.ndarray
    place: np.ndarray
    core: np.ndarray
    parent: np.ndarray
    rank: np.ndarray
    children: np.ndarray
    root: np.ndarray
    tree_model: np.ndarray  # variance, slope on the parent, slope on the root

    def on(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The entries at pairs that are sorted by row."""
        out = np.empty(len(rows))
        _entries(self, rows, cols, np.empty(len(self.root)), out)
        return out

    def dense(self, out: np.ndarray) -> None:
        _dense(self, out)


@inner
def _row(c: Covariance, j: int, out: np.ndarray) -> None:
    """Write row j of the inverse to `out` (p,)."""
    top, core, place, parent, tree_model = c.root[j], c.core, c.place, c.parent, c.tree_model
    home, offset, inverses, children = core[top], c.offset[top], c.inverses, c.children
    for k in range(len(out)):
        inside = core[k] == home and home >= 0
        out[k] = tree_model[2, j] * inverses[np.uintp(offset + place[k])] if inside else 0.0
    k, slope = j, 1.0
    while True:
        out[k] = slope * tree_model[0, k]
        if k == top:
            break
        slope *= tree_model[1, k]
        k = parent[k]
    # Ancestors of j are done. An entry of theirs that is 0 has a parent's that is 0 too.
    for i in range(len(children) - 1, -1, -1):
        child = np.uintp(children[i])
        if out[child] == 0:
            out[child] = tree_model[1, child] * out[np.uintp(parent[child])]


@lean
def _dense(c: Covariance, out: np.ndarray) -> None:
    """Write the whole inverse to `out` (p, p). It is symmetric only to rounding."""
    for j in range(len(out)):
        _row(c, j, out[j])


@lean
def _entries(
    c: Covariance, rows: np.ndarray, cols: np.ndarray, row: np.ndarray, out: np.ndarray
) -> None:
    """Write the inverse's entries at the pairs to `out` (e,). `row` (p,) is workspace."""
    root, core, rank, parent, tree_model = c.root, c.core, c.rank, c.parent, c.tree_model
    current, steps, filled = -1, 0, -1
    for e in range(len(rows)):
        j, k = rows[e], cols[e]
        if j != current:
            current, steps = j, 0
        if steps > len(row) and filled != j:
            # In a deep tree the whole row is cheaper than more walks.
            _row(c, j, row)
            filled = j
        a, b = root[j], root[k]
        if filled == j:
            out[e] = row[k]
        elif a == b:
            slope = 1.0
            while j != k:
                if rank[j] > rank[k]:
                    j, k = k, j
                slope *= tree_model[1, j]
                j = parent[j]
                steps += 1
            out[e] = slope * tree_model[0, j]
        elif core[a] == core[b] >= 0:
            out[e] = tree_model[2, j] * tree_model[2, k] * c.inverses[c.offset[a] + c.place[b]]
        else:
            out[e] = 0.0
