"""Single bad cells, where row weights fail: F1 at the true number of edges, for each way to fit.

p = 100, n = 2,000, hub tree. A bad cell is moved by a fixed amount, up or down.
"""

import warnings
from typing import Any

import numpy as np

import distglasso as dg
from benchmarks import tools
from tests.paper_loop import f1

METHODS = ("gamma", "gaussian", "t", "density-power", "nonparanormal")
MODES: dict[str, dict[str, Any]] = {"cells": {"outliers": "cells"}, "ranks": {"transform": "ranks"}}
MODES |= {method: {"method": method} for method in METHODS}
# The share of bad cells, and how many standard deviations they move.
CASES = ((0, 0), (0.001, 10), (0.01, 5), (0.01, 10), (0.01, 100), (0.05, 10))


def trial(share: float, size: float, seed: int) -> list[float]:
    data, rng = dg.simulate(2000, 100, seed=seed), np.random.default_rng(seed)
    X = data["data"].values
    X = X + (rng.random(X.shape) < share) * rng.choice([-size, size], X.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [f1(dg.fit(X, edges=99, **mode), data) for mode in MODES.values()]


def main() -> None:
    options = tools.parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    seeds = range(options.parse_args().seeds)
    print(f"bad cells, size, clean rows: {', '.join(MODES)}")
    for share, size in CASES:
        scores = np.mean([trial(share, size, seed) for seed in seeds], axis=0)
        print(
            f"{share:.1%}, {size}, {(1 - share) ** 100:.0%}: {np.round(scores, 2).tolist()}",
            flush=True,
        )


if __name__ == "__main__":
    main()
