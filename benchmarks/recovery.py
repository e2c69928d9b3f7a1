"""How well each way of choosing α recovers the graph: model iii, p = 100, ε = 0.3, η = 5."""

import itertools
import warnings

import numpy as np

import distglasso as dg
from benchmarks import tools
from tests import paper_loop as paper

RULES = {
    "default": {},
    "adaptive-ebic": {"select": "ebic"},
    "ebic": {"select": "ebic", "adaptive": False},
    "cv": {"select": "cv", "adaptive": False},
    "adaptive-cv": {"select": "cv"},
    "stars": {"select": "stars"},
}


def trial(rule: str, graph: str, n: int, seed: int) -> tuple[float, float]:
    data = dg.simulate(n, 100, graph=graph, contamination=0.3, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.ConvergenceWarning)
        warnings.simplefilter("ignore", dg.DataWarning)
        model = dg.fit(data, **RULES[rule])
    return paper.f1(model, data), abs(float(model.contamination - data["outlier"].mean()))


def main() -> None:
    options = tools.parser(__doc__)
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--rules", nargs="+", choices=RULES, default=["default"])
    options.add_argument("--graphs", nargs="+", default=["hub", "chain", "random"])
    options.add_argument("--rows", nargs="+", type=int, default=[200, 2000, 20_000])
    args = options.parse_args()
    print("rule, graph, n: F1 ± standard error [F1 of each five seeds]; worst contamination error")
    for rule, graph, n in itertools.product(args.rules, args.graphs, args.rows):
        scores, errors = np.array([trial(rule, graph, n, seed) for seed in range(args.seeds)]).T
        fives = " ".join(f"{scores[at : at + 5].mean():.3f}" for at in range(0, args.seeds, 5))
        spread = scores.std(ddof=1) / np.sqrt(args.seeds)
        print(
            f"{rule}, {graph}, {n}: {scores.mean():.3f} ± {spread:.3f} [{fives}]; "
            f"{errors.max():.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
