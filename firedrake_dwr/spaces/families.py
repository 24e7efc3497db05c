"""The element families. Each is a subspace of a Lagrange element, with its own dofs, restriction and pull-back.

Kernels and transfers between meshes see only that Lagrange element, so a family needs no code there.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import factorial, prod
from typing import Any

import finat.ufl
import numpy as np

from ..meshes.lagrange import Basis, lagrange, projection
from ..meshes.reference import ReferenceCell
from .hdiv import flux_basis
from .piola import ContravariantPiola, PullBack


@dataclass(frozen=True, kw_only=True)
class FieldDofs:
    """The dofs of one field on the reference cell. Cells share those on their common vertices, edges and faces.

    Attributes:
        nodes: [dof, axis], where each lies.
        component: [dof], the one to which it belongs, counted within the field.
        values: [node and component, dof], the basis functions in the Lagrange element.
        is_private: [dof], whether it belongs to its cell alone, wherever it lies.
        oriented_facet: [dof], the facet whose orientation gives it its sign; -1 for none.
    """

    nodes: np.ndarray
    component: np.ndarray
    values: np.ndarray
    is_private: np.ndarray
    oriented_facet: np.ndarray


class Family:
    """Continuous Lagrange elements. Every other family overrides what it does differently, and is listed in `FAMILIES`.

    The methods take the scalar Lagrange `basis` of a field, and the number of its `components`.
    """

    name = "nodal"
    """In checkpoints and fingerprints."""
    firedrake_names: tuple[str, ...] = ("Lagrange", "Q")
    """What `family()` gives for the user's elements."""
    is_global = False
    """Whether all cells share its dofs. It then has no degree."""
    is_discontinuous = False
    """Whether it has no dofs on the boundary, so that its conditions are terms of the form."""
    is_hdiv = False
    """Whether it is a flux, whose Dirichlet data is its normal component."""
    pull_back = PullBack()

    def __repr__(self) -> str:
        return self.name

    def basis(self, cell: ReferenceCell, degree: int) -> Basis:
        """The Lagrange basis that holds it.

        A discontinuous field has its nodes on the facets too, since few of them then couple to the neighbours'.
        """
        return lagrange(cell, degree, degree > 0)

    def dofs(self, basis: Basis, components: int) -> FieldDofs:
        """Its dofs on the reference cell."""
        count = len(basis) * components
        return FieldDofs(
            nodes=basis.nodes.repeat(components, 0),
            component=np.tile(np.arange(components), len(basis)),
            values=np.eye(count),
            is_private=np.full(count, self.is_discontinuous),
            oriented_facet=np.full(count, -1),
        )

    def dofs_per_cell(self, cell: ReferenceCell, degree: int) -> float:
        """Roughly the dofs of one component for each cell of a large mesh."""
        return degree**cell.dim / prod(factorial(factor.dim) for factor in cell.factors)

    def restriction(self, source: Basis, basis: Basis, components: int) -> np.ndarray:
        """R_h as [dof, the source's node and component], from a Lagrange element of any degree."""
        return np.kron(source.interpolation(basis), np.eye(components))

    def restriction_in_factor(self, source: Basis, basis: Basis, components: int, direction: int) -> np.ndarray:
        """[node, component, node, component]: R_h in one factor of the cell, and back to the source's degree."""
        high = source.factors[direction]
        low = basis.factors[direction]
        back = np.kron(low.values(high.nodes), np.eye(components)) @ self.dofs(low, components).values
        return (back @ self.restriction(high, low, components)).reshape((len(high), components) * 2)

    def ufl_element(self, basis: Basis, shape: tuple[int, ...]) -> Any:
        """The element in which Firedrake gets it back."""
        return _with_shape(finat.ufl.FiniteElement(self._exported_as(basis), basis.cell.ufl, basis.degree), shape)

    def _exported_as(self, basis: Basis) -> str:
        return basis.family


