"""The error of cells through which a jump in the diffusion runs."""

from __future__ import annotations

import numpy as np
import ufl
from scipy import sparse

from ...forms.expressions import Term, components, expanded
from ...kernels.lagrangian import FunctionalFactory
from ...parallel import concatenated
from ...quadrature.thinness import cut_cells, diffusive_terms
from ...slabs.dual import DualSlab


class InterfaceCheck:
    """Such a cell conducts like its better side in any degree, so the estimate misses the drop over its worse one.

    That drop shows in a whole neighbour N as a steeper gradient. The error of the cell K, half of which is on the
    worse side, is then ½ |κ∇u·∇z|_N |K| (1 − |∇u|_K / |∇u|_N). It vanishes where the flux runs along the interface.
    In a mixed method the cell conducts like its worse side, and the same holds with the flux in place of the gradient.
    """

    def __init__(self, factory: FunctionalFactory) -> None:
        factory, symbols = factory.with_effort(0), factory.equation.symbols
        pairs = enumerate(zip(components(symbols["u"]), components(symbols["z"]), strict=True))
        slopes = sum(
            u * z if factory.element.block_of(n).is_hdiv else ufl.inner(ufl.grad(u), ufl.grad(u)) * z
            for n, (u, z) in pairs
        )
        self._diffusion = factory.over_slab(diffusive_terms(factory.equation))
        self._slopes = factory.over_slab(expanded([Term(slopes)]))
        self._volumes = factory.at_instant([Term(ufl.as_ufl(1))])

    def on_slab(self, dual: DualSlab) -> np.ndarray:
        """[goal, local cell]"""
        slab, system, data = dual.slab, dual.enriched, self._diffusion.data
        mesh, element = slab.mesh, system.space.element
        errors = np.zeros((len(dual.duals), len(mesh.leaves)))
        cut = cut_cells(data, mesh.whole, (slab.start + slab.end) / 2) if data.in_space else ()
        if len(cut):
            batch = system.batch(slab.start, slab.step, {"u": system.space.to_cells(dual.state.values)})
            volumes = concatenated(mesh.comm, self._volumes.derivative(batch))
            of_dof, squares = element.component_of_dof.copy(), self._slopes.derivative(batch, "z")
            for dofs in element.hdiv_slices:
                of_dof[dofs], squares[:, dofs] = of_dof[dofs.start], squares[:, dofs] * batch.values["u"][:, dofs]
            in_component = of_dof[:, None] == np.unique(of_dof)

            def densities(values: np.ndarray) -> np.ndarray:
                return abs(concatenated(mesh.comm, values.sum(2) @ in_component)) / volumes[:, None]

            own, other = _whole_neighbours(mesh.vertex_names, np.asarray(cut))
            slopes, fluxes = np.sqrt(densities(squares)), self._diffusion.derivative(batch, "z")
            missing = (slopes[other] - slopes[own]).clip(min=0) / np.where(slopes[other] > 0, slopes[other], 1)
            for row, z in zip(errors, dual.duals, strict=True):
                products = densities(fluxes * system.space.to_cells(z))
                np.maximum.at(row, own, (products[other] * missing).sum(1) * volumes[own] / 2)
        return errors[:, mesh.owned]


def _whole_neighbours(vertex_names: np.ndarray, cut: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a cut cell and one that is not, and shares a vertex with it."""
    _, vertices = np.unique(vertex_names.ravel(), return_inverse=True)
    cells = np.arange(len(vertex_names)).repeat(vertex_names.shape[1])
    incidence = sparse.csr_matrix((np.ones(len(cells)), (cells, vertices)))
    own, other = (incidence[cut] @ incidence.T).nonzero()
    whole = np.isin(other, cut, invert=True)
    return cut[own[whole]], other[whole]
