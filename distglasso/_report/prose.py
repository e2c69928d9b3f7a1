"""The report's sentences: the opening, the choice of α, and the methods paragraph.

Its verdict is that of `summary.describe`, so the report and `distglasso info` never disagree.
"""

import json
import platform
from dataclasses import dataclass
from importlib import metadata

import numpy as np
import xarray as xr

from distglasso._report.evidence import Evidence
from distglasso._report.payload import FDR
from distglasso._report.scene import Scene, text
from distglasso._results.summary import describe
from distglasso._version import __version__

_CITATION = (
    "Hirose, K., Fujisawa, H. and Sese, J. (2017). Robust sparse Gaussian graphical modeling. "
    "arXiv:1508.05571."
)
_METHODS = {
    "gamma": "the γ-lasso",
    "gaussian": "the graphical lasso",
    "t": "the t-lasso",
    "density-power": "the density-power lasso",
    "nonparanormal": "the nonparanormal graphical lasso",
}
_CRITERIA = {
    "ebic": "the extended Bayesian information criterion (EBIC)",
    "cv": "cross-validation",
    "stars": "the stability of the edges across subsamples (StARS)",
}
_SCALINGS = {"sd": "standard deviation", "mad": "median absolute deviation"}
_NAMED = 3


@dataclass(frozen=True)
class Opening:
    fitted: str
    set_aside: str
    trust: str
    doubtful: bool
    notes: list[str]
    details: list[tuple[str | None, list[tuple[str, str]]]]


def opening(scene: Scene, evidence: Evidence) -> Opening:
    details, doubts, notes = [], [], []
    for group, point in scene.graphs.items():
        facts = [
            (line.split()[0], line.partition(" ")[2].strip()) for line in describe(point) if line
        ]
        where = "" if group is None else f"in {text(group)}, "
        verdict = dict(facts)["Trust"]
        if verdict.startswith("doubtful"):
            doubts.append(where + verdict.partition(": ")[2])
        notes += [note for name, note in facts if name == "Note"]
        details.append(
            (None if group is None else text(group), [f for f in facts if f[0] != "Note"])
        )
    notes = list(dict.fromkeys(notes + evidence.gaps))
    trust = _trust(scene, evidence, doubts, len(notes))
    return Opening(_fitted(scene), _set_aside(scene), trust, bool(doubts), notes, details)


def choice(scene: Scene) -> str:
    point = scene.first
    alphas = _values(scene, "alpha")
    how = point.attrs.get("alpha_choice", "given")
    if how in _CRITERIA:
        among = f" among {point.sizes['candidate']} candidates" if "candidate" in point.dims else ""
        return f"The penalty α = {alphas} was chosen by {_CRITERIA[how]}{among}."
    if how == "edges":
        return (
            f"The penalty α = {alphas} was sought to give {point.attrs['edges_requested']:,} edges."
        )
    if how == "grid":
        return (
            f"The penalty α = {alphas} is one point of a path, and was not chosen by a criterion."
        )
    return f"The penalty α = {alphas} was given, and not chosen by a criterion."


def methods(scene: Scene, evidence: Evidence) -> tuple[str, str]:
    """A paragraph for a paper, and its reference."""
    point, attrs = scene.first, scene.first.attrs
    tuning = [f"{name} = {attrs[name]:g}" for name in ("nu", "beta") if name in attrs]
    tuning += [f"γ = {_values(scene, 'gamma')}"] * (attrs["method"] == "gamma")
    source = "; Hirose, Fujisawa and Sese, 2017" * (attrs["method"] == "gamma")
    said = [
        f"We estimated a sparse Gaussian graphical model of {_data(scene)} with {_method(point)}"
        + (f" ({', '.join(tuning)}{source})." if tuning else ".")
    ]
    if (scaling := attrs.get("standardize")) in _SCALINGS:
        said.append(f"The penalty applied to features divided by their {_SCALINGS[scaling]}.")
    if attrs.get("adaptive"):
        said.append("Each pair's penalty was weighted by a first-stage fit (the adaptive lasso).")
    said.append(choice(scene))
    if attrs.get("refit"):
        said.append("The chosen graph was fitted again with no penalty on its edges.")
    if evidence.tests is not None:
        said.append(
            "Edges were tested by their debiased partial correlations, with 95% intervals and "
            "Benjamini–Hochberg q-values."
        )
    if evidence.comparison is not None:
        said.append("Differences between the groups were tested in the same way, pair by pair.")
    said.append("Communities were found by the Louvain method on absolute partial correlations.")
    libraries = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("NumPy", "SciPy", "xarray", "Dask")
    )
    said.append(
        f"The fit used distglasso {attrs.get('distglasso_version', __version__)}. This report was "
        f"made by distglasso {__version__} on Python {platform.python_version()}, with {libraries}."
    )
    return " ".join(said), _CITATION


