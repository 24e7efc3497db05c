"""The parts of the estimate, the paper's estimator and the markings."""

import numpy as np
import pytest
from firedrake import *
from support import manufactured, mesh_at, scrambling, slow, steps, unit_mesh, wave

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t
from firedrake_dwr.adaptivity.markings.common import ranking
from firedrake_dwr.estimates.paper_estimator import extrapolate_in_time, extrapolate_on_patches
from firedrake_dwr.interop.reading import read_roots
from firedrake_dwr.meshes.lagrange import lagrange
from firedrake_dwr.meshes.leaf_mesh import LeafMesh
from firedrake_dwr.meshes.new_forest import forest_on
from firedrake_dwr.spaces.element import Block, element
from firedrake_dwr.spaces.space import Space
from firedrake_dwr.spaces.time_basis import time_basis


def smooth_problem(n):
    """Zero on the boundary, which the paper's estimator assumes. Also returns the goal and its exact value."""
    mesh = unit_mesh("quadrilateral", n)
    V, (x, y), velocity = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant((1, 0.5))
    exact = sin(pi * x) * sin(pi * y) * exp(2 * t)
    source = Dt(exact) - 0.25 * div(grad(exact)) + dot(velocity, grad(exact))
    problem = dwr.Transport(V, velocity, 0.25, source=source, bcs=DirichletBC(V, 0, "on_boundary"), initial=exact)
    return problem, dwr.Goal(running=problem.u * dx), 4 / np.pi**2 * (np.exp(2) - 1) / 2


def test_each_part_follows_its_own_step():
    def parts(cells, slabs):
        loop = dwr.solve(*smooth_problem(cells)[:2], steps(slabs), time_degree=0).history[0]
        return np.array([loop.eta_time, loop.eta_space])

    base = parts(8, 32)
    assert base / parts(8, 64) == pytest.approx([2, 1], rel=0.06)
    assert base / parts(16, 32) == pytest.approx([1, 4], rel=0.06)


@pytest.mark.parametrize(("cells", "slabs", "r", "stabilised"), [(1, 8, 1, False), (1, 8, 1, True), (8, 2, 0, False)])
def test_papers_effectivity_approaches_one(cells, slabs, r, stabilised):
    problem, goal, exact = smooth_problem(cells)
    if stabilised:  # by an artificial diffusion of order h², which causes most of the error
        plain, u, v = problem.F, problem.u, problem.F.arguments()[0]
        extra = CellDiameter(problem.mesh) ** 2 * inner(grad(u), grad(v)) * dx
        problem = dwr.Problem(plain + extra, u, DirichletBC(u.function_space(), 0, "on_boundary"), problem.initial)
        problem.unstabilised = plain
    marking = dwr.Uniform(space=r > 0, time=r == 0)
    result = dwr.solve(
        problem, goal, steps(slabs), time_degree=r, estimator=dwr.PaperEstimator(), marking=marking, max_loops=5
    )
    misfits = [abs(loop.estimate / (exact - loop.value) - 1) for loop in result.history]
    assert misfits[-1] < min(0.05, misfits[1])


@pytest.mark.parametrize("r", [0, 1, 2, 3])
def test_operators_in_time_reproduce_polynomials(r):
    primal, rich = time_basis(r), time_basis(r + 2)
    radau = np.polynomial.Legendre([0] * r + [1, -1], domain=[0, 1]).roots()
    high, low = (np.polynomial.Polynomial(np.arange(1.0, degree + 2)) for degree in (r + 1, r))
    through_radau = np.linalg.solve(primal.values(radau), high(radau))[None]
    assert np.allclose(extrapolate_in_time(through_radau, np.array([[high(0)]]), primal, rich), high(rich.nodes))
    assert np.allclose(primal.interpolate(rich, low(rich.nodes)), low(primal.nodes))


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_operators_in_space_reproduce_polynomials(cell, p):
    forest = forest_on(read_roots(unit_mesh(cell)))
    patches = forest.refined(forest.root_keys, np.arange(len(forest.root_keys)) == 0)
    mesh = LeafMesh(forest, forest.children(patches))
    low, high = (element(Block(lagrange(forest.cell, degree))) for degree in (p, 2 * p))

    def polynomial(where, degree):
        return (0.3 + mesh.local.coordinates(where.nodes) @ [[1.0], [-0.7], [0.4]][: forest.cell.dim]) ** degree

    assert np.allclose(extrapolate_on_patches(mesh, polynomial(low, 2 * p), low, high), polynomial(high, 2 * p))
    coarse, rich = Space(mesh, low), Space(mesh, high)
    assert np.allclose(
        coarse.to_cells(coarse.interpolate(rich, rich.from_cells(polynomial(high, p)))), polynomial(low, p)
    )


def test_meshes_keep_their_patches_for_the_papers_estimator():
    seen, scramble = [], scrambling(share=0.05)

    def marking(indicators):
        seen.extend(indicators.family_sums(slab, np.ones(len(cells))) for slab, cells in enumerate(indicators.space))
        return scramble(indicators)

    dwr.solve(*smooth_problem(2)[:2], steps(2), estimator=dwr.PaperEstimator(), marking=marking, max_loops=5)
    assert len({len(sums) for sums in seen}) > 2
    assert all((sums == 4).all() for sums in seen)


