"""The default 10-penalty path from a float32 Zarr store, in plain covariances of that store."""

import statistics

import distglasso as dg
from benchmarks import tools


def main() -> None:
    options = tools.parser(__doc__)
    options.add_argument("--rows", type=int, default=400_000)
    options.add_argument("--features", type=int, default=1000)
    options.add_argument("--repeats", type=int, default=5)
    args = options.parse_args()
    path = tools.store(args.scratch, args.rows, args.features)
    tools.warm_up()
    print(tools.blas())

    def covariance(threads: int) -> float:
        return tools.timed(lambda: tools.sum_over_chunks(path, lambda B: B.T @ B, threads))[0]

    def on_workers(count: int) -> float:
        with dg.cluster(workers=count) as client:
            tools.warm_up(client)
            return tools.timed(lambda: dg.fit_path(path))[0]

    # Each ratio is taken within one repeat, as a shared machine's speed drifts.
    ratios = []
    for _ in range(args.repeats):
        serial, plain = covariance(1), covariance(2)
        threads, fitted = tools.timed(lambda: dg.fit_path(path))
        two, one = on_workers(2), on_workers(1)
        print(
            f"covariance {plain:.1f} s, on one thread {serial:.1f} s; "
            f"path on threads {threads:.1f} s, on two workers {two:.1f} s, on one {one:.1f} s",
            flush=True,
        )
        ratios.append((threads / plain, two / threads, one / two, serial / plain))
    names = (
        "path / covariance",
        "two workers / threads",
        "one worker / two workers",
        "covariance, one thread / two",
    )
    for name, values in zip(names, zip(*ratios, strict=True), strict=True):
        print(f"{name}: {statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})")
    print(f"{fitted.n_passes} passes", flush=True)
    worst = max(tools.residual(path, fitted.isel(alpha=k)) for k in range(10))
    print(f"edges {fitted.n_edges.values.tolist()}; largest residual on all rows {worst:.1e}")


if __name__ == "__main__":
    main()
