"""How far Dirichlet data lies from its interpolant, where it is rough along the boundary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import ufl

from ..forms.expressions import Term, components, expanded
from ..kernels.batch import Batch
from .scheme import Scheme
from .system import System


class BoundaryMisfit:
    """The mean of |g − I g| over each cell's facets with a condition, for the conditions in `rough`."""

    def __init__(self, scheme: Scheme) -> None:
        factory = replace(scheme.factory, rule=replace(scheme.factory.rule, effort=1))
        self.rough, self._forms, u = [], {}, components(factory.equation.u)
        for number, bc in enumerate(factory.equation.dirichlet):
            if scheme.element.cell.dim > 1 and scheme.forms.dirichlet[number].data.in_space:
                misfit = sum(abs(g - u[c]) for g, c in zip(components(bc.value), bc.components, strict=True))
                self.rough.append(number)
                self._forms[number] = [
                    factory.at_instant(expanded(Term(integrand, True, label) for label in bc.labels))
                    for integrand in (misfit, ufl.as_ufl(1))
                ]

    def means(self, system: System, number: int, time: float) -> np.ndarray:
        """[local cell]"""
        space, values = system.space, np.zeros((system.space.owned_size, 1))
        values[system.dirichlet.dofs[number]] = system.dirichlet.at(number, np.array([time]))
        batch = Batch(space.mesh.local, time, values={"u": space.to_cells(values)})
        misfits, areas = (form.derivative(batch) for form in self._forms[number])
        return np.divide(misfits, areas, out=np.zeros_like(areas), where=areas > 0)
