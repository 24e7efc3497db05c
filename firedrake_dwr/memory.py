"""How much memory a job has: the least that the node, its control groups, Slurm and `ulimit` allow."""

from __future__ import annotations

import math
import os
import re
import resource
import shutil
import tempfile
from contextlib import suppress
from itertools import product
from pathlib import Path

from mpi4py import MPI

MEMBERSHIP = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
MOUNTS = Path("/proc/self/mountinfo")
LOCAL_SIZES = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE"
"""In which launchers tell how many of the job's ranks are on this node."""


def rank_memory(comm: MPI.Comm) -> float:
    """The bytes that each rank can count on: every limit is shared among the job's ranks under it. Collective."""
    limits = {"node": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")} | _group_limits() | _slurm_limit()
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

    shares = [limit / sharers(key) for key, limit in limits.items()]
    return comm.allreduce(min(shares + _process_limits()), MPI.MIN)


def job_memory(comm: MPI.Comm) -> float:
    """The bytes that all ranks of a communicator can count on together. Collective."""
    return rank_memory(comm) * comm.size


def temporary_room() -> int:
    """The bytes that the temporary folder holds beyond the job's memory: none if it is itself in memory."""
    folder = tempfile.gettempdir()
    device = os.stat(folder).st_dev
    in_memory = rf"^\d+ \d+ {os.major(device)}:{os.minor(device)} .* - (tmpfs|ramfs) "
    if MOUNTS.exists() and re.search(in_memory.encode(), MOUNTS.read_bytes(), re.MULTILINE):
        return 0
    return shutil.disk_usage(folder).free


def _process_limits() -> list[int]:
    """The limits that each process has to itself, as by `ulimit -v` and `ulimit -d`."""
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return [limit for limit in limits if limit != resource.RLIM_INFINITY]


def _slurm_limit() -> dict[str, int]:
    """What Slurm grants on this node, which it may enforce with no control group. Zero megabytes ask for all."""
    cpus = _number("SLURM_CPUS_ON_NODE") or (_number("SLURM_CPUS_PER_TASK") or 1) * _ranks_on_node()
    megabytes = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * cpus
    return {"Slurm": megabytes * 2**20} if megabytes else {}


def _number(variable: str) -> int:
    """The whole number in an environment variable, or zero."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0


def _ranks_on_node() -> int:
    """The whole job's ranks on this node. They cannot be asked, since other communicators are not in this call."""
    for name in LOCAL_SIZES:
        if ranks := _number(name):
            return ranks
    if nodes := _number("SLURM_STEP_NUM_NODES"):
        return math.ceil(MPI.COMM_WORLD.size / nodes)
    return min(MPI.COMM_WORLD.size, os.cpu_count() or 1)


def _group_limits() -> dict[str, int]:
    """The limits of this process's group and those above it, in versions 2 and 1 of Linux's control groups."""
    limits = {}
    lines = MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        innermost = Path(group.lstrip("/"))
        names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
        for folder, name in product([innermost, *innermost.parents], names):
            file = GROUPS / controllers / folder / name
            with suppress(OSError, ValueError):  # Hidden by a container, or "max".
                limits[str(file)] = int(file.read_text())
    return limits
