"""Real processes, on one to three ranks, that are killed and resumed."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import job
import numpy as np
import pytest
import stored
import stored_runs
from firedrake import *
from support import slow, steps, wave

import firedrake_dwr as dwr
from firedrake_dwr import t

LOOPS = 6
FORMAT_1 = Path(__file__).parent / "data" / "format_1"


def start(folder, ranks=1, accident=None):
    launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    command = [*launcher, sys.executable, job.__file__, str(folder), str(LOOPS), *filter(None, [accident])]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


def assert_same(result, expected):
    for loop, other in zip(result.history, expected.history, strict=True):
        for name in (
            "slabs",
            "max_cells",
            "cells",
            "dofs",
            "flow_cells",
            "degree",
            "value",
            "eta_time",
            "eta_space",
            "eta_flow",
        ):
            assert loop[name] == pytest.approx(other[name], rel=1e-8, abs=1e-13)
    assert result.uncertainty == pytest.approx(expected.uncertainty, rel=1e-8)
    points = np.random.default_rng(0).random((20, 2))
    assert np.allclose(result.probe(points), expected.probe(points), rtol=0, atol=1e-9)


@pytest.fixture(scope="module")
def uninterrupted():
    return dwr.solve(*job.symmetric_problem(), steps(2), max_loops=LOOPS)


@pytest.mark.parametrize("ranks", [slow(2), 3])
def test_any_number_of_ranks_gives_the_same_run(uninterrupted, folder, ranks):
    done = start(folder, ranks)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("eta_time") == 1 and done.stdout.count("Not converged") == 1
    assert uninterrupted.history[-1].flow_cells > 4
    assert_same(dwr.load(folder), uninterrupted)


def test_killed_while_writing_resumes_on_other_ranks(uninterrupted, folder):
    assert start(folder, accident="killed_while_writing").returncode == -signal.SIGKILL
    assert (folder / ".checkpoint.h5.partial").exists() and len(dwr.load(folder).history) == 3
    assert "Resuming after loop 3" in start(folder, ranks=2).stdout
    assert_same(dwr.load(folder), uninterrupted)


@pytest.mark.parametrize(("accident", "ranks"), [("SIGINT", 1), slow("SIGTERM", 1), ("SIGTERM", 2)])
def test_signals_keep_the_loops_and_say_how_to_resume(uninterrupted, folder, accident, ranks):
    stopped = start(folder, ranks, accident)
    assert stopped.returncode != 0 and stopped.stderr.count("to resume, run the same program again") == 1
    assert len(dwr.load(folder).history) == 3 and not dwr.load(folder).converged
    assert_same(job.run(folder, LOOPS), uninterrupted)


@pytest.mark.parametrize("number", [slow(signal.SIGINT), signal.SIGTERM])
def test_a_signal_to_mpiexec_says_how_to_resume(folder, number):
    command = ["mpiexec", "-n", "2", sys.executable, job.__file__, str(folder), str(LOOPS), "busy"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as running:
        assert any("busy" in line for line in running.stdout)
        running.send_signal(number)
        _, messages = running.communicate(timeout=120)
    assert messages.count("1 finished loop(s). They are kept in") == 1 and "to resume, run the same program" in messages
    assert len(dwr.load(folder).history) == 1


def test_similar_problems_are_told_apart(folder):
    mesh = UnitSquareMesh(1, 1)
    V, n = VectorFunctionSpace(mesh, "CG", 1), FacetNormal(mesh)
    u, v, (f, g) = Function(V), TestFunction(V), (Function(V.sub(0).collapse()).assign(value) for value in (1, 2))

    def run(reaction=f, source=g, flux=lambda: dot(grad(u), n)):
        problem = dwr.Problem(inner(dwr.Dt(u) + reaction * u, v) * dx - source * v[0] * dx, u)
        output = dwr.Output(folder, times=())
        return dwr.forward(problem, dwr.Goal(final=flux()[0] * ds(1)), times=[0, 1], output=output)

    assert run().history == run().history
    with pytest.raises(dwr.CheckpointError, match="differs in the form"):
        run(reaction=g, source=f)
    with pytest.raises(dwr.CheckpointError, match="differs in the goal"):
        run(flux=lambda: dot(n, grad(u)))


@pytest.mark.parametrize("degree", [0, 1])
def test_small_entries_of_a_function_tell_problems_apart(folder, degree):
    mesh = UnitIntervalMesh(4)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)

    def run(clay):
        k = Function(FunctionSpace(mesh, "CG" if degree else "DG", degree))
        k.interpolate(conditional(x < 0.6, 1e-2, Constant(clay)))
        problem = dwr.Transport(V, diffusion=k, source=1, bcs=DirichletBC(V, 0, 1))
        return dwr.forward(problem, dwr.Goal(problem.u * dx), output=dwr.Output(folder, times=()))

    assert run(1e-12).history == run(1e-12).history
    with pytest.raises(dwr.CheckpointError, match="small values of a Function"):
        run(1e-10)


def test_a_finished_run_goes_on_to_a_tighter_tolerance(folder):
    first = job.run(folder, 50, tolerance=3e-3)
    again, tighter = job.run(folder, 50, tolerance=3e-3), job.run(folder, 50, tolerance=3e-4)
    assert first.converged and tighter.converged and again.history == first.history
    assert dwr.load(folder).uncertainty == tighter.uncertainty <= 3e-4
    assert tighter.history[: len(first.history)] == first.history != tighter.history
    assert abs(tighter.value - first.value) < first.uncertainty


def test_planned_steps_and_raised_degrees_resume_on_other_ranks(folder):
    whole = job.planned(None, 50)
    assert whole.converged and whole.history[1].degree > 1 and len(whole.history) > 2
    job.planned(folder, 2)
    assert "Resuming after loop 2" in start(folder, 2, "planned").stdout
    assert_same(dwr.load(folder), whole)


def test_other_results_are_not_overwritten(folder):
    quiet = dwr.Output(folder, times=())
    dwr.solve(*job.symmetric_problem(), steps(2), output=quiet)
    before = (folder / "checkpoint.h5").read_bytes()
    problem, goal = job.symmetric_problem()
    for aspect, arguments in {
        "form": (*job.symmetric_problem(diffusion=0.020001), steps(2)),
        "values of a Function": (*job.symmetric_problem(strength=1.001), steps(2)),
        "times": (problem, goal, steps(3)),
        "goal": (problem, dwr.Goal(final=problem.u * dx), steps(2)),
    }.items():
        with pytest.raises(dwr.CheckpointError, match=f"another problem: it differs in the {aspect}\\."):
            dwr.solve(*arguments, output=quiet)
    assert (folder / "checkpoint.h5").read_bytes() == before
    (folder / "checkpoint.h5").unlink()
    with pytest.raises(FileExistsError, match="holds other results"):
        dwr.solve(problem, goal, steps(2), output=quiet)
    dwr.solve(problem, goal, steps(3), output=dwr.Output(folder, times=(), overwrite=True))
    assert dwr.load(folder).history[0].slabs == 3


def test_unwritable_folder_is_reported_before_the_first_solve(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot be written"):
        dwr.solve(
            *job.symmetric_problem(), steps(2), output=tmp_path / "file" / "run", solver_parameters={"pc_type": "no"}
        )


def test_format_1_opens_whole_and_resumes(folder):
    shutil.copytree(FORMAT_1, folder)
    loaded, fresh = dwr.load(folder), dwr.forward(*job.symmetric_problem(), times=steps(2))
    assert len(loaded.history) == 6 and loaded.uncertainty is None
    assert loaded.history[0].value == pytest.approx(fresh.value, rel=1e-8)
    # The goal, computed anew from the stored solution, is the stored one; and so is the flow's mass.
    times = (loaded.times[:-1] + np.diff(loaded.times) * (0.5 + np.array([[-1], [1]]) / 12**0.5)).ravel()
    squares = loaded.series(loaded.u**2 * dx, times)
    assert squares @ np.tile(np.diff(loaded.times), 2) / 2 == pytest.approx(loaded.value**2, rel=1e-12)
    assert assemble(loaded.at(times[0]) ** 2 * dx) == pytest.approx(squares[0])
    assert assemble(loaded.velocity[0] * ds(2)) == pytest.approx(0.5, rel=0.01)
    assert job.run(folder, 7).history[:6] == loaded.history


@pytest.mark.parametrize(("loops", "rows"), [(6, 6), (50, 7)])
def test_format_1_converges_only_once_its_last_grid_is_checked(folder, loops, rows):
    shutil.copytree(FORMAT_1, folder)
    stored_dofs, result = dwr.load(folder).history[-1].dofs, job.run(folder, loops, tolerance=0.1)
    assert result.converged and 0 < result.uncertainty < 0.1
    assert len(result.history) == rows and result.history[-1].dofs == stored_dofs


@pytest.mark.parametrize("name", stored.PROBLEMS)
def test_format_1_of_a_flow_a_mixed_space_and_3d(name, folder):
    shutil.copytree(FORMAT_1 / name, folder)
    loaded, (problem, _) = dwr.load(folder), stored.PROBLEMS[name]()
    last, u = loaded.history[-1], loaded.at(1)
    assert len(loaded.history) == stored.LOOPS and last.cells > loaded.history[0].cells
    assert u.ufl_shape == problem.u.ufl_shape and (loaded.velocity is not None) == (name == "darcy")
    # The goal, computed anew by Firedrake from the stored solution, is the stored one.
    if name == "hexahedra":
        exact = replace(wave(u.function_space().mesh()), {t: Constant(1)})
        assert sqrt(assemble((u - exact) ** 2 * dx(degree=8))) < 2 * last.value
    else:
        integrand, value = (u, last.value[1]) if name == "darcy" else (u[0] + u[2], last.value)
        assert assemble(integrand * dx) == pytest.approx(value, rel=1e-12)
    resumed = stored.run(name, folder, stored.LOOPS + 2)
    assert resumed.history[: stored.LOOPS] == loaded.history and resumed.history[-1].dofs > last.dofs
    assert (abs(np.subtract(resumed.value, loaded.value)) < 3 * np.array(resumed.uncertainty)).all()
    assert dwr.load(folder).history == resumed.history


@pytest.mark.parametrize("name", stored.FORMAT_2)
def test_format_2_opens_whole_and_resumes(name, folder):
    shutil.copytree(FORMAT_1.with_name("format_2") / name, folder)
    loaded, expected = dwr.load(folder), json.loads((folder / "samples.json").read_text())
    assert len(loaded.history) > 1 and stored.samples(loaded) == pytest.approx(expected, rel=1e-10, abs=1e-13)
    resumed = stored.in_format_2(name, folder, growth=3)
    assert resumed.history[: len(loaded.history)] == loaded.history and len(resumed.history) > len(loaded.history)


@pytest.mark.parametrize("name", stored_runs.RUNS)
def test_finished_runs_of_later_formats_open_whole_and_go_further(name, folder):
    (kept,) = FORMAT_1.parent.glob(f"format_*/{name}")
    shutil.copytree(kept, folder)
    loaded, expected = dwr.load(folder), json.loads((folder / "samples.json").read_text())
    assert stored_runs.samples(loaded) == pytest.approx(expected, rel=1e-10)
    again = stored_runs.run(name, folder)
    assert again.history == loaded.history and again.converged == loaded.converged
    further = stored_runs.run(name, folder, further=True)
    assert further.history[: len(loaded.history)] == loaded.history and len(further.history) > len(loaded.history)
    assert (abs(np.subtract(further.value, loaded.value)) < np.array(loaded.uncertainty)).all()


def test_damaged_and_newer_checkpoints_are_named(folder):
    shutil.copytree(FORMAT_1, folder)
    path, whole = folder / "checkpoint.h5", (FORMAT_1 / "checkpoint.h5").read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["firedrake_dwr_format"] = 99
        place = file["primal/values"].id.get_chunk_info(0).byte_offset
    with pytest.raises(dwr.CheckpointError, match="format 99, which is newer"):
        dwr.load(folder)
    for damaged in whole[: len(whole) // 2], b"", whole[:place] + b"12345678" + whole[place + 8 :]:
        path.write_bytes(damaged)
        with pytest.raises(dwr.CheckpointError, match="cut off, damaged"):
            dwr.load(folder)
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        dwr.load(folder / "nothing")


@pytest.mark.parametrize("ranks", [1, slow(2)])
def test_a_full_disk_gives_one_error_with_the_result(tmp_path, ranks):
    launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    command = [*launcher, sys.executable, Path(__file__).with_name("full_disk.py"), tmp_path]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert ended.returncode == 0 and "Traceback" not in ended.stderr and "HDF5" not in ended.stderr, ended.stderr
