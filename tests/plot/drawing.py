"""Draw a picture, and find what is in it."""

import io

from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

import distglasso as dg


def draw(kind, subject, **options):
    """The Axes, after a real rendering."""
    ax = Figure(dpi=50).add_subplot()
    assert getattr(dg.plot, kind)(subject, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="raw")
    return ax


def texts(ax):
    return [text.get_text() for text in ax.findobj(Text)]


def lines(ax):
    (found,) = (each for each in ax.collections if isinstance(each, LineCollection))
    return found
