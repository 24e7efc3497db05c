"""Nonlinear problems, systems and goals: Taylor tests of the dual, effectivities, and honest convergence."""

import numpy as np
import pytest
from firedrake import *
from support import steps, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t
from firedrake_dwr.meshes.grid import Grid
from firedrake_dwr.quantities.evaluator import GoalEvaluator
from firedrake_dwr.quantities.loads import GoalLoads
from firedrake_dwr.storage import MemoryBudget
from firedrake_dwr.sweeps.adjoint import solve_adjoint
from firedrake_dwr.sweeps.discretisation import Discretisation, Resolution
from firedrake_dwr.sweeps.forward import solve_forward
from firedrake_dwr.sweeps.subproblem import Coefficients


class Case:
    """A manufactured problem. `push` scales an extra source, for the Taylor test; `part` is a scalar in the unknown."""

    def __init__(self, kind):
        self.mesh = unit_mesh("quadrilateral" if kind == "saddle" else "triangle")
        self.x, self.push = SpatialCoordinate(self.mesh), Constant(0.0)
        getattr(self, kind)(*self.x)

    def nonlinear(self, x, y):
        V = FunctionSpace(self.mesh, "CG", 1)
        u, v, n = Function(V), TestFunction(V), FacetNormal(self.mesh)
        exact = (1 + t * t) * exp(x * y) / 2

        def terms(w):
            return Dt(w + w**2 / 2) + (1 + w) * Dt(w) + w * w.dx(0), (1 + w**2) * grad(w) / 4

        (rate, flux), (exact_rate, exact_flux) = terms(u), terms(exact)
        F = ((rate - exact_rate + div(exact_flux) - self.push * x) * v + inner(flux, grad(v))) * dx
        F += (u**2 - exact**2 - dot(exact_flux, n)) * v * ds((2, 3))
        self.problem = dwr.Problem(F, u, DirichletBC(V, exact, (1, 4)), exact)
        self.exact, self.part, self.exact_part = exact, u, exact

    def system(self, x, y):
        W = VectorFunctionSpace(self.mesh, "CG", 1) * FunctionSpace(self.mesh, "CG", 1)
        u, n = Function(W), FacetNormal(self.mesh)
        (a, c), (b, d) = split(u), TestFunctions(W)
        A, C = as_vector([exp(t * x) * y, cos(x + y - t)]), exp(x * y + t) / 2
        F = (inner(Dt(a - A) + grad(c - C) + div(grad(A)), b) + inner(grad(a), grad(b))) * dx - dot(grad(A) * n, b) * ds
        F += ((Dt(c - C) + div(a - A) + div(grad(C)) - self.push * x) * d + inner(grad(c), grad(d))) * dx
        bcs = [DirichletBC(W.sub(0).sub(1), A[1], 3), DirichletBC(W.sub(0), A, 1), DirichletBC(W.sub(1), C, 1)]
        self.problem = dwr.Problem(F - dot(grad(C), n) * d * ds, u, bcs, (A, C))
        self.exact, self.part, self.exact_part = (A, C), c + a[0], C + A[0]

    def saddle(self, x, y):
        W = VectorFunctionSpace(self.mesh, "CG", 2) * FunctionSpace(self.mesh, "CG", 1)
        u = Function(W)
        (a, p), (b, q) = split(u), TestFunctions(W)
        A, P = curl(sin(2 * x + y * y) * exp(2 * t)) / 8, (x**3 - 0.25) * exp(t)
        force = Dt(A) - div(grad(A)) + grad(P) + self.push * as_vector([y, 0])
        F = (inner(Dt(a) - force, b) + inner(grad(a), grad(b)) - p * div(b) - q * div(a)) * dx
        self.nullspace = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=W.comm)])
        self.problem = dwr.Problem(F, u, DirichletBC(W.sub(0), A, "on_boundary"), (A, 0), nullspace=self.nullspace)
        self.exact, self.part, self.exact_part = (A, P), a[0] * y + p * x / 10, A[0] * y + P * x / 10

    def goal(self, kind, w):
        x, y = self.x
        return {
            "running": lambda: dwr.Goal(running=w * dx),
            "final": lambda: dwr.Goal(final=w * dx),
            "both": lambda: dwr.Goal(running=w * t * dx, final=w * y * dx),
            "region": lambda: dwr.Goal(running=conditional(x > 0.5, w, 0) * dx),
            "boundary": lambda: dwr.Goal(running=w * ds(2)),
            "window": lambda: dwr.Goal(running=w * dx, window=(0.3, 0.9)),
            "nonlinear": lambda: dwr.Goal(running=w**3 * dx),
            "norm": lambda: dwr.L2Norm(of=w),
            "point": lambda: dwr.PointValue((0.7, 0.6), 0.2, of=w),
        }[kind]()

    def exact_value(self, kind):
        """By Firedrake's own assembly and Gauss quadrature in time."""
        fine = unit_mesh("quadrilateral", 40)
        (x, y), time = SpatialCoordinate(fine), Constant(1.0)
        w, dx_fine = replace(self.exact_part, {t: time, self.x: as_vector([x, y])}), dx(domain=fine, degree=8)

        def over(form, start=0.0, end=1.0):
            values, (points, weights) = [], np.polynomial.legendre.leggauss(8)
            for point in points:
                time.assign(start + (end - start) * (point + 1) / 2)
                values.append(assemble(form))
            time.assign(1.0)
            return weights @ values * (end - start) / 2

        bump = max_value(1 - ((x - 0.7) ** 2 + (y - 0.6) ** 2) / 0.04, 0) ** 4
        return {
            "running": lambda: over(w * dx_fine),
            "final": lambda: assemble(w * dx_fine),
            "both": lambda: over(w * time * dx_fine) + assemble(w * y * dx_fine),
            "region": lambda: over(conditional(x > 0.5, w, 0) * dx_fine),
            "boundary": lambda: over(w * ds(2, domain=fine, degree=8)),
            "window": lambda: over(w * dx_fine, 0.3, 0.9),
            "nonlinear": lambda: over(w**3 * dx_fine),
            "norm": lambda: np.sqrt(over(w**2 * dx_fine)),
            "point": lambda: assemble(bump * w * dx_fine) / (np.pi * 0.04 / 5),
        }[kind]()


