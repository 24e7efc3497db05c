"""The largest von Mises stress in a steel bracket, from its STEP file, to 1%. Lengths are in mm, and stresses in MPa.

Its foot rests on an elastic bed and on two bolts, and its top is pulled with 10 MPa. Try next: --tolerance 0.5.
"""

import common
from firedrake import *

import firedrake_dwr as dwr

FOOT, TOP, BOLTS = 1, 11, (6, 7)  # the numbers of these faces, as Gmsh shows them

if __name__ == "__main__":
    args = common.parser(__doc__, "bracket", degree=2).parse_args()
    mesh = dwr.read_mesh(common.MESHES / "bracket.step")
    V, n = VectorFunctionSpace(mesh, "CG", args.degree), FacetNormal(mesh)
    u, v = Function(V), TestFunction(V)
    stress = 210e3 / 1.3 * (sym(grad(u)) + 0.75 * div(u) * Identity(3))
    F = inner(stress, grad(v)) * dx + 100 * dot(u, n) * dot(v, n) * ds((FOOT, *BOLTS)) - 10 * dot(v, n) * ds(TOP)
    goal = dwr.Maximum(sqrt(1.5 * inner(dev(stress), dev(stress))), name="largest stress")
    relative = None if args.tolerance else 0.01
    result = dwr.solve(dwr.Problem(F, u), goal, relative_tolerance=relative, **common.settings(args, "A bracket"))
    PETSc.Sys.Print("It lies at ({:.1f}, {:.1f}, {:.1f}).".format(*result.argmax[1]))
    common.picture(result, [0], args, component=1)
