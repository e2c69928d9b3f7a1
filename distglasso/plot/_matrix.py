"""The partial correlations as an image."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from distglasso._results.entries import upper_entries
from distglasso._results.points import one_graph
from distglasso.plot import _canvas as canvas
from distglasso.plot._layout import grouped, network

# With more cells than this a side, a lone edge is too small to see.
_CELLS = 170
_NAMED, _NUMBERED = 50, 12
_GROUPING_EDGES = 50_000


def matrix(model: xr.Dataset, *, ax: Axes | None = None, reorder: bool | None = None) -> Axes:
    """Draw the partial correlations. White is exactly zero.

    `reorder` puts linked features together, and above 50 features leaves out those with no
    edge; the default does so above 50. Above 170, a cell covers several features and shows the
    strongest of their edges.
    """
    point = one_graph(model, "A picture of the matrix")
    rows, columns, (values,) = upper_entries(point, ["partial_correlation"])
    p = point.sizes["feature"]
    weakest_first = np.argsort(abs(values), kind="stable")
    rows, columns, values = rows[weakest_first], columns[weakest_first], values[weakest_first]
    title = f"{p:,} features, {canvas.count_edges(len(rows), len(rows))}"
    order = np.arange(p)
    if p > _NAMED if reorder is None else reorder:
        top = slice(-_GROUPING_EDGES, None)
        linked = np.union1d(rows, columns) if p > _NAMED and len(rows) else order
        order = np.array(grouped(network(rows[top], columns[top], abs(values[top]), linked)))
        title += "; linked features are put together"
        if len(order) < p:
            title += f"\n{p - len(order):,} features with no edge are not shown"

    cell = np.zeros(p, int)
    p = len(order)
    pool = -(-p // _CELLS)
    side = -(-p // pool)
    cell[order] = np.arange(p) // pool
    first, second = np.minimum(cell[rows], cell[columns]), np.maximum(cell[rows], cell[columns])
    strongest = np.full((side, side), -1)
    np.maximum.at(strongest, (first, second), np.arange(len(values)))
    image = np.r_[values, np.nan][np.maximum(strongest, strongest.T)]
    if pool > 1:
        title += f"\neach cell is the strongest of {pool} × {pool} pairs"

    ax = canvas.axes(ax, "matrix")
    # A few very strong edges must not wash out the rest.
    limit = np.nanquantile(abs(image), 0.98, method="higher") if len(values) else 1.0
    # Without the pale middle of the scale, the weakest edge still differs from none.
    shades = colormaps["RdBu_r"](np.r_[np.linspace(0, 0.39, 128), np.linspace(0.61, 1, 128)])
    edge = side * pool - 0.5
    drawn = ax.imshow(
        image,
        cmap=ListedColormap(shades).with_extremes(bad="white"),
        vmin=-limit,
        vmax=limit,
        interpolation="nearest",
        extent=(-0.5, edge, edge, -0.5),
    )
    clipped = len(values) and abs(values[-1]) > limit
    ax.figure.colorbar(
        drawn,
        ax=ax,
        shrink=0.7,
        label="partial correlation",
        extend="both" if clipped else "neither",
    )
    ticks = np.arange(0, p, 1 if p <= _NAMED else -(-p // 30))
    names = [canvas.short(label) for label in point["feature"].values[order[ticks]]]
    size = 10 if p <= 20 else 7
    ax.set_xticks(ticks, names, rotation=90, fontsize=size, **canvas.LITERAL)
    ax.set_yticks(ticks, names, fontsize=size, **canvas.LITERAL)
    if p <= _NUMBERED:
        for (row, column), value in np.ndenumerate(image):
            if not np.isnan(value):
                ink = "white" if abs(value) > 0.4 * limit else "black"
                text = f"{value:.2f}" if abs(value) >= 0.005 else f"{value:.1g}"
                ax.text(column, row, text, ha="center", va="center", color=ink, fontsize=8)
    ax.set_title(title, fontsize="medium")
    return ax
