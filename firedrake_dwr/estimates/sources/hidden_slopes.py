"""What a goal that reads slopes, such as a wall's flux or a dissipation, may miss of a layer thinner than the cells.

Every degree smears such a layer over its cell. The goal then grows with each halving, from next to nothing, and no
difference between degrees tells how far.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...kernels.lagrangian import FunctionalFactory
from ...parallel import largest_over_ranks
from ...slabs.dual import DualSlab
from ...slabs.objective import GoalForms
from ...spaces.element import Element, interpolation
from ...spaces.space import Space
from ..directions import fractions, surpluses

THINNEST = 25
"""A layer may be so many halvings thinner than the user's cells."""
OF_CELL, OF_FIELD, OF_GOAL = 0.08, 0.003, 0.1
"""A cell hides one if the top degree adds these shares of what u spans there and anywhere, and of the goal there."""


class WeakWalls:
    """Where Nitsche's method sets the data, a solution ignores a thin layer, and only the penalty shows it."""

    def __init__(self, factory: FunctionalFactory) -> None:
        self._form = factory.over_slab([t for t in factory.equation.terms.volume if t.on_boundary and t.is_penalised])

    def imposed(self, dual: DualSlab, cells: np.ndarray) -> np.ndarray:
        """The cell values, moved at such a wall by their mean distance from the data."""
        if not self._form.terms:
            return cells
        system, element, slab = dual.enriched, dual.enriched.space.element, dual.slab

        def penalty(values: np.ndarray) -> np.ndarray:
            batch = system.batch(slab.start, slab.step, {"u": values})
            stronger = replace(batch, facet_factor=system.scheme.facet_factor / 2)
            return self._form.derivative(stronger, "z") - self._form.derivative(batch, "z")

        same = element.component_of_dof[:, None] == element.component_of_dof
        shift, own = _least_surplus(system.space, cells), penalty(cells)
        change = penalty(cells + shift) - own
        at_wall = abs(change) > 1e-6 * abs(change).max(1, keepdims=True, initial=0)
        for dofs in element.hdiv_slices:
            at_wall[:, dofs] = False
        at_wall &= same @ change != 0
        return cells - shift * np.divide(same @ own, same @ change, out=np.zeros_like(own), where=at_wall)


def hidden_slopes(dual: DualSlab, goal: GoalForms, walls: WeakWalls, by_direction: bool) -> np.ndarray:
    """[local cell, direction or 1], in the goal's integral. u⁺ is compared with its own interpolant."""
    assert dual.better is not None
    slab, space, primal = dual.slab, dual.enriched.space, dual.primal.space.element
    whole, element = walls.imposed(dual, space.to_cells(dual.better)), space.element
    smooth = interpolation(primal, element) @ (interpolation(element, primal) @ whole)
    same = element.component_of_dof[:, None] == element.component_of_dof
    own, without, flat = (goal.on_cells(slab, {"u": u}) for u in (whole, smooth, same / same.sum(1) @ whole))
    least = _least_surplus(space, whole)
    for block, dofs in zip(primal.blocks, element.slices, strict=True):
        if not block.basis.degree and len(primal.blocks) > 1:
            least[:, dofs] = np.inf  # All that such a field varies in a cell is its top degree.
    hides = (abs(whole - smooth) > least).any((1, 2)) & (abs(own - without) > OF_GOAL * abs(without - flat))
    errors = hides * abs(own - without) * np.exp2(THINNEST - slab.mesh.forest.levels(slab.mesh.local.keys))
    if not by_direction:
        return errors[:, None]
    return errors[:, None] * fractions(_by_direction(element, primal, whole, least))


def _least_surplus(space: Space, cells: np.ndarray) -> np.ndarray:
    """[local cell, dof, 1]"""
    of_dof = space.element.component_of_dof
    parts = [cells[:, of_dof == number] for number in range(of_dof[-1] + 1)]
    ends = [[(sign * part).max(initial=-np.inf) for part in parts] for sign in (1, -1)]
    highest, minus_lowest = largest_over_ranks(space.comm, ends)
    spans = highest + minus_lowest + 1e-6 * abs(highest)
    for components in space.element.components:
        spans[components] = spans[components].max()
    in_cells = np.transpose([np.ptp(part, axis=1).max(1) for part in parts])
    return np.maximum(OF_CELL * in_cells, OF_FIELD * spans).clip(min=1e-300)[:, of_dof, None]


def _by_direction(element: Element, primal: Element, cells: np.ndarray, units: np.ndarray) -> np.ndarray:
    return np.transpose([((surplus @ cells / units) ** 2).sum((1, 2)) for surplus in surpluses(element, primal)])
