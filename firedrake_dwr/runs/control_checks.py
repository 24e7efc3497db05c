"""What is refused of a run's controls before anything is solved. No gradient may silently lack a term."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import firedrake
from ufl.classes import Expr, Product

from ..errors import UnsupportedError
from ..forms.controls import Controls
from ..forms.domains import with_plain_roots
from ..forms.events import Crossing
from ..forms.expressions import Term, components, fields_of, is_uniform, nodes, rewrite, varies_in_space, worked_out
from ..forms.instants import holds_time
from ..forms.links import link_of
from ..forms.lookup import Lookup
from ..forms.switches import INEQUALITIES, switches_in
from ..forms.table import HeldTime, Reading
from ..gradients.adjoint import moved_by_controls
from ..interop.piecewise import is_plain
from ..interop.submeshes import has_extensions
from ..sweeps.discretisation import Discretisation
from ..sweeps.subproblem import Subproblem


def check_controls(controls: Controls, discretisation: Discretisation) -> None:
    """Collective."""
    _check_goals(discretisation)
    unknowns = [discretisation.equation.as_written.u]
    if held := controls.held_by(unknowns):
        raise ValueError(f"{controls.names[min(held)]} is the unknown. Pass another Function as `initial`, and that.")
    for name, control in zip(controls.names, controls.given, strict=True):
        if any(map(has_extensions, fields_of(control) if isinstance(control, firedrake.Function) else ())):
            raise UnsupportedError(
                f"{name} is a Function on a Submesh, which cannot be a control: make it on the parent."
            )
    upstream = moved_by_controls(discretisation.upstream, controls)

    def moved_by(node: Expr) -> set[int]:
        """The controls that change a terminal."""
        return upstream[link.source] if (link := link_of(node)) else controls.in_terminal(node)

    held_anywhere: set[int] = set()
    for subproblem in discretisation.subproblems:
        terms = _terms_of(subproblem)
        if subproblem.equation.switches:
            raise UnsupportedError(
                f"The form jumps where the unknown passes a level, and {controls.names[0]} moves that edge, which "
                "cannot be differentiated. Put a short ramp or tanh in the conditional's place."
            )
        if held := controls.held_by(subproblem.equation.bound_values):
            raise UnsupportedError(f"{controls.names[min(held)]} stands in a bound, which cannot be differentiated.")
        if moving := {number for term in terms for number in _moving_an_edge(term, moved_by)}:
            raise UnsupportedError(
                f"{controls.names[min(moving)]} stands in a condition, or in the time of a Table that jumps, and so "
                "moves a switch or an edge, which cannot be differentiated. Write a kink with max_value, min_value or "
                "abs, and a jump as a short ramp or tanh."
            )
        for number in controls.held_by(term.integrand for term in terms):
            _check_element(controls, number, subproblem)
            held_anywhere.add(number)
    if absent := set(range(len(controls))) - held_anywhere:
        raise ValueError(
            f"Neither the problem nor the goal holds {controls.names[min(absent)]}. Pass the very object that they are "
            "written in. A point, a time, a window, an assembled load and a Function that was interpolated from it "
            "keep only its value, and the `initial` of a steady problem is only a guess."
        )


def absent_controls(controls: Controls, discretisation: Discretisation) -> set[int]:
    """The numbers of those that neither a subproblem nor a goal holds."""
    terms = (term for subproblem in discretisation.subproblems for term in _terms_of(subproblem))
    return set(range(len(controls))) - controls.held_by(term.integrand for term in terms)


def _check_goals(discretisation: Discretisation) -> None:
    if any(objective.needs_reference for objective in discretisation.objectives):
        raise UnsupportedError(
            "L2Error() with no exact solution measures only the grid, so it has no gradient in the controls."
        )
    if not all(goal.is_one_number for goal in discretisation.goals):
        raise UnsupportedError(
            "A Curve would need a dual for each of its times, so it has no gradient and no standard error. To fit "
            "readings, write a Misfit."
        )
    has_crossing = any(isinstance(part, Crossing) for goal in discretisation.goals for part in goal.parts())
    if has_crossing and discretisation.primal.level.time.degree == 0:
        raise UnsupportedError("In dG(0) a Crossing does not move with the controls. Give time_degree=1 or more.")


def _terms_of(subproblem: Subproblem) -> list[Term]:
    """All on which its solution and its goals depend, with the derivatives worked out."""
    return with_plain_roots(
        [Term(entry) for expression in subproblem.determining() for entry in components(worked_out(expression))]
    )


def _moving_an_edge(term: Term, moved_by: Callable[[Expr], set[int]]) -> Iterator[int]:
    """The controls that move a place or a time at which the integrand jumps."""
    conditions = [node for node in nodes(term.integrand) if isinstance(node, INEQUALITIES)]
    for terminal in filter(moved_by, {node for condition in conditions for node in nodes(condition)}):
        for switch in switches_in([term], terminal):
            if varies_in_space(switch.gap) or holds_time([switch.gap]):
                yield from moved_by(terminal)
    for argument in _arguments_of_steps(term.integrand):
        for node in nodes(argument):
            yield from moved_by(node)


def _arguments_of_steps(integrand: Expr) -> Iterator[Expr]:
    """The arguments of the tables that jump.

    A piecewise linear table holds its slope as a table with steps. That is left out, since its factor is zero.
    """

    def without_slopes(node: Expr) -> Expr | None:
        has_reading = isinstance(node, Product) and any(isinstance(part, Reading) for part in node.ufl_operands)
        if not has_reading or any(isinstance(part, Reading) for part in nodes(node) if part not in node.ufl_operands):
            return None
        return next((part for part in nodes(node) if isinstance(part, HeldTime)), None)

    for node in nodes(rewrite(integrand, without_slopes)):
        steps_in_time = isinstance(node, Reading) and node.readings.steps
        steps_in_value = isinstance(node, Lookup) and not node.function.slopes.any()
        if steps_in_time or steps_in_value:
            yield node.argument


def _check_element(controls: Controls, number: int, subproblem: Subproblem) -> None:
    for field in controls.fields[number]:
        if not isinstance(field, firedrake.Function) or is_uniform(field) or is_plain(field):
            continue
        data = subproblem.inputs.snapshot.piecewise(field)
        if data.rational or data.heights.size:
            raise UnsupportedError(
                f"The control {controls.names[number]} is no polynomial on each cell, as in a macro element or with a "
                "Piola map on distorted cells. Choose a CG or DG space."
            )
