"""Convection, diffusion and reaction, with SUPG."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake
import ufl

from ..forms.flow import Flow
from ..forms.problem import Problem
from ..forms.time import Dt
from .data import boundary_measure, bounds, by_label, datum, scalar_or_tensor


class Transport(Problem):
    """ρ ∂ₜ(φu) − ∇·(φε∇u) + v·∇u + αu = f, with density ρ, porosity φ and diffusion ε (a scalar or a tensor).

    All data may vary in space and time. `velocity` is a UFL vector, a Function on any mesh that covers the domain,
    or a flow. `supg` is δ₀ in δ_K = δ₀·diam K. `flux` maps boundary labels to φε∇u·n, which is zero where nothing
    is given. The unknown is `self.u`.
    """

    def __init__(
        self,
        V: Any,
        velocity: Any = 0,
        diffusion: Any = 0,
        *,
        reaction: Any = 0,
        density: Any = 1,
        porosity: Any = 1,
        source: Any = 0,
        supg: Any = 0,
        flux: Mapping[Any, Any] | None = None,
        bcs: Any = (),
        initial: Any = 0,
    ) -> None:
        if not isinstance(V, ufl.FunctionSpace) or V.value_shape:
            raise ValueError("Transport needs a scalar FunctionSpace. Write a system as a Problem.")
        mesh, u, test = V.mesh(), firedrake.Function(V, name="u"), firedrake.TestFunction(V)
        dim, dx = mesh.geometric_dimension, ufl.dx(domain=mesh)
        v = velocity.symbol if isinstance(velocity, Flow) else datum(velocity, (dim,), "velocity")
        diffusion, reaction = scalar_or_tensor(diffusion, dim, "diffusion"), datum(reaction, (), "reaction")
        density, porosity = datum(density, (), "density"), datum(porosity, (), "porosity")
        source, supg = datum(source, (), "source"), datum(supg, (), "SUPG parameter")
        signs = bounds("diffusion", diffusion, False) + bounds("SUPG parameter", supg, False)
        signs += bounds("density", density, True) + bounds("porosity", porosity, True)

        diffusive_flux = porosity * diffusion * ufl.grad(u)
        rest = density * Dt(porosity * u) + ufl.dot(v, ufl.grad(u)) + reaction * u - source
        galerkin = (rest * test + ufl.dot(diffusive_flux, ufl.grad(test))) * dx
        for labels, value in by_label(flux, "flux"):
            galerkin -= datum(value, (), "flux") * test * boundary_measure(mesh, labels)
        streamline = supg * ufl.CellDiameter(mesh) * ufl.dot(v, ufl.grad(test))
        F = galerkin
        if not isinstance(streamline, ufl.classes.Zero):
            strong = rest if isinstance(diffusive_flux, ufl.classes.Zero) else rest - ufl.div(diffusive_flux)
            F = galerkin + strong * streamline * dx
        super().__init__(F, u, bcs, initial)
        self.unstabilised, self.bounds = galerkin, signs
