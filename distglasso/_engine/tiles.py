"""A wide table's tasks: its scatter in float32 tiles, each of which returns only the pairs near
their penalty, and its graphical lasso by connected components."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distglasso._engine.runner import Runner
from distglasso._engine.table import Table
from distglasso._glasso import Solution, solve
from distglasso._limits import memory_limit
from distglasso._mm.certificate import Reference
from distglasso._mm.structure import OneGraph, Start
from distglasso._mm.summary import Plan, Query
from distglasso._mm.wide import LISTED_SHARE, Listed, components, largest_component
from distglasso._pairs import Pairs, Symmetric
from distglasso._statistics.block import Block
from distglasso._statistics.distances import weigh_rows
from distglasso._statistics.methods import Method

_TILE = 2048
# Streamed, a pass sums a strip of the scatter of about this many entries.
_STRIP_CELLS = 2**26
# Tasks for each thread between two looks at how many pairs are listed.
_BATCH = 8
# Pairs for each feature that are listed for a fit that will be refused.
_FEW_PAIRS = 10
# A smaller working set is solved on the driver.
_TASK_PAIRS = 20_000


class _Weighted(NamedTuple):
    """Makes rows whose products add up to the centred scatter, over the penalty's factors."""

    method: Method
    reference: Reference
    log_total: float
    mean: np.ndarray

    def lines(self, block: Block) -> np.ndarray:
        weighed = weigh_rows(block, self.method, self.reference.weighting)
        scaling = weighed.completed.scaling
        centre, unit = (
            scaling.centre + scaling.unit * self.mean,
            scaling.unit * self.reference.factors,
        )
        own = Block(weighed.completed.rows, replace(scaling, centre=centre, unit=unit))
        panels = [
            panel.T.copy() for panel in own.panels(weighed.weights(self.log_total), np.float32)
        ]
        return (
            panels[0] if len(panels) == 1 else np.hstack([np.empty((len(unit), 0), "f4"), *panels])
        )


class _Found(NamedTuple):
    codes: np.ndarray
    values: np.ndarray
    # No other entry is larger.
    floor: float


