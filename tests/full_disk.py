"""Runs whose files may not pass a size, as on a full disk: full_disk.py FOLDER."""

import errno
import resource
import sys
from pathlib import Path

import pytest
from firedrake import COMM_WORLD
from support import manufactured, steps, unit_mesh, wave

import firedrake_dwr as dwr

mesh = unit_mesh("triangle", 12)
problem = manufactured(mesh, wave(mesh))
folder = Path(sys.argv[1])


def run(path, loops, limit=resource.RLIM_INFINITY, times=()):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
    try:
        output = dwr.Output(path, times=times)
        return dwr.solve(problem, dwr.L2Norm(), steps(2), max_loops=loops, marking=dwr.Uniform(), output=output)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def files():
    COMM_WORLD.barrier()
    found = list((folder / "full").rglob("*"))
    COMM_WORLD.barrier()
    return found


expected = run(folder / "roomy", 2)  # This also compiles the kernels.
size = (folder / "roomy" / "checkpoint.h5").stat().st_size
earlier = run(folder / "full", 1)
# A resumed run first stores its old loop again.
for limit, loops in (0, 1), (3000, 1), (size // 20, 1), (2 * size // 3, 2), (size - 2000, 2):
    with pytest.raises(OSError, match="checkpoint.h5 could not be written") as caught:
        run(folder / "full", 2, limit)
    assert caught.value.errno == errno.EFBIG
    assert caught.value.result.value == pytest.approx(expected.history[loops - 1].value, rel=1e-12)
    assert not [path for path in files() if path.suffix == ".partial"]
    assert dwr.load(folder / "full").probe((0.3, 0.4), 1) == earlier.probe((0.3, 0.4), 1)
assert run(folder / "full", 2).value == pytest.approx(expected.value, rel=1e-12)
