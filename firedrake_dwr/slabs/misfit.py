"""How far Dirichlet data lies from its interpolant, where it is rough along the boundary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import ufl

from ..forms.conditions import Dirichlet
from ..forms.expressions import Term, components, expanded
from ..forms.instants import holds_time
from ..kernels.batch import Batch
from ..kernels.slab_forms import FunctionalFactory
from ..spaces.time_basis import time_basis
from .dirichlet import BoundaryData


class BoundaryMisfit:
    """The mean of |g − I g| over each cell's facets with a condition, for the conditions in `rough`."""

    def __init__(self, factory: FunctionalFactory, conditions: list[Dirichlet]) -> None:
        factory = replace(factory, rule=replace(factory.rule, effort=1))
        self.rough = []
        self._forms = {}
        u = components(factory.equation.u)
        self._places = [time_basis(int(holds_time([bc.value]))).nodes for bc in conditions]
        for number, bc in enumerate(conditions):
            is_rough = factory.element.cell.dim > 1 and factory.inputs.data.of(components(bc.value)).in_space
            if is_rough or factory.inputs.gridded_in([bc.value]):
                gaps = [g - u[c] for g, c in zip(components(bc.value), bc.components, strict=True)]
                if factory.element.blocks[bc.block].is_hdiv:
                    gaps = [ufl.dot(ufl.as_vector(gaps), ufl.FacetNormal(factory.equation.mesh))]
                misfit = sum(map(abs, gaps))
                self.rough.append(number)
                self._forms[number] = [
                    factory.at_instant(expanded(Term(integrand, True, label) for label in bc.labels))
                    for integrand in (misfit, ufl.as_ufl(1))
                ]

    def means(self, data: BoundaryData, number: int, time: float) -> np.ndarray:
        """[local cell]: the misfit of one condition at an instant."""
        space = data.space
        values = np.zeros((space.owned_size, 1))
        values[data.dofs[number]] = data.at(number, np.array([time]))
        batch = Batch(space.mesh.local, time, values={"u": space.to_cells(values * data.sizes)})
        misfits, areas = (form.derivative(batch) for form in self._forms[number])
        return np.divide(misfits, areas, out=np.zeros_like(areas), where=areas > 0)

    def weighted(self, data: BoundaryData, start: float, step: float, reactions: list[np.ndarray]) -> np.ndarray:
        """[reaction, local cell]: the misfit times that flux, which `share` divides between about two cells."""
        errors = np.zeros((len(reactions), len(data.space.mesh.local)))
        for number in self.rough:
            misfits = np.mean([self.means(data, number, start + step * s) for s in self._places[number]], axis=0)
            sizes = data.sizes[:, 0] * data.dofs[number]
            errors += [2 * misfits * data.space.share(abs(flux).sum(1) * sizes) for flux in reactions]
        return errors
