"""The default path at n = 200,000, p = 100, against the paper's loop in plain NumPy.

The loop gets every advantage but the engine's passes: data in memory, both cores for BLAS, our
solver, warm starts along the path, and the same tolerance.
"""

import numpy as np
import zarr

import distglasso as dg
from benchmarks import tools
from tests import paper_loop as paper


def lasso(S: np.ndarray, alpha: float, weights: None) -> np.ndarray:
    return dg.graphical_lasso(S, alpha, tol=1e-7).precision


def textbook_path(X: np.ndarray, gamma: float) -> np.ndarray:
    point = paper.diagonal_fit(X, gamma, tol=1e-6)
    precisions = []
    for alpha in paper.alpha_max(X, gamma, point) * np.geomspace(1, 0.2, 10):
        point = paper.gamma_lasso(X, alpha, gamma, start=point, lasso=lasso, tol=1e-6)
        precisions.append(point[1])
    return np.array(precisions)


def main() -> None:
    path = tools.store(tools.parser(__doc__).parse_args().scratch, 200_000, 100)
    X = np.asarray(zarr.open_array(path / "data")[:], np.float64)
    tools.warm_up()
    fitted, ratios = dg.fit_path(path), []
    print(tools.blas())
    for _ in range(3):
        # Before and after the loop, as a shared machine's speed drifts.
        runs = [tools.timed(lambda: dg.fit_path(path))[0] for _ in range(3)]
        theirs, precisions = tools.timed(lambda: textbook_path(X, float(fitted.gamma)))
        runs += [tools.timed(lambda: dg.fit_path(path))[0] for _ in range(3)]
        ratios.append(theirs / np.median(runs))
        print(f"NumPy loop {theirs:.1f} s; distglasso from Zarr {np.median(runs):.2f} s")
    worst = max(paper.residual(X, fitted.isel(alpha=k)) for k in range(10))
    print(f"{np.median(ratios):.1f} times faster ({min(ratios):.1f} to {max(ratios):.1f})")
    print(
        f"difference {np.abs(fitted.precision.values - precisions).max():.1e}; residual {worst:.1e}"
    )


if __name__ == "__main__":
    main()
