"""Whether the reactions of a linear equation can make a mode grow faster than its steps follow."""

from __future__ import annotations

import numpy as np

from ..kernels.batch import Batch
from ..kernels.functional import Functional
from ..meshes.grid import Grid
from ..parallel import anywhere
from ..sweeps.marching import slabs_of
from ..sweeps.subproblem import Subproblem


def outgrows_steps(subproblem: Subproblem, grid: Grid) -> bool:
    """Whether, with no transport, the state of some cell would grow e-fold within a step. Collective."""
    terms = subproblem.equation.terms
    if not terms.reactions:
        return False
    factory = subproblem.primal.level.factory
    assert factory.time is not None
    reactions = factory.over_slab(terms.reactions)
    storage = factory.at_instant([term for term in terms.homogeneous.start if term.in_bulk])
    units = np.eye(factory.element.component_count)[factory.element.component_of_dof]

    def on_constants(form: Functional, start: float, step: float, times: int) -> np.ndarray:
        """[local cell, component of the test function, component of u]"""
        states = (np.tile(unit[:, None], (len(mesh.local), 1, times)) for unit in units.T)
        columns = [form.derivative(Batch(mesh.local, start, step, {"u": u}, mesh=mesh), "z") for u in states]
        return np.nan_to_num(np.stack([column.sum(2) @ units for column in columns], 2))

    longest = np.diff(grid.times).max()
    for slab in slabs_of(grid, subproblem.known_mesh(grid.leaves[0])):
        if terms.is_separable and slab.step < longest / 2:
            continue
        mesh = slab.mesh
        masses = on_constants(storage, slab.end, 0, 1)
        losses = on_constants(reactions, slab.start, slab.step, factory.time.size)
        scales = abs(masses).max(2, keepdims=True)  # The rows of a system may be in any units.
        scales[scales == 0] = 1
        exponents = np.linalg.eigvals(-np.linalg.pinv(masses / scales) @ (losses / scales)).real
        if anywhere(mesh.comm, (exponents > 1).any()):
            return True
        if terms.is_separable:
            break
    return False
