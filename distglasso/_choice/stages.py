"""Penalties that come from an earlier fit: the adaptive second stage, and the refit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distglasso._engine.fitter import Fitter, Request
from distglasso._maths.pairs import Symmetric
from distglasso._maths.penalty import Penalty
from distglasso._maths.state import Fit
from distglasso._maths.subsets import Subset


class Estimate(NamedTuple):
    """A fit, with the α it is known by and the penalty it solved."""

    alpha: float
    fit: Fit
    penalty: Penalty


def first_stages(
    fitter: Fitter, penalty: Penalty, parts: Sequence[tuple[Subset | None, float]]
) -> list[tuple[Fit, Penalty | None]]:
    """For each subset and its share of the rows: a fit at α = √(log p / n_eff), and 1 / |Ω|.

    The first fit is on features of unit variance, so the result is the same in any units.
    """
    start, table = fitter.start, fitter.table
    kappa = fitter.method.balance(start.report.log_total - math.log(start.report.rows), table.size)
    unit_free = Penalty("first stage", np.sqrt(kappa / start.precision.diagonal), penalty.weights)
    effective = start.report.effective_samples / start.report.rows * table.count
    alpha = math.sqrt(math.log(table.size) / effective) * math.exp(start.report.level)
    fits = fitter.run(
        [Request(alpha / math.sqrt(share), unit_free, subset) for subset, share in parts]
    )
    ones = np.ones(table.size)

    def reweighted(precision: Symmetric) -> Penalty:
        given = Penalty("", ones, penalty.weights).on(precision.pairs, 1.0)
        values = given.values / np.abs(precision.values)
        weights = Symmetric(given.diagonal / precision.diagonal, precision.pairs, values)
        return Penalty("adaptive", ones, weights)

    return [(fit, reweighted(fit.precision) if fit.usable else None) for fit in fits]


def refitted(fitter: Fitter, estimates: Sequence[Estimate]) -> list[Estimate]:
    """Each estimate again, with no penalty on its edges and every other pair forbidden."""
    p, requests = fitter.table.size, {}
    for i, (alpha, fit, _) in enumerate(estimates):
        if fit.usable:
            free = Symmetric(np.zeros(p), fit.precision.pairs, np.zeros(fit.n_edges))
            requests[i] = Request(0.0, Penalty(f"refit of {alpha!r}", np.ones(p), free))
    results = list(estimates)
    if requests:
        for i, fit in zip(requests, fitter.run(list(requests.values())), strict=True):
            results[i] = Estimate(estimates[i].alpha, fit, requests[i].penalty)
    return results
