"""factors="auto": the number of hidden factors with the best EBIC, on one fixed scatter."""

import math
from dataclasses import replace

import numpy as np

from distglasso._choice.plain import FirstStage
from distglasso._engine.fitter import Fitter
from distglasso._engine.table import Table
from distglasso._mm.penalty import Penalty
from distglasso._mm.state import Fit
from distglasso._mm.structure import HiddenFactors, structure_for

_MOST_CHOSEN = 20


def most_factors(table: Table) -> int:
    """Ledermann's bound: with more, even a diagonal precision would not be identified."""
    p = table.size
    return max(min(int(p + 0.5 - math.sqrt(2 * p + 0.25)), int(table.count) - 3), 0)


def with_chosen_factors(fitter: Fitter, weights: np.ndarray | None) -> Fitter:
    """A fitter like this one, with the number of factors that the data supports."""
    closure = fitter.structure.closure if isinstance(fitter.structure, HiddenFactors) else None
    first = FirstStage.of(fitter, Penalty("given", fitter.factors, weights))
    rows, p = max(first.evidence(first.weights).independent_samples, 2.0), first.size
    fitter.stage = "choosing the number of factors"
    fitter.announce()

    def with_count(count: int) -> Fitter:
        controls = replace(fitter.controls, structure=structure_for(count, closure))
        return Fitter(fitter.table, fitter.method, controls, fitter.least_share)

    scores: list[float] = []
    while len(scores) <= min(most_factors(fitter.table), _MOST_CHOSEN):
        count = len(scores)
        stage = first.solved_again(with_count(count)) if count else first
        best = min(one.score for one in stage.path(stage.weights, rows, 25 * p, rough=True)[0])
        scores.append(best + (count * p - count * (count - 1) / 2) * math.log(rows))
        fitter.table.passes.tell(f"{count} scored")
        if count >= np.nanargmin(scores) + 2:
            break
    return with_count(count) if (count := int(np.nanargmin(scores))) else fitter


def factor_notes(fit: Fit) -> list[str]:
    weighting = fit.point.weighting
    if not (weighting.loadings and (free := weighting.loadings.free).size):
        return []
    # What the largest eigenvalue of pure noise would give a factor.
    noise = (1 + math.sqrt(len(free) / fit.report.effective_samples)) ** 2 - 1
    strength = np.sum(free * (weighting.precision.sparse() @ free), axis=0)
    if not (faint := np.count_nonzero(strength < 1.5 * noise + 0.3)):
        return []
    return [
        f"{faint} of the {free.shape[1]} factors explain little more than noise would, so there "
        "may be too many, and they can take up true edges. Use fewer, or factors='auto'."
    ]