class _Real(Family):
    name = "real"
    firedrake_names = ("Real",)
    is_global = True

    def basis(self, cell: ReferenceCell, degree: int) -> Basis:
        return lagrange(cell, 0, False)

    def dofs_per_cell(self, cell: ReferenceCell, degree: int) -> float:
        return 0.0

    def _exported_as(self, basis: Basis) -> str:
        return "Real"


class _Discontinuous(Family):
    """R_h is the L² projection."""

    name = "broken"
    firedrake_names = ("Discontinuous Lagrange", "DQ")
    is_discontinuous = True

    def dofs_per_cell(self, cell: ReferenceCell, degree: int) -> float:
        return cell.node_count(degree)

    def restriction(self, source: Basis, basis: Basis, components: int) -> np.ndarray:
        return np.kron(projection(source, basis), np.eye(components))

    def _exported_as(self, basis: Basis) -> str:
        return lagrange(basis.cell, basis.degree, False).family


class _HDiv(Family):
    """Its entries are those of the Piola image û on the *root*, u = J û / |det J|.

    So it is restricted to the parts of a cell, and raised in degree, like any other vector. R_h commutes with the
    divergence. All dofs count as its first component.
    """

    is_hdiv = True
    pull_back = ContravariantPiola()

    def __init__(self, name: str, firedrake_names: tuple[str, ...], is_complete: bool) -> None:
        self.name = name
        self.firedrake_names = firedrake_names
        self._is_complete = is_complete

    def dofs(self, basis: Basis, components: int) -> FieldDofs:
        flux = flux_basis(basis, self._is_complete)
        return FieldDofs(
            nodes=flux.nodes,
            component=np.zeros(len(flux.nodes), dtype=int),
            values=flux.values,
            is_private=flux.facet < 0,
            oriented_facet=flux.facet,
        )

    def dofs_per_cell(self, cell: ReferenceCell, degree: int) -> float:
        return degree**cell.dim

    def restriction(self, source: Basis, basis: Basis, components: int) -> np.ndarray:
        return flux_basis(basis, self._is_complete).functionals(source)

    def restriction_in_factor(self, source: Basis, basis: Basis, components: int, direction: int) -> np.ndarray:
        """The components along the factor are a flux in it, and the others discontinuous in one degree less."""
        lower = DISCONTINUOUS.basis(basis.cell, basis.degree - 1)
        restriction = DISCONTINUOUS.restriction_in_factor(source, lower, components, direction)
        axes = basis.cell.factor_axes[direction]
        dim = axes.stop - axes.start
        own = LAGRANGE if dim == 1 else self
        restriction[:, axes, :, axes] = Family.restriction_in_factor(own, source, basis, dim, direction)
        return restriction

    def ufl_element(self, basis: Basis, shape: tuple[int, ...]) -> Any:
        if basis.cell.dim == 3 and not basis.cell.simplex:  # Firedrake has it only on extruded meshes.
            return DISCONTINUOUS.ufl_element(basis, shape)
        return finat.ufl.FiniteElement(self.name if basis.cell.simplex else "RTCF", basis.cell.name, basis.degree)


LAGRANGE = Family()
REAL = _Real()
DISCONTINUOUS = _Discontinuous()
RAVIART_THOMAS = _HDiv("RT", ("Raviart-Thomas", "RTCF", "NCF"), is_complete=False)
BREZZI_DOUGLAS_MARINI = _HDiv("BDM", ("Brezzi-Douglas-Marini",), is_complete=True)

FAMILIES = {family.name: family for family in (LAGRANGE, REAL, DISCONTINUOUS, RAVIART_THOMAS, BREZZI_DOUGLAS_MARINI)}


def family_for(firedrake_name: str) -> Family | None:
    return next((family for family in FAMILIES.values() if firedrake_name in family.firedrake_names), None)


def _with_shape(scalar: Any, shape: tuple[int, ...]) -> Any:
    if not shape:
        return scalar
    if len(shape) == 1:
        return finat.ufl.VectorElement(scalar, dim=shape[0])
    return finat.ufl.TensorElement(scalar, shape=shape)
