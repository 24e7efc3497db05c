"""How much memory a job has: that of its control group, as under SLURM or Docker, or else the node's."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

MEMBERSHIP, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def rank_memory(comm: MPI.Comm) -> float:
    """The bytes that each rank can count on: every limit is shared among the ranks under it. Collective."""
    limits = {"node": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")} | _group_limits()
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.allgather(set(limits))
    node.Free()
    return comm.allreduce(min(limit / sum(key in n for n in neighbours) for key, limit in limits.items()), MPI.MIN)


def _group_limits() -> dict[str, int]:
    """Of this process's group and those above it, in versions 2 and 1 of Linux's control groups."""
    limits, lines = {}, MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        for folder in (own := Path(group.lstrip("/"))), *own.parents:
            file = GROUPS / controllers / folder / ("memory.limit_in_bytes" if controllers else "memory.max")
            with suppress(OSError, ValueError):  # Hidden by a container, or "max".
                limits[str(file)] = int(file.read_text())
    return limits
