"""The two parts of the Lagrangian L(u, z) = J(u) − A(u)(z) on a slab, in given degrees.

Both are plain functionals. Their derivatives in z give the primal problem, in u the dual, in the previous slab's
end value the dual's coupling between slabs, and in a flow's velocity the load of the dual flow problem.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import ufl
from ufl.classes import Expr

from ..meshes.element import Element
from ..meshes.forest import levels
from ..meshes.grid import TimeBasis
from ..meshes.leaf_mesh import Cells, LeafMesh
from .expressions import Term, components, contains, expanded
from .extrusion import Batch
from .functional import Functional, Symbols
from .goals import Goal, PointValue
from .inputs import Inputs
from .kernels import Rule
from .problem import Equation, Problem, SlabTerms


class Extruder:
    """Makes functionals of an equation's symbols. A steady equation has no time basis."""

    def __init__(
        self, equation: Equation, element: Element, time: TimeBasis | None, rule: Rule, inputs: Inputs
    ) -> None:
        self.equation, self.element, self.time, self.rule, self.inputs = equation, element, time, rule, inputs

    def _symbols(self, zero: tuple[str, ...] = ()) -> Symbols:
        return {name: (s, None if name in zero else self.element) for name, s in self.equation.symbols.items()}

    def over_slab(self, terms: list[Term], zero: tuple[str, ...] = ()) -> Functional:
        return Functional(terms, self._symbols(zero), self.time, self.rule, self.inputs)

    def at_instant(self, terms: list[Term], zero: tuple[str, ...] = ()) -> Functional:
        return Functional(terms, self._symbols(zero), None, self.rule, self.inputs)

    def at_nodes(self, value: Expr, block: int, chosen: range) -> Functional:
        """Its derivative in z is the value at the nodes of a block, in the chosen components."""
        test = components(self.equation.symbols["z"])
        terms = expanded([Term(sum(entry * test[c] for entry, c in zip(components(value), chosen, strict=True)))])
        return Functional(terms, self._symbols(), None, Rule(nodes=self.element.blocks[block].basis), self.inputs)


class Residual:
    """A(u)(z)"""

    def __init__(self, extruder: Extruder, terms: SlabTerms) -> None:
        self.extruder, self.equation = extruder, extruder.equation
        self.volume = extruder.over_slab(terms.volume)
        self.load = extruder.over_slab(terms.volume, zero=("u", "rate"))
        self.start_load = extruder.at_instant(terms.start, zero=("u",))
        self.stiffness = extruder.at_instant(terms.volume)
        self.start, self.incoming, self.initial = map(extruder.at_instant, (terms.start, terms.incoming, terms.initial))
        self.dirichlet = [extruder.at_nodes(bc.value, bc.block, bc.components) for bc in self.equation.dirichlet]
        self.integral = extruder.at_instant([Term(sum(components(self.equation.symbols["z"])))])

    @cached_property
    def _initial_guess(self) -> list[Functional]:
        assert isinstance(self.equation, Problem)
        entries = components(self.equation.initial)
        return [
            self.extruder.at_nodes(ufl.as_vector([entries[c] for c in chosen]), block, chosen)
            for block, chosen in enumerate(self.extruder.element.components)
        ]

    def interpolated_initial_value(self, cells: Cells, time: float) -> np.ndarray:
        return np.sum([part.derivative(Batch(cells, time), "z") for part in self._initial_guess], axis=0)


class Objective:
    """J(u), through its integral Q"""

    def __init__(self, goal: Goal, problem: Problem, inputs: Inputs, rule: Rule) -> None:
        self.goal = goal
        self.running, self.final = goal.terms(problem)
        self.needs_reference = any(contains(t.integrand, problem.symbols["reference"]) for t in self.running)
        self.support: np.ndarray | None = None
        """Leaves that resolve the goal's weight."""
        self.factor = 1.0
        if isinstance(goal, PointValue):
            self.support = _leaves_around(goal, inputs)
            weight = Functional([Term(goal.weight(problem))], {}, None, rule, inputs)
            mass = weight.value(Batch(LeafMesh(inputs.forest, self.support).local))
            if not mass > 0:
                raise ValueError(f"The goal's point {tuple(goal.point.tolist())} lies outside the domain.")
            self.factor = 1 / mass


def _leaves_around(goal: PointValue, inputs: Inputs) -> np.ndarray:
    forest = inputs.forest
    leaves = forest.root_keys
    while True:
        cells = Cells(forest, leaves)
        distance = np.linalg.norm(cells.coordinates(forest.cell.centre[None])[:, 0] - goal.point, axis=1)
        coarse = (distance < goal.radius + 0.75 * cells.diameters) & (cells.diameters > goal.radius / 2)
        if not coarse.any():
            return leaves
        if levels(leaves[coarse]).max() == forest.deepest:
            raise ValueError(f"The goal's radius {goal.radius:g} is smaller than the finest possible cell.")
        leaves = forest.refined(leaves, coarse)
