"""What has no limit at a point source, and is refused. In 2D and 3D the solution is infinite there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from ufl.classes import Grad, Zero

from ..meshes.labels import Site
from .expressions import Term, contains, expand_derivatives, fields_in, nodes
from .flow import flow_of
from .problem import Problem
from .time import replace_rates

SAME_POINT = 1e-12
"""Points that are closer than this share of the mesh's extent are the same."""


@dataclass(frozen=True)
class _Source:
    point: tuple[float, ...]
    fields: set[int]
    """The fields in whose equations it stands."""


def check_form(problem: Problem) -> None:
    """Refuses a source whose strength depends on the solution at that point."""
    written = problem.as_written
    for term in written.written_terms:
        if isinstance(term.label, Site):
            check_values(written, [term], np.array([term.label.point]), "A term with a delta")


def check_values(problem: Problem, terms: list[Term], points: np.ndarray | None, what: str) -> None:
    """Refuses terms that have no limit at one of the `points[point, axis]`; or with None, at some time and place."""
    roots = problem.roots

    def is_read(point: tuple[float, ...]) -> bool:
        return points is None or bool((abs(points - point).max(1) <= SAME_POINT * abs(roots.offsets).max()).any())

    if points is not None and roots.cell.dim > 1:
        for well in filter(is_read, _wells(problem.as_written.written_terms + terms)):
            raise ValueError(
                f"{what} reads the solution at the flow's point source or sink {well} itself, where it has no limit: "
                "the velocity is infinite there, and all streamlines meet. Read it at a distance, or as a mean by "
                "PointValue(point, radius), with the well's radius."
            )
    for source in _sources(problem.as_written):
        if is_read(source.point):
            reads_slopes, fields = _read_by(terms, problem)
            if roots.cell.dim > 1 and (reads_slopes or fields & source.fields):
                cause = f"in {roots.cell.dim}D the solution is infinite there"
            elif reads_slopes and points is not None:
                cause = "its slope jumps there"
            else:
                continue
            raise ValueError(
                f"{what} reads the solution at the point source {source.point} itself, where it has no limit: {cause}. "
                "Read it at a distance, such as the well's radius, or as a mean by PointValue(point, radius); or give "
                "the source a width."
            )


def _sources(problem: Problem) -> list[_Source]:
    blocks = problem.element.blocks
    found = []
    for term in problem.written_terms:
        if isinstance(term.label, Site) and term.label.point is not None:
            local = (field for field, block in enumerate(blocks) if not block.family.is_global)
            fields = {field for field in local if not isinstance(problem.tested_with(field, term.integrand), Zero)}
            if fields:
                found.append(_Source(term.label.point, fields))
    return found


def _wells(terms: list[Term]) -> list[tuple[float, ...]]:
    """The points at which fluid enters or leaves a flow whose velocity stands in the terms."""
    flows = {flow_of(node) for term in terms for node in nodes(term.integrand)}
    return sorted(well for flow in flows if flow is not None for well in flow.wells)


def _read_by(terms: list[Term], problem: Problem) -> tuple[bool, set[int]]:
    """Whether they hold a gradient or a flux of the unknown, and the fields that they hold."""
    integrands = [term.integrand for term in terms if contains(term.integrand, problem.u)]
    # Without Dt, which UFL would take for zero.
    fields = set().union(
        *(fields_in(replace_rates(integrand, problem.u, lambda b: b), problem.u) for integrand in integrands)
    )
    gradients = (node for e in integrands for node in nodes(expand_derivatives(e)) if isinstance(node, Grad))
    has_flux = any(problem.element.blocks[field].is_hdiv for field in fields)
    return has_flux or any(contains(node, problem.u) for node in gradients), fields
