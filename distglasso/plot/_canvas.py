"""What the pictures share: axes, colours, and labels that stay text."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from distglasso._errors import InputError
from distglasso._progress import printable

# The ends of RdBu, which colour-blind readers can tell apart.
POSITIVE, NEGATIVE, MUTED = "#b2182b", "#2166ac", "#8c8c8c"
# Keywords for any text that holds a user's words.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
SIZES = {
    "graph": (9, 7.5),
    "matrix": (8, 7),
    "path": (8, 5),
    "selection": (7, 4.5),
    "weights": (9, 4.5),
}


def axes(ax: Axes | None, kind: str) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=SIZES[kind], layout="constrained")[1]


def short(label: object, most: int = 24) -> str:
    if isinstance(label, np.datetime64):
        label = np.datetime_as_string(label, unit="auto")
    text = printable(label)
    # Long names often differ only at the end.
    return text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}"


def check_max_edges(max_edges: Any) -> None:
    if not isinstance(max_edges, Integral) or max_edges < 1:
        raise InputError(f"max_edges must be a whole number of at least 1, not {max_edges!r}.")


def count_edges(total: int, most: int) -> str:
    if total > most:
        return f"the strongest {most:,} of {total:,} edges"
    return f"{total:,} edge{'s' * (total != 1)}"


def annotate(
    ax: Axes, labelled: Iterable[tuple[Any, str]], most: int, size: float, gap: float = 4
) -> None:
    """Write labels beside their points, in order of importance, skipping any with no room."""
    ax.autoscale_view()
    ax.apply_aspect()
    taken: list[tuple[np.ndarray, np.ndarray]] = []
    for point, text in labelled:
        if len(taken) >= most:
            return
        centre = ax.transData.transform(point) * 72 / ax.figure.dpi
        half = np.array([0.32 * size * len(text) + 1, 0.6 * size])
        for side in (0, 1), (0, -1), (1, 0), (-1, 0):
            offset = (half + gap) * side
            if all((abs(centre + offset - c) > half + h).any() for c, h in taken):
                taken.append((centre + offset, half))
                ax.annotate(
                    text,
                    point,
                    tuple(offset),
                    textcoords="offset points",
                    ha="center",
                    va="center",
                    fontsize=size,
                    bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6},
                    zorder=5,
                    **LITERAL,
                )
                break