GOALS = ["running", "final", "both", "region", "boundary", "window", "nonlinear", "norm", "point"]
CASES = [("nonlinear", goal) for goal in GOALS] + [("system", "both"), ("system", "norm"), ("saddle", "final")]


@pytest.mark.parametrize(("kind", "goal"), CASES)
def test_dual_passes_a_taylor_test(kind, goal):
    """With the dual in the primal degrees, dJ/dm = −∂A/∂m(z) for a parameter m of the form."""
    case = Case(kind)
    times, p = np.array([0, 0.3, 0.9, 1]), case.problem.element.degree

    def discretised(push):
        case.push.assign(push)
        problem = case.problem.snapshot(steady=False)
        return Discretisation(
            problem,
            [case.goal(goal, case.part)],
            times,
            Resolution(degrees=(p, 1), dual_degrees=(p, 1), quadrature=(p + 3, 5)),
        )

    def solved(run):
        roots = run.forest.root_keys
        grid = Grid(run.forest, times, [run.forest.refined(roots, np.arange(len(roots)) == n) for n in range(3)])
        evaluator = GoalEvaluator(run)
        sweep = solve_forward(run, grid, Coefficients(), budget=MemoryBudget(run.comm), visitors=[evaluator])
        (valuation,) = evaluator.valuations()
        return sweep, valuation.value, GoalLoads(run, [valuation.shares])

    run, pushed_run = discretised(0), discretised(1)
    (sweep, value, loads), slopes = solved(run), []

    def visit(dual):
        pushed = pushed_run.enriched.on(dual.slab.mesh).residual(dual.slab, dual.u_embedded)
        slopes.append(-np.sum((pushed - dual.enriched.residual(dual.slab, dual.u_embedded)) * dual.duals[0]))

    solve_adjoint(run, sweep, loads, visitors=[visit], at_midpoint=False)
    remainders = [abs(solved(discretised(h))[1] - value - h * sum(slopes)) for h in (0.1, 0.05, 0.025)]
    assert abs(sum(slopes)) > 1e-5
    if case.problem.linear and goal != "norm":
        assert max(remainders) < 1e-12
    else:
        assert np.log2(remainders[:-1]) - np.log2(remainders[1:]) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize(("kind", "goal"), CASES)
