"""ROC and MSE curves for models i to iii. Each replicate of each setting is a Dask task."""

import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import distglasso as dg

METHODS: dict[str, dict[str, Any]] = {
    "γ-lasso": {"gamma": 0.05},
    "graphical lasso": {"method": "gaussian"},
    "t": {"method": "t", "nu": 1},
    "density power": {"method": "density-power", "beta": 0.05},
    "nonparanormal": {"method": "nonparanormal"},
}
ROWS = (200, 2000, 20_000)
SHARES = (0.05, 0.1, 0.3)
# Model and η. Model i has no η, and with ε = 0 all are the same.
KINDS = (("i", 5), ("ii", 5), ("ii", 10), ("iii", 5), ("iii", 10))
CLEAN = ("i", 5, 0.0)
EDGES = np.arange(0, 401, 10)


def curves(X: np.ndarray, truth: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    """The true positive rate and the off-diagonal MSE at EDGES; NaN where no fit gets there."""
    upper = np.triu_indices(len(truth), 1)
    true, points = truth[upper], []
    alphas: Any = 4
    try:
        for _ in range(10):
            path = dg.fit_path(X, alphas, alpha_min_ratio=0.75**3, **options)
            for entries in path.precision.values[path.n_edges.values >= 0][:, *upper]:
                rate = (entries[true != 0] != 0).mean()
                points.append((np.count_nonzero(entries), rate, np.mean((entries - true) ** 2)))
            if points[-1][0] >= EDGES[-1]:
                break
            alphas = float(path.alpha[-1]) * 0.75 ** np.arange(1, 5)
    except dg.CollapseError:
        if not points:
            return np.full((2, len(EDGES)), np.nan)
    counts, *measures = np.array(sorted(points)).T
    return np.array([np.interp(EDGES, counts, measure, right=np.nan) for measure in measures])


def replicate(model: str, shift: float, share: float, n: int, seed: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = dg.simulate(n, 100, model=model, shift=shift, contamination=share, seed=seed)
        X, truth = data["data"].values, data["precision"].values
        return np.array([curves(X, truth, options) for options in METHODS.values()])


def run(client: Any, replicates: int, figures: Path) -> None:
    settings = [CLEAN, *((*kind, share) for kind in KINDS for share in SHARES)]
    futures = {
        (*setting, n): [client.submit(replicate, *setting, n, seed) for seed in range(replicates)]
        for n, setting in itertools.product(ROWS, settings)
    }
    results = {key: np.array(client.gather(own)) for key, own in futures.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        means = {key: np.nanmean(values, axis=0) for key, values in results.items()}

    short = sum(np.isnan(values[:, :, 0, -1]).sum(axis=0) for values in results.values())
    print(f"{replicates} replicates. Curves that ended early, by method: {short.tolist()}")
    print(f"True positive rate at 100 edges, then 1000 × the least MSE, for {', '.join(METHODS)}")
    for (model, shift, share, n), mean in means.items():
        rates = " ".join(f"{rate:.2f}" for rate in mean[:, 0, 10])
        errors = " ".join(f"{1000 * error:6.2f}" for error in np.fmin.reduce(mean[:, 1], axis=1))
        print(f"  n {n:>6} model {model:>3} η {shift:>2} ε {share:<4}  {rates}  {errors}")
    for n, (index, name) in itertools.product(ROWS, enumerate(("roc", "mse"))):
        _draw(means, n, index, figures / f"paper-{name}-{n}.png")


def _draw(means: dict[tuple, np.ndarray], n: int, index: int, file: Path) -> None:
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(
        4, 5, figsize=(11, 7.5), sharex=True, sharey=True, layout="constrained"
    )
    for row, share in zip(grid, (0.0, *SHARES), strict=True):
        row[0].set_ylabel(f"ε = {share:g}")
        for ax, kind in zip(row, KINDS, strict=True):
            mean = means[*((*kind, share) if share else CLEAN), n]
            for i, (name, line) in enumerate(zip(METHODS, mean[:, index], strict=True)):
                ax.plot(EDGES, line, label=name, linewidth=1.2 if i else 2.5, zorder=2 + bool(i))
            ax.set_yscale("log" if index else "linear")
    for ax, (model, shift) in zip(grid[0], KINDS, strict=True):
        ax.set_title(f"model {model}" + (f", η = {shift}" if model != "i" else ""))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.supxlabel(f"edges in the estimate (n = {n:,})")
    figure.supylabel("mean squared error off the diagonal" if index else "true positive rate")
    figure.savefig(file, dpi=80)
    plt.close(figure)
