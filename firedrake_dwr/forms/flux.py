"""What leaves through a Dirichlet boundary, as a residual."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from ufl.classes import CellAvg, Expr, Grad, Zero

from ..arguments import flag
from ..errors import UnsupportedError
from ..meshes.labels import BOUNDARY, Label, numbered
from .checks import check_boundary_label, checked
from .conditions import Dirichlet, read_condition
from .expressions import Term, as_expression, components, contains, expanded, rewrite, shaped
from .goals import Goal
from .problem import Problem
from .submeshes import label_of_field


class BoundaryFlux(Goal):
    """−F(u; w): the heat or mass that leaves through a Dirichlet boundary, or the force on it.

    As a residual it converges at twice the order of a gradient on the boundary (I. Babuška and A. Miller, 1984).

    Args:
        labels: The boundary parts. They must have Dirichlet data, which a DG field has as `ds` terms.
        weight: w on those parts. For a mixed space it has an entry for each field.
        running: Whether the goal is the flux's integral in time, and not its value at the last time.
        window: The pair of times between which it is integrated. It implies `running`.
        name: Labels tables and plots.
    """

    def __init__(
        self,
        labels: Any,
        weight: Any = 1,
        running: bool = False,
        window: tuple[float, float] | None = None,
        *,
        name: str = "boundary flux",
    ) -> None:
        super().__init__(window=window, name=name)
        self.labels = tuple(labels) if isinstance(labels, tuple | list) else (labels,)
        self.weight = weight
        self.over_time = flag(running, "running") or window is not None

    def weight_for(self, u: Expr) -> Expr:
        """The weight in the shape of the unknown u."""
        return as_expression(self.weight, u.ufl_shape, "The weight, with an entry for each field,")

    def terms(self, problem: Problem) -> tuple[list[Term], list[Term]]:
        """The running and the final terms of the DG fields: the form's own `ds` terms, tested with the weight."""
        weights = {
            component: weight
            for component, weight in _weights(self, problem).items()
            if problem.element.block_of(component).family.is_discontinuous
        }
        if weights:
            terms = _numerical_flux(problem, _labels(self, problem, min(weights)), weights)
        else:
            terms = []
        return (terms, []) if self.over_time else ([], terms)

    def breaks(self, running: list[Term]) -> list[float]:
        return list(self.window or ())


@dataclass(frozen=True)
class Flux:
    """J = −A(u)(w) + C(u)(w), where w has the `weights` at the nodes of the boundary part, and is zero at all others.

    Where that part meets another Dirichlet boundary, w reaches one cell along it. C gives back what passes there.
    """

    weights: list[Dirichlet]
    over_time: bool
    elsewhere: dict[Label | None, list[Term]]
    """The terms of C, by the region of the form's terms that they come from."""

    @classmethod
    def of(cls, goal: BoundaryFlux, problem: Problem) -> Flux | None:
        """The part of a goal that is in continuous fields; None if it has none."""
        roots = problem.roots
        weights = []
        by_other_facets = defaultdict(list)
        for component, value in _weights(goal, problem).items():
            block = problem.element.field_of(component)
            if problem.element.blocks[block].is_hdiv:
                raise UnsupportedError(
                    "BoundaryFlux of an H(div) field is not supported: write dot(q, n)*ds as a Goal."
                )
            if problem.element.blocks[block].family.is_discontinuous:
                continue
            weight = Dirichlet(block, range(component, component + 1), value, _labels(goal, problem, component))
            weight = read_condition(weight, problem.u, problem.element, roots)
            held = [bc for bc in problem.dirichlet if component in bc.components]
            weighted_facets = weight.facets(roots)
            held_facets = np.concatenate([np.zeros(0, dtype=int), *(bc.facets(roots) for bc in held)])
            if problem.element.blocks[block].is_on_facets:
                is_held = bool((weight.entities(roots) <= np.any([bc.entities(roots) for bc in held], axis=0)).all())
            else:
                is_held = bool(len(weighted_facets) and np.isin(weighted_facets, held_facets).all())
            if not is_held:
                raise ValueError(
                    f"BoundaryFlux needs Dirichlet data on all of {goal.labels} wherever its weight is not zero. "
                    "Elsewhere the form gives the flux itself: write that as a Goal."
                )
            weights.append(weight)
            by_other_facets[tuple(np.setdiff1d(held_facets, weighted_facets).tolist())].append(component)
        elsewhere: dict[Label | None, list[Term]] = defaultdict(list)
        for facets, chosen in by_other_facets.items():
            beside = roots.entities(np.array(facets, dtype=int))
            if roots.closure(weights[0].facets(roots))[beside.chosen].any():
                for term in (term for term in problem.terms.volume if term.over_cells):
                    elsewhere[term.label] += expanded([Term(_conormal(term.integrand, problem, chosen), True, beside)])
        return cls(weights, goal.over_time, dict(elsewhere)) if weights else None