def _fitted(scene: Scene) -> str:
    p, count = scene.edges.size, len(scene.edges)
    where = " in at least one group" * (len(scene.graphs) > 1)
    found = (
        f"{count:,} of the {p * (p - 1) // 2:,} pairs of features {'is' if count == 1 else 'are'} "
        f"joined by an edge{where}: they vary together even when all the other features "
        "are held fixed."
        if count
        else "No pair of features is joined by an edge."
    )
    if (communities := int(scene.community.max())) > 1:
        found += f" The edges form {communities:,} communities."
    return f"This graph was learnt from {_data(scene)} by {_method(scene.first)}. {found}"


def _set_aside(scene: Scene) -> str:
    attrs, said = scene.first.attrs, []
    if count := attrs.get("n_dropped_samples", 0):
        said.append(f"{_were(count, 'sample')} left out for missing values.")
    for reason, labels in json.loads(attrs.get("dropped_features", "{}")).items():
        if labels:
            names = ", ".join(f"“{text(label)}”" for label in labels[:_NAMED])
            names += f" and {len(labels) - _NAMED:,} more" * (len(labels) > _NAMED)
            said.append(f"{_were(len(labels), 'feature')} left out ({text(reason)}): {names}.")
    said = said or ["No sample or feature was left out."]
    shares = {group: float(point["contamination"]) for group, point in scene.graphs.items()}
    rejects = scene.first["gamma"] > 0 or attrs["method"] == "density-power"
    if not rejects or np.isnan(list(shares.values())).any():
        said.append(
            "This fit does not set outliers aside, so any there are may have bent the graph."
        )
    elif max(shares.values()) < 0.005:
        said.append("Few samples, if any, look like outliers.")
    else:
        parts = (
            f"{share:.0%}" + ("" if group is None else f" in {text(group)}")
            for group, share in shares.items()
        )
        said.append(
            "The less a sample follows the rest, the less weight it got. From those weights, "
            f"the share of outliers is about {_listing(list(parts))}."
        )
    return " ".join(said)


def _trust(scene: Scene, evidence: Evidence, doubts: list[str], notes: int) -> str:
    if doubts:
        said = [f"Do not rely on this graph yet: {'; '.join(doubts)}."]
    else:
        said = ["The fit converged, and was checked against all the data."]
    if (tests := evidence.tests) is not None and len(tests):
        passed = int((tests["q_value"] <= FDR).sum())
        said.append(
            f"{passed:,} of the {len(tests):,} edges pass a test at a false discovery rate "
            f"of {FDR:.0%}." + " Treat the others as hints." * (passed < len(tests))
        )
    elif len(scene.edges):
        said.append("The edges have not been tested here, and the weak ones may be noise.")
    if len(scene.edges):
        said.append("An edge does not show that one feature causes the other.")
    if notes:
        said.append(f"Read the {'warning' if notes == 1 else f'{notes} warnings'} below.")
    return " ".join(said)


def _data(scene: Scene) -> str:
    groups = f" in {len(scene.graphs)} groups" * (len(scene.graphs) > 1)
    return f"{scene.first.attrs['n_samples']:,} samples of {scene.edges.size:,} features{groups}"


def _method(point: xr.Dataset) -> str:
    name = point.attrs["method"]
    return _METHODS.get("gaussian" if name == "gamma" and point["gamma"] == 0 else name, name)


def _values(scene: Scene, name: str) -> str:
    values = [f"{float(point[name]):.3g}" for point in scene.graphs.values()]
    return _listing(values if len(set(values)) > 1 else values[:1])


def _were(count: int, thing: str) -> str:
    return f"1 {thing} was" if count == 1 else f"{count:,} {thing}s were"


def _listing(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
