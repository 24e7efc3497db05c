"""An assembled load in a form, F − c with a `Cofunction` c, as an integral that finer meshes can have too."""

from __future__ import annotations

from typing import Any

import firedrake
import numpy as np
import ufl

from ..errors import UnsupportedError
from ..interop.reading import read_load
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.lagrange import lagrange
from ..parallel import largest_over_ranks
from ..spaces.element import Element
from .checks import arguments_of
from .concentration import LoadLattice
from .conditions import Dirichlet

MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 0.0, "ksp_max_it": 10_000}
FLUX_CONTRAST = 3
"""A density in H(div) that is so many times as large on the boundary as anywhere inside is taken to lie there."""


class Loads:
    """`form` has ∫ f·v dx for each Cofunction c, where f is c's Riesz representative. On the given mesh that is c(v).

    Anything but a sum of forms and Cofunctions stays as it is.
    """

    zeroed = 1e-10
    """A Dirichlet row below this share of a load's largest was set to zero, and tells nothing of the load."""

    def __init__(self, F: Any, u: firedrake.Function) -> None:
        self.form = F
        self._pairs: list[tuple[firedrake.Cofunction, firedrake.Function]] = []
        if not isinstance(F, ufl.FormSum):
            return
        weighted = list(zip(F.weights(), F.components(), strict=True))
        forms = [weight * part for weight, part in weighted if isinstance(part, ufl.Form)]
        loads = [(weight, part) for weight, part in weighted if isinstance(part, firedrake.Cofunction)]
        if not forms or len(forms) + len(loads) < len(weighted) or len(tests := arguments_of(forms[0])) != 1:
            return
        space = u.function_space()
        for weight, load in loads:
            if load.function_space() != space.dual():
                raise ValueError("F holds a Cofunction that is not in the dual of the unknown's space.")
            self._pairs.append((load, firedrake.Function(space, name=load.name())))
            forms.append(weight * ufl.inner(self._pairs[-1][1], tests[0]) * ufl.dx)
        self.form = sum(forms[1:], forms[0])

    def read(self) -> None:
        """Takes the values that the Cofunctions have now. Collective."""
        for load, density in self._pairs:
            for of_field, part in zip(load.subfunctions, density.subfunctions, strict=True):
                _solve_mass(of_field, part)

    def __len__(self) -> int:
        return len(self._pairs)

    def check(self, element: Element, conditions: list[Dirichlet], roots: CoarseMesh) -> None:
        """Refuses a load that was read, if it does not lie in the volume. Collective."""
        for load, density in self._pairs:
            for number, block in enumerate(element.blocks):
                if block.is_hdiv:
                    if _is_on_boundary(load.subfunctions[number]):
                        raise _not_in_volume("on the boundary")
                elif block.basis.degree:
                    basis = lagrange(roots.cell, block.basis.degree)
                    nodes, integrals = read_load(density.subfunctions[number], basis, roots)
                    lattice = LoadLattice(roots, basis, nodes, integrals[:, -1])
                    size = abs(integrals[:, :-1]).max()
                    for component, rows in zip(element.components[number], integrals.T, strict=False):
                        rows = np.where(abs(rows) > self.zeroed * size, rows, 0)
                        held = [lattice.on(bc.entities(roots)) for bc in conditions if component in bc.components]
                        if (point := lattice.concentration(rows, np.any(held, axis=0) & (rows == 0))) is not None:
                            raise _not_in_volume(f"near x = ({', '.join(f'{x:.6g}' for x in point)})")


def _not_in_volume(where: str) -> UnsupportedError:
    return UnsupportedError(
        f"F holds a Cofunction whose load is concentrated {where}, as one from ds, dS or a point is. Finer meshes "
        "would spread it into the volume. Write the load as its integral, such as g*v*ds(label), or with "
        "delta(point), and do not assemble it. If it is a density f = c.riesz_representation(), write inner(f, v)*dx."
    )


def _is_on_boundary(load: firedrake.Cofunction) -> bool:
    """Whether the density that an H(div) field's rows need is far larger on the boundary than elsewhere."""
    space = load.function_space().dual().collapse()
    mesh = space.mesh().unique()
    ones = firedrake.TestFunction(firedrake.FunctionSpace(mesh, "DG", 0))
    volumes = firedrake.Function(ones.function_space())
    volumes.dat.data[:] = firedrake.assemble(ones * ufl.dx).dat.data_ro
    square = ufl.inner(firedrake.TrialFunction(space), firedrake.TestFunction(space))
    # By Cauchy and Schwarz, this is about the least density that gives a row.
    sizes = abs(load.dat.data_ro) / np.sqrt(firedrake.assemble(volumes * square * ufl.dx, diagonal=True).dat.data_ro)
    labels = ["on_boundary", *(("top", "bottom") if mesh.extruded and not mesh.extruded_periodic else ())]
    is_outer = np.isin(np.arange(len(sizes)), firedrake.DirichletBC(space, 0, labels).nodes)
    outer, inner = largest_over_ranks(mesh.comm, [sizes[is_outer].max(initial=0), sizes[~is_outer].max(initial=-1)])
    return bool(outer > FLUX_CONTRAST * inner >= 0)


def _solve_mass(load: firedrake.Cofunction, density: firedrake.Function) -> None:
    space = density.function_space().collapse()
    if space.ufl_element().family() == "Real":
        density.dat.data[:] = load.dat.data_ro / firedrake.assemble(1 * ufl.dx(space.mesh()))
        return
    right_side = firedrake.Cofunction(space.dual(), val=load.dat.data_ro_with_halos.copy())
    solution = firedrake.Function(space)
    mass = ufl.inner(firedrake.TrialFunction(space), firedrake.TestFunction(space)) * ufl.dx
    firedrake.solve(mass == right_side, solution, solver_parameters=MASS_SOLVER)
    density.dat.data[:] = solution.dat.data_ro
