"""Table 1 on the yeast data, and the edges between the two groups of E. coli genes."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import distglasso as dg
from tests.paper_loop import edges

# Each method with the paper's common edges under SD and MAD scaling.
TABLE = [
    ({"method": "gaussian"}, "3 / 7"),
    ({"gamma": 0.05}, "9 / 8"),
    ({"gamma": 0.1}, "9 / 9"),
    ({"gamma": 0.5}, "9 / 9"),
    ({"method": "density-power", "beta": 0.05}, "4 / 5"),
    ({"method": "density-power", "beta": 0.1}, "5 / 6"),
    ({"method": "density-power", "beta": 0.5}, "9 / NA"),
    ({"method": "t", "nu": 1}, "7 / 6"),
    ({"method": "t", "nu": 5}, "4 / 6"),
    ({"method": "nonparanormal"}, "6 / 6"),
]


def _mad_scaled(table: pd.DataFrame) -> pd.DataFrame:
    centred = table - table.median()
    return centred / (1.4826 * centred.abs().median())


def _graph(table: pd.DataFrame, count: int, options: dict[str, Any]) -> np.ndarray | None:
    """None where no α gives that many edges."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model = dg.fit(table, edges=count, **options)
        except dg.CollapseError:
            return None
    return edges(model) if model.n_edges == count else None


def run(data: Path) -> None:
    yeast = pd.read_csv(data / "yeast_gal_136x8.csv", index_col=0)
    outliers = pd.read_csv(data / "yeast_gal_outliers.csv")["sample"]
    print("Table 1, edges in common of 9 with and without the 11 outliers, SD / MAD:")
    for options, theirs in TABLE:
        ours = []
        for scaled in (yeast - yeast.mean()) / yeast.std(), _mad_scaled(yeast):
            full, clean = (_graph(rows, 9, options) for rows in (scaled, scaled.drop(outliers)))
            ours.append("NA" if full is None or clean is None else str((full & clean).sum()))
        print(f"  {options}: paper {theirs}, here {' / '.join(ours)}")

    ecoli = _mad_scaled(pd.read_csv(data / "ecoli_445x11.csv", index_col=0))
    print("E. coli, edges between the two groups, of 10 and of 15:")
    for options, _ in (TABLE[i] for i in (0, 1, 4, 7, 9)):
        graphs = [_graph(ecoli, count, options) for count in (10, 15)]
        print(f"  {options}: {['NA' if one is None else int(one[:6, 6:].sum()) for one in graphs]}")