def _labels(goal: BoundaryFlux, problem: Problem, component: int) -> tuple[Label, ...]:
    """The goal's labels, for the field of one component."""
    written = problem.as_written
    # A form of the second order in time tests a field's equation in the place of its rate.
    own = next(n for n in range(written.element.component_count) if problem.tested_in(n) == component)
    field = written.element.field_of(own)
    labels = tuple(
        label_of_field(numbered(label, problem.mesh), written.u, field, problem.roots) for label in goal.labels
    )
    for label in labels:
        check_boundary_label(label, problem.roots, "BoundaryFlux", interior=True)
    return labels


def _numerical_flux(problem: Problem, labels: tuple[Label, ...], weights: dict[int, Expr]) -> list[Term]:
    """The form's `ds` terms on the labels, with the weights for the test function and zero for its gradient."""
    roots = problem.roots
    test = problem.symbols["z"]
    terms = []
    entries = [weights.get(number, Zero()) for number in range(len(components(test)))]
    weight = checked(shaped(entries, test.ufl_shape), problem.u, "The weight", on_boundary=True)

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, Grad) and contains(node, test):
            return Zero(node.ufl_shape)
        return weight if isinstance(node, ufl.Argument) else None

    for term in (term for term in problem.terms.volume if term.on_boundary):
        facets = np.intersect1d(
            roots.facets(BOUNDARY if term.label is None else term.label), np.concatenate([*map(roots.facets, labels)])
        )
        if len(facets):
            terms += expanded([replace(term, integrand=rewrite(term.integrand, rule), label=roots.entities(facets))])
    if any(contains(term.integrand, problem.symbols["rate"]) for term in terms):
        raise UnsupportedError("BoundaryFlux of a DG field is not supported where its ds terms hold Dt.")
    if not any(contains(term.integrand, problem.u) for term in terms):
        raise ValueError(
            f"BoundaryFlux of a DG field is made of the form's ds terms, but those on {labels} do not hold the "
            "unknown. Write the flux as a Goal, such as dot(q, n)*ds in a mixed method."
        )
    return terms


def _weights(goal: BoundaryFlux, problem: Problem) -> dict[int, Expr]:
    """The entries of the weight that are not zero, by the component of the test function."""
    weight = goal.weight_for(problem.as_written.u)
    inside = goal.switch(problem, [weight])
    entries = {problem.tested_in(n): inside * w for n, w in enumerate(components(weight)) if not isinstance(w, Zero)}
    if not entries:
        raise ValueError("The weight of BoundaryFlux is zero.")
    return entries


def _conormal(integrand: Expr, problem: Problem, chosen: list[int]) -> Expr:
    """σ·n z for some components of z, from σ·∇z + f z."""
    test = problem.symbols["z"]
    normal = ufl.FacetNormal(problem.mesh)
    entries = [entry if number in chosen else Zero() for number, entry in enumerate(components(test))]

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, Grad) and isinstance(node.ufl_operands[0], ufl.Argument):
            return shaped([entry * n for entry in entries for n in normal], node.ufl_shape)
        if isinstance(node, ufl.Argument) or (isinstance(node, Grad | CellAvg) and contains(node, test)):
            return Zero(node.ufl_shape)
        return None

    return rewrite(integrand, rule)