def test_estimate_can_be_trusted(kind, goal):
    case = Case(kind)
    exact, tolerance = case.exact_value(goal), 2e-4 if goal == "point" else 1e-3
    result = dwr.solve(case.problem, case.goal(goal, case.part), steps(2), relative_tolerance=tolerance)
    assert result.converged and len(result.history) >= 2
    assert abs(exact - result.value) <= result.uncertainty <= tolerance * abs(exact)
    assert all(0.8 <= loop.estimate / (exact - loop.value) <= 1.25 for loop in result.history[-3:])


@pytest.mark.parametrize("kind", ["nonlinear", "system", "saddle"])
def test_error_norm_of_any_problem(kind):
    case = Case(kind)
    history = dwr.solve(case.problem, dwr.L2Error(case.exact), steps(2), max_loops=5).history
    assert all(0.8 <= loop.estimate / loop.value <= 1.25 for loop in history[-3:])


def test_several_goals_meet_their_own_tolerances():
    case, kinds, tolerances = Case("nonlinear"), ["running", "point"], [4e-3, 5e-4]
    result = dwr.solve(case.problem, [case.goal(kind, case.part) for kind in kinds], steps(2), tolerance=tolerances)
    assert result.converged
    for kind, tolerance, value, estimate in zip(kinds, tolerances, result.value, result.estimate, strict=True):
        assert abs(case.exact_value(kind) - value) < tolerance
        assert estimate == pytest.approx(case.exact_value(kind) - value, rel=0.2)


def test_fieldsplit_solves_a_saddle_point_system():
    case = Case("saddle")
    fieldsplit = {
        "ksp_type": "fgmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
        "fieldsplit_1": {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-6},
    }
    direct, split_up = (
        dwr.solve(case.problem, case.goal("final", case.part), steps(2), max_loops=2, solver_parameters=parameters)
        for parameters in (None, fieldsplit)
    )
    assert (split_up.value, split_up.estimate) == pytest.approx((direct.value, direct.estimate), abs=1e-8)
    assert assemble(split_up.at(1).sub(1) * dx) == pytest.approx(0, abs=1e-12)


def explosive():
    """u' = u², u(0) = 1, so u = 1 / (1 − t)."""
    V = FunctionSpace(unit_mesh("interval"), "CG", 1)
    u, v = Function(V), TestFunction(V)
    return dwr.Problem((Dt(u) - u**2) * v * dx, u, initial=1), dwr.Goal(final=u * dx)


def test_slab_is_bisected_where_newton_fails():
    """Backward Euler has no solution for a step above 1 / (4u)."""
    result = dwr.solve(*explosive(), [0, 0.5], time_degree=0, tolerance=0.02)
    assert result.history[0].slabs > 2
    assert result.converged and result.value == pytest.approx(2, abs=0.025)


@pytest.mark.slow
def test_newton_gives_up_by_naming_the_slab():
    with pytest.raises(
        dwr.SolveError, match=r"loop 1, primal problem, slab \d+ \(t = 0\.\d+ to 0\.\d+\).*Newton.*DIVERGED"
    ):
        dwr.solve(*explosive(), [0, 2], time_degree=0)


def test_subfunctions_stand_for_parts_of_the_unknown():
    problem = Case("system").problem
    u = problem.u
    goals = [dwr.Goal(final=(u.sub(0).sub(1) + u.subfunctions[1]) * dx), dwr.Goal(final=(u[1] + u[2]) * dx)]
    by_view, by_index = dwr.forward(problem, goals, times=steps(1)).value
    assert by_view == pytest.approx(by_index) and by_view > 1
