"""Names beside points, placed when the figure is drawn so that they never overlap.

Only then are the sizes known: a layout engine, a new window size or a zoom moves the points
and leaves the text as large as it was.
"""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from distglasso.plot._canvas import LITERAL

_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
# Candidates for each name that is wanted, as many find no room.
_SPARE = 3


class Labels(Artist):
    """Shows up to `most` names, in the order given, and hides those that find no room.

    `radius` is that of the points' markers, in points. With `inside`, a name goes on its point.
    Otherwise it takes the side where it covers the fewest of `others`.
    """

    zorder = 4.9

    def __init__(
        self,
        ax: Axes,
        named: Iterable[tuple[Any, str]],
        most: int,
        size: float,
        radius: float = 3,
        others: np.ndarray | None = None,
        inside: bool = False,
    ):
        super().__init__()
        self.most, self.radius, self.inside = most, radius, inside
        self.others = np.empty((0, 2)) if others is None else others
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6}
        self.texts = [
            ax.annotate(
                text,
                point,
                (0, 0),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=size,
                bbox=None if inside else backing,
                in_layout=False,
                zorder=5,
                **LITERAL,
            )
            for point, text in islice(named, _SPARE * most)
        ]
        self.set_in_layout(False)
        ax.add_artist(self)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        dot = renderer.points_to_pixels(1.0)
        others, frame = ax.transData.transform(self.others), ax.bbox.padded(2 * dot)
        taken = np.empty((0, 2, 2))
        for text in self.texts:
            point = ax.transData.transform(text.xy)
            text.set_visible(len(taken) < self.most and ax.bbox.contains(*point))
            if not text.get_visible():
                continue
            half = np.array(text.get_window_extent(renderer).size) / 2 + 0.7 * dot
            gap = self.radius * dot / np.hypot(*_SIDES.T)[:, None]
            centres = point + (np.zeros((1, 2)) if self.inside else _SIDES * (half + gap))
            free = (abs(centres[:, None] - taken[:, 0]) > half + taken[:, 1]).any(-1).all(-1)
            free &= ((centres - half > frame.min) & (centres + half < frame.max)).all(-1)
            covered = (abs(centres[:, None] - others) < half + 0.6 * self.radius * dot).all(-1)
            side = np.argmin(np.where(free, covered.sum(-1), np.inf))
            text.set_visible(bool(free[side]))
            if free[side]:
                text.xyann = tuple((centres[side] - point) / dot)
                taken = np.concatenate([taken, [[centres[side], half]]])
