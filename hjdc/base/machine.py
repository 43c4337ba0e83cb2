"""The memory and the cores that this process may use, which a container or Slurm may limit."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _limits(controller: str, *names: str) -> Iterator[list[str]]:
    """The words of these files, in each control group that holds this process (version 1 or 2)."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    for _, controllers, own in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            group = Path(own.lstrip("/"))
            for folder in (_GROUPS / controllers / part for part in (group, *group.parents)):
                with suppress(OSError):
                    yield " ".join((folder / name).read_text() for name in names).split()


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else 0


def ranks_here() -> int:
    """The processes that torchrun has started on this machine."""
    return _variable("LOCAL_WORLD_SIZE") or 1


def memory() -> int:
    """In bytes."""
    groups = [*_limits("memory", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    cpus = _variable("SLURM_CPUS_ON_NODE") or _variable("SLURM_CPUS_PER_TASK") or 1
    slurm = _variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * cpus
    limits = [psutil.virtual_memory().total, slurm * 2**20]
    limits += [int(words[0]) for words in groups if words and words[0].isdigit()]
    return min(limit for limit in limits if limit)


def cores() -> int:
    quotas = [*_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    limits = [psutil.cpu_count(logical=False) or os.cpu_count(), _variable("SLURM_CPUS_PER_TASK")]
    limits += [math.ceil(int(q[0]) / int(q[1])) for q in quotas if len(q) == 2 and q[0].isdigit()]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    return min((limit for limit in limits if limit), default=1)


def automatic_threads() -> int | None:
    """This process's share of the cores; None if the user has chosen with OMP_NUM_THREADS."""
    is_chosen = "OMP_NUM_THREADS" in os.environ or "MKL_NUM_THREADS" in os.environ
    if ranks_here() > 1 and os.environ.get("OMP_NUM_THREADS") == "1":
        with suppress(psutil.Error):  # torchrun sets it so, unless it was started with a value
            is_chosen = "OMP_NUM_THREADS" in psutil.Process(os.getppid()).environ()
    return None if is_chosen else max(1, cores() // ranks_here())
