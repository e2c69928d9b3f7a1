"""The memory limit, from control groups laid out as schedulers do, and from real rlimits."""

import os
import subprocess
import sys

import psutil
import pytest

from distglasso import _limits

GB = 2**30
NONE = "9223372036854771712"


def limits(tmp_path, membership, mounts, files):
    point = tmp_path / "c group"
    for name, text in files.items():
        (point / name).parent.mkdir(parents=True, exist_ok=True)
        (point / name).write_text(f"{text}\n")
    (tmp_path / "cgroup").write_text(membership)
    escaped = str(point).replace(" ", "\\040")
    (tmp_path / "mountinfo").write_text(
        "".join(f"36 32 0:33 {mount.format(escaped)}\n" for mount in mounts)
    )
    return min(_limits.cgroup_limits(tmp_path), default=None)


@pytest.mark.parametrize("name", ["memory.max", "memory.high"])
@pytest.mark.parametrize("holder", ["", "slurm/", "slurm/job_7/", "slurm/job_7/step:0/"])
def test_version_2_at_every_depth(tmp_path, holder, name):
    files = {
        "slurm/job_7/step:0/memory.max": "max",
        "slurm/memory.max": 9 * GB,
        "slurm/job_8/memory.max": 1,
        holder + name: 2 * GB,
    }
    mounts = ["/ {} rw shared:9 - cgroup2 cgroup2 rw"]
    assert limits(tmp_path, "0::/slurm/job_7/step:0\n", mounts, files) == 2 * GB


def test_version_1_beside_other_controllers(tmp_path):
    files = {
        "mem/memory.limit_in_bytes": NONE,
        "mem/pbs/7/memory.limit_in_bytes": 3 * GB,
        "mem/pbs/7/task/memory.limit_in_bytes": NONE,
        "mem/other/memory.limit_in_bytes": 1,
        "cpu/pbs/7/memory.limit_in_bytes": 1,
    }
    mounts = [
        "/ {}/cpu rw - cgroup cgroup rw,cpu",
        "/ {}/mem rw - cgroup cgroup rw,memory,hugetlb",
        "/ {}/unified rw - cgroup2 cgroup2 rw",
    ]
    membership = "4:memory,hugetlb:/pbs/7/task\n1:cpu:/other\n0::/\n"
    assert limits(tmp_path, membership, mounts, files) == 3 * GB


@pytest.mark.parametrize(("group", "expected"), [("/box/inner", GB), ("/../away", 2 * GB)])
def test_a_container_mounts_only_its_own_part(tmp_path, group, expected):
    files = {"memory.max": 2 * GB, "inner/memory.max": GB}
    assert limits(tmp_path, f"0::{group}\n", ["/box {} rw - cgroup2 none rw"], files) == expected


def test_a_system_without_control_groups(tmp_path):
    assert list(_limits.cgroup_limits(tmp_path)) == []


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        ({"SLURM_MEM_PER_CPU": "512", "SLURM_CPUS_ON_NODE": "4"}, 2 * GB),
        ({"SLURM_MEM_PER_NODE": "8192", "SLURM_MEM_PER_CPU": "100"}, 8 * GB),
        ({"SLURM_MEM_PER_NODE": "0", "SLURM_MEM_PER_CPU": "100"}, None),
        ({"SLURM_MEM_PER_CPU": "lots", "SLURM_CPUS_ON_NODE": ""}, None),
        ({"SLURM_MEM_PER_NODE": "8192", _limits.JOB_MEMORY: str(GB)}, GB),
        ({"_CONDOR_MACHINE_AD": "ad"}, 3 * GB),
        ({"_CONDOR_MACHINE_AD": "absent"}, None),
    ],
)
def test_the_schedulers_variables(variables, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ad").write_text("DetectedMemory = 1\nMemory = 3072\nTotalMemory = 99999\n")
    assert min(_limits.scheduler_limits(variables), default=None) == expected


def test_the_limit_is_the_least_of_all(monkeypatch):
    assert 0 < _limits.memory_limit() <= psutil.virtual_memory().total
    monkeypatch.setenv(_limits.JOB_MEMORY, "123456789")
    assert _limits.memory_limit() == 123456789


@pytest.mark.parametrize("flag", ["-v", "-d", "-m"])
def test_most_of_what_ulimit_leaves_can_be_filled(flag):
    script = (
        "import mmap, psutil; from distglasso._limits import memory_limit\n"
        "idle = mmap.mmap(-1, 2**28); limit = memory_limit(); print(limit)\n"
        "mmap.mmap(-1, int(0.8 * limit) - psutil.Process().memory_info().rss)"
    )
    command = ["bash", "-c", f'ulimit -S {flag} {2**20} && exec "$0" -c "$1"']
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.check_output([*command, sys.executable, script], env=environment)
    assert GB / 4 < int(printed) <= GB
