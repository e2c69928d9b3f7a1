"""From the engine's fits to the model that users get."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from distglasso._choice.selection import Selection
from distglasso._choice.stages import Estimate
from distglasso._engine.fitter import Fitter
from distglasso._engine.table import Table
from distglasso._mm.state import Fit, Report, Status
from distglasso._mm.summary import Distances
from distglasso._pairs import Symmetric
from distglasso._results.model import MATRIX, dataset, matrices, partial_correlation
from distglasso._sources.source import Source
from distglasso._statistics.outliers import clean_law
from distglasso._version import __version__

Variables = dict[str, tuple[tuple[str, ...], Any]]


def assemble(
    source: Source,
    runs: Sequence[tuple[Fitter, Sequence[Estimate]]],
    dims: tuple[str, ...],
    selection: Selection | None,
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """`runs` has an entry for each γ. `dims` is the part of ("gamma", "alpha") to keep."""
    table, method = runs[0][0].table, runs[0][0].method
    p, scaling = table.size, table.scaling
    sizes = {"gamma": len(runs), "alpha": len(runs[0][1])}
    shape = tuple(sizes[dim] for dim in dims)
    fits = [estimate.fit for _, estimates in runs for estimate in estimates]

    def each(values: Sequence[Any], *more: str) -> tuple[tuple[str, ...], Any]:
        array = np.array(values)
        return (*dims, *more), array.reshape(shape + array.shape[1:])

    def square(stack: Sequence[Symmetric | None], fill: float = 0.0) -> tuple[tuple[str, ...], Any]:
        return (*dims, *MATRIX), matrices(stack, p, shape, fill)

    precisions = [fit.precision if fit.usable else None for fit in fits]
    reports = [fit.report if fit.usable else Report() for fit in fits]
    locations = [fit.point.weighting.location if fit.usable else np.full(p, np.nan) for fit in fits]
    variables: Variables = {
        "precision": square([one and one.scaled(1 / scaling.unit) for one in precisions]),
        "partial_correlation": square([one and partial_correlation(one) for one in precisions]),
        "location": each([scaling.centre + scaling.unit * one for one in locations], "feature"),
        "scale": (("feature",), table.scale),
        "n_edges": each([fit.n_edges for fit in fits]),
        "converged": each([fit.status is Status.CONVERGED for fit in fits]),
        "n_iter": each([fit.n_iter for fit in fits]),
        "log_total_weight": each([report.log_total for report in reports]),
    }
    for name in ("objective", "kkt", "effective_samples", "contamination"):
        variables[name] = each([getattr(report, name) for report in reports])
    for name, values in zip(("mean", "sd", "skew"), _laws(table, fits).T, strict=True):
        variables[f"distance_{name}"] = each(values)

    solved = [(one.penalty, fitter) for fitter, estimates in runs for one in estimates]
    if any(isinstance(penalty.weights, Symmetric) for penalty, _ in solved):
        listed = [
            penalty.weights.scaled(1 / fitter.factors)
            if isinstance(penalty.weights, Symmetric)
            else None
            for penalty, fitter in solved
        ]
        variables["penalty_weights"] = square(listed, np.inf)
    elif solved[0][0].weights is not None:
        variables["penalty_weights"] = (MATRIX, solved[0][0].weights)
    if scaling.transform is not None:
        variables["transform_values"] = (("knot", "feature"), scaling.transform.values)
        variables["transform_scores"] = (("knot", "feature"), scaling.transform.scores)
    if not dims:
        variables["objective_history"] = (("iteration",), np.array(fits[0].objectives))
    if selection is not None:
        variables |= _selection_variables(selection, p)

    gammas = [getattr(fitter.method, "gamma", 0.0) for fitter, _ in runs]
    alphas = [estimate.alpha for estimate in runs[0][1]]
    coords = {
        name: (name, values) if name in dims else values[0]
        for name, values in (("gamma", gammas), ("alpha", alphas))
    }
    labels = source.features["feature"].values
    dropped = {kind: labels[at].tolist() for kind, at in table.dropped.items()}
    facts = {
        "distglasso_version": __version__,
        **attrs,
        **{name: value for name, value in method.tuning.items() if name != "gamma"},
        "n_samples": table.count,
        "n_passes": table.passes.count,
        "n_dropped_samples": table.length - table.count,
        "n_dropped_features": len(labels) - p,
        "dropped_features": json.dumps(dropped, default=str),
        "labelled": int(source.labelled),
    }
    features = (
        source.features if p == len(labels) else source.features.isel(feature=scaling.positions)
    )
    return dataset(variables, features, coords, facts)


def _laws(table: Table, fits: Sequence[Fit]) -> np.ndarray:
    laws = np.full((len(fits), 3), math.nan)
    usable = [i for i, fit in enumerate(fits) if fit.usable]
    distances = Distances([fits[i].point.weighting for i in usable]).of_rows(table.sample)
    for i, line in zip(usable, distances, strict=True):
        laws[i] = clean_law(line, fits[i].report.contamination)
    return laws


def _selection_variables(selection: Selection, p: int) -> Variables:
    rows = [
        (one.alpha, one.score.value, one.score.error, one.fit.n_edges, len(one.failures))
        for one in selection.candidates
    ]
    columns = zip(
        ("alpha", "score", "error", "edges", "failed"), zip(*rows, strict=True), strict=True
    )
    variables: Variables = {
        f"candidate_{name}": (("candidate",), np.array(values)) for name, values in columns
    }
    if selection.frequency is not None:
        variables["edge_frequency"] = (MATRIX, matrices([selection.frequency], p, ()))
    return variables
