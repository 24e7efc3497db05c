"""How much memory a job has: that of its control group, as under SLURM or Docker, or else the node's."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

MEMBERSHIP = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
LOCAL_SIZES = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE"
"""In which launchers tell how many of the job's ranks are on this node."""


def rank_memory(comm: MPI.Comm) -> float:
    """The bytes that each rank can count on: every limit is shared among the job's ranks under it. Collective."""
    limits = {"node": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")} | _group_limits()
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.allgather(set(limits))
    node.Free()
    if comm.size < MPI.COMM_WORLD.size:
        on_node = max(len(neighbours), _ranks_on_node())
    else:
        on_node = len(neighbours)

    def sharers(key: str) -> int:
        """A limit over all that `comm` has here is taken to be over the job's other ranks too."""
        in_comm = sum(key in keys for keys in neighbours)
        return on_node if in_comm == len(neighbours) else in_comm

    return comm.allreduce(min(limit / sharers(key) for key, limit in limits.items()), MPI.MIN)


def job_memory(comm: MPI.Comm) -> float:
    """The same for all its ranks together. Collective."""
    return rank_memory(comm) * comm.size


def _ranks_on_node() -> int:
    """Of the whole job. They cannot be asked, since those of other communicators are not in this call."""
    for name in LOCAL_SIZES:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    nodes = os.environ.get("SLURM_STEP_NUM_NODES", "")
    if nodes.isdigit():
        return math.ceil(MPI.COMM_WORLD.size / int(nodes))
    return min(MPI.COMM_WORLD.size, os.cpu_count() or 1)


def _group_limits() -> dict[str, int]:
    """Of this process's group and those above it, in versions 2 and 1 of Linux's control groups."""
    limits = {}
    lines = MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        for folder in (innermost := Path(group.lstrip("/"))), *innermost.parents:
            file = GROUPS / controllers / folder / ("memory.limit_in_bytes" if controllers else "memory.max")
            with suppress(OSError, ValueError):  # Hidden by a container, or "max".
                limits[str(file)] = int(file.read_text())
    return limits
