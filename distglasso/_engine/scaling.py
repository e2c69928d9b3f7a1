"""The robust start of a table, or of one group of it: its centre, its units and its bad cells."""

from dataclasses import dataclass, replace

import numpy as np

from distglasso._engine.census import count_block, merge_censuses
from distglasso._engine.cleaning import Cleaned, tallied
from distglasso._engine.passes import Passes
from distglasso._engine.screening import Findings
from distglasso._engine.table import Table
from distglasso._errors import InputError, listing
from distglasso._kernels.tiles import LIMIT
from distglasso._pairs import Pairs
from distglasso._statistics.block import Block, Scaling
from distglasso._statistics.cells import Limits, diagnose
from distglasso._statistics.covariates import robust_slopes
from distglasso._statistics.marginals import median_and_spread, plain_moments
from distglasso._statistics.methods import Method
from distglasso._statistics.ranks import normal_scores
from distglasso._statistics.serial import Windows
from distglasso._statistics.side import Design, Rows, join


@dataclass(frozen=True)
class Policy:
    """What a call wants done to its data."""

    # The least robust of its methods, which decides what the data must be like.
    method: Method
    standardize: str | None = None
    missing: str = "auto"
    outliers: str = "auto"
    transform: str | None = None
    centred: bool = False
    # Whether it is the plain call, which acts on what the screens find.
    plain: bool = False
    # Whether it asks about the order of the rows, needs p × p arrays, and has a checkpoint.
    ordered: bool = False
    dense: bool = False
    checksum: bool = False
    screens: bool = True

    @property
    def ranks(self) -> bool:
        return self.method.ranks or self.transform == "ranks"


@dataclass(frozen=True, eq=False)
class Survey:
    """What the first pass and the screens found."""

    passes: Passes
    policy: Policy
    design: Design | None
    cleaned: Cleaned
    findings: Findings
    labels: np.ndarray
    # The pilot sample of the kept features, and its `median_and_spread`.
    pilot: Rows
    robust: np.ndarray
    # For each group: the share of its rows in the sample, and its windows.
    shares: np.ndarray
    windows: tuple[Windows, ...]
    length: int
    largest_component: int | None


def scaled_table(survey: Survey, group: int | None) -> Table:
    policy, cleaned, pilot = survey.policy, survey.cleaned, survey.pilot
    marginals, kept = cleaned.scan.marginals, cleaned.kept
    notes: list[str] = []
    if group is not None:
        pilot = pilot.take(pilot.side.groups == group)
    # Whether the first pass's statistics are those of the rows and values that are fitted.
    as_scanned = pilot.side.empty and not (cleaned.keeps_gaps or survey.findings.repeats)
    as_scanned &= policy.missing != "keep" or not marginals.gaps.count.any()
    scaling, values, sd, spread, untied = _units(survey, pilot, as_scanned, group is None)
    limits = _limits(survey, values, scaling, untied, notes)
    if limits is not None and limits.most:
        # Without its bad cells a feature has another centre and spread, and so other limits.
        flagged = limits.flags(_z(values, scaling))
        centre, spread, untied = _robust(
            survey, np.where(flagged, np.nan, values), pilot, scaling.unit
        )
        scaling = replace(scaling, centre=centre, unit=spread)
        limits, as_scanned = diagnose(_z(values, scaling), untied).limits, False
    scaling = replace(
        scaling,
        limits=limits,
        keeps_gaps=cleaned.keeps_gaps,
        repeats=survey.findings.repeats,
        group=group,
    )
    _check_range(survey, scaling)

    done = replace(scaling, transform=None, slopes=None, repeats=None, group=None)
    sample = Block(
        pilot._replace(values=values), replace(done, positions=np.arange(len(kept))), True
    )
    streamed = bool(survey.shares[group or 0] < 1)
    runs = Block(join(cleaned.scan.runs), scaling) if cleaned.scan.runs else None
    table = Table(
        survey.passes.runner,
        survey.passes,
        scaling,
        np.ones(len(kept)),
        sample,
        streamed,
        runs if streamed else sample,
        survey.windows[group or 0],
        marginals.count,
        marginals.count,
        survey.length,
        survey.labels,
        untied,
        cleaned.dropped,
        (cleaned.notes if group is None else []) + notes,
        cleaned.scan.checksum,
        survey.findings.multiplicity,
        survey.findings.coarse or not policy.screens,
        ideal=not policy.screens,
        largest_component=survey.largest_component,
    )
    if not as_scanned:
        table, exact = _counted(table, survey)
        sd = sd if policy.method.ranks or table.ideal else exact
    if policy.standardize == "sd":
        _refuse(~np.isfinite(sd), survey, "values so large that the standard deviation overflows")
    return replace(table, scale={None: table.scale, "sd": sd, "mad": spread}[policy.standardize])


