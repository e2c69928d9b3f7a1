"""Pictures of models. Each function takes `ax=`, and returns the matplotlib Axes it drew on."""

from distglasso._extras import require as _require

_require("matplotlib", "plot", "Plotting")

from distglasso.plot._curves import path, selection  # noqa: E402
from distglasso.plot._graph import differences, graph  # noqa: E402
from distglasso.plot._intervals import intervals  # noqa: E402
from distglasso.plot._loadings import loadings  # noqa: E402
from distglasso.plot._matrix import matrix  # noqa: E402
from distglasso.plot._weights import weights  # noqa: E402

__all__ = [
    "differences",
    "graph",
    "intervals",
    "loadings",
    "matrix",
    "path",
    "selection",
    "weights",
]
