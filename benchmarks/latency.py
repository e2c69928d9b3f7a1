"""Small things that users wait for: a small fit, --help, and the first call's compile time."""

import os
import statistics
import subprocess
import sys
import tempfile

import pandas as pd

import distglasso as dg
from benchmarks import tools

FIRST_CALL = """
import time, distglasso as dg
data, fit = dg.simulate(2000, 200, contamination=0.1), dg.fit
start = time.perf_counter()
fit(data, 0.2)
print(time.perf_counter() - start)
"""


def main() -> None:
    table = tools.parser(__doc__).parse_args().data / "yeast_gal_136x8.csv"
    if table.exists():
        yeast = pd.read_csv(table, index_col=0)
        for label, options in ("at α = 0.126", {"alpha": 0.126}), ("with α chosen", {}):
            runs = [
                tools.timed(lambda options=options: dg.fit(yeast, standardize="mad", **options))[0]
                for _ in range(21)
            ]
            print(f"yeast fit {label}: {1000 * statistics.median(runs):.1f} ms")
    else:
        print(f"yeast fit skipped: {table} is absent; name its folder with --data")

    for label, words in (
        ("distglasso --help", ["-m", "distglasso", "--help"]),
        ("bare Python", ["-c", ""]),
    ):
        command = [sys.executable, *words]
        runs = [
            tools.timed(
                lambda command=command: subprocess.run(command, capture_output=True, check=True)
            )[0]
            for _ in range(9)
        ]
        print(f"{label}: {statistics.median(runs):.2f} s")

    with tempfile.TemporaryDirectory() as cache:
        for label in "compiling", "from the disk cache":
            seconds = subprocess.check_output(
                [sys.executable, "-c", FIRST_CALL],
                env=os.environ | {"DISTGLASSO_KERNEL_CACHE": cache},
            )
            print(f"first fit of a process, {label}: {float(seconds):.1f} s")


if __name__ == "__main__":
    main()
