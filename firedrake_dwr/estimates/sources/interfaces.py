"""The error of cells through which a jump in the diffusion runs."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import ufl
from mpi4py import MPI
from ufl.classes import Expr, Zero

from ...forms.expressions import Term, components, expanded
from ...forms.supports import terms_on
from ...meshes.labels import Entities
from ...parallel import concatenated
from ...quadrature.thinness import cut_cells, diffusive_terms
from ...slabs.dual import DualSlab
from ...spaces.vertices import Vertices
from ...sweeps.subproblem import Subproblem
from ..localisation import quotient
from .source import STRONG_SINGULARITY, ErrorSource, SlabError, SlabEstimate


class Interfaces(ErrorSource):
    """Such a cell conducts like its better side in any degree, so the estimate misses the drop over its worse one.

    That drop shows in a whole neighbour N as a steeper gradient. The error of the cell K, half of which is on the
    worse side, is then ½ |κ∇u·∇z|_N |K| (1 − |∇u|_K / |∇u|_N). It vanishes where the flux runs along the interface.
    In a mixed method the cell conducts like its worse side, and the same holds with the flux in place of the gradient.

    Where a diffusion vanishes like r^(1 − α), the cell has about 1/(2α) times the resistance that elements give it.
    """

    name = "interfaces"
    cause = "the grid does not resolve a jump in the diffusion that runs through cells, or a point where it vanishes"
    advice = "Give a mesh that follows the interface"

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        factory = subproblem.finer.level.factory.with_effort(0)
        symbols = factory.equation.symbols
        slopes: dict[Entities | None, Expr] = defaultdict(Zero)
        for number, (u, z) in enumerate(zip(components(symbols["u"]), components(symbols["z"]), strict=True)):
            block = factory.element.block_of(number)
            slopes[block.support] += u * z if block.is_hdiv else ufl.inner(ufl.grad(u), ufl.grad(u)) * z
        roots = factory.equation.roots
        self._diffusion = factory.over_slab(diffusive_terms(factory.equation))
        self._slopes = factory.over_slab(expanded(term for own in slopes for term in terms_on(slopes[own], own, roots)))
        self._volumes = factory.at_instant([Term(ufl.as_ufl(1))])

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        slab = dual.slab
        mesh = slab.mesh
        cut = np.zeros(0, dtype=int)
        if self._diffusion.data.in_space:
            cut = cut_cells(self._diffusion.data, mesh.whole, (slab.start + slab.end) / 2)
        if not len(cut):
            return None
        solver = dual.weighing
        element = solver.space.element
        u = solver.space.to_cells(dual.u_embedded.values)
        batch = solver.batch(slab.start, slab.step, {"u": u})
        squares = self._slopes.derivative(batch, "z")
        group_of_dof = element.component_of_dof.copy()
        for dofs in element.hdiv_slices:  # A flux counts whole, by its squared length.
            group_of_dof[dofs] = group_of_dof[dofs.start]
            squares[:, dofs] *= u[:, dofs]
        in_group = group_of_dof[:, None] == np.unique(group_of_dof)

        # A field on facets has their measure in place of the cell's.
        volumes = np.outer(self._volumes.derivative(batch), np.ones(in_group.shape[1]))
        is_on_facets = [element.block_of(group).is_on_facets for group in np.unique(group_of_dof)]
        if any(is_on_facets):
            volumes = np.where(
                is_on_facets, solver.forms.integral.derivative(solver.batch(), "z").sum(2) @ in_group, volumes
            )
        volumes = concatenated(mesh.comm, volumes)

        def densities(integrals: np.ndarray) -> np.ndarray:
            """[leaf, component or flux]"""
            return quotient(abs(concatenated(mesh.comm, integrals.sum(2) @ in_group)), volumes)

        cells, neighbours = _whole_neighbours(mesh.vertex_names, cut)
        slopes = np.sqrt(densities(squares))
        steeper = slopes[neighbours]
        missing = (steeper - slopes[cells]).clip(min=0) / np.where(steeper > 0, steeper, 1)
        fluxes = self._diffusion.derivative(batch, "z")
        errors = np.zeros((len(dual.duals), len(mesh.leaves)))
        for of_goal, z in zip(errors, dual.duals, strict=True):
            products = densities(fluxes * solver.space.to_cells(z))
            np.maximum.at(of_goal, cells, (products[neighbours] * missing * volumes[cells]).sum(1) / 2)
            if (order := self._diffusion.data.order_of_zeros) < STRONG_SINGULARITY:
                of_goal[cut] += (products * volumes)[cut].sum(1) / (2 * order)
        return SlabError(cells=errors[:, mesh.owned])


def _whole_neighbours(vertex_names: np.ndarray, cut: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a cut cell and one that is not, and shares a vertex with it."""
    vertices = Vertices(MPI.COMM_SELF, vertex_names).incidence
    rows, neighbours = (vertices[cut] @ vertices.T).nonzero()
    is_whole = np.isin(neighbours, cut, invert=True)
    return cut[rows[is_whole]], neighbours[is_whole]
