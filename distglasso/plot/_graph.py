"""The graph, as a network or on a map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from scipy import sparse
from scipy.sparse import csgraph

from distglasso._errors import InputError
from distglasso._results.entries import upper_entries
from distglasso._results.points import one_graph
from distglasso.plot import _canvas as canvas
from distglasso.plot._layout import network, positions

_MAP_AXES = ("lon", "lat"), ("longitude", "latitude"), ("nav_lon", "nav_lat"), ("x", "y")
# Up to this many features, every one is drawn and named.
_FEW = 40
_NAMES = 60


def graph(
    model: xr.Dataset,
    *,
    ax: Axes | None = None,
    coords: Sequence[str] | bool | None = None,
    max_edges: int = 2000,
    labels: int | None = None,
) -> Axes:
    """Draw the edges: red for positive partial correlation, blue for negative.

    Parameters
    ----------
    coords
        Two coordinates over `feature` to use as x and y. The default finds lon and lat (or x
        and y) if the model has them. False always draws a network.
    max_edges
        Draw at most this many edges, the strongest.
    labels
        Name at most this many nodes, the hubs of each component first. The default is 60 in a
        network and none on a map.
    """
    point = one_graph(model, "A picture of the graph")
    canvas.check_max_edges(max_edges)
    names = _map_axes(point, coords)
    rows, columns, (values,) = upper_entries(point, ["partial_correlation"])
    p = point.sizes["feature"]
    degree = np.bincount(np.r_[rows, columns], minlength=p)
    title = f"{p:,} features, {canvas.count_edges(len(rows), max_edges)}"
    # The strongest come last, and so on top.
    order = np.argsort(abs(values), kind="stable")[-max_edges:]
    rows, columns, values = rows[order], columns[order], values[order]
    nodes = np.arange(p) if p <= _FEW else np.union1d(rows, columns)

    ax = canvas.axes(ax, "graph")
    if names:
        places = np.column_stack([point[name].values for name in names]).astype(float)
        _draw_map(ax, places, names)
    else:
        places = positions(network(rows, columns, abs(values), nodes), p)
        ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
        ax.margins(0.08 if len(nodes) <= _FEW else 0.02)
        if len(nodes) < p:
            title += f"\n{p - len(nodes):,} features with none of these edges are not shown"

    area = float(np.clip(2500 / max(len(nodes), 1), 1, 110))
    sizes = area * (0.5 + degree[nodes] / max(degree.max(), 1) * (1 if p <= _FEW else 4))
    x, y = places[nodes].T
    ax.scatter(x, y, sizes, "#333333", linewidths=0, zorder=1.5 if names else 3)
    segments = np.stack([places[rows], places[columns]], axis=1)
    if names and "lon" in names[0]:
        segments, values = _short_way_round(segments, values, places[:, 0])
    _draw_edges(ax, segments, values)

    features = point["feature"].values
    canvas.annotate(
        ax,
        (
            (places[k], canvas.short(features[k]))
            for k in _naming_order(nodes, rows, columns, degree)
        ),
        (0 if names else _NAMES) if labels is None else labels,
        size=10 if len(nodes) <= 20 else 7,
        gap=1 + np.sqrt(area) / 2,
    )
    ax.set_title(title, fontsize="medium", pad=6 if names else 20)
    return ax


def _naming_order(
    nodes: np.ndarray, rows: np.ndarray, columns: np.ndarray, degree: np.ndarray
) -> np.ndarray:
    """Hubs first, with the names shared out among the components in proportion to size."""
    links = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (len(degree),) * 2)
    part = csgraph.connected_components(links, directed=False)[1]
    nodes = nodes[np.lexsort((-degree[nodes], part[nodes]))]
    rank = np.arange(len(nodes)) - np.searchsorted(part[nodes], part[nodes])
    return nodes[np.argsort((rank + 0.5) / np.bincount(part)[part[nodes]], kind="stable")]


def _map_axes(point: xr.Dataset, coords: Sequence[str] | bool | None) -> Sequence[str]:
    usable = [
        name
        for name, array in point.variables.items()
        if array.dims == ("feature",) and array.dtype.kind in "iuf" and name in point.coords
    ]
    if coords is False:
        return ()
    if coords is None or coords is True:
        for pair in _MAP_AXES:
            if all(name in usable and point[name].notnull().all() for name in pair):
                return pair
        if coords is None:
            return ()
    elif not isinstance(coords, str) and len(coords) == 2 and set(coords) <= set(usable):
        return coords
    raise InputError(f"coords must name two of the features' coordinates {usable}, not {coords!r}.")


def _draw_map(ax: Axes, places: np.ndarray, names: Sequence[str]) -> None:
    """Shade the cells that were fitted, so that a mask such as the land shows its outline."""
    (xs, column), (ys, row) = (np.unique(axis, return_inverse=True) for axis in places.T)
    gridded = min(len(xs), len(ys)) > 2 and len(xs) * len(ys) <= 10 * len(places)
    if gridded and len(places) > _FEW and np.isfinite(places).all():
        (xs, column), (ys, row) = _filled(xs, column), _filled(ys, row)
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[row, column] = 1
        shade = ListedColormap(["#dde6ec"])
        ax.pcolormesh(xs, ys, cells, shading="nearest", cmap=shade, rasterized=True, zorder=0)
    else:
        ax.scatter(places[:, 0], places[:, 1], 10, "#c5ced4", linewidths=0, zorder=0)
    ax.set_xlabel(canvas.short(names[0]), **canvas.LITERAL)
    ax.set_ylabel(canvas.short(names[1]), **canvas.LITERAL)
    if "lon" in names[0] and min(len(xs), len(ys)) > 1:
        ax.set_aspect("equal")


def _filled(ticks: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put empty cells into wide gaps, which the cells beside them would otherwise cover."""
    step = np.median(np.diff(ticks))
    gaps = np.flatnonzero(np.diff(ticks) > 1.9 * step)
    filled = np.unique(np.r_[ticks, ticks[gaps] + step, ticks[gaps + 1] - step])
    return filled, np.searchsorted(filled, ticks)[index]