def _units(
    survey: Survey, pilot: Rows, as_scanned: bool, whole: bool
) -> tuple[Scaling, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The scaling, the sample after its transform and covariates, and the sample's standard
    deviations, MADs and shares of untied values."""
    policy, kept, values = survey.policy, survey.cleaned.kept, pilot.values
    marginals, weights, p = survey.cleaned.scan.marginals, pilot.side.weights, len(kept)
    mean, sd = marginals.mean[kept], marginals.sd[kept]
    if not as_scanned:
        mean, sd = plain_moments(values, weights)
    centre, spread, untied = _robust(survey, values, pilot, sd, survey.robust if whole else None)
    if not policy.screens:
        # Rows that stand for a covariance matrix have no typical value.
        spread = sd = np.sqrt(np.mean(values**2, axis=0))
    transform = slopes = None
    if policy.ranks:
        if policy.transform == "ranks":
            mean, sd = np.zeros(p), np.ones(p)
        _refuse(~np.isfinite(sd), survey, "values so large that the standard deviation overflows")
        # Groups share one map, or the differences between them would be ranked away.
        every = survey.pilot.side.weights
        n = (len(survey.pilot.numbers) if every is None else every.sum()) / survey.shares.min()
        transform = normal_scores(
            survey.pilot.values, every, marginals.count if as_scanned else n, mean, sd
        )
        values, transform = transform.apply(values), transform.thinned()
    if survey.design is not None:
        regressors = survey.design.matrix(pilot.side)
        slopes = robust_slopes(values, regressors, weights, policy.centred)
        values = values - regressors @ slopes
    if slopes is not None or policy.transform == "ranks":
        before = spread if transform is None else sd
        centre, spread, untied = _robust(survey, values, pilot, sd)
        if (explained := spread < 1e-7 * before).any():
            raise InputError(
                f"The covariates determine {listing(survey.labels[explained])}, so nothing is left "
                "to fit. Leave out that feature or the covariate."
            )
    scaling = Scaling(kept, centre, spread, not policy.centred, transform, survey.design, slopes)
    if policy.method.ranks and slopes is None:
        scaling = replace(scaling, centre=mean * (not policy.centred), unit=sd)
    return scaling, values, sd, spread, untied


def _robust(
    survey: Survey, values: np.ndarray, pilot: Rows, sd: np.ndarray, known: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    centred, gaps, kept = (
        survey.policy.centred,
        survey.cleaned.scan.marginals.gaps,
        survey.cleaned.kept,
    )
    centre, spread, untied = (
        median_and_spread(values, centred, pilot.side.weights) if known is None else known
    )
    if not (flat := spread == 0).any():
        return centre, spread, untied
    # A feature can be constant or absent in the sample, and vary elsewhere.
    low, high = gaps.low[kept], gaps.high[kept]
    absent = flat & (np.isfinite(values).sum(axis=0) < 2)
    spread = np.where(flat, np.where(sd > 0, sd, (high - low) / 4), spread)
    return (
        np.where(absent & (not centred), (low + high) / 2, centre),
        spread,
        np.where(absent, 1, untied),
    )


def _z(values: np.ndarray, scaling: Scaling, columns: slice = slice(None)) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        z = (values[:, columns] - scaling.centre[columns]) / scaling.unit[columns]
    return np.where(np.isfinite(values[:, columns]), np.clip(z, -LIMIT, LIMIT), np.nan)


def _limits(
    survey: Survey, values: np.ndarray, scaling: Scaling, untied: np.ndarray, notes: list[str]
) -> Limits | None:
    """The limits of good cells: none at all if gaps are dropped and cells are not judged."""
    policy, p = survey.policy, scaling.size
    cells = policy.outliers == "cells"
    if policy.outliers == "auto" and policy.screens and not policy.ranks:
        some = slice(None, None, p // 2048 + 1)
        few = values[:: max(len(values) * min(p, 2048) // 2**20, 1)]
        found = diagnose(_z(few, scaling, some), untied[some])
        cells = found.widespread and policy.plain
        if found.widespread and not cells:
            notes.append(
                "Many samples hold a wild value, and each such value costs its whole sample or "
                "distorts the fit. Pass outliers='cells' to treat those values as missing."
            )
        elif found.long_tails and policy.plain:
            notes.append(
                "The features are skewed or have heavy tails, which weakens the edges and can add "
                "false ones. Compare with transform='ranks'."
            )
    if cells:
        return diagnose(_z(values, scaling), untied).limits
    return Limits.none(p) if survey.cleaned.keeps_gaps else None


def _check_range(survey: Survey, scaling: Scaling) -> None:
    policy, marginals, kept = survey.policy, survey.cleaned.scan.marginals, survey.cleaned.kept
    if not (policy.method.bounded or policy.ranks or (scaling.limits and scaling.limits.most)):
        ends = marginals.gaps if scaling.keeps_gaps else marginals
        with np.errstate(over="ignore"):
            far = np.maximum(ends.high[kept] - scaling.centre, scaling.centre - ends.low[kept])
            wild = far / scaling.unit >= LIMIT
        _refuse(wild, survey, "values so large that the plain covariance overflows")
    if (extreme := ~((scaling.unit > 1e-140) & (scaling.unit < 1e140))).any():
        raise InputError(
            f"The spread of {listing(survey.labels[extreme])} is outside 1e-140 to 1e140, so its "
            "precision cannot be stored. Change its unit, or mark its fill values as missing."
        )


def _counted(table: Table, survey: Survey) -> tuple[Table, np.ndarray]:
    """The table with what a census finds, and the exact standard deviations."""
    p, labels, notes = table.size, table.labels, list(table.notes)
    often = np.empty(0, np.int64)
    if table.scaling.keeps_gaps:
        often = np.flatnonzero(np.isfinite(table.sample.values).mean(axis=0) < 0.6)
    table.passes.stage = "counting"
    census = table.reduce("census", count_block, merge_censuses, often)
    if bad := int(census.bad_cells.sum()):
        notes.append(
            f"Treated {bad:,} bad cells as missing, in {np.count_nonzero(census.bad_cells):,} of "
            f"{p:,} features: {tallied(labels, census.bad_cells, 'cells')}. "
            "score_samples flags them."
        )
    at, others = np.nonzero(census.together == 0)
    j, k = np.minimum(often[at], others), np.maximum(often[at], others)
    never = Pairs(p, np.unique((j * p + k)[j < k]))
    if len(never):
        names = listing(
            np.arange(len(never)), lambda e: f"({listing(labels[[never.rows[e], never.cols[e]]])})"
        )
        notes.append(
            f"{len(never):,} pair(s) of features are never seen together, and get no edge: {names}."
        )
    used, count = int(census.totals[0]), float(census.totals[1])
    scanned = survey.cleaned.scan.marginals.count
    if survey.cleaned.keeps_gaps:
        counted = survey.passes.side.counted()
        scanned = survey.length if counted is None else int(counted.sum())
    table = replace(
        table,
        used=used,
        count=count,
        notes=notes,
        repeated=scanned - used if table.scaling.repeats and table.scaling.group is None else 0,
        bad_cells=bad,
        never_together=never if len(never) else None,
    )
    return table, census.sd * table.scaling.unit


def _refuse(bad: np.ndarray, survey: Survey, what: str) -> None:
    if bad.any():
        raise InputError(
            f"{listing(survey.labels[bad])}: {what}. Mark them as missing, or use method='gamma' "
            "with standardize='mad', which gives such rows no weight."
        )
