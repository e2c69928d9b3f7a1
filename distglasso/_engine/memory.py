"""How much memory a fit needs, and how much is left for keeping blocks."""

import psutil
from dask.utils import format_bytes

from distglasso import _settings
from distglasso._engine.runner import Runner
from distglasso._errors import InputError
from distglasso._limits import memory_limit

# A float32 product, its packed triangle and one more being merged; and two float64 matrices
# for the solver. Bytes for each p², at the least.
_PASS, _SOLVE = 8, 16
# Python and the libraries, and the blocks and buffers of one task.
_PROCESS, _BLOCKS_A_TASK = 300 * 2**20, 4


def check_fits(n: int, p: int, runner: Runner) -> None:
    """Refuse at once where the matrices of p features cannot fit."""
    if _SOLVE * p * p < 2**26:
        return
    places = [("this machine", _SOLVE, memory_limit())]
    places += [("a worker", _PASS, limit) for limit, _ in runner.workers() if limit]
    for place, factor, limit in places:
        if (need := factor * p * p) > limit:
            raise InputError(
                f"{p:,} features need at least {format_bytes(need)} of memory, and {place} has "
                f"{format_bytes(limit)}. The table was read as {n:,} samples by {p:,} features: "
                "if it is transposed, pass transpose=True (--transpose) or name the samples with "
                "dim. Otherwise select fewer features or use more memory (for a submitted job, "
                "the cluster settings memory and driver.memory)."
            )


def cache_budget(p: int, runner: Runner, held: int) -> int:
    """Bytes of blocks to keep between passes, of which `held` are kept already."""
    if (size := _settings.cache_bytes()) is not None:
        return size
    task = _PASS * p * p + _BLOCKS_A_TASK * _settings.block_bytes()
    if not runner.remote:
        free = min(memory_limit(), psutil.virtual_memory().available + held)
        return max(free // 2 - _PROCESS - task * runner.threads(), 0)
    # Dask starts to spill at 60% of a worker's limit.
    return sum(
        max(int(0.55 * (limit or 2**31)) - _PROCESS - task * threads, 0)
        for limit, threads in runner.workers()
    )
