"""The initial value as a solution on the first slab. dG starts with a jump, in which an event could hide."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..slabs.slab import Slab, State
from ..spaces.supermesh import Supermesh
from ..sweeps.forward import SlabSolution
from .valuation import View


class Initial(NamedTuple):
    """The initial value, interpolated and held over a slab into which nothing jumps."""

    view: View
    slab: Slab


def initial_view(view: View, slab: Slab, with_data: bool) -> Initial | None:
    """None if it says nothing of some field, or holds a delta. A flux needs it `with_data` on the walls."""
    solver = view.solution.solver
    equation = solver.forms.equation
    has_delta = any(term.at_point for term in equation.terms.initial)
    if has_delta or len(equation.fields_with_rates) < len(equation.element.blocks):
        return None
    values = solver.initial_value(slab.start)
    if with_data:
        data = view.solution.state.values @ solver.time.start[:, None]
        values = np.where(solver.constraints.fixed[:, None], data, values)
    state = State(values.repeat(solver.time.size, 1), solver.space.to_cells(values))
    unbroken = replace(slab, before=Supermesh(slab.mesh, slab.mesh.leaves))
    return Initial(View(SlabSolution(solver, state), view.forms), unbroken)
