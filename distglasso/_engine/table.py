"""A source made ready for fitting: cleaned, scaled, and sampled."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distglasso import _settings
from distglasso._engine.cleaning import Cleaned, clean, listing
from distglasso._engine.memory import check_fits
from distglasso._engine.passes import Passes
from distglasso._engine.runner import Runner
from distglasso._engine.scan import Scan, scan
from distglasso._errors import InputError
from distglasso._kernels.tiles import LIMIT
from distglasso._mm.summary import Plan, Summary
from distglasso._sources.source import Source
from distglasso._statistics.block import Block, Scaling, as_floats
from distglasso._statistics.marginals import median_and_spread
from distglasso._statistics.methods import Method
from distglasso._statistics.ranks import normal_scores


@dataclass(frozen=True, eq=False)
class Table:
    runner: Runner
    passes: Passes
    scaling: Scaling
    # α applies to the data divided by this.
    scale: np.ndarray
    # The complete rows of the pilot sample: all of them, unless the table is `streamed`.
    sample: Block
    streamed: bool
    # Complete rows, and all rows.
    count: int
    length: int
    labels: np.ndarray
    # Each feature's share of the sample's rows that are off its median.
    untied: np.ndarray
    # Positions of dropped features, by reason.
    dropped: dict[str, np.ndarray]
    notes: list[str]
    checksum: int

    @property
    def size(self) -> int:
        return self.scaling.size

    @cached_property
    def shared_sample(self) -> Any:
        """The sample as an argument for tasks."""
        return self.runner.share(self.sample)

    def summarise(self, plan: Plan) -> Summary:
        """One pass over all the rows."""
        if not self.streamed:
            return plan.summarise(self.sample)
        return self.passes.reduce("pass", summarise_block, merge_summaries, (plan, self.scaling))

    def sample_only(self) -> "Table":
        return replace(self, streamed=False, count=len(self.sample))


def summarise_block(work: tuple[Plan, Scaling], block: np.ndarray, start: int) -> Summary:
    return work[0].summarise(Block(block, np.arange(start, start + len(block)), work[1]))


def merge_summaries(work: tuple[Plan, Scaling], left: Summary, right: Summary) -> Summary:
    return work[0].merge(left, right)


def prepare(
    source: Source,
    runner: Runner,
    method: Method,
    *,
    standardize: str | None,
    missing: str,
    centred: bool,
    checksum: bool,
    progress: Callable[[str], None],
) -> Table:
    n, p = source.n_samples, source.n_features
    if n < 2:
        raise InputError(f"A fit needs at least 2 samples, and {source.name} has {n} sample(s).")
    check_fits(n, p, runner)
    # Ranks come from the sample itself, so it is larger for them.
    aim = _settings.sample_rows(p, *((2**24, 2**20) if method.ranks else (2**23, 20_000)))
    streamed = n > 2 * aim
    passes = Passes(source, runner, cache=streamed)

    def run_scan(wanted: np.ndarray) -> Scan:
        progress(f"pass {passes.count + 1}: checking {n:,} samples of {p:,} features")
        share = aim / n if streamed else 1.0
        return scan(passes, wanted, missing == "drop-features", share, checksum)

    cleaned = clean(source, missing, run_scan)
    marginals, kept = cleaned.scan.marginals, cleaned.kept
    labels = source.features["feature"].values[kept]
    sample, numbers = _complete_rows(cleaned, n)
    median, spread, untied = median_and_spread(sample, centred)
    sd = marginals.sd[kept]
    # A feature can be constant in the sample and vary elsewhere.
    spread = np.where(spread > 0, spread, sd)

    scaling = Scaling(kept, median, spread, not centred)
    if method.ranks or standardize == "sd":
        _refuse(~np.isfinite(sd), labels, "values so large that the standard deviation overflows")
    if method.ranks:
        mean = marginals.mean[kept]
        transform = normal_scores(sample, marginals.count, mean, sd)
        sample = transform.apply(sample)
        scaling = Scaling(kept, mean * (not centred), sd, not centred, transform.thinned())
    elif not method.bounded:
        with np.errstate(over="ignore"):
            reach = np.maximum(marginals.high[kept] - median, median - marginals.low[kept]) / spread
        _refuse(reach >= LIMIT, labels, "values so large that the plain covariance overflows")
    if (extreme := ~((scaling.unit > 1e-140) & (scaling.unit < 1e140))).any():
        raise InputError(
            f"The spread of {listing(labels[extreme])} is outside 1e-140 to 1e140, so its "
            "precision cannot be stored. Change its unit, or mark its fill values as missing."
        )

    return Table(
        runner,
        passes,
        scaling,
        {None: np.ones(len(kept)), "sd": sd, "mad": spread}[standardize],
        Block(
            sample, numbers, replace(scaling, positions=np.arange(len(kept)), transform=None), True
        ),
        streamed,
        marginals.count,
        n,
        labels,
        untied,
        {"missing": cleaned.missing, "constant": cleaned.constant},
        cleaned.notes,
        cleaned.scan.checksum,
    )


def _complete_rows(cleaned: Cleaned, n: int) -> tuple[np.ndarray, np.ndarray]:
    pieces = cleaned.scan.pieces or [(np.empty(0), np.empty((0, len(cleaned.kept))))]
    numbers, sample = (
        pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces, strict=True))
    )
    if len(cleaned.kept) < sample.shape[1]:
        sample = sample[:, cleaned.kept]
    if cleaned.scan.marginals.count < n:
        complete = np.isfinite(sample).all(axis=1)
        sample, numbers = sample[complete], numbers[complete]
    if len(sample) < 2:
        raise InputError("The pilot sample is empty: raise the setting distglasso.sample-rows.")
    return as_floats(sample), numbers


def _refuse(bad: np.ndarray, labels: np.ndarray, what: str) -> None:
    if bad.any():
        raise InputError(
            f"{listing(labels[bad])}: {what}. Mark them as missing, or use method='gamma' with "
            "standardize='mad', which gives such rows no weight."
        )
