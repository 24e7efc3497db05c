"""The library inside a larger program: beside threads and pyadjoint's tape, and under a cluster's limits."""

import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from support import manufactured, steps, unit_mesh, wave

import firedrake_dwr as dwr
from firedrake_dwr import Dt, internals, memory
from firedrake_dwr.kernels import compiled


def test_threads_get_the_values_of_one():
    mesh = unit_mesh("triangle", 40)
    problem = manufactured(mesh, wave(mesh))
    result = dwr.forward(problem, times=steps(2))
    questions = [
        lambda: result.series(result.u**2 * dx, steps(20)),
        lambda: result.series(result.u * dx, steps(20)),
        lambda: result.probe((0.3, 0.4), steps(20)),
        lambda: dwr.forward(problem, dwr.L2Norm(), times=steps(1)).value,
    ]
    expected = [question() for question in questions]
    with ThreadPoolExecutor(4) as pool:
        for found, value in zip(pool.map(lambda question: question(), 5 * questions), 5 * expected, strict=True):
            assert np.array_equal(found, value)


def test_each_thread_keeps_its_own_workspace():
    with ThreadPoolExecutor(1) as pool:
        other, _ = pool.submit(compiled._kept_workspace).result()
    own, _ = compiled._kept_workspace()
    assert own is compiled._kept_workspace()[0] and not np.shares_memory(own, other)


@pytest.fixture
def tape():
    with pyadjoint.set_working_tape() as tape:
        yield tape
    pyadjoint.pause_annotation()


def test_nothing_is_taped_and_solutions_warn(tape, folder):
    mesh = unit_mesh("triangle")
    V = FunctionSpace(mesh, "CG", 1)
    u, v, k = Function(V), TestFunction(V), Function(FunctionSpace(mesh, "R", 0), val=2.0)
    load = assemble(v * dx)
    pyadjoint.continue_annotation()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "pyadjoint")
        problem = dwr.Problem((Dt(u) + k * u) * v * dx - load, u)
        flow = dwr.Darcy(mesh, bcs={1: 1, 2: 0}, mixed=True)
        dwr.Stokes(mesh, bcs={1: (1, 0)}, initial=(1, 0))
        dwr.Transport(V, flow, 1)
        dwr.read_mesh(Path(__file__).parent / "data" / "pipe_triangle6.msh")
    with pytest.warns(UserWarning, match="controls=") as caught:
        result = dwr.solve(problem, dwr.Goal(final=u * dx), steps(4), controls=[k], output=dwr.Output(folder, times=()))
    assert [warning.filename for warning in caught if "controls=" in str(warning.message)] == [__file__]
    assert result.gradient[0] == pytest.approx((3 * np.exp(-2) - 1) / 4, rel=1e-2)
    for question in (
        result.at,
        dwr.load(folder).at,
        lambda: result.series(u * dx),
        lambda: flow.velocity,
        lambda: dwr.forward(problem, times=steps(1)),
        lambda: dwr.minimise(problem, dwr.Misfit((0.5, 0.5), 1, 0.5), [k], steps(2), control_tolerance=0.1),
    ):
        with pytest.warns(UserWarning, match="controls="):
            question()
    with pytest.warns(UserWarning, match="controls="), pytest.raises(TypeError):
        dwr.forward(problem)
    assert pyadjoint.annotate_tape() and not tape.get_blocks()
    with warnings.catch_warnings(), pyadjoint.stop_annotating():
        warnings.filterwarnings("error", "pyadjoint")
        result.at()


def test_another_processor_gets_its_own_library(monkeypatch):
    code = "int one(void) { return 1; }"
    here = internals.compiled_library(code)
    assert internals.compiled_library(code) == here
    # To the cache's key, a macro more is as an instruction set more.
    compiler = internals._compiler(False)
    with monkeypatch.context() as patch:
        patch.setattr(type(compiler), "cflags", (*compiler.cflags, "-D__ANOTHER_EXTENSION__"))
        target = internals._target.__wrapped__()
    assert target != internals._target() == internals._target.__wrapped__()
    monkeypatch.setattr(internals, "_target", lambda: target)
    assert internals.compiled_library(code) != here


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"MEM_PER_NODE": "300"}, 300),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "4"}, 400),
        ({"MEM_PER_CPU": "100", "CPUS_PER_TASK": "2"}, 200),
        ({"MEM_PER_NODE": "0"}, None),
    ],
)
def test_slurms_limits_are_read(monkeypatch, variables, megabytes):
    for name in "MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE", "CPUS_PER_TASK":
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    whole = memory.job_memory(COMM_WORLD)
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory.job_memory(COMM_WORLD) == (megabytes * 2**20 if megabytes else whole)


def test_the_address_space_is_a_limit():
    before = resource.getrlimit(resource.RLIMIT_AS)
    limit = int(0.9 * memory.rank_memory(COMM_WORLD))
    resource.setrlimit(resource.RLIMIT_AS, (limit, before[1]))
    try:
        assert memory.rank_memory(COMM_WORLD) == limit
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/shm")
def test_a_temporary_folder_in_memory_adds_no_room(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    monkeypatch.setattr(tempfile, "tempdir", "/dev/shm")
    mesh = unit_mesh("interval", 100)
    with pytest.raises(ValueError, match="memory and TMPDIR hold 0.00105 GB"):
        dwr.forward(manufactured(mesh, wave(mesh)), times=steps(1000))


def test_a_dangling_link_among_the_sources_is_passed_over(tmp_path):
    package = shutil.copytree(Path(dwr.__file__).parent, tmp_path / "firedrake_dwr")
    (package / ".#errors.py").symlink_to("an editor's lock")
    command = [sys.executable, "-c", "import firedrake_dwr; print(firedrake_dwr.__file__)"]
    assert str(package) in subprocess.check_output(command, cwd=tmp_path, text=True)
