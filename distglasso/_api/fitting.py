"""`fit` and `fit_path`."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from distglasso._api.arguments import choice, count, distinct, flag, is_list, number
from distglasso._api.session import Options, run
from distglasso._choice.tasks import PathTask, SingleTask
from distglasso._errors import InputError
from distglasso._sources.opening import open_source


def fit(
    data: Any,
    alpha: float | None = None,
    *,
    edges: int | None = None,
    select: str | None = None,
    adaptive: bool | None = None,
    refit: bool = False,
    folds: int = 5,
    contiguous: bool = False,
    subsamples: int = 20,
    max_edges: int | None = None,
    seed: int = 0,
    method: str = "gamma",
    gamma: float | str | None = "auto",
    nu: float | None = None,
    beta: float | None = None,
    standardize: str | None = None,
    missing: str = "drop-samples",
    penalty_weights: Any = None,
    assume_centered: bool = False,
    tol: float = 1e-6,
    max_iter: int = 500,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[str], None] | None = None,
    dim: Hashable | Sequence[Hashable] | None = None,
    variable: str | Sequence[str] | None = None,
    transpose: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    allow_unwritten: bool = False,
    table_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Learn which features depend directly on which, despite outliers.

    Minimises the negative γ-likelihood of a Gaussian plus (α / 2) Σ P_jk |ω_jk|. Name at most one
    of `alpha`, `edges` and `select`; with none, EBIC chooses α for an adaptive fit.

    Parameters
    ----------
    data : path, URL, array, DataFrame or xarray object
        Samples by features. It need not fit in memory.
    alpha : float, optional
        The penalty. Larger values give fewer edges.
    edges : int, optional
        Find the α that gives this many edges, or the nearest count that any α gives.
    select : {"ebic", "cv", "stars"}, optional
        Choose α by extended BIC, held-out γ-likelihood or stability across subsamples.
    adaptive : bool, optional
        Fit a second stage with P = 1 / |Ω| from a first. By default only where EBIC or
        cross-validation chooses α.
    refit : bool
        Fit the chosen graph again with no penalty on its edges.
    folds, contiguous : int, bool
        For "cv": the number of folds, and whether they are runs of rows, as time series need.
    subsamples : int
        For "stars": the number of subsamples.
    max_edges : int, optional
        Where the search for α stops. By default 25 for each feature.
    seed : int
        Seeds folds and subsamples.
    method : {"gamma", "gaussian", "t", "density-power", "nonparanormal"}
        The estimator.
    gamma : float or "auto"
        For "gamma": larger values reject outliers harder, and 0 is the plain graphical lasso.
        "auto" takes the largest safe value.
    nu, beta : float, optional
        For "t", the degrees of freedom (1); for "density-power", the power (0.05).
    standardize : {None, "sd", "mad"}
        Apply α to features divided by this spread. Results stay in the data's units.
    missing : {"drop-samples", "drop-features", "raise"}
        What to do with NaN and infinities.
    penalty_weights : square array, DataFrame or DataArray, optional
        P, matched by label if it has labels. 0 leaves a pair free, inf forbids it, and a
        diagonal is penalised as given.
    assume_centered : bool
        Fix the location at zero.
    tol : float
        The unit-free residual of the optimality conditions at which to stop.
    max_iter : int
        The most MM steps for one α.
    client : distributed.Client, optional
        Where to run. By default the current client, else Dask's threads.
    checkpoint : path, optional
        A folder for the state after each round. The same call resumes from it.
    progress : bool or callable, optional
        Show progress on stderr, or pass each line of it to a function.
    dim : name or names, optional
        The sample dimensions of labelled data. All others become features.
    variable : name or names, optional
        What to read from a group, a Dataset or a file with several arrays.
    transpose : bool
        The table has its features in rows.
    storage_options : mapping, optional
        Passed to fsspec for a URL.
    allow_unwritten : bool
        Read Zarr chunks that were never written as the fill value.
    table_options : mapping, optional
        How to read a text table or a spreadsheet where it cannot be detected.

    Returns
    -------
    xarray.Dataset
        `precision`, `partial_correlation`, `location`, and how the fit went.

    Raises
    ------
    CollapseError
        If the weights collapse onto a few rows. It names a γ that works.
    InputError
        If the data or an argument cannot be used.
    """
    named = [
        n for n, v in (("alpha", alpha), ("edges", edges), ("select", select)) if v is not None
    ]
    if len(named) > 1:
        raise InputError(f"{' and '.join(named)} each decide the penalty. Give only one of them.")
    if is_list(alpha) or is_list(gamma):
        raise InputError("fit takes one alpha and one gamma. For lists, use fit_path.")
    select = choice("select", select if named else "ebic", [None, "ebic", "cv", "stars"])
    if flag("contiguous", contiguous) and select != "cv":
        raise InputError(
            "contiguous describes the folds of select='cv'. Add that, or leave it out."
        )
    task = SingleTask(
        None if alpha is None else number("alpha", alpha),
        None if edges is None else count("edges", edges, 0),
        select,
        select in ("ebic", "cv") if adaptive is None else flag("adaptive", adaptive),
        flag("refit", refit),
        count("folds", folds, 2),
        bool(contiguous),
        count("subsamples", subsamples, 2),
        None if max_edges is None else count("max_edges", max_edges, 0),
        count("seed", seed, 0),
    )
    return _run(data, task, locals())


