"""The error of cells through which a jump in the diffusion runs."""

from __future__ import annotations

import numpy as np
import ufl
from mpi4py import MPI

from ...forms.expressions import Term, components, expanded
from ...parallel import concatenated
from ...quadrature.thinness import cut_cells, diffusive_terms
from ...slabs.dual import DualSlab
from ...spaces.vertices import Vertices
from ...sweeps.subproblem import Subproblem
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
        slopes = 0
        for number, (u, z) in enumerate(zip(components(symbols["u"]), components(symbols["z"]), strict=True)):
            if factory.element.block_of(number).is_hdiv:
                slopes += u * z
            else:
                slopes += ufl.inner(ufl.grad(u), ufl.grad(u)) * z
        self._diffusion = factory.over_slab(diffusive_terms(factory.equation))
        self._slopes = factory.over_slab(expanded([Term(slopes)]))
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
        volumes = concatenated(mesh.comm, self._volumes.derivative(batch))
        squares = self._slopes.derivative(batch, "z")
        group_of_dof = element.component_of_dof.copy()
        for dofs in element.hdiv_slices:  # A flux counts whole, by its squared length.
            group_of_dof[dofs] = group_of_dof[dofs.start]
            squares[:, dofs] *= u[:, dofs]
        in_group = group_of_dof[:, None] == np.unique(group_of_dof)

        def densities(integrals: np.ndarray) -> np.ndarray:
            """[leaf, component or flux]"""
            return abs(concatenated(mesh.comm, integrals.sum(2) @ in_group)) / volumes[:, None]

        cells, neighbours = _whole_neighbours(mesh.vertex_names, cut)
        slopes = np.sqrt(densities(squares))
        steeper = slopes[neighbours]
        missing = (steeper - slopes[cells]).clip(min=0) / np.where(steeper > 0, steeper, 1)
        fluxes = self._diffusion.derivative(batch, "z")
        errors = np.zeros((len(dual.duals), len(mesh.leaves)))
        for of_goal, z in zip(errors, dual.duals, strict=True):
            products = densities(fluxes * solver.space.to_cells(z))
            np.maximum.at(of_goal, cells, (products[neighbours] * missing).sum(1) * volumes[cells] / 2)
            if (order := self._diffusion.data.order_of_zeros) < STRONG_SINGULARITY:
                of_goal[cut] += products[cut].sum(1) * volumes[cut] / (2 * order)
        return SlabError(cells=errors[:, mesh.owned])


def _whole_neighbours(vertex_names: np.ndarray, cut: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a cut cell and one that is not, and shares a vertex with it."""
    vertices = Vertices(MPI.COMM_SELF, vertex_names).incidence
    rows, neighbours = (vertices[cut] @ vertices.T).nonzero()
    is_whole = np.isin(neighbours, cut, invert=True)
    return cut[rows[is_whole]], neighbours[is_whole]
