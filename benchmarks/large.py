"""Benchmarks that need a process of their own, for its memory or its ranks. speed.py starts them."""

import sys
from logging import WARNING, getLogger
from time import perf_counter

import numpy as np
from cone import cone
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr.algebra import linear
from firedrake_dwr.algebra.plan import SolverLimits, SolverOptions

from .clock import own_peak_megabytes

Print = PETSc.Sys.Print


def peak_megabytes() -> float:
    return COMM_WORLD.allreduce(own_peak_megabytes())


def one_slab(dim: int, cells: int, diffusion: float = 1.0, solvers: SolverOptions | None = None) -> dwr.Result:
    """Q1-dG(1), with a Courant number of about four."""
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True) if dim == 2 else UnitCubeMesh(*[cells] * 3, hexahedral=True)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    problem = dwr.Transport(
        V, (1, 0.5, 0.25)[:dim], diffusion, source=sin(5 * x[0] * x[1]), supg=0.1, bcs=DirichletBC(V, 0, (1, 3))
    )
    return dwr.forward(problem, times=[0, 4 / cells], quadrature=(2, 2), solver_parameters=solvers)


def many_slabs() -> None:
    random = np.random.default_rng(0)

    def scramble(indicators: dwr.Indicators) -> dwr.Marks:
        return dwr.Marks(refine=[random.random(len(cells)) < 0.3 for cells in indicators.space])

    peaks = []
    for count in 200, 2000:
        start = perf_counter()
        loop = dwr.solve(*cone(8, 1, 1, 0), np.linspace(0, 1, count + 1), max_loops=2, marking=scramble).history[-1]
        peaks.append(peak_megabytes())
    stored = 8 * (loop.dofs + 2 * loop.cells * COMM_WORLD.size) / 2**20
    Print(
        f"2,000 slabs with different meshes on {COMM_WORLD.size} rank(s): {perf_counter() - start:.0f} s; peak memory "
        f"{peaks[1]:.0f} MB, against {peaks[0]:.0f} MB for 200; the last loop stores {stored:.0f} MB"
    )


def large_slab() -> None:
    one_slab(2, 4)
    Print(one_slab(2, 499).history[0].seconds)


def large_slab_3d() -> None:
    one_slab(3, 2)
    Print(one_slab(3, 62).history[0].seconds)


def count_iterations() -> list[int]:
    counts, solve = [], linear.Krylov.apply

    def counting(self: linear.Krylov, *args: object) -> np.ndarray:
        solution = solve(self, *args)
        counts.append(self.iterations)
        return solution

    linear.Krylov.apply = counting
    return counts


def iterations() -> None:
    by_multigrid = SolverOptions(limits=SolverLimits(direct=(0, 0, 0)))
    counts = count_iterations()
    for dim, sizes in (2, (64, 128, 256)), (3, (10, 20, 40)):
        for diffusion in 1.0, 1e-6:
            for cells in sizes:
                one_slab(dim, cells, diffusion, by_multigrid)
            Print(f"Iterations in {dim}D for ε = {diffusion:g} on {sizes} cells a side: {counts[-3:]}")


def million() -> None:
    one_slab(3, 2)
    counts = count_iterations()
    loop = one_slab(3, 79).history[0]
    Print(
        f"A 3D slab of {loop.dofs:,} unknowns: {loop.seconds:.0f} s, {counts[-1]} iterations, {peak_megabytes():.0f} MB"
    )


def level_8() -> None:
    problem, error = cone(256, 1, 1, 0, height=-0.3333, interpolate=True)
    loop = dwr.forward(problem, error, times=np.linspace(0, 1, 513), quadrature=(2, 2)).history[0]
    Print(
        f"Cone, level 8, {loop.dofs:,} dofs: {loop.value:.4e} (paper 1.2490e-05), "
        f"{loop.seconds:.0f} s, {peak_megabytes():.0f} MB"
    )


if __name__ == "__main__":
    getLogger("firedrake_dwr").setLevel(WARNING + 1)
    globals()[sys.argv[1]]()
