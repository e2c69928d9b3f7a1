from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

PAIR = ("feature", "feature_2")


@pytest.fixture(scope="session")
def awkward():
    """Names that a spreadsheet, a terminal, XML or matplotlib could take for instructions."""
    return [
        "=1+1",
        "+a",
        "-b",
        "@c",
        'say "hi", twice',
        "<b>&amp;</b>",
        "[bold]x[/red]",
        r"$\nonsense{$",
        "two\nlines\r",
        "\x1b[31mred",
        "_hidden;=2",
        "'=quoted",
        "Ünï",
    ]


def _model(precision, labels=None, alpha=0.1):
    p = len(precision)
    labels = np.arange(p) if labels is None else np.asarray(labels)
    labels = labels.astype(object) if labels.dtype.kind == "U" else labels
    root = np.sqrt(np.diag(precision))
    partial = 0.0 - precision / np.outer(root, root)
    np.fill_diagonal(partial, 1)
    return xr.Dataset(
        {
            "precision": (PAIR, precision),
            "partial_correlation": (PAIR, partial),
            "location": ("feature", np.arange(p) / 2),
            "scale": ("feature", np.ones(p)),
            "n_edges": np.count_nonzero(np.triu(precision, 1)),
            "objective": precision.sum(),
            "kkt": 1e-7,
            "converged": True,
            "n_iter": 4,
            "effective_samples": 90.0,
            "contamination": 0.05,
        },
        {"feature": labels, "feature_2": labels, "alpha": alpha, "gamma": 0.05},
        {"format_version": 1, "method": "gamma", "n_samples": 100, "gamma_choice": "auto"},
    )


@pytest.fixture(scope="session")
def make_model():
    """A model built without the engine: each pair is an edge with the given chance."""

    def make(p=None, labels=None, density=0.4, seed=0, alpha=0.1):
        p = p or len(labels)
        rng = np.random.default_rng(seed)
        upper = np.triu(np.where(rng.random((p, p)) < density, rng.uniform(-1, 1, (p, p)), 0), 1)
        links = upper + upper.T
        return _model(links + np.diag(abs(links).sum(axis=0) + 1), labels, alpha)

    return make


@pytest.fixture
def broken_path(make_model):
    """A path of an empty graph, a graph, a failed point and a graph."""
    steps = (0.4, 0), (0.3, 0.2), (0.2, 0.3), (0.1, 0.6)
    points = [make_model(labels=list("abcdef"), alpha=a, density=d) for a, d in steps]
    path = xr.concat(points, "alpha", data_vars="all", coords="minimal", compat="override")
    for name in "precision", "partial_correlation", "location", "kkt", "contamination":
        path[name][2] = np.nan
    path["n_edges"][2], path["converged"][2] = -1, False
    return path


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder."""
    from distglasso._cli import main

    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        return Outcome(main([*line.split(), *map(str, more)]), *capsys.readouterr())

    return run
