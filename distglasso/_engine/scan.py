"""The first pass: column statistics, the pilot sample and a checksum, in one read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distglasso._engine.blocks import Blocks
from distglasso._maths.columns import Columns, describe, merge_columns
from distglasso._maths.fingerprint import fingerprint
from distglasso._maths.subsets import Subset

# Apart from any seed that folds and subsamples use.
_PILOT_SEED = -1


@dataclass(frozen=True, eq=False)
class _Request:
    wanted: np.ndarray
    keep_rows: bool
    pilot: Subset | None
    checksum: bool


class Scan(NamedTuple):
    columns: Columns
    # The sample's row numbers and rows, in pieces, so that merging copies nothing.
    pieces: list[tuple[np.ndarray, np.ndarray]]
    checksum: int


def scan(blocks: Blocks, wanted: np.ndarray, keep_rows: bool, share: float, checksum: bool) -> Scan:
    """The sample holds about `share` of the rows."""
    pilot = Subset(0.0, share, _PILOT_SEED) if share < 1 else None
    return blocks.reduce("scan", _scan_block, _merge, _Request(wanted, keep_rows, pilot, checksum))


def _scan_block(request: _Request, block: np.ndarray, start: int) -> Scan:
    numbers = np.arange(start, start + len(block))
    checksum = fingerprint(block, numbers) if request.checksum else 0
    columns = describe(block, start, request.wanted, request.keep_rows)
    if request.pilot is not None:
        chosen = request.pilot.contains(numbers)
        block, numbers = block[chosen], numbers[chosen]
    return Scan(columns, [(numbers, block)] if len(numbers) else [], checksum)


def _merge(request: _Request, left: Scan, right: Scan) -> Scan:
    return Scan(
        merge_columns(left.columns, right.columns),
        left.pieces + right.pieces,
        (left.checksum + right.checksum) % 2**64,
    )