def fit_path(
    data: Any,
    alphas: int | Iterable[float] = 10,
    *,
    alpha_min_ratio: float = 0.2,
    adaptive: bool = False,
    refit: bool = False,
    method: str = "gamma",
    gamma: float | str | Iterable[float] | None = "auto",
    nu: float | None = None,
    beta: float | None = None,
    standardize: str | None = None,
    missing: str = "drop-samples",
    penalty_weights: Any = None,
    assume_centered: bool = False,
    tol: float = 1e-6,
    max_iter: int = 500,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[str], None] | None = None,
    dim: Hashable | Sequence[Hashable] | None = None,
    variable: str | Sequence[str] | None = None,
    transpose: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    allow_unwritten: bool = False,
    table_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Fit many penalties at once, sharing each read of the data.

    Each point equals `fit` at the same α and γ. One that fails is NaN, with `n_edges` -1 and a
    warning, and the rest are kept. Keywords not listed here are those of `fit`.

    Parameters
    ----------
    alphas : int or list of float
        The penalties, or how many to space evenly in the logarithm from α_max down.
    alpha_min_ratio : float
        For a count, the smallest α over α_max.
    gamma : float, "auto" or list of float
        A list adds the dimension `gamma`. "auto" takes one value that is safe for every α.

    Returns
    -------
    xarray.Dataset
        A model with the dimension `alpha`, descending. `path.isel(alpha=k)` is a model.
    """
    if isinstance(alphas, float):
        raise InputError(f"alphas is a count or a list. For one penalty, write [{alphas!r}].")
    if is_list(gamma):
        gamma = distinct("gamma", gamma)  # type: ignore[arg-type]
    task = PathTask(
        tuple(sorted(distinct("alphas", alphas), reverse=True))  # type: ignore[arg-type]
        if is_list(alphas)
        else count("alphas", alphas, 1),
        number("alpha_min_ratio", alpha_min_ratio, positive=True, below=1),
        flag("adaptive", adaptive),
        flag("refit", refit),
    )
    return _run(data, task, locals())


_READING = ("dim", "variable", "transpose", "storage_options", "allow_unwritten", "table_options")


def _run(data: Any, task: SingleTask | PathTask, given: Mapping[str, Any]) -> xr.Dataset:
    options = Options(**{name: given[name] for name in Options.__dataclass_fields__})
    return run(open_source(data, **{name: given[name] for name in _READING}), task, options)
