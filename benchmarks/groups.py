"""Joint graphs and hidden factors beside GGLasso, and the error rates of `compare_groups`.

GGLasso is not among the project's dependencies: `pip install gglasso` for the first two tables.
"""

import argparse
import contextlib
import io
import itertools
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import distglasso as dg
from benchmarks import tools
from tests.fixtures import rings

Estimator = Callable[[list[np.ndarray]], np.ndarray]


def gglasso(parts: list[np.ndarray], latent: bool, truth: np.ndarray | None = None) -> np.ndarray:
    """Its own choice by eBIC, on correlations. With `truth`, the best graph on the same grid."""
    from gglasso.problem import glasso_problem

    correlations = np.array([np.corrcoef(part.T) for part in parts])
    if latent:
        problem = glasso_problem(correlations[0], len(parts[0]), latent=True)
        grid = {"lambda1": np.geomspace(0.2, 0.005, 7), "mu1": np.geomspace(1, 0.02, 6)}
    else:
        problem = glasso_problem(correlations, np.array([len(part) for part in parts]), reg="GGL")
        grid = {"lambda1": np.geomspace(0.4, 0.02, 6), "lambda2": np.geomspace(0.6, 0.04, 5)}
    accuracy, graphs = {"tol": 1e-5, "rtol": 1e-4}, []
    with contextlib.redirect_stdout(io.StringIO()):
        if truth is None:
            problem.model_selection({f"{name}_range": grid[name] for name in grid}, **accuracy)
            return np.abs(problem.solution.precision_) > 1e-8
        for values in itertools.product(*grid.values()):
            problem.set_reg_params(dict(zip(grid, values, strict=True)))
            problem.solve(**accuracy)
            graphs.append(np.abs(problem.solution.precision_) > 1e-8)
    size = correlations.shape[-1]
    return max(graphs, key=lambda graph: rings.f1(graph, truth[:size, :size]))


def recovery(
    truth: np.ndarray, make: Callable, estimators: dict[str, Estimator], seeds: int
) -> None:
    for name, estimate in estimators.items():
        # Both packages compile at their first call.
        estimate([part[:, :8] for part in make(np.random.default_rng(0))])
        for share in (0.0, 0.1):
            scores, start = [], time.process_time()
            for rng in map(np.random.default_rng, range(seeds)):
                parts = [rings.spoil(part, share, rng)[0] for part in make(rng)]
                scores.append(rings.f1(estimate(parts), truth))
            seconds = (time.process_time() - start) / seeds
            print(
                f"{name}, outliers {share}: F1 {np.mean(scores):.2f}, {seconds:.2f} s", flush=True
            )


def joint(args: argparse.Namespace) -> None:
    truth = rings.ring(40)
    estimators: dict[str, Estimator] = {
        "fit_groups": lambda parts: dg.fit_groups(*rings.stacked(parts)).precision.values,
        "fit, apart": lambda parts: np.array([dg.fit(part).precision.values for part in parts]),
        "GGLasso": lambda parts: gglasso(parts, latent=False),
        "GGLasso, told the truth": lambda parts: gglasso(parts, latent=False, truth=truth),
    }
    recovery(
        truth, lambda rng: [rings.draw(truth, 70, rng) for _ in "abcd"], estimators, args.seeds
    )


def factors(args: argparse.Namespace) -> None:
    truth = rings.ring(60)
    estimators: dict[str, Estimator] = {
        "factors=3": lambda parts: dg.fit(parts[0], factors=3).precision.values,
        "factors='auto'": lambda parts: dg.fit(parts[0], factors="auto").precision.values,
        "no factors": lambda parts: dg.fit(parts[0]).precision.values,
        "GGLasso": lambda parts: gglasso(parts, latent=True),
        "GGLasso, told the truth": lambda parts: gglasso(parts, latent=True, truth=truth),
    }
    recovery(
        truth, lambda rng: [rings.beside_factors(truth, 1000, 3, rng)[0]], estimators, args.seeds
    )


def errors(args: argparse.Namespace) -> None:
    for setting in rings.SETTINGS:
        tables = [
            dg.compare_groups(*rings.equal_groups(setting, np.random.default_rng(seed)))
            for seed in range(args.trials)
        ]
        whole = np.mean([table.attrs["p_value"] < 0.05 for table in tables])
        pairs = np.mean([table["p_value"] < 0.05 for table in tables])
        print(f"{setting}: p < 0.05 in {whole:.3f} of trials, {pairs:.3f} of pairs", flush=True)


def real(args: argparse.Namespace) -> None:
    returns = np.log(pd.read_csv(args.data / "stock_prices_1258x452.csv.gz")).diff().dropna()
    with xr.open_dataset(args.data / "sst.mnmean.nc") as file:
        sst = file["sst"].sel(lat=slice(30, -30), lon=slice(120, 280))[:, ::3, ::3].load()
    anomalies = sst.groupby("time.month") - sst.groupby("time.month").mean()
    for name, data, dim in (("stocks", returns, None), ("Pacific", anomalies, "time")):
        for count in (None, "auto"):
            start = time.process_time()
            model = dg.fit(data, dim=dim, factors=count)
            seconds, found = time.process_time() - start, model.sizes.get("factor", 0)
            print(f"{name}: {found} factors, {int(model.n_edges)} edges, {seconds:.1f} s")
        # The first factor beside the market's mean return, or the Niño 3.4 index.
        index = data.mean(axis=1) if dim is None else _nino(data)
        values = np.asarray(data).reshape(len(data), -1)
        values = values[:, np.isfinite(values).all(axis=0)]
        scores = values @ model.precision.values @ model.loadings.values[:, 0]
        print(f"its first factor and the index: {np.corrcoef(scores, index)[0, 1]:.2f}", flush=True)


def _nino(anomalies: xr.DataArray) -> xr.DataArray:
    return anomalies.sel(lat=slice(5, -5), lon=slice(190, 240)).mean(["lat", "lon"])


def main() -> None:
    parts = {part.__name__: part for part in (joint, factors, errors, real)}
    options = tools.parser(__doc__)
    options.add_argument("part", choices=parts)
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--trials", type=int, default=100)
    args = options.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        parts[args.part](args)


if __name__ == "__main__":
    main()
