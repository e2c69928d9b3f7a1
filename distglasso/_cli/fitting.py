"""The commands `fit` and `path`."""

import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

import distglasso as dg
from distglasso._cli.common import (
    READING,
    RUNNING,
    Output,
    Overwrite,
    Quiet,
    options_for,
    progress,
    protect,
)
from distglasso._cli.reading import Reading
from distglasso._cli.running import Running
from distglasso._errors import InputError
from distglasso._progress import printable

_EDGES_SHOWN = 10


@Parameter(name="*", group=Group("The estimator"))
@dataclass(frozen=True, kw_only=True)
class Estimator:
    """What to estimate.

    Parameters
    ----------
    gamma
        Robustness: auto (the default) or a number. A path takes a list, such as 0,0.05,0.1.
    method
        How samples are weighed.
    nu
        Degrees of freedom of --method t.
    beta
        Robustness of --method density-power.
    standardize
        Scale each feature before the penalty applies. Use mad when the units differ.
    missing
        What to do about missing values.
    penalty_weights
        A labelled CSV or .npy matrix that multiplies alpha: 0 frees a pair, inf forbids it.
    refit
        Estimate the chosen edges again with no penalty.
    assume_centered
        Hold the location at zero.
    tol
        Stop at this KKT residual.
    max_iter
        Stop after this many iterations, with a warning.
    """

    gamma: str | None = None
    method: Literal["gamma", "gaussian", "t", "density-power", "nonparanormal"] = "gamma"
    nu: float | None = None
    beta: float | None = None
    standardize: Literal["sd", "mad"] | None = None
    missing: Literal["drop-samples", "drop-features", "raise"] = "drop-samples"
    penalty_weights: Path | None = None
    refit: bool = False
    assume_centered: bool = False
    tol: float = 1e-6
    max_iter: int = 500

    def keywords(self) -> dict[str, Any]:
        keywords = asdict(self)
        if self.gamma not in (None, "auto"):
            gammas = _numbers(str(self.gamma), "--gamma takes auto, or numbers such as 0.05,0.1")
            keywords["gamma"] = gammas if len(gammas) > 1 else gammas[0]
        if self.penalty_weights is not None:
            from distglasso._cli.penalties import read_penalty_weights

            keywords["penalty_weights"] = read_penalty_weights(self.penalty_weights)
        return keywords


def fit(
    data: str,
    /,
    *,
    output: Output = None,
    alpha: float | None = None,
    edges: int | None = None,
    select: Literal["ebic", "cv", "stars"] | None = None,
    adaptive: Annotated[bool | None, Parameter(negative="--no-adaptive")] = None,
    folds: int = 5,
    contiguous: bool = False,
    subsamples: int = 20,
    max_edges: int | None = None,
    seed: int = 0,
    checkpoint: Path | None = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    estimator: Estimator = Estimator(),
    reading: Reading = READING,
    running: Running = RUNNING,
) -> None:
    """Fit one graph. With neither --alpha nor --edges, the penalty is chosen for you.

    Parameters
    ----------
    data
        A file, store, quoted glob or URL, with samples in rows.
    output
        Save the model to this Zarr store.
    alpha
        The penalty. A larger one gives fewer edges.
    edges
        Find the penalty that gives this many edges.
    select
        Choose the penalty by this criterion.
    adaptive
        Reweigh the penalty by a first fit.
    folds
        Folds of --select cv.
    contiguous
        Make each fold a run of consecutive samples, as time series need.
    subsamples
        Subsamples of --select stars.
    max_edges
        Stop the search for a penalty at this many edges.
    seed
        Seed of the folds and subsamples.
    checkpoint
        Keep the state in this folder. The same command then resumes.
    """
    keywords = {
        "alpha": alpha,
        "edges": edges,
        "select": select,
        "adaptive": adaptive,
        "folds": folds,
        "contiguous": contiguous,
        "subsamples": subsamples,
        "max_edges": max_edges,
        "seed": seed,
        "checkpoint": checkpoint,
    }
    model = _run(dg.fit, data, keywords, output, overwrite, quiet, estimator, reading, running)
    _print_strongest(model)


def path(
    data: str,
    /,
    *,
    output: Output = None,
    alphas: str = "10",
    alpha_min_ratio: float = 0.2,
    adaptive: bool = False,
    checkpoint: Path | None = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    estimator: Estimator = Estimator(),
    reading: Reading = READING,
    running: Running = RUNNING,
) -> None:
    """Fit a graph at each of several penalties.

    Parameters
    ----------
    data
        A file, store, quoted glob or URL, with samples in rows.
    output
        Save the path to this Zarr store.
    alphas
        How many penalties, or a list such as 0.3,0.2,0.1.
    alpha_min_ratio
        The smallest penalty, as a share of the one that gives no edges.
    adaptive
        Reweigh the penalty by a first fit.
    checkpoint
        Keep the state in this folder. The same command then resumes.
    """
    keywords = {
        "alphas": int(alphas)
        if alphas.isdecimal()
        else _numbers(alphas, "--alphas takes a count, or penalties such as 0.3,0.2,0.1"),
        "alpha_min_ratio": alpha_min_ratio,
        "adaptive": adaptive,
        "checkpoint": checkpoint,
    }
    _run(dg.fit_path, data, keywords, output, overwrite, quiet, estimator, reading, running)


def _run(
    function: Callable[..., Any],
    data: str,
    keywords: dict[str, Any],
    output: str | None,
    overwrite: bool,
    quiet: bool,
    estimator: Estimator,
    reading: Reading,
    running: Running,
) -> Any:
    from distglasso._results.store import check_destination, save
    from distglasso._results.summary import describe

    keywords = keywords | estimator.keywords() | reading.keywords()
    options = options_for(output, keywords)
    if output is not None:
        protect(output, data, estimator.penalty_weights, keywords["checkpoint"])
        check_destination(output, overwrite, options)
    elif not quiet:
        print("With no -o MODEL.zarr, the model will not be saved.", file=sys.stderr)
    with running.connect(quiet=quiet) as client, progress(quiet) as tell:
        model = function(data, client=client, progress=tell, **keywords)
        if output is not None:
            tell("saving")
            save(model, output, overwrite=overwrite, storage_options=options)
    print("\n".join(describe(model)))
    return model


def _print_strongest(model: Any) -> None:
    from distglasso._results.summary import align

    table = dg.edge_table(model)
    rows = [
        [printable(edge["source"]), printable(edge["target"]), f"{edge['partial_correlation']:.3f}"]
        for edge in table.head(_EDGES_SHOWN).to_dict("records")
    ]
    if rows:
        print("", *align([["source", "target", "partial correlation"], *rows], 2), sep="\n")
    if len(table) > len(rows):
        print(f"and {len(table) - len(rows):,} weaker: `distglasso edges MODEL` lists them all")


def _numbers(text: str, expected: str) -> list[float]:
    try:
        return [float(part) for part in text.removesuffix(",").split(",")]
    except ValueError:
        raise InputError(f"{expected}, not {text!r}.") from None
