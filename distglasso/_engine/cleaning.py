"""Which features and rows a fit uses, and what the user is told of the others."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distglasso._engine.scan import Scan
from distglasso._errors import InputError
from distglasso._sources.source import Source


class Cleaned(NamedTuple):
    scan: Scan
    # Positions of features.
    kept: np.ndarray
    missing: np.ndarray
    constant: np.ndarray
    notes: list[str]


def listing(items: Sequence[Any] | np.ndarray, show: Callable[[Any], str] = repr) -> str:
    """The first few items, for a message."""
    shown = [show(item.item() if isinstance(item, np.generic) else item) for item in items[:5]]
    return ", ".join(shown) + (f" and {len(items) - 5:,} more" if len(items) > 5 else "")


def clean(source: Source, missing: str, run_scan: Callable[[np.ndarray], Scan]) -> Cleaned:
    """Scan the source for the wanted features and apply the policy for missing values."""
    n, labels = source.n_samples, source.features["feature"].values
    wanted = np.ones(source.n_features, bool)
    while True:
        scan = run_scan(wanted)
        marginals, gaps = scan.marginals, scan.marginals.gaps
        absent = gaps.count > 0 if missing == "drop-features" else gaps.count == n
        varied = wanted & ~absent & (gaps.low < gaps.high)
        # Gaps in a feature that goes anyway must cost no rows. That takes a second read.
        if not (wanted & ~absent & ~varied & (gaps.count > 0)).any():
            _check_gaps(source, missing, scan, varied)
            varied &= marginals.low < marginals.high
            if not (wanted & ~absent & ~varied & (gaps.count > 0)).any():
                break
        wanted = varied

    dropped = {"missing": np.flatnonzero(absent), "constant": np.flatnonzero(~absent & ~varied)}
    words = {"missing": "with missing values" if missing == "drop-features" else "entirely missing"}
    reasons = "; ".join(
        f"{len(at):,} {words.get(kind, kind)} ({listing(labels[at])})"
        for kind, at in dropped.items()
        if len(at)
    )
    if not varied.any():
        raise InputError(
            f"No feature of {source.name} is left to fit: {reasons}. "
            "Check that the right variable and sample dimension were chosen."
        )
    notes = []
    if reasons:
        notes.append(f"Dropped {(~varied).sum():,} of {len(varied):,} features: {reasons}.")
    if marginals.count < n:
        notes.append(
            f"Dropped {n - marginals.count:,} of {n:,} samples that have missing values. "
            f"Most are in {_worst(source, scan, varied)}."
        )
    return Cleaned(scan, np.flatnonzero(varied), dropped["missing"], dropped["constant"], notes)


def _check_gaps(source: Source, missing: str, scan: Scan, varied: np.ndarray) -> None:
    n, complete, gaps = source.n_samples, scan.marginals.count, scan.marginals.gaps
    if complete == n or not varied.any():
        return
    if missing == "raise":
        spoilt = np.flatnonzero(varied & (gaps.count > 0))
        first = spoilt[gaps.first[spoilt].argmin()]
        raise InputError(
            f"{n - complete:,} of {n:,} samples have missing or infinite values, the first in row "
            f"{gaps.first[first]} (from 0), feature "
            f"{listing(source.features['feature'].values[[first]])}. Mend them, or pass "
            "missing='drop-samples' or missing='drop-features'."
        )
    if 2 * complete < n or complete < 2:
        raise InputError(
            f"{n - complete:,} of {n:,} samples have missing values, too many to drop. The worst "
            f"features are {_worst(source, scan, varied)}. Remove those, fill them in, or pass "
            "missing='drop-features'."
        )


def _worst(source: Source, scan: Scan, varied: np.ndarray) -> str:
    counts = np.where(varied, scan.marginals.gaps.count, 0)
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    labels = source.features["feature"].values
    return listing(order, lambda j: f"{listing(labels[[j]])} ({counts[j]:,} missing)")
