"""The default 10-penalty path from a float32 Zarr store, in plain covariances of that store."""

import statistics
from collections.abc import Callable
from typing import Any

import distglasso as dg
from benchmarks import tools


def main() -> None:
    options = tools.parser(__doc__)
    options.add_argument("--rows", type=int, default=400_000)
    options.add_argument("--features", type=int, default=1000)
    options.add_argument("--repeats", type=int, default=3)
    args = options.parse_args()
    path = tools.store(args.scratch, args.rows, args.features)
    tools.warm_up()
    print(tools.blas())

    def median(label: str, work: Callable[[], Any]) -> tuple[float, Any]:
        runs = [tools.timed(work) for _ in range(args.repeats)]
        seconds = statistics.median(time for time, _ in runs)
        print(f"{label}: {seconds:.2f} s ({', '.join(f'{time:.2f}' for time, _ in runs)})")
        return seconds, runs[0][1]

    plain, _ = median("covariance", lambda: tools.sum_over_chunks(path, lambda B: B.T @ B))
    threads, fitted = median("path on two threads", lambda: dg.fit_path(path))
    on_cluster = {}
    for workers in 2, 1:
        with dg.cluster("local", workers=workers, threads=1) as client:
            tools.warm_up(client)
            on_cluster[workers], _ = median(f"path on {workers} workers", lambda: dg.fit_path(path))

    print(f"path / covariance: {threads / plain:.2f} ({fitted.n_passes} passes)")
    print(f"two workers / threads: {on_cluster[2] / threads:.2f}")
    print(f"one worker / two workers: {on_cluster[1] / on_cluster[2]:.2f}")
    worst = max(tools.residual(path, fitted.isel(alpha=k)) for k in range(10))
    print(f"edges {fitted.n_edges.values.tolist()}; largest residual on all rows {worst:.1e}")


if __name__ == "__main__":
    main()
