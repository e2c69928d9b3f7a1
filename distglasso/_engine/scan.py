"""The first pass: column statistics, the pilot sample and a checksum, in one read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distglasso._engine.passes import Passes
from distglasso._statistics.fingerprint import fingerprint
from distglasso._statistics.marginals import Marginals, describe, merge_marginals
from distglasso._statistics.subsets import Subset

# Apart from any seed that folds and subsamples use.
_PILOT_SEED = -1


@dataclass(frozen=True, eq=False)
class _ScanPlan:
    wanted: np.ndarray
    keep_rows: bool
    pilot: Subset | None
    checksum: bool


class Scan(NamedTuple):
    marginals: Marginals
    # The sample's row numbers and rows, in pieces, so that merging copies nothing.
    pieces: list[tuple[np.ndarray, np.ndarray]]
    checksum: int


def scan(passes: Passes, wanted: np.ndarray, keep_rows: bool, share: float, checksum: bool) -> Scan:
    """The sample holds about `share` of the rows."""
    pilot = Subset(0.0, share, _PILOT_SEED) if share < 1 else None
    return passes.reduce("scan", _scan_block, _merge, _ScanPlan(wanted, keep_rows, pilot, checksum))


def _scan_block(plan: _ScanPlan, block: np.ndarray, start: int) -> Scan:
    numbers = np.arange(start, start + len(block))
    checksum = fingerprint(block, numbers) if plan.checksum else 0
    marginals = describe(block, start, plan.wanted, plan.keep_rows)
    if plan.pilot is not None:
        chosen = plan.pilot.contains(numbers)
        block, numbers = block[chosen], numbers[chosen]
    return Scan(marginals, [(numbers, block)] if len(numbers) else [], checksum)


def _merge(plan: _ScanPlan, left: Scan, right: Scan) -> Scan:
    return Scan(
        merge_marginals(left.marginals, right.marginals),
        left.pieces + right.pieces,
        (left.checksum + right.checksum) % 2**64,
    )
