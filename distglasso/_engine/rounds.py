"""Running many fits to their end, round by round."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from distglasso._engine.table import Table
from distglasso._mm.descent import advance, deliver, descend, plan_pass
from distglasso._mm.state import Fit, Problem
from distglasso._statistics.block import Block
from distglasso._statistics.moments import Moments

# Told the indices of the fits that moved in a round, and all the fits.
OnRound = Callable[[Sequence[int], Sequence[Fit]], None]

# A task on data in memory reports back this often, for progress and checkpoints.
_SLICE_SECONDS = 5.0
# Below this many cells a fit is mostly Python, which threads only slow down.
_THREADED_CELLS = 2**16
# The summaries of one pass stay under this size; fits that do not fit wait a round.
_PASS_BYTES = 2**28


def run_on_sample(table: Table, fits: Sequence[Fit], problem: Problem, told: OnRound) -> list[Fit]:
    """Whole fits are the tasks. A single one runs on the driver."""
    fits, runner, rows = list(fits), table.runner, table.sample
    worthwhile = runner.remote or len(rows) * table.size >= _THREADED_CELLS
    spread = worthwhile and sum(fit.running for fit in fits) > 1
    shared = (runner.share(problem), table.shared_sample) if spread else (problem, rows)
    while active := [i for i, fit in enumerate(fits) if fit.running]:
        if spread:
            moved = runner.map("fit", descend, [(fits[i], *shared, _SLICE_SECONDS) for i in active])
        else:
            active = active[:1]
            moved = [descend(fits[active[0]], problem, rows, _SLICE_SECONDS)]
        for i, fit in zip(active, moved, strict=True):
            fits[i] = fit
        told(active, fits)
    return fits


def run_streamed(
    table: Table, fits: Sequence[Fit], problem: Problem, told: OnRound
) -> tuple[list[Fit], Problem]:
    """All fits share each read; then each solve is a task, or a single fit's runs on the driver.

    Also returns the problem, which now has its reference.
    """
    fits, runner = list(fits), table.runner
    shared = sent = None
    while active := _next_round(fits, table.size):
        batch = [fits[i] for i in active]
        summary = table.summarise(plan_pass(batch, problem))
        batch, problem = deliver(batch, problem, summary.references)
        work = list(zip(batch, summary.moments, strict=True))
        if len(fits) == 1:
            moved = [advance(*work[0], problem)]
        else:
            if sent is not problem:
                shared, sent = runner.share(replace(problem, pilot=None)), problem
            pilot = table.shared_sample if problem.pilot else None
            moved = runner.map("solve", _advance, [(*pair, shared, pilot) for pair in work])
        for i, fit in zip(active, moved, strict=True):
            fits[i] = fit
        told(active, fits)
    return fits, problem


def _advance(fit: Fit, moments: Moments, problem: Problem, pilot: Block | None) -> Fit:
    return advance(fit, moments, replace(problem, pilot=pilot))


def _next_round(fits: Sequence[Fit], p: int) -> list[int]:
    chosen: list[int] = []
    room = _PASS_BYTES
    for i, fit in enumerate(fits):
        size = 8 * len(fit.point.pairs) + 2 * p * p * fit.awaits_reference
        if fit.running and (size <= room or not chosen):
            chosen.append(i)
            room -= size
    return chosen
