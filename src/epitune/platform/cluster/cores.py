"""How many cores this process may use. Ray would count the whole machine's."""

from __future__ import annotations

import os
from pathlib import Path

from epitune.platform.sizes import cgroup_settings


def allowed_cores(proc_cgroup: Path = Path("/proc/self/cgroup"), cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    """The least of the affinity mask, the CPU quotas and the SLURM allocation."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    quotas = cgroup_settings("cpu", ("cpu.cfs_quota_us", "cpu.cfs_period_us"), ("cpu.max",), proc_cgroup, cgroups)
    limits += [int(words[0]) // int(words[1]) for words in quotas if len(words) == 2]
    slurm = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if slurm.isdigit():
        limits.append(int(slurm))
    return max(1, min(limits))
