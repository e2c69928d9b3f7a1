"""How much memory a fit needs, and how much is left for keeping blocks."""

import os

import psutil
from dask.utils import format_bytes

from distglasso import _settings
from distglasso._engine.runner import Runner
from distglasso._errors import InputError

# A float32 product, its packed triangle and one more being merged; and two float64 matrices
# for the solver. Bytes for each p², at the least.
_PASS, _SOLVE = 8, 16
# Python and the libraries, and the blocks and buffers of one task.
_PROCESS, _BLOCKS_A_TASK = 300 * 2**20, 4


def _driver_limit() -> int:
    limit = psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                limit = min(limit, int(file.read()))
        except (OSError, ValueError):
            continue
    cores = int(os.environ.get("SLURM_CPUS_ON_NODE", 1))
    for name, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", cores)):
        if (megabytes := os.environ.get(name, "")).isdigit() and int(megabytes):
            limit = min(limit, int(megabytes) * count * 2**20)
    return limit


def check_fits(n: int, p: int, runner: Runner) -> None:
    """Refuse at once where the matrices of p features cannot fit."""
    if _SOLVE * p * p < 2**26:
        return
    places = [("this machine", _SOLVE, _driver_limit())]
    places += [("a worker", _PASS, limit) for limit, _ in runner.workers() if limit]
    for place, factor, limit in places:
        if (need := factor * p * p) > limit:
            raise InputError(
                f"{p:,} features need at least {format_bytes(need)} of memory, and {place} has "
                f"{format_bytes(limit)}. The table was read as {n:,} samples by {p:,} features: "
                "if it is transposed, pass transpose=True (--transpose) or name the samples with "
                "dim. Otherwise select fewer features or use more memory."
            )


def cache_budget(p: int, runner: Runner, held: int) -> int:
    """Bytes of blocks to keep between passes, of which `held` are kept already."""
    if (size := _settings.cache_bytes()) is not None:
        return size
    task = _PASS * p * p + _BLOCKS_A_TASK * _settings.block_bytes()
    if not runner.remote:
        free = min(_driver_limit(), psutil.virtual_memory().available + held)
        return max(free // 2 - _PROCESS - task * runner.threads(), 0)
    # Dask starts to spill at 60% of a worker's limit.
    return sum(
        max(int(0.55 * (limit or 2**31)) - _PROCESS - task * threads, 0)
        for limit, threads in runner.workers()
    )