def listed_reference(table: Table, method: Method, reference: Reference) -> tuple[float, Listed]:
    """Σv and the listed scatter. At α = ∞, pairs are listed relative to the largest."""
    p, runner = table.size, table.runner
    (moments,) = table.summarise(Plan(method, [Query(reference.weighting, Pairs.none(p))])).moments
    weighted = _Weighted(method, reference, moments.log_total, moments.mean)
    relative = reference.alpha == np.inf
    found = _Found(np.empty(0, np.int64), np.empty(0, np.float32), 0.0)
    if not relative:
        found = found._replace(floor=LISTED_SHARE * reference.alpha)
    most = memory_limit() // 1024

    def joined(parts: list[_Found]) -> _Found:
        nonlocal most
        codes, values, floors = zip(*parts, strict=True)
        every = np.concatenate(codes), np.concatenate(values)
        if len(every[0]) > most or (not relative and _too_connected(*every, table, reference)):
            # The fit will be refused, and a short list is enough to name an α that works.
            most = min(most, _FEW_PAIRS * p)
        return _strongest(*every, max(floors), most, relative)

    if table.streamed:
        height = max(_STRIP_CELLS // p, 1)
        for start in range(0, p, height):
            strip = table.reduce("strip", _strip, _add, (weighted, start, start + height))
            found = joined([found, _near(strip, start, start, p, found.floor, relative)])
    else:
        lines, starts = weighted.lines(table.sample), range(0, p, _TILE)
        parts = {start: runner.share(lines[start : start + _TILE]) for start in starts}
        # Neighbours first: they are the likeliest to raise the floor for the rest.
        tiles = [(top, top + gap) for gap in starts for top in starts if top + gap < p]
        step = _BATCH * runner.threads()
        for at in range(0, len(tiles), step):
            calls = [
                (parts[top], parts[left], top, left, p, found.floor, relative)
                for top, left in tiles[at : at + step]
            ]
            found = joined([found, *runner.map("tile", _tile, calls)])
            table.passes.tell(f"all pairs, {min(at + step, len(tiles)):,} of {len(tiles):,} tiles")
    order = np.argsort(found.codes)
    assert reference.factors is not None
    diagonal = moments.variances / reference.factors**2
    scatter = Symmetric(diagonal, Pairs(p, found.codes[order]), found.values[order].astype(float))
    total = float(np.exp(moments.log_total - reference.shift))
    return total, Listed(scatter, moments.mean, found.floor)


def _too_connected(codes: np.ndarray, values: np.ndarray, table: Table, at: Reference) -> bool:
    if len(codes) <= _FEW_PAIRS * table.size or not table.largest_component:
        return False
    edges = Pairs(table.size, codes[np.abs(values) > at.alpha])
    return largest_component(edges) > table.largest_component


def _tile(upper: np.ndarray, side: np.ndarray, *place: Any) -> _Found:
    return _near(upper @ side.T, *place)


def _strip(plan: tuple[_Weighted, int, int], block: Block) -> np.ndarray:
    weighted, start, stop = plan
    lines = weighted.lines(block)
    return lines[start:stop] @ lines[start:].T


def _add(plan: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left + right


def _near(tile: np.ndarray, top: int, left: int, p: int, floor: float, relative: bool) -> _Found:
    if top == left:
        tile = np.triu(tile, 1)
    # Most lines have no such entry, and are passed over without a temporary of the tile's size.
    peaks = np.maximum(tile.max(axis=1), -tile.min(axis=1))
    if relative:
        floor = max(floor, LISTED_SHARE * float(peaks.max()))
    lines = np.flatnonzero(~(peaks <= floor))
    at, cols = np.nonzero(~(np.abs(tile[lines]) <= floor))
    codes = (lines[at] + top) * p + cols + left
    return _strongest(codes, tile[lines[at], cols], floor, max(tile.size // 4, 2**16), False)


def _strongest(
    codes: np.ndarray, values: np.ndarray, floor: float, most: int, relative: bool
) -> _Found:
    sizes = np.abs(values)
    if relative:
        floor = max(floor, LISTED_SHARE * float(sizes.max(initial=0.0)))
    if len(sizes) > most:
        floor = max(floor, float(np.partition(sizes, -most)[-most]))
    keep = ~(sizes <= floor)
    return _Found(codes[keep], values[keep], floor)


@dataclass(frozen=True)
class ComponentTasks(OneGraph):
    """The graphical lasso with its connected components shared out among tasks."""

    runner: Runner

    def solve(
        self, scatter: Symmetric, penalty: Symmetric, start: Start, tol: float
    ) -> tuple[Solution, None]:
        pairs, p = scatter.pairs, scatter.pairs.size
        labels = components(pairs.where(np.abs(scatter.values) > penalty.values))
        # The largest components are dealt out first, so that the tasks are of like size.
        sizes, count = np.bincount(labels), 2 * self.runner.threads()
        if np.count_nonzero(sizes > 2) < 2 or len(pairs) < _TASK_PAIRS:
            return super().solve(scatter, penalty, start, tol)
        shares = (np.argsort(np.argsort(-sizes, kind="stable")) % count)[labels]
        parts = [part for k in range(count) if len(part := np.flatnonzero(shares == k))]
        given = scatter, penalty, self.warm_start(scatter, penalty, start)
        calls = [(*(matrix.among(part) for matrix in given), tol) for part in parts]
        solved = self.runner.map("components", solve, calls)
        precision, covariance = (
            Symmetric.from_parts(p, parts, [getattr(one, name) for one in solved])
            for name in ("precision", "covariance")
        )
        kkt, logdet = max(one.kkt for one in solved), sum(one.logdet for one in solved)
        sweeps = max(one.n_iter for one in solved)
        return Solution(precision, covariance.on(pairs), logdet, kkt, kkt <= tol, sweeps), None
