"""Convection, diffusion and reaction, with SUPG."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import firedrake
import ufl
from ufl.classes import Expr

from ..forms.equation import SlabTerms
from ..forms.expressions import Term
from ..forms.flow import Flow
from ..forms.problem import Problem
from ..forms.time import Dt
from ..meshes.cell_sizes import InverseAxes
from ..meshes.labels import Entities
from .data import bounds, by_label, datum, over_boundary, scalar_or_tensor
from .upwind import facet_terms, walls_of


class Transport(Problem):
    """ρ ∂ₜ(φu) − ∇·(φε∇u) + v·∇u + αu = f, with density ρ, porosity φ and diffusion ε (a scalar or a tensor).

    All data may vary in space and time. `velocity` is a UFL vector, a Function on any mesh that covers the domain,
    or a flow. `supg` is "auto", or δ₀ in δ_K = δ₀·diam K. `flux` maps boundary labels to φε∇u·n, which is zero where
    nothing is given; on a facet with several of the labels the last entry holds, unless `bcs` do.
    The unknown is `self.u`. With no `times`, a run solves for the steady state.

    On a DG space it has upwind fluxes and an interior penalty, and `bcs` hold weakly.
    """

    settles = True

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
        source, signs = datum(source, (), "source"), bounds("diffusion", diffusion, False)
        is_broken = V.ufl_element().family() in ("Discontinuous Lagrange", "DQ")
        if V.ufl_element().degree() == 0 and (isinstance(supg, str) or supg != 0):
            raise ValueError("SUPG needs degree 1 or more; a DG space is stable without it.")
        if isinstance(supg, str):
            if supg != "auto":
                raise ValueError(f'supg must be "auto", a number or an expression, not {supg!r}.')
            delta = _automatic_delta(V, v, porosity * diffusion)
        else:
            supg = datum(supg, (), "SUPG parameter")
            delta, signs = supg * ufl.CellDiameter(mesh), signs + bounds("SUPG parameter", supg, False)
        signs += bounds("density", density, True) + bounds("porosity", porosity, True)

        diffusive_flux = porosity * diffusion * ufl.grad(u)
        rest = density * Dt(porosity * u) + ufl.dot(v, ufl.grad(u)) + reaction * u - source
        galerkin = (rest * test + ufl.dot(diffusive_flux, ufl.grad(test))) * dx
        fluxes = [(labels, datum(value, (), "flux")) for labels, value in by_label(mesh, flux, "flux")]
        streamline, stabilisation = delta * ufl.dot(v, ufl.grad(test)), None
        if not isinstance(streamline, ufl.classes.Zero):
            strong = rest if isinstance(diffusive_flux, ufl.classes.Zero) else rest - ufl.div(diffusive_flux)
            stabilisation = strong * streamline * dx

        def pose(problem: Transport, initial: Any) -> None:
            walls, plain = walls_of(bcs, V) if is_broken else [], galerkin
            for number, (labels, value) in enumerate(fluxes):
                plain -= over_boundary(value * test, mesh, labels, fluxes[number + 1 :] + walls)
            if is_broken:
                plain += facet_terms(u, test, v, porosity * diffusion, walls)
            F = plain if stabilisation is None else plain + stabilisation
            Problem.__init__(problem, F, u, () if is_broken else bcs, initial)
            problem.unstabilised, problem.bounds = plain, signs

        pose(self, initial)
        self._pose_again = partial(pose, initial=initial) if is_broken else None

    def slab_terms(self, terms: list[Term]) -> SlabTerms:
        """A flux does not hold where there is Dirichlet data. No solution would see it, but `BoundaryFlux` would."""
        walls = [label for bc in self.dirichlet for label in bc.labels]

        def off_walls(term: Term) -> Term:
            return replace(term, label=self.roots.without(term.label, walls)) if term.on_boundary else term

        return super().slab_terms(list(map(off_walls, terms)))

    def read_again(self) -> Self:
        problem = super().read_again()
        if any(isinstance(label, Entities) for bc in problem.dirichlet for label in bc.labels):
            problem.terms = problem.slab_terms(problem.written_terms)  # Those are numbered like the roots.
        return problem

    def as_it_stands(self, steady: bool) -> Problem:
        if self._pose_again is None:
            return super().as_it_stands(steady)
        problem = copy(self)
        self._pose_again(problem)  # The conditions are a part of the form, and may have new values.
        return Problem.as_it_stands(problem, steady)


def _automatic_delta(V: Any, velocity: Expr, diffusion: Expr) -> Expr:
    """δ = [(2p|v|/h)² + (12p²ε/h²)²]^(−1/2), which has both limits of the usual coth formula.

    h is the cell's length along the flow, and ε the diffusion in that direction.
    """
    mesh, p = V.mesh(), firedrake.Constant(V.ufl_element().embedded_subdegree)
    v = velocity + 1e-60 * ufl.unit_vector(0, mesh.geometric_dimension)  # Fluid at rest has a direction too.
    across = ufl.dot(InverseAxes(mesh), v)
    speed_squared, rate_squared = ufl.dot(v, v), ufl.dot(across, across)
    diffusive_rate = ufl.dot(v, diffusion * v) / speed_squared * (rate_squared / speed_squared)
    return 1 / ufl.sqrt(4 * p**2 * rate_squared + (12 * p**2 * diffusive_rate) ** 2)
