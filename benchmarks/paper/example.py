"""The solution paths of the five-variable example."""

from pathlib import Path

import numpy as np

import distglasso as dg


def run(figures: Path) -> None:
    import matplotlib.pyplot as plt

    truth = np.eye(5)
    for j, k in (0, 1), (0, 2), (1, 4), (2, 3):
        truth[j, k] = truth[k, j] = 0.3
    rng = np.random.default_rng(0)
    X = rng.multivariate_normal(np.zeros(5), np.linalg.inv(truth), 200)
    bad = rng.random(200) < 0.1
    X[bad] = rng.normal(5, 1, (bad.sum(), 5))

    upper = np.triu_indices(5, 1)
    panels = {
        "graphical lasso, outliers removed": (X[~bad], 0),
        "graphical lasso": (X, 0),
        "γ-lasso, γ = 0.1": (X, 0.1),
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    ends = []
    for ax, (title, (rows, gamma)) in zip(axes, panels.items(), strict=True):
        entries = dg.fit_path(rows, 60, alpha_min_ratio=1e-3, gamma=gamma).precision.values[
            :, *upper
        ]
        for line, real in zip(entries.T, truth[upper] != 0, strict=True):
            ax.plot(np.abs(entries).sum(axis=1), line, "C0" if real else "0.6")
        ax.set(title=title, xlabel="Σ|ω|")
        ends.append(entries[-1])
    axes[0].set_ylabel("ω (true edges in blue)")
    figure.savefig(figures / "paper-example.png", dpi=90)
    plain, robust = (np.abs(end - ends[0]).max() for end in ends[1:])
    print(f"Example, largest gap to the clean path's end: plain {plain:.3f}, γ-lasso {robust:.3f}")