def _short_way_round(
    segments: np.ndarray, values: np.ndarray, longitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """On a map of the whole globe, let an edge leave at one side and come in at the other."""
    step = segments[:, 1, 0] - segments[:, 0, 0]
    wraps = (abs(step) > 180) & (np.ptp(longitudes) > 330)
    leaving, arriving = segments.copy(), segments[wraps]
    leaving[wraps, 1, 0] -= 360 * np.sign(step[wraps])
    arriving[:, 0, 0] += 360 * np.sign(step[wraps])
    return np.concatenate([leaving, arriving]), np.r_[values, values[wraps]]


def _draw_edges(ax: Axes, segments: Any, values: np.ndarray) -> None:
    if not len(values):
        return
    top = abs(values).max()
    strength = abs(values) / top
    widest = float(np.clip(40 / np.sqrt(len(values)), 1.8, 5))
    lines = LineCollection(
        segments,
        colors=np.where(values > 0, canvas.POSITIVE, canvas.NEGATIVE).tolist(),
        linewidths=widest * (0.2 + 0.8 * strength),
        alpha=0.35 + 0.6 * strength,
        capstyle="round",
        zorder=2,
    )
    ax.add_collection(lines, autolim=False)
    keys = [
        Line2D(
            [], [], color=colour, linewidth=widest * (0.2 + 0.8 * abs(v) / top), label=f"{v:+.2g}"
        )
        for colour, v in ((canvas.POSITIVE, values.max()), (canvas.NEGATIVE, values.min()))
        if (v > 0) == (colour == canvas.POSITIVE)
    ]
    ax.legend(
        handles=keys,
        title="strongest partial\ncorrelation",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
