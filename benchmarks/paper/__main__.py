"""Reproduce the study of Hirose, Fujisawa and Sese: its example, simulations and real data."""

from pathlib import Path

import matplotlib

import distglasso as dg
from benchmarks import tools
from benchmarks.paper import example, genes, simulation


def main() -> None:
    options = tools.parser(__doc__)
    options.add_argument("--replicates", type=int, default=3, help="the paper has 100")
    options.add_argument("--figures", type=Path, default=Path("figures"))
    options.add_argument("--workers", type=int, help="local processes; by default one a core")
    options.add_argument("--cluster", help="a cluster configuration, instead of this machine")
    args = options.parse_args()
    matplotlib.use("Agg")
    args.figures.mkdir(parents=True, exist_ok=True)

    example.run(args.figures)
    if args.data.is_dir():
        genes.run(args.data)
    else:
        print(f"Real data skipped: {args.data} is absent. Name its folder with --data.")
    if args.replicates:
        with dg.cluster(args.cluster, workers=args.workers) as client:
            simulation.run(client, args.replicates, args.figures)


if __name__ == "__main__":
    main()
