"""Meshes of the size that users bring, beside "the study": what a careful Firedrake user would do by hand.

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import json
import os
import subprocess
import sys
from functools import cache, partial
from logging import WARNING, getLogger
from time import perf_counter

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr.algebra.plan import SolverLimits, SolverOptions

from .big_systems import SYSTEMS, system
from .clock import measured, own_peak_megabytes, show

ROWS = {
    "105,000 tetrahedra, steady": (3, 26, False),
    "100,000 triangles, in time": (2, 224, True),
    "105,000 tetrahedra, in time": (3, 26, True),
}
"""The dimension, the cells a side, and whether in time."""
TARGETS = {"heat": (1.5, 5, 20), "nonlinear": (4.5, 12, 20), "supg": (2.5, 10, 20)}
"""For each row, in studies."""
BEAM_CELLS = 13
DUCT_CELLS = 16
PUFF_TOLERANCE = 0.03
BEST_UNIFORM_PUFF = 7, (3, 2), 5
"""Cells across, degrees and slabs of the one `forward` within that tolerance, among five that were tried."""
PUFF_VARIANCE = 0.01
SMALL = 4
"""Cells a side of the mesh on which kernels are compiled before the clock starts."""


def box(dim: int, cells: int) -> MeshGeometry:
    return UnitSquareMesh(cells, cells) if dim == 2 else UnitCubeMesh(cells, cells, cells)


def data(mesh: MeshGeometry) -> tuple:
    """The conductivity, which jumps at x = ½, and the source."""
    x = SpatialCoordinate(mesh)
    return Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x[0] < 0.5, 10, 1)), exp(-20 * dot(x, x))


def study(mesh: MeshGeometry) -> float:
    """P1 by CG and GAMG, then P2 and P3, each from the last, matrix-free with P1 as the coarse level."""
    k, source = data(mesh)
    multigrid = {"ksp_type": "cg", "ksp_rtol": 1e-6, "pc_type": "gamg"}
    two_levels = multigrid | {
        "mat_type": "matfree",
        "pc_type": "python",
        "pc_python_type": "firedrake.P1PC",
        "pmg_mg_levels": {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"},
        "pmg_mg_coarse": {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "gamg"},
    }
    last = Constant(0)
    for degree in 1, 2, 3:
        V = FunctionSpace(mesh, "CG", degree)
        u = Function(V).interpolate(last)
        v = TestFunction(V)
        F = k * inner(grad(u), grad(v)) * dx - source * v * dx
        parameters = {"snes_type": "ksponly"} | (multigrid if degree == 1 else two_levels)
        solve(F == 0, u, bcs=DirichletBC(V, 0, 2), solver_parameters=parameters)
        last = u
    return assemble(last * dx)


def problem_on(mesh: MeshGeometry, kind: str, in_time: bool) -> dwr.Problem:
    """The study's problem; or with SUPG at a Péclet number of 1e4; or with a conductivity that doubles with u."""
    k, source = data(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    if kind == "supg":
        velocity = (1, 0.5, 0.25)[: mesh.geometric_dimension]
        inflow = DirichletBC(V, 0, (1, 3, 5)[: mesh.geometric_dimension])
        return dwr.Transport(V, velocity, 1e-4, source=source, supg="auto", bcs=inflow)
    u = Function(V)
    v = TestFunction(V)
    if kind == "nonlinear":
        k = k * (1 + (u / (0.02 if mesh.geometric_dimension == 2 else 0.004)) ** 2)
    F = k * inner(grad(u), grad(v)) * dx - source * v * dx
    if in_time:
        F += dwr.Dt(u) * v * dx
    return dwr.Problem(F, u, DirichletBC(V, 0, 2))


def ours(mesh: MeshGeometry, kind: str, in_time: bool, tolerance: float = 0.01, **more: object) -> dwr.Result:
    if kind in SYSTEMS:
        problem, goal = system(kind, mesh)
    else:
        problem = problem_on(mesh, kind, in_time)
        goal = dwr.Goal(final=problem.u * dx)
    times = np.linspace(0, 0.5, 5) if in_time else None
    return dwr.solve(problem, goal, times, relative_tolerance=tolerance, adapt_degrees=True, **more)


def puff(cells: int, degree: int = 1) -> tuple[dwr.Problem, dwr.Goal, float]:
    """A Gaussian that is carried through a box, and what a Gaussian window sees of it at t = 1; with the true value."""
    mesh = BoxMesh(2 * cells, cells, cells, 2, 1, 1)
    x = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", degree)
    diffusion = 1e-3

    def gaussian(centre: tuple, variance: object) -> object:
        return exp(-sum((x[axis] - centre[axis]) ** 2 for axis in range(3)) / (2 * variance))

    variance = PUFF_VARIANCE + 2 * diffusion * dwr.t
    exact = (PUFF_VARIANCE / variance) ** 1.5 * gaussian((0.5 + dwr.t, 0.5, 0.5), variance)
    problem = dwr.Transport(V, (1, 0, 0), diffusion, supg="auto", bcs=DirichletBC(V, 0, 1), initial=exact)
    goal = dwr.Goal(final=gaussian((1.5, 0.5, 0.5), PUFF_VARIANCE) * problem.u * dx)
    return problem, goal, (np.pi * PUFF_VARIANCE**2 / (PUFF_VARIANCE + diffusion)) ** 1.5


def puff_to_tolerance() -> dwr.Result:
    problem, goal, _ = puff(2)
    return dwr.solve(problem, goal, np.linspace(0, 1, 5), relative_tolerance=PUFF_TOLERANCE, adapt_degrees=True)


def measure(kind: str, is_study: bool, dim: int, cells: int, in_time: bool) -> dict[str, float]:
    """The seconds of one run; and the fullest rank's peak memory, and what the run has added to it, in GB."""
    mesh_with, _, by_hand = SYSTEMS.get(kind, (partial(box, dim), None, study))

    def run(mesh: MeshGeometry) -> None:
        if is_study:
            by_hand(mesh)
        elif not ours(mesh, kind, in_time).converged:
            raise RuntimeError("The run has not converged.")

    if is_study:
        run(mesh_with(SMALL))
    else:
        without_matrices = SolverOptions(limits=SolverLimits(matrix_free=(0, 0, 0)))
        ours(mesh_with(SMALL), kind, in_time, tolerance=1e3, solver_parameters=without_matrices)
    meshing = perf_counter()
    mesh = mesh_with(cells)
    before = own_peak_megabytes()
    start = perf_counter()
    run(mesh)
    seconds = perf_counter() - start
    peak = own_peak_megabytes()
    return {
        "seconds": seconds,
        "meshing": start - meshing,
        "peak": max(COMM_WORLD.allgather(peak)) / 1024,
        "added": max(COMM_WORLD.allgather(peak - before)) / 1024,
    }


@cache
def job(
    kind: str, dim: int, cells: int, in_time: bool = False, ranks: int = 1, is_study: bool = False
) -> dict[str, float]:
    """`measure`, in processes of its own."""
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-m", __spec__.name]
    arguments = json.dumps([kind, is_study, dim, cells, in_time])
    ended = subprocess.run([*command, arguments], env=os.environ, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(ended.stdout.splitlines()[-1])


def compare(name: str, found: dict[str, float], study: dict[str, float], target: float) -> None:
    ratio = found["seconds"] / study["seconds"]
    print(
        f"{name}: {found['seconds']:.1f} s, the study {study['seconds']:.1f} s, ratio {ratio:.2f} (target {target:g}); "
        f"{found['peak']:.2f} GB",
        flush=True,
    )


def rows(kind: str) -> None:
    for (name, (dim, cells, in_time)), target in zip(ROWS.items(), TARGETS[kind], strict=True):
        compare(f"{name}, {kind}", job(kind, dim, cells, in_time), job("heat", dim, cells, is_study=True), target)


def big_heat() -> None:
    rows("heat")


def big_nonlinear() -> None:
    rows("nonlinear")


def big_supg() -> None:
    rows("supg")


def big_beam() -> None:
    compare(
        "A beam of 52,728 tetrahedra", job("beam", 3, BEAM_CELLS, False), job("beam", 3, BEAM_CELLS, is_study=True), 1.5
    )


def big_duct() -> None:
    compare(
        "A duct of 24,576 tetrahedra", job("duct", 3, DUCT_CELLS, False), job("duct", 3, DUCT_CELLS, is_study=True), 0.4
    )


def big_shape() -> None:
    straight, curved = (job(kind, 3, 26) for kind in ("polyhedron", "ball"))
    print(
        f"102,000 tetrahedra with their true shape: {curved['seconds']:.1f} s, ratio "
        f"{curved['seconds'] / straight['seconds']:.2f} (target 1.5); {curved['peak']:.2f} GB, ratio "
        f"{curved['peak'] / straight['peak']:.2f} (target 1.2). Making the mesh takes {curved['meshing']:.1f} s, "
        f"for {straight['meshing']:.1f} s.",
        flush=True,
    )


def tenfold() -> None:
    runs = {name: ("heat", *row) for name, row in list(ROWS.items())[:2]} | {"The duct": ("duct", 3, DUCT_CELLS, False)}
    for name, (kind, dim, cells, in_time) in runs.items():
        base = job(kind, dim, cells, in_time)["seconds"]
        found = job(kind, dim, round(cells * 10 ** (1 / dim)), in_time)
        print(
            f"{name}, ten times the cells: {found['seconds']:.0f} s, ratio {found['seconds'] / base:.1f} (target 13); "
            f"{found['peak']:.1f} GB",
            flush=True,
        )


def big_parallel() -> None:
    runs = {f"{name}, {kind}": (kind, *row) for kind in TARGETS for name, row in ROWS.items()}
    runs |= {"The beam": ("beam", 3, BEAM_CELLS, False), "The duct": ("duct", 3, DUCT_CELLS, False)}
    for name, run in runs.items():
        one, two, eight = job(*run), job(*run, ranks=2), job(*run, ranks=8)
        print(
            f"{name}: speed-up on 2 ranks {one['seconds'] / two['seconds']:.2f} (target 1.6); the memory that it adds "
            f"on the fullest of 8, over 1: {eight['added'] / one['added']:.2f} (target 0.18)",
            flush=True,
        )


def puff_in_a_box() -> None:
    cells, degrees, slabs = BEST_UNIFORM_PUFF
    problem, goal, true = puff(cells, degrees[0])
    theirs, uniform = measured(
        lambda: dwr.forward(problem, goal, times=np.linspace(0, 1, slabs + 1), time_degree=degrees[1])
    )
    seconds, result = measured(puff_to_tolerance)
    errors = [f"{abs(run.value / true - 1):.1%}" for run in (result, uniform)]
    show(f"A puff through a box, to {errors[0]}", seconds, theirs, f"a uniform grid to {errors[1]}", "10")


if __name__ == "__main__":
    getLogger("firedrake_dwr").setLevel(WARNING + 1)
    PETSc.Sys.Print(json.dumps(measure(*json.loads(sys.argv[1]))))
