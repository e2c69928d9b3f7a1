"""What suits this engine's workers better than the defaults of Dask and the system."""

# The pools that libraries would otherwise size by the node's cores, once in every task.
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# Dask has glibc return freed memory at once, so that every block's buffers would fault in anew.
_ALLOCATOR = {"MALLOC_TOP_PAD_": 2**25, "MALLOC_MMAP_THRESHOLD_": 2**25}
# For debugging, Dask keeps each connection's last 1,000 messages of up to 1 MB: whole models here.
SHORT_LOGS = {"distributed.admin.low-level-log-length": 10}
# For a local cluster that nobody watches: Dask's clocks take their time from the workers' cores.
CALM_MONITORS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.worker.memory.monitor-interval": "250ms",
}


def environment(threads: int) -> dict[str, int]:
    return dict.fromkeys(_THREAD_LIMITS, threads) | _ALLOCATOR