def test_papers_marking_takes_its_fractions():
    seen = []

    def marking(indicators):
        seen.append((indicators, dwr.PaperMarking(time_top=0.25, space_top=0.5, space_bottom=0.125)(indicators)))
        seen.append((indicators, dwr.PaperMarking()(indicators)))
        return dwr.Marks()

    result = dwr.solve(*smooth_problem(4)[:2], steps(8), time_degree=0, marking=marking, max_loops=2)
    (indicators, fixed), (_, balanced), loop = *seen, result.history[0]
    assert np.flatnonzero(fixed.bisect).tolist() == sorted(np.argsort(abs(indicators.time))[-2:])
    sizes = abs(indicators.space[3])
    assert (fixed.refine[3].sum(), fixed.coarsen[3].sum()) == (8, 2)
    assert sizes[fixed.refine[3]].min() >= sizes[~fixed.refine[3]].max()
    assert sizes[fixed.coarsen[3]].max() <= sizes[~fixed.coarsen[3]].min()
    assert balanced.bisect.sum() == max(1, int(8 * min(abs(loop.eta_time / loop.estimate), 1) / 2))
    assert balanced.refine[0].sum() == max(1, int(16 * min(abs(loop.eta_space / loop.estimate), 1) / 2))
    assert "changes nothing" in result.reason


@pytest.mark.parametrize("kind", [dwr.Greedy, dwr.PaperMarking, dwr.Uniform])
def test_only_space_or_only_time_adapts(kind):
    problem, goal, _ = smooth_problem(4)
    in_space = dwr.solve(problem, goal, steps(2), time_degree=0, marking=kind(time=False), max_loops=3).history[-1]
    in_time = dwr.solve(problem, goal, steps(2), time_degree=0, marking=kind(space=False), max_loops=3).history[-1]
    assert in_space.slabs == 2 and in_space.max_cells > 16
    assert in_time.slabs > 2 and in_time.max_cells == 16


def test_a_users_marking_refines_and_coarsens_where_it_says():
    def marking(indicators):
        left = [indicators.centres(slab)[:, 0] < 0.5 for slab in range(len(indicators.space))]
        return dwr.Marks(coarsen=left) if indicators.levels(0).any() else dwr.Marks(refine=left)

    result = dwr.solve(*smooth_problem(4)[:2], steps(2), marking=marking, max_loops=4)
    assert [loop.max_cells for loop in result.history] == [16, 40, 16, 40]
    assert assemble(SpatialCoordinate(m := mesh_at(result, 1))[0] / CellVolume(m) * dx) == pytest.approx(
        32 * 0.25 + 8 * 0.75
    )


def test_smoothing_fills_a_hole():
    def ring(indicators):
        distance = abs(indicators.centres(0) - 0.5).sum(1)
        return dwr.Marks(refine=[np.isclose(distance, 1 / 3)], smooth=True)

    assert dwr.solve(*smooth_problem(3)[:2], steps(1), marking=ring, max_loops=2).history[1].cells == 4 + 5 * 4


def test_rounding_cannot_reorder_equal_indicators():
    random = np.random.default_rng(1)
    sizes = random.choice(random.random(20), 200)
    for _ in range(20):
        assert (ranking(sizes * (1 + 1e-10 * random.standard_normal(200)))[0] == ranking(sizes)[0]).all()


@pytest.mark.parametrize("cell", ["triangle", slow("tetrahedron"), slow("hexahedron")])
def test_effectivity_for_a_moving_bump(cell):
    mesh = unit_mesh(cell)
    x = SpatialCoordinate(mesh)
    centre = as_vector([0.5 + cos(2 * pi * t) / 4, 0.5 + sin(2 * pi * t) / 4, 0.5][: len(x)])
    exact, V = 1 / (1 + 50 * dot(x - centre, x - centre)), FunctionSpace(mesh, "CG", 1)
    problem = dwr.Transport(
        V, diffusion=1, source=Dt(exact) - div(grad(exact)), bcs=DirichletBC(V, exact, "on_boundary"), initial=exact
    )
    history = dwr.solve(problem, dwr.L2Error(exact), steps(4, 0.5), max_dofs=5000, anisotropic=False).history
    assert history[-1].value < history[0].value / 4
    assert all(0.85 <= loop.estimate / loop.value <= 1.15 for loop in history[-3:])


def test_enriched_solution_stands_in_for_the_exact_one():
    mesh = unit_mesh("quadrilateral")
    goals = [dwr.L2Error(), dwr.L2Error(wave(mesh))]
    result = dwr.solve(manufactured(mesh, wave(mesh)), goals, steps(2), tolerance=[3e-3, 1])
    assert result.converged
    assert result.estimate[0] == pytest.approx(result.value[0], rel=1e-8)
    assert result.value[0] == pytest.approx(result.value[1], rel=0.05)
