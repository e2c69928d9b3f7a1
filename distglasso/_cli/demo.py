"""The command `demo`."""

from pathlib import Path
from typing import Any

import distglasso as dg
from distglasso._cli.common import Quiet, progress
from distglasso._cli.running import Running
from distglasso._cluster.signals import stopping

_SAMPLES, _FEATURES, _CONTAMINATION = 60_000, 100, 0.1
_ALPHAS = [0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05]


def demo(*, quiet: Quiet = False) -> None:
    """Compare the gamma-lasso with the graphical lasso on simulated data with outliers."""
    import tempfile

    with stopping(), tempfile.TemporaryDirectory(prefix="distglasso-demo-") as folder:
        store = Path(folder, "data.zarr")
        with progress(quiet) as tell:
            tell("simulating a Zarr store")
            truth = dg.simulate(
                _SAMPLES, _FEATURES, contamination=_CONTAMINATION, store=store, chunk_rows=10_000
            )[["precision", "outlier"]].compute()
            tell("starting two workers")
            with Running(workers=2).connect(quiet=True) as client:
                tell("fitting the gamma-lasso (the first run also compiles the kernels)")
                robust = dg.fit_path(store, _ALPHAS, client=client, progress=tell)
                tell("fitting the graphical lasso")
                plain = dg.fit_path(store, _ALPHAS, method="gaussian", client=client, progress=tell)
    _compare(truth, robust, plain)


def _compare(truth: Any, robust: Any, plain: Any) -> None:
    import numpy as np

    real = np.triu(truth["precision"].values != 0, 1)

    def counts(point: Any) -> str:
        if point["n_edges"] < 0:
            return f"{'failed':>18}"
        found = np.triu(point["precision"].values != 0, 1)
        return f"{(found & real).sum():>11}{(found & ~real).sum():>7}"

    share = float(truth["outlier"].mean())
    print(f"{_SAMPLES:,} samples x {_FEATURES} features, fitted on two worker processes.")
    print(f"The true graph has {real.sum()} edges, and {share:.1%} of the samples are outliers.\n")
    print(f"{'':5}{'gamma-lasso':>18}{'graphical lasso':>18}")
    print("alpha" + f"{'true':>11}{'false':>7}" * 2)
    for k, alpha in enumerate(robust["alpha"].values):
        print(f"{alpha:5.2f}{counts(robust.isel(alpha=k))}{counts(plain.isel(alpha=k))}")
    print(
        f"\nThe gamma-lasso chose gamma = {float(robust['gamma']):.3f}, and puts the share of "
        f"outliers at {float(robust['contamination'][-1]):.1%}."
    )
