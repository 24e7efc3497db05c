"""Flow through a porous medium."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from ..algebra.plan import SolverOptions
from ..arguments import flag, whole_number
from ..entry import entry_point
from ..forms.checks import check_boundary_label
from ..forms.conditions import Dirichlet, read_condition
from ..forms.delta import is_singular, sites_in
from ..forms.expressions import magnitude
from ..forms.time import Dt
from ..interop.reading import supported_cell
from ..meshes.labels import BOUNDARY
from ..spaces.element import Element, element
from ..spaces.families import RAVIART_THOMAS
from .data import (
    BoundaryValues,
    boundary_integral,
    boundary_parts,
    by_label,
    datum,
    discontinuous,
    over_boundary,
    scalar_or_tensor,
    sign_rules,
)
from .flows import SolvableFlow


class Darcy(SolvableFlow):
    """v = −(K/μ)(∇p − g), ∂ₜ(Sp) + ∇·v = q. All data may hold `t`. Boundaries with no data are impermeable.

    On a facet with several labels the last entry holds, and a pressure before a flux.

    Args:
        mesh: The flow's own. It must cover the domain of the problem that it carries.
        permeability: K, a scalar or a tensor.
        bcs: The pressure, by boundary label.
        degree: The degree of the continuous pressure, or in a mixed method of the velocity.
        viscosity: μ.
        flux: The outflow v·n, by boundary label.
        source: q.
        storage: S. With it the flow has a memory, and is solved only in a run.
        gravity: g, the fluid's weight for each volume: a vector such as (0, 0, −9810).
        initial: p at the start, if there is a storage; by default zero.
        mixed: Whether v is a Raviart–Thomas field, which balances every cell, and p is discontinuous.
        solver_parameters: PETSc options for the flow's solves.
    """

    @entry_point
    def __init__(
        self,
        mesh: Any,
        permeability: Any = 1,
        bcs: Mapping[Any, Any] | None = None,
        degree: int = 2,
        *,
        viscosity: Any = 1,
        flux: Mapping[Any, Any] | None = None,
        source: Any = 0,
        storage: Any = 0,
        gravity: Any = 0,
        initial: Any = None,
        mixed: bool = False,
        solver_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        permeability = scalar_or_tensor(permeability, supported_cell(mesh).dim, "permeability")
        viscosity = datum(viscosity, (), "viscosity")
        source = datum(source, (), "source")
        storage = datum(storage, (), "storage")
        gravity = datum(gravity, (mesh.geometric_dimension,), "gravity")
        has_storage = not isinstance(storage, Zero)
        if initial is not None and not has_storage:
            raise ValueError("Darcy's initial pressure needs a storage. Without one the flow has no memory.")
        initial = datum(0 if initial is None else initial, (), "initial pressure")
        signs = sign_rules("permeability", permeability, True) + sign_rules("viscosity", viscosity, True)
        signs += sign_rules("storage", storage, strict=False)

        def supply(pressure: Expr) -> Expr:
            """The source, less what is stored."""
            return source - Dt(storage * pressure) if has_storage else source

        pressures = [(labels, datum(g, (), "pressure")) for labels, g in by_label(mesh, bcs, "bcs")]
        fluxes = [(labels, datum(g, (), "flux")) for labels, g in by_label(mesh, flux, "flux")]

        def outflow(integrand: Callable[[Expr], Expr]) -> ufl.Form | int:
            """The integral of a function of the fluxes and the sinks."""
            if isinstance(source, Zero):
                sinks = 0
            else:
                sinks = integrand(-source) * ufl.dx(domain=mesh)
            return boundary_integral(mesh, fluxes, integrand) + sinks

        self._mixed_data: tuple[BoundaryValues, BoundaryValues] | None = None
        if flag(mixed, "mixed"):
            resistance = viscosity * (ufl.inv(permeability) if permeability.ufl_shape else 1 / permeability)
            self._mixed_data = pressures, fluxes
            # A storage holds the pressure itself.
            level = 0.0 if has_storage else _level(mesh, pressures)
            self._pose_mixed(mesh, whole_number(degree, 1, "degree"), resistance, gravity, supply, initial, level)
        else:
            space = firedrake.FunctionSpace(mesh, "CG", degree)
            p = firedrake.Function(space, name="pressure")
            q = firedrake.TestFunction(space)
            v = -permeability * (ufl.grad(p) - gravity) / viscosity
            F = -ufl.dot(v, ufl.grad(q)) * ufl.dx(domain=mesh) + outflow(lambda g: g * q)
            if has_storage:
                F += Dt(storage * p) * q * ufl.dx(domain=mesh)
            given = [Dirichlet(0, range(1), g, labels) for labels, g in pressures]
            super().__init__(F, p, given, v, firedrake.VectorFunctionSpace(mesh, discontinuous(mesh), degree), initial)
            self.gradient_only = not has_storage
        self.signs = signs
        self.wells = list(filter(is_singular, sites_in(source)))
        self.solver_parameters = SolverOptions.of(solver_parameters)
        if not (pressures or has_storage):
            self._float_pressure(outflow(lambda g: g), outflow(magnitude))

    def _pose_mixed(
        self,
        mesh: Any,
        degree: int,
        resistance: Expr,
        gravity: Expr,
        supply: Callable[[Expr], Expr],
        initial: Expr,
        level: float,
    ) -> None:
        """The dual mixed form for p − `level`. Pressures are natural data, and the normal velocity is essential."""
        assert self._mixed_data is not None
        pressures, _ = self._mixed_data
        cell = supported_cell(mesh)
        n = ufl.FacetNormal(mesh)
        # Firedrake has no H(div) space on the others, so a vector space stands for it in the form.
        family = {"triangle": "RT", "tetrahedron": "RT", "quadrilateral": "RTCF"}.get(cell.name)
        if family:
            velocities = firedrake.FunctionSpace(mesh, family, degree)
        else:
            velocities = firedrake.VectorFunctionSpace(mesh, "CG" if cell.dim == 1 else "DQ", degree)
        unknown = firedrake.Function(
            velocities * firedrake.FunctionSpace(mesh, discontinuous(mesh), degree - 1), name="flow"
        )
        v, p = ufl.split(unknown)
        w, q = firedrake.TestFunctions(unknown.function_space())
        F = (ufl.dot(resistance * v - gravity, w) - p * ufl.div(w) + (supply(p) - ufl.div(v)) * q) * ufl.dx(domain=mesh)
        for number, (labels, g) in enumerate(pressures):
            F += over_boundary((g - firedrake.Constant(level)) * ufl.dot(w, n), mesh, labels, pressures[number + 1 :])
        super().__init__(F, unknown, (), v, velocities, (ufl.zero(cell.dim), initial))
        self.pressure_offset = level

    def _read_element(self) -> Element:
        written = super()._read_element()
        if self._mixed_data is None or written.cell.dim == 1:
            return written
        flux, pressure = written.blocks
        return element(replace(flux, family=RAVIART_THOMAS), pressure)

    def _read_conditions(self) -> list[Dirichlet]:
        """In the mixed form: the normal velocity, wherever no pressure is given."""
        if self._mixed_data is None:
            return super()._read_conditions()
        pressures, fluxes = self._mixed_data
        n = ufl.FacetNormal(self.mesh)
        closed = self.roots.boundary
        given = []
        for labels, _ in pressures:
            closed = np.setdiff1d(closed, self._facets(labels))
        for labels, g in [((BOUNDARY,), Zero()), *fluxes]:
            if len(facets := np.intersect1d(closed, self._facets(labels))):
                given.append(Dirichlet(0, range(len(n)), g * n, (self.roots.entities(facets),)))
        return [read_condition(bc, self.u, self.element, self.roots) for bc in given]

    def _facets(self, labels: tuple[Any, ...]) -> np.ndarray:
        for label in labels:
            check_boundary_label(label, self.roots, "The flow", interior=False)
        return np.concatenate([self.roots.facets(label) for label in labels])


def _level(mesh: Any, pressures: BoundaryValues) -> float:
    """A mean of the data, which would otherwise round a small difference away. It is the same on any ranks."""
    if not pressures:
        return 0.0
    labels, value = pressures[0]
    if mesh.extruded:  # Firedrake does not know all of its labels, and any value near the data will do.
        parts = [ufl.ds_v(domain=mesh)]
    else:
        parts = [measure for _, measure in boundary_parts(mesh, labels)]
    measures = [measure(degree=2, metadata={}) for measure in parts]
    area = sum(firedrake.assemble(1 * measure) for measure in measures)
    if not area or isinstance(value, Zero):
        return 0.0
    total = sum(firedrake.assemble(value * measure) for measure in measures)
    return float(np.nan_to_num(np.float32(total / area), posinf=0, neginf=0).round(12))
