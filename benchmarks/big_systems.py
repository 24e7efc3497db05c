"""A solid, a flow and a ball on large meshes: each as a `Problem`, and as the study that one would do by hand."""

from tempfile import TemporaryDirectory

from firedrake import *

import firedrake_dwr as dwr

TWO_LEVELS = {
    "pc_type": "python",
    "pc_python_type": "firedrake.P1PC",
    "pmg_mg_levels": {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"},
}
CHOLESKY = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "gamg"}


def beam_mesh(cells: int) -> MeshGeometry:
    return BoxMesh(4 * cells, cells, cells, 4, 1, 1)


def beam(mesh: MeshGeometry, degree: int) -> tuple[Form, Function, DirichletBC, Form]:
    """A cantilever under its weight, with λ = 1.5 and μ = 1. The goal is its mean deflection."""
    V = VectorFunctionSpace(mesh, "CG", degree)
    u = Function(V)
    w = TestFunction(V)
    F = (2 * inner(sym(grad(u)), sym(grad(w))) + 1.5 * div(u) * div(w) + w[2]) * dx
    return F, u, DirichletBC(V, 0, 1), u[2] * dx


def beam_study(mesh: MeshGeometry) -> float:
    """P1 by Cholesky's method, then P2 and P3, each from the last, matrix-free with P1 as the coarse level."""
    matrix_free = TWO_LEVELS | {"mat_type": "matfree", "ksp_type": "cg", "ksp_rtol": 1e-6, "pmg_mg_coarse": CHOLESKY}
    last = Constant((0, 0, 0))
    for degree in 1, 2, 3:
        F, u, bcs, goal = beam(mesh, degree)
        last = u.interpolate(last)
        solve(F == 0, u, bcs, solver_parameters={"snes_type": "ksponly"} | (CHOLESKY if degree == 1 else matrix_free))
    return assemble(goal)


def duct_mesh(cells: int) -> MeshGeometry:
    return UnitCubeMesh(cells, cells, cells)


def duct(mesh: MeshGeometry, degree: int) -> tuple[Form, Function, list[DirichletBC], Form]:
    """Stokes's equations in Taylor–Hood elements, whose pressure has that degree. The goal is its mean at the inlet."""
    W = VectorFunctionSpace(mesh, "CG", degree + 1) * FunctionSpace(mesh, "CG", degree)
    state = Function(W)
    v, p = split(state)
    w, q = TestFunctions(W)
    _, y, z = SpatialCoordinate(mesh)
    F = (inner(grad(v), grad(w)) - p * div(w) - q * div(v)) * dx
    inflow = as_vector([16 * y * (1 - y) * z * (1 - z), 0, 0])
    return F, state, [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4, 5, 6))], p * ds(1)


def duct_study(mesh: MeshGeometry) -> float:
    """P2–P1 and P3–P2, by MINRES with an additive fieldsplit: two levels for the velocity, and the pressure's mass."""
    parameters = {
        "snes_type": "ksponly",
        "mat_type": "matfree",
        "ksp_type": "minres",
        "ksp_rtol": 1e-6,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
        "fieldsplit_0": TWO_LEVELS | {"ksp_type": "preonly", "pmg_mg_coarse": MULTIGRID},
        "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "jacobi"},
    }
    for degree in 1, 2:
        F, state, bcs, goal = duct(mesh, degree)
        v, p = TrialFunctions(state.function_space())
        w, q = TestFunctions(state.function_space())
        solve(F == 0, state, bcs, Jp=(inner(grad(v), grad(w)) + p * q) * dx, solver_parameters=parameters)
    return assemble(goal)


def polyhedron_mesh(cells: int) -> MeshGeometry:
    """Gmsh's straight cells in the unit ball: about as many as a cube has with so many a side."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1.495 / cells)
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(3)
    with TemporaryDirectory() as folder:
        gmsh.write(f"{folder}/ball.msh")
        gmsh.finalize()
        return Mesh(f"{folder}/ball.msh")


def ball_mesh(cells: int) -> MeshGeometry:
    mesh = polyhedron_mesh(cells)
    return dwr.curved(mesh, {"on_boundary": SpatialCoordinate(mesh) ** 2 - 1})


def heated(mesh: MeshGeometry, degree: int) -> tuple[Form, Function, DirichletBC, Form]:
    V = FunctionSpace(mesh, "CG", degree)
    u = Function(V)
    v = TestFunction(V)
    return (
        (dot(grad(u), grad(v)) - exp(SpatialCoordinate(mesh)[0]) * v) * dx,
        u,
        DirichletBC(V, 0, "on_boundary"),
        u * dx,
    )


SYSTEMS = {
    "beam": (beam_mesh, beam, beam_study),
    "duct": (duct_mesh, duct, duct_study),
    "polyhedron": (polyhedron_mesh, heated, None),
    "ball": (ball_mesh, heated, None),
}
"""The mesh with so many cells across, the equations in some degree, and the study."""


def system(name: str, mesh: MeshGeometry) -> tuple[dwr.Problem, dwr.Goal]:
    """In the lowest degrees."""
    F, u, bcs, goal = SYSTEMS[name][1](mesh, 1)
    return dwr.Problem(F, u, bcs), dwr.Goal(goal)
