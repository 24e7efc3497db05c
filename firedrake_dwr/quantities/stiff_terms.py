"""A quantity that is a term of the form, and a large rate times a small difference, as an electrode's current is.

The equations fix only that term's projection onto the polynomials of a slab. The rest of it is the solution's error
times the rate, and may be a million times the quantity. Such a quantity is read by its projection, as a flux is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from ufl import classes
from ufl.classes import Expr

from ..forms.events import EventGoal
from ..forms.expressions import Term, contains, nodes
from ..slabs.objective import Share
from ..slabs.slab import Slab
from ..spaces.time_basis import time_basis
from ..sweeps.discretisation import Discretisation
from ..sweeps.forward import SolvedSlab
from .valuation import BEST, EXTRA_NODES, PRIMAL, View

AGREEMENT = 3
"""An amplified error of u⁺ is less than so many times what one more degree changes in the values."""


class StiffTerms:
    """A visitor of a forward sweep with u⁺, which finds the objectives of peaks and crossings that are stiff.

    Unless it `is_wanted`, it watches none.
    """

    amplification = 100
    """A term is stiff if one more degree changes its values so many times more than its projection."""
    settled = 0.1
    """Values that all lie within this share of the quantity from their projection are not examined again."""
    noise = 1e-9
    """A change below this share of the quantity tells nothing."""

    def __init__(self, discretisation: Discretisation, is_wanted: bool) -> None:
        self._discretisation = discretisation
        watched = {
            numbers[id(integral)]
            for goal, numbers in zip(discretisation.goals, discretisation.objective_numbers, strict=True)
            for part in goal.parts()
            if is_wanted and isinstance(part, EventGoal)
            for integral in part.integrals()
        }
        self._largest = {number: np.zeros(4) for number in sorted(watched) if self._may_be_stiff(number)}
        """For each objective: the changes in its values and its projection, what u_h has beyond that, and its size."""

    def _may_be_stiff(self, number: int) -> bool:
        """Whether it is no polynomial in time, and all that it makes of u stands in the form too."""
        objective = self._discretisation.objectives[number]
        equation = self._discretisation.equation

        def is_in_form(term: Term) -> bool:
            alike = (other for other in equation.terms.volume if other.on_boundary == term.on_boundary)
            held = {node for other in alike for node in nodes(other.integrand)}
            is_difference = classes.Sum in term.outline.kinds
            return is_difference and not term.at_point and held.issuperset(_laws(term.integrand, equation.u))

        is_plain = objective.reads_values_only and not (objective.is_projected or any(objective.switches))
        return objective.is_rough_in_time and is_plain and all(map(is_in_form, objective.final))

    def __call__(self, solved: SolvedSlab) -> None:
        for number, largest in self._largest.items():
            assert solved.enriched is not None
            primal = View(solved.primal, self._discretisation.primal_goals)
            best = View(solved.enriched, self._discretisation.enriched_goals)
            values, projections = both_readings([primal, best], number, solved.slab)
            found = (
                np.subtract(*values),
                np.subtract(*projections),
                values[PRIMAL] - projections[PRIMAL],
                projections[BEST],
            )
            np.maximum(largest, abs(np.array(found)).max(1), out=largest)

    @property
    def are_ruled_out(self) -> bool:
        """Whether finer grids will find none. On a very long step all degrees may share one amplified error."""
        return all(beyond <= self.settled * size for _, _, beyond, size in self._largest.values())

    def found(self) -> set[int]:
        """The numbers of the stiff objectives, once the sweep has ended."""
        return {
            number
            for number, (in_values, in_projection, _, size) in self._largest.items()
            if in_values > self.amplification * in_projection + self.noise * size
        }


def both_readings(views: Sequence[View], number: int, slab: Slab) -> tuple[np.ndarray, np.ndarray]:
    """[view, place]: an objective's values at some places in a slab, and those of its projection. Collective."""
    places = time_basis(views[BEST].solution.solver.time.degree + EXTRA_NODES).nodes
    shares = [Share(objective=number, place=place, is_pointwise=True) for place in places]
    projections = [
        view.solution.solver.time.values(places) @ view.forms[number].projection(slab, {"u": view.solution.cells})
        for view in views
    ]
    return np.array([[view.read(share, slab) for share in shares] for view in views]), np.array(projections)


def beyond_projection(views: Sequence[View], number: int, slab: Slab) -> float:
    """What an objective really has beyond its projection: the part on which u_h and u⁺ agree. Collective."""
    values, projections = both_readings(views, number, slab)
    beyond = abs(values[BEST] - projections[BEST]).max()
    return float(np.nan_to_num(beyond - AGREEMENT * abs(values[BEST] - values[PRIMAL]).max()).clip(min=0))


def _laws(node: Expr, u: Expr) -> Iterator[Expr]:
    """The parts with u in them of which an expression is made by sums, products and quotients."""
    if isinstance(node, classes.Sum | classes.Product | classes.Division):
        for operand in node.ufl_operands:
            yield from _laws(operand, u)
    elif contains(node, u):
        yield node
