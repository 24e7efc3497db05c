"""Meshes, problems and markings that several tests share. Sharing forms keeps compilation short."""

import numpy as np
import pytest
from firedrake import *

import firedrake_dwr as dwr
from benchmarks.trust.case import scalar
from firedrake_dwr import Dt, t
from firedrake_dwr.algebra.plan import Candidate, SolverLimits, SolverOptions, SolverPlan
from firedrake_dwr.interop import reading

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "prism", "hexahedron"]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def unit_mesh(cell, n=2, comm=COMM_WORLD):
    if cell == "interval":
        return UnitIntervalMesh(n, comm=comm)
    if cell in ("triangle", "quadrilateral"):
        return UnitSquareMesh(n, n, quadrilateral=cell == "quadrilateral", comm=comm)
    if cell == "prism":
        return ExtrudedMesh(UnitSquareMesh(n, n, comm=comm), n)
    return UnitCubeMesh(n, n, n, hexahedral=cell == "hexahedron", comm=comm)


def manufactured(mesh, exact, degree=1, diffusion=0.1, supg=0.2, velocity=None, carrier=None):
    """Transport whose solution is `exact`: Dirichlet data on side 1 and fluxes elsewhere.

    `carrier` is what the problem is given in place of the exact velocity.
    """
    dim = mesh.geometric_dimension
    V = FunctionSpace(mesh, "CG", degree)
    velocity, diffusion = Constant([1.0, 0.5, 0.25][:dim]) if velocity is None else velocity, Constant(diffusion)
    walls = ["on_boundary", "top", "bottom"] if mesh.extruded else ["on_boundary"]
    return dwr.Transport(
        V,
        velocity=velocity if carrier is None else carrier,
        diffusion=diffusion,
        reaction=1,
        supg=supg,
        source=Dt(exact) - diffusion * div(grad(exact)) + dot(velocity, grad(exact)) + exact,
        flux=dict.fromkeys(walls, diffusion * dot(grad(exact), FacetNormal(mesh))),
        bcs=[DirichletBC(V, exact, 1)],
        initial=exact,
    )


def rod(term, initial=0):
    """Dt(u) + term(u) = 0.1 u'', insulated; with u and x. So u stays the same everywhere if it starts so."""
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, v, (x,) = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    F = ((Dt(u) + term(u)) * v + 0.1 * u.dx(0) * v.dx(0)) * dx
    return dwr.Problem(F, u, initial=initial(x) if callable(initial) else initial), u, x


def wave(mesh):
    x = SpatialCoordinate(mesh)
    return sin(Constant(2.0) * t + dot(Constant([2.0, 3.0, 1.0][: len(x)]), x)) * exp(-t)


def scrambling(seed=0, share=0.25, by_direction=False):
    """A marking that refines and coarsens at random, differently on every slab."""
    random = np.random.default_rng(seed)

    def marking(indicators):
        shapes = [(len(cells), indicators.directions) if by_direction else len(cells) for cells in indicators.space]
        refine = [random.permutation(np.prod(shape)).reshape(shape) < share * np.prod(shape) for shape in shapes]
        coarsen = [random.random(shape) < 0.9 for shape in shapes]
        return dwr.Marks(bisect=np.arange(len(refine)) == 0, refine=refine, coarsen=coarsen)

    return marking


def random_leaves(forest, seed, rounds=6):
    """Refined mostly where it is finest already."""
    random, leaves = np.random.default_rng(seed), forest.root_keys
    for _ in range(rounds):
        chosen = np.argsort(forest.levels(leaves) + 2 * random.random(len(leaves)))[-2:]
        leaves = forest.adapted(leaves, np.isin(np.arange(len(leaves)), chosen), random.random(len(leaves)) < 0.8)
    return leaves


def wanting(**plan):
    """As `solver_parameters`: some entries of every slab's plan."""
    return SolverOptions(wanted=SolverPlan(**plan))


def with_limits(**limits):
    """As `solver_parameters`: other sizes at which solvers take over. A number stands for all dimensions."""
    by_dimension = {name for name, usual in vars(SolverLimits()).items() if isinstance(usual, tuple)}
    return SolverOptions(limits=SolverLimits(**{n: (v,) * 3 if n in by_dimension else v for n, v in limits.items()}))


def with_jacobi_alone(**limits):
    """`with_limits`, and no stronger smoother."""
    return SolverOptions(limits=with_limits(**limits).limits, wanted=SolverPlan(smoothers=(Candidate.JACOBI,)))


def turn_cells(monkeypatch, turns):
    """Number each cell's vertices by the symmetry `turns(centres)`, and not by their coordinates."""

    def order(cell, corners):
        return cell.symmetries()[turns(corners.mean(1)) % len(cell.symmetries())]

    monkeypatch.setattr(reading, "_canonical_vertex_order", order)


def mesh_at(result, time):
    return result.at(time).function_space().mesh().unique()


def steps(count, end=1.0):
    return np.linspace(0, end, count + 1)


def solved_within(case, tolerance, adapt_degrees=True, **more):
    """A trust case converges, and its error is within its uncertainty."""
    result = dwr.solve(
        case.problem, case.goal, case.times, relative_tolerance=tolerance, adapt_degrees=adapt_degrees, **more
    )
    assert result.converged, result.reason
    assert abs(result.value - case.true) <= result.uncertainty <= tolerance * abs(case.true)
    return result


def solved_and_estimated(case, tolerance, adapt_degrees=True, **more):
    """Its effectivity is also in [0.8, 1.2], unless its error is far below the uncertainty, and so small by chance."""
    result = solved_within(case, tolerance, adapt_degrees, **more)
    error = case.true - result.value
    assert result.estimate == pytest.approx(error, rel=0.2, abs=0.05 * result.uncertainty), (error, result)
    return result


def poisson(mesh, degree=1, source=1):
    V, u, v, *_ = scalar(mesh, degree)
    return dwr.Problem((dot(grad(u), grad(v)) - source * v) * dx, u, DirichletBC(V, 0, "on_boundary")), dwr.Goal(u * dx)


def measures(mesh, *integrands):
    """Integrals by the library, which reads the charts and not Firedrake's coordinates."""
    V, u, v, *_ = scalar(mesh, 1)
    problem = dwr.Problem((u - 1) * v * dx, u)
    return dwr.forward(problem, [dwr.Goal(u * measure) for measure in integrands], quadrature=(9, 1)).value
