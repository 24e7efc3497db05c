"""Convection, diffusion and reaction, with SUPG."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from ..entry import entry_point
from ..forms.conditions import Dirichlet, read_condition
from ..forms.expressions import Term
from ..forms.flow import Flow
from ..forms.problem import Problem
from ..forms.slab_terms import SlabTerms
from ..forms.time import Dt
from ..interop.extruded import family_of
from ..interop.submeshes import common_ancestor
from ..meshes.cell_sizes import InverseAxes
from ..meshes.labels import Entities
from ..spaces.families import DISCONTINUOUS
from .data import BoundaryValues, by_label, datum, over_boundary, scalar_or_tensor, sign_rules
from .upwind import facet_terms, walls_of


class Transport(Problem):
    """ρ ∂ₜ(φu) − ∇·((φε + D)∇u) + v·∇u + αu = f. All data may vary in space and time.

    The unknown is `self.u`. With no `times`, a run solves for the steady state.

    Args:
        V: A scalar CG or DG space. On a DG space the form has upwind fluxes and an interior penalty.
        velocity: v, as a UFL vector, a Function on any mesh that covers the domain, or a flow.
        diffusion: ε, a scalar or a tensor.
        dispersivity: The lengths (a_L, a_T) along and across the flow, in A. E. Scheidegger's (1961) tensor
            D = a_T |v| I + (a_L − a_T) v vᵀ / |v|. Without them D is zero.
        reaction: α.
        density: ρ.
        porosity: φ.
        source: f.
        supg: "auto", or δ₀ in δ_K = δ₀·diam K, for the SUPG method of A. N. Brooks and T. J. R. Hughes (1982).
        flux: (φε + D)∇u·n by boundary label; zero where nothing is given. On a facet with several of the labels the
            last entry holds, unless `bcs` do.
        bcs: `DirichletBC`s. On a DG space they hold weakly.
        initial: u at the start.
        bounds: (lower, upper), as for a `Problem`.
    """

    settles = True

    @entry_point
    def __init__(
        self,
        V: Any,
        velocity: Any = 0,
        diffusion: Any = 0,
        *,
        dispersivity: Any = None,
        reaction: Any = 0,
        density: Any = 1,
        porosity: Any = 1,
        source: Any = 0,
        supg: Any = 0,
        flux: Mapping[Any, Any] | None = None,
        bcs: Any = (),
        initial: Any = 0,
        bounds: Any = None,
    ) -> None:
        if not isinstance(V, ufl.FunctionSpace) or V.value_shape:
            raise ValueError("Transport needs a scalar FunctionSpace. Write a system as a Problem.")
        mesh = V.mesh()
        dim = mesh.geometric_dimension
        if isinstance(velocity, Flow):
            v = velocity.symbol
        else:
            v = datum(velocity, (dim,), "velocity")
        diffusion = scalar_or_tensor(diffusion, dim, "diffusion")
        reaction = datum(reaction, (), "reaction")
        density = datum(density, (), "density")
        porosity = datum(porosity, (), "porosity")
        source = datum(source, (), "source")
        signs = sign_rules("diffusion", diffusion, strict=False)
        conductivity = porosity * diffusion
        if dispersivity is not None:
            if not (isinstance(dispersivity, tuple | list | np.ndarray) and len(dispersivity) == 2):
                raise TypeError(f"dispersivity must be a pair of lengths, (along, across), not {dispersivity!r}.")
            along, across = (datum(length, (), "dispersivity") for length in dispersivity)
            signs += sign_rules("dispersivity", along, strict=False) + sign_rules("dispersivity", across, strict=False)
            conductivity = _with_dispersion(conductivity, v, along, across)
        if V.ufl_element().embedded_superdegree == 0 and (isinstance(supg, str) or supg != 0):
            raise ValueError("SUPG needs degree 1 or more; a DG space is stable without it.")
        if isinstance(supg, str):
            if supg != "auto":
                raise ValueError(f'supg must be "auto", a number or an expression, not {supg!r}.')
            delta = _automatic_delta(V, v, conductivity)
        else:
            supg = datum(supg, (), "SUPG parameter")
            delta = supg * ufl.CellDiameter(mesh)
            signs += sign_rules("SUPG parameter", supg, strict=False)
        signs += sign_rules("density", density, strict=True) + sign_rules("porosity", porosity, strict=True)

        u = firedrake.Function(V, name="u")
        test = firedrake.TestFunction(V)
        dx = ufl.dx(domain=mesh)
        diffusive_flux = conductivity * ufl.grad(u)
        first_order = density * Dt(porosity * u) + ufl.dot(v, ufl.grad(u)) + reaction * u - source
        streamline = delta * ufl.dot(v, ufl.grad(test))
        stabilisation = None
        if not isinstance(streamline, Zero):
            if isinstance(diffusive_flux, Zero):
                strong = first_order
            else:
                strong = first_order - ufl.div(diffusive_flux)
            stabilisation = strong * streamline * dx
        is_discontinuous = family_of(V.ufl_element()) in DISCONTINUOUS.firedrake_names
        self._form = _TransportForm(
            u=u,
            test=test,
            galerkin=(first_order * test + ufl.dot(diffusive_flux, ufl.grad(test))) * dx,
            stabilisation=stabilisation,
            fluxes=[(labels, datum(value, (), "flux")) for labels, value in by_label(mesh, flux, "flux")],
            velocity=v,
            diffusion=conductivity,
            is_discontinuous=is_discontinuous,
            bcs=bcs,
        )
        F, unstabilised = self._form.written()
        super().__init__(F, u, () if is_discontinuous else bcs, initial, bounds=bounds)
        self.unstabilised = unstabilised
        self.signs = signs

    def slab_terms(self, terms: list[Term]) -> SlabTerms:
        """A flux does not hold where there is Dirichlet data. No solution would see it, but `BoundaryFlux` would."""
        walls = [label for bc in self.dirichlet for label in bc.labels]

        def off_walls(term: Term) -> Term:
            if term.on_boundary:
                return replace(term, label=self.roots.without(term.label, walls))
            return term

        return super().slab_terms(list(map(off_walls, terms)))

    def _read_again(self) -> Self:
        problem = super()._read_again()
        if self._form.is_discontinuous:
            # The conditions are a part of the form, and may have new values.
            problem.F, problem.unstabilised = self._form.written()
            problem.written_terms = problem.terms_of(problem.F, "The form")
            problem.terms = problem.slab_terms(problem.written_terms)
            walls = walls_of(self._form.bcs, self._form.u.function_space()) if self.bounds else []
            problem.weak_dirichlet = [
                read_condition(Dirichlet(0, range(1), value, labels), self.u, self.element, problem.roots)
                for labels, value in walls
            ]
        elif any(isinstance(label, Entities) for bc in problem.dirichlet for label in bc.labels):
            problem.terms = problem.slab_terms(problem.written_terms)  # Those are numbered like the roots.
        return problem


@dataclass(frozen=True, kw_only=True, eq=False)
class _TransportForm:
    """The parts of the form. `galerkin` and `stabilisation` are its integrals over the cells."""

    u: firedrake.Function
    test: Expr
    galerkin: ufl.Form
    stabilisation: ufl.Form | None
    fluxes: BoundaryValues
    velocity: Expr
    diffusion: Expr
    is_discontinuous: bool
    bcs: Any

    def written(self) -> tuple[ufl.Form, ufl.Form]:
        """The whole form and the one without SUPG, with the data that the conditions have now."""
        space = self.u.function_space()
        walls = walls_of(self.bcs, space) if self.is_discontinuous else []
        form = self.galerkin
        for number, (labels, value) in enumerate(self.fluxes):
            form -= over_boundary(value * self.test, space.mesh(), labels, self.fluxes[number + 1 :] + walls)
        if self.is_discontinuous:
            form += facet_terms(self.u, self.test, self.velocity, self.diffusion, walls)
        if self.stabilisation is None:
            return form, form
        return form + self.stabilisation, form


def _with_dispersion(diffusion: Expr, velocity: Expr, along: Expr, across: Expr) -> Expr:
    """A diffusion, plus the tensor of dispersion."""
    identity = ufl.Identity(len(velocity))
    speed = ufl.sqrt(ufl.dot(velocity, velocity) + 1e-120)  # Fluid at rest has none.
    dispersion = across * speed * identity + (along - across) / speed * ufl.outer(velocity, velocity)
    return dispersion + (diffusion if diffusion.ufl_shape else diffusion * identity)


def _automatic_delta(V: Any, velocity: Expr, diffusion: Expr) -> Expr:
    """δ = [(2p|v|/h)² + (12p²ε/h²)²]^(−1/2), which has both limits of the usual coth formula.

    h is the cell's length along the flow, and ε the diffusion in that direction.
    """
    mesh = V.mesh()
    p = firedrake.Constant(V.ufl_element().embedded_subdegree)
    v = velocity + 1e-60 * ufl.unit_vector(0, mesh.geometric_dimension)  # Fluid at rest has a direction too.
    across = ufl.dot(InverseAxes(common_ancestor([mesh]) or mesh), v)
    speed_squared = ufl.dot(v, v)
    rate_squared = ufl.dot(across, across)
    diffusive_rate = ufl.dot(v, diffusion * v) / speed_squared * (rate_squared / speed_squared)
    return 1 / ufl.sqrt(4 * p**2 * rate_squared + (12 * p**2 * diffusive_rate) ** 2)
