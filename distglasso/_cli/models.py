"""The commands that look at a saved model: `edges`, `info` and `plot`."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import distglasso as dg
from distglasso._cli.common import READING, Output, Overwrite, options_for, protect
from distglasso._cli.reading import Reading, StorageOption, storage_options
from distglasso._errors import ConvergenceWarning, InputError, warn

Alpha = Annotated[float | None, Parameter(help="Of a path, take the nearest penalty to this.")]
Gamma = Annotated[float | None, Parameter(help="Of a path, take the nearest gamma to this.")]


def open_model(
    name: str, alpha: float | None, gamma: float | None, options: dict[str, Any] | None = None
) -> Any:
    """Load a model, or the chosen part of a path."""
    import numpy as np

    model = dg.load(name, storage_options=options)
    for dim, wanted in ("alpha", alpha), ("gamma", gamma):
        if wanted is None:
            continue
        if not 0 <= wanted < np.inf:
            raise InputError(f"--{dim} must be a finite number of at least 0, not {wanted}.")
        if dim in model.dims:
            model = model.isel({dim: int(np.argmin(abs(model[dim].values - wanted)))})
            print(f"Taking {dim} = {float(model[dim]):.4g}.", file=sys.stderr)
        elif not np.allclose(model[dim], wanted, rtol=0.01, atol=0):
            raise InputError(
                f"This model was fitted at {dim} = {float(model[dim].max()):.4g} only. "
                f"Leave out --{dim}, or fit again."
            )
    return model


def warn_if_unfinished(model: Any) -> None:
    """Whoever opens a saved model may never have seen the fit's warnings."""
    if (~model["converged"] & (model["n_edges"] >= 0)).any():
        warn("The fit did not converge: see `distglasso info`.", ConvergenceWarning)


def edges(
    model: str,
    /,
    *,
    output: Output = None,
    alpha: Alpha = None,
    gamma: Gamma = None,
    overwrite: Overwrite = False,
    storage_option: StorageOption = None,
) -> None:
    """List a model's edges as CSV, strongest first, or export its graph.

    Parameters
    ----------
    model
        A saved model or path.
    output
        Write a .csv, .graphml or .npz (SciPy sparse) file, not stdout.
    """
    from distglasso._results.csv_text import write_csv
    from distglasso._results.export import check_export

    if output is not None:
        protect(output, model)
        check_export(output, overwrite)
    chosen = open_model(model, alpha, gamma, storage_options(storage_option))
    warn_if_unfinished(chosen)
    if output is None:
        write_csv(dg.edge_table(chosen), sys.stdout)
    else:
        dg.export(chosen, output, overwrite=overwrite)


def info(
    model: str, /, *, alpha: Alpha = None, gamma: Gamma = None, storage_option: StorageOption = None
) -> None:
    """Say what was fitted, how it was chosen, what was dropped and whether to trust it.

    Parameters
    ----------
    model
        A saved model or path.
    """
    from distglasso._results.summary import describe

    chosen = open_model(model, alpha, gamma, storage_options(storage_option))
    print("\n".join(describe(chosen)))


def plot(
    model: str,
    /,
    *,
    output: Annotated[str, Parameter(alias="-o")],
    kind: Literal["graph", "matrix", "path", "selection", "weights"] | None = None,
    data: str | None = None,
    alpha: Alpha = None,
    gamma: Gamma = None,
    max_edges: int = 2000,
    dpi: int = 150,
    overwrite: Overwrite = False,
    reading: Reading = READING,
) -> None:
    """Draw a model.

    Parameters
    ----------
    model
        A saved model or path.
    output
        The picture: a .png, .pdf or .svg file.
    kind
        What to draw. The default is graph for a model, path for a path, and weights with --data.
    data
        The samples whose weights to draw.
    max_edges
        Draw at most this many edges, the strongest, in a graph or path.
    dpi
        Dots per inch.
    """
    from distglasso._atomic import check_target, replacing
    from distglasso._extras import require

    require("matplotlib", "plot", "Plotting")
    from matplotlib.figure import Figure

    from distglasso.plot._canvas import SIZES

    form = Path(output).suffix.lower().lstrip(".")
    if form not in ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff"):
        raise InputError(f"Cannot tell the format of {output}: end it in .png, .pdf or .svg.")
    if not 20 <= dpi <= 1200:
        raise InputError(f"--dpi must be from 20 to 1200, not {dpi}.")
    if kind is not None and (kind == "weights") != (data is not None):
        raise InputError("--kind weights needs --data, and no other kind takes it.")
    protect(output, model, data)
    check_target(output, overwrite)
    keywords = reading.keywords()
    subject = open_model(model, alpha, gamma, options_for(model, keywords))
    warn_if_unfinished(subject)
    if data is not None:
        kind, subject = "weights", dg.score_samples(data, subject, **keywords)
    elif kind is None:
        kind = "path" if subject.sizes.get("alpha", 1) > 1 else "graph"

    # A bare Figure needs no display, and leaves pyplot's state alone.
    figure = Figure(figsize=SIZES[kind], layout="constrained")
    limit = {"max_edges": max_edges} if kind in ("graph", "path") else {}
    getattr(dg.plot, kind)(subject, ax=figure.add_subplot(), **limit)
    with replacing(output, overwrite) as draft:
        figure.savefig(draft, format=form, dpi=dpi, bbox_inches="tight")
