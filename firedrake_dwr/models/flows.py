"""Viscous flows, each on its own mesh, which a run refines where the goal needs it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from ..algebra.plan import SolverOptions
from ..entry import entry_point, gives_solution
from ..forms.conditions import Dirichlet
from ..forms.expressions import expanded
from ..forms.flow import Flow
from ..forms.links import links_in
from ..forms.time import Dt
from ..interop.reading import supported_cell
from ..kernels.inputs import Inputs
from ..kernels.snapshot import Snapshot
from ..meshes.new_forest import forest_on
from ..slabs.signs import BALANCE_POINTS, check_balance
from ..sweeps.flow import SolvedFlow, solve_alone
from .data import boundary_integral, by_label, datum, sign_rules


class SolvableFlow(Flow):
    """Using `velocity`, `pressure` or `iterations` solves the flow on the mesh as it was given, with t = 0."""

    @property
    def _needs_a_run(self) -> bool:
        return self.terms.has_rates or bool(links_in(self.expressions()))

    @cached_property
    def _solved(self) -> SolvedFlow:
        if self._needs_a_run:
            raise ValueError(
                "A flow with an initial value, or one that reads another solution, is solved only in a run. For its "
                "pressure, write it as a Problem."
            )
        return solve_alone(self)

    @property
    @gives_solution
    def velocity(self) -> firedrake.Function:
        """A Function that, in a problem's form, follows the flow in time and as its mesh is refined."""
        return self.symbol if self._needs_a_run else self._solved.velocity

    @property
    @gives_solution
    def pressure(self) -> firedrake.Function:
        """The pressure on the given mesh, at t = 0."""
        return self._solved.solution.subfunctions[-1]

    @property
    @entry_point
    def iterations(self) -> int:
        """The number that the Krylov method took; zero for a nonlinear flow."""
        return self._solved.iterations

    def _float_pressure(self, net_outflow: ufl.Form | int, sizes: ufl.Form | int) -> None:
        """With no boundary that sets the pressure, its mean is zero, and what flows in must flow out.

        `sizes` is `net_outflow` with nothing cancelled. Both are a plain 0 if the flow has no such data.
        """
        self.nullspace_components = list(self.element.components[-1])
        if not isinstance(net_outflow, ufl.Form):
            return
        self.balance = expanded(self.terms_of(net_outflow, "The flow"))
        self.balance_sizes = expanded(self.terms_of(sizes, "The flow"))
        if self.steady and not links_in(term.integrand for term in self.balance):
            snapshot = Snapshot({self.mesh: forest_on(self.roots)})
            check_balance(self, Inputs(self.mesh, BALANCE_POINTS, snapshot), np.zeros(1))


class Stokes(SolvableFlow):
    """−∇·(ν∇v) + ∇p = f, ∇·v = 0, in Taylor–Hood elements, by a fieldsplit Krylov method. All data may hold `t`.

    Args:
        mesh: The flow's own. It must cover the domain of the problem that it carries.
        viscosity: ν.
        bcs: The velocity, by boundary label. The rest of the boundary is a natural outflow: ν∂ₙv = pn.
        degrees: The degrees of the velocity and of the pressure.
        force: f.
        initial: v at the start. With it the first equation has ∂ₜv too; without, the flow is quasi-steady.
        solver_parameters: PETSc options for the flow's solves.
    """

    @entry_point
    def __init__(
        self,
        mesh: Any,
        viscosity: Any = 1,
        bcs: Mapping[Any, Any] | None = None,
        degrees: tuple[int, int] = (2, 1),
        *,
        force: Any = 0,
        initial: Any = None,
        solver_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        dim = supported_cell(mesh).dim
        dx = ufl.dx(domain=mesh)
        if dim == 1:
            raise ValueError("A viscous flow needs a mesh in 2D or 3D.")
        if len(degrees) != 2 or not degrees[0] > degrees[1] >= 1:
            raise ValueError(
                f"The velocity's degree must exceed the pressure's, as in (2, 1) or (4, 2), not {degrees}."
            )
        velocities = firedrake.VectorFunctionSpace(mesh, "CG", degrees[0])
        space = velocities * firedrake.FunctionSpace(mesh, "CG", degrees[1])
        unknown = firedrake.Function(space, name="flow")
        v, p = ufl.split(unknown)
        w, q = firedrake.TestFunctions(space)
        viscosity = datum(viscosity, (), "viscosity")
        force = datum(force, (dim,), "force")
        signs = sign_rules("viscosity", viscosity, True)
        walls = [
            Dirichlet(0, range(dim), datum(value, (dim,), "boundary velocity"), labels)
            for labels, value in by_label(mesh, bcs, "bcs")
        ]
        if not walls:
            raise ValueError(
                "A viscous flow needs a velocity on some part of the boundary: give bcs={label: velocity}."
            )
        viscous = viscosity * ufl.inner(ufl.grad(v), ufl.grad(w))
        start = datum(0 if initial is None else initial, (dim,), "initial velocity")
        inertia = self._inertia(v)
        if initial is not None:
            inertia += Dt(v)
        F = (viscous + ufl.dot(inertia - force, w) - p * ufl.div(w) - q * ufl.div(v)) * dx
        super().__init__(F, unknown, walls, v, velocities, (start, 0))
        if not isinstance(start, Zero) and set(ufl.domain.extract_domains(start)) <= {mesh}:
            self.symbol.interpolate(start)
        self.signs = signs
        self.solver_parameters = SolverOptions.of(solver_parameters)
        self.wants_fieldsplit = (
            self.linear and self.solver_parameters.given.get("pc_type", "fieldsplit") == "fieldsplit"
        )
        if self.enclosed:
            values = [(bc.labels, bc.value) for bc in walls]
            outflow = boundary_integral(mesh, values, lambda g: ufl.dot(g, ufl.FacetNormal(mesh)))
            self._float_pressure(outflow, boundary_integral(mesh, values, lambda g: ufl.sqrt(ufl.dot(g, g))))

    def _inertia(self, v: Expr) -> Expr:
        return ufl.zero(*v.ufl_shape)


class NavierStokes(Stokes):
    """`Stokes` with the inertia (v·∇)v, by Newton's method. It has the same arguments."""

    def _inertia(self, v: Expr) -> Expr:
        return ufl.dot(ufl.grad(v), v)
