"""What the pictures share: axes, panels, keys, and text that stays text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from distglasso._report import scene

# Keywords for any text that holds a user's words.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_SIZES = {
    "differences": (10, 7.5),
    "graph": (10, 7.5),
    "intervals": (7, 7),
    "loadings": (10, 6.5),
    "matrix": (8, 7),
    "path": (8, 5),
    "selection": (7, 4.5),
    "weights": (9, 4.5),
}


def size(kind: str, panels: int = 1) -> tuple[float, float]:
    """A figure's width and height in inches."""
    if panels == 1:
        return _SIZES[kind]
    rows, columns = _shape(panels)
    return 5.5 * columns + 1.5, 4.6 * rows + 0.4


def axes(ax: Axes | None, kind: str, panels: int = 1) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size(kind, panels), layout="constrained")[1]


def panels(ax: Axes, count: int, gap: float = 0.04, columns: int = 0) -> list[Axes]:
    """The Axes itself, or for more than one its children, which share out its room."""
    if count == 1:
        return [ax]
    ax.set_axis_off()
    rows, columns = (-(-count // columns), columns) if columns else _shape(count)
    width, height = (1 + gap / columns) / columns, (1 + (gap + 0.08) / rows) / rows
    inner = width - gap / columns, height - (gap + 0.08) / rows
    corners = ((k % columns * width, (rows - 1 - k // columns) * height) for k in range(count))
    return [ax.inset_axes((*corner, *inner)) for corner in corners]


def _shape(count: int) -> tuple[int, int]:
    columns = count if count <= 3 else int(np.ceil(count**0.5))
    return -(-count // columns), columns


def room(ax: Axes) -> np.ndarray:
    """The width and height of the Axes in points."""
    if (locator := ax.get_axes_locator()) is not None:
        return locator(ax, None).size * ax.figure.bbox.size * 72 / ax.figure.dpi  # type: ignore
    return ax.get_position(original=True).size * ax.figure.bbox.size * 72 / ax.figure.dpi


def key(ax: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    """A legend to the right. Names are set afterwards, or one starting with _ would be hidden."""
    if not entries:
        return
    handles, names = zip(*entries, strict=True)
    legend = ax.legend(
        handles,
        ["name"] * len(names),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)


def short(label: object, most: int = 24) -> str:
    text = scene.text(label)
    # Long names often differ only at the end.
    return text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}"
