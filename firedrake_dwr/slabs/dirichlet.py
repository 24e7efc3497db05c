"""An equation's Dirichlet data on one space."""

from __future__ import annotations

import numpy as np

from ..kernels.extrusion import Batch
from ..kernels.lagrangian import Residual
from ..meshes.space import Space


class BoundaryData:
    """g(xᵢ, t) at the nodes xᵢ of the `fixed` dofs. A later condition overrides an earlier one."""

    def __init__(self, forms: Residual, space: Space) -> None:
        self._forms, self._space = forms, space
        self._boundaries = [
            space.dofs_on(np.any([space.mesh.whole.facets(label) for label in bc.labels], axis=0), bc.components)
            for bc in forms.equation.dirichlet
        ]
        self.fixed = np.any([np.zeros(space.owned_size, dtype=bool), *self._boundaries], axis=0)

    def at(self, times: np.ndarray) -> np.ndarray:
        """[dof, time]: the data at the fixed dofs, and zero elsewhere."""
        space, values = self._space, np.zeros((self._space.owned_size, len(times)))
        for data, dofs in zip(self._forms.dirichlet, self._boundaries, strict=True):
            cells, nodes = space.cell_of_dof[dofs], space.node_of_dof[dofs]
            only = np.unique(cells)
            for index, time in enumerate(times):
                values[dofs, index] = data.derivative(Batch(space.mesh.local, time), "z", only=only)[cells, nodes, 0]
        return values
