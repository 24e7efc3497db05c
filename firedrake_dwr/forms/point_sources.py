"""What has no limit at a point source, and is refused. In 2D and 3D the solution is infinite there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from ufl.classes import Grad, Zero

from ..meshes.labels import Site, Spread
from .delta import is_singular
from .expressions import Term, contains, expand_derivatives, fields_in, nodes, worked_out
from .flow import Flow
from .links import links_in, sources_in
from .problem import Problem
from .time import replace_rates

SAME_POINT = 1e-12
"""Points that are closer than this share of the mesh's extent are the same."""


@dataclass(frozen=True)
class _Source:
    site: Site
    fields: set[int]
    """The fields in whose equations it stands."""


def check_form(problem: Problem) -> None:
    """Refuses a source whose strength depends on the solution at that point."""
    written = problem.as_written
    for term in written.written_terms:
        if isinstance(term.label, Site):
            check_term(written, term, "A term with a delta")


def check_term(problem: Problem, term: Term, what: str) -> None:
    """Refuses a term at a site, if it has no limit there."""
    site = term.label
    assert isinstance(site, Site)
    if not isinstance(site, Spread) or not (site.has_end or site.has_radius or site.moves):
        check_values(problem, [term], np.array([site.point]), what)
    else:
        check_values(problem, [term], site, what)


def check_values(problem: Problem, terms: list[Term], points: np.ndarray | Spread | None, what: str) -> None:
    """Refuses terms with no limit at one of `points[point, axis]`, or all over a spread; or with None, anywhere."""
    roots = problem.roots
    rounding = SAME_POINT * abs(roots.offsets).max()

    def is_read(source: Site) -> bool:
        if points is None:
            return True
        if isinstance(points, Spread):
            if not isinstance(source, Spread) or points.moves or source.moves:
                return isinstance(source, Spread) and points.entries == source.entries
            places = np.linspace(points.point, points.end, 5)
            return points.radius == source.radius and (source.distances(places) <= rounding).sum() > 1
        is_fixed = not (isinstance(source, Spread) and (source.moves or source.has_radius))
        return is_fixed and bool((source.distances(points) <= rounding).any())

    if points is not None:
        for well in filter(is_read, _wells(problem.as_written.written_terms + terms)):
            raise ValueError(
                f"{what} reads the solution at the flow's point source or sink {well.point} itself, where it has no "
                "limit: the velocity is infinite there, and all streamlines meet. Read it at a distance, or give both "
                "the well and the goal a bore, by delta(point, radius=…)."
            )
    upstream = [own for own in sources_in(term.integrand for term in terms) if isinstance(own, Problem)]
    sources = [(own, source) for own in (problem, *upstream) for source in _sources(own.as_written)]
    for own, source in sources:
        if is_read(source.site):
            reads_slopes, fields = _read_by(terms, problem) if own is problem else _read_upstream(terms, own)
            if is_singular(source.site) and (reads_slopes or fields & source.fields):
                cause = f"in {roots.cell.dim}D the solution is infinite there"
            elif reads_slopes and points is not None:
                cause = "its slope jumps there"
            else:
                continue
            raise ValueError(
                f"{what} reads the solution at the point source {source.site.point} itself, where it has no limit: "
                f"{cause}. Read it at a distance, or as a mean by PointValue(point, radius); or give the source a "
                "width, as by delta(point, radius=…)."
            )


def _sources(problem: Problem) -> list[_Source]:
    blocks = problem.element.blocks
    found = []
    for term in problem.written_terms:
        if isinstance(term.label, Site) and term.label.point is not None:
            # A field on facets has a dimension less, so only a point on a surface makes it infinite.
            is_sharp = problem.roots.cell.dim == 3 and is_singular(term.label) and type(term.label) is Site
            local = (
                n
                for n, block in enumerate(blocks)
                if not block.family.is_global and (is_sharp or not block.is_on_facets)
            )
            fields = {field for field in local if not isinstance(problem.tested_with(field, term.integrand), Zero)}
            if fields:
                found.append(_Source(term.label, fields))
    return found


def _wells(terms: list[Term]) -> list[Site]:
    """The points and lines at which fluid enters or leaves a flow whose velocity stands in the terms."""
    sources = sources_in(term.integrand for term in terms)
    return [well for flow in sources if isinstance(flow, Flow) for well in flow.wells]


def _read_upstream(terms: list[Term], upstream: Problem) -> tuple[bool, set[int]]:
    """`_read_by`, for the solution of a problem upstream."""
    integrands = [worked_out(term.integrand) for term in terms]
    links = {symbol: link for symbol, link in links_in(integrands).items() if link.source is upstream}
    gradients = (node for integrand in integrands for node in nodes(integrand) if isinstance(node, Grad))
    fields = {link.field for link in links.values()}
    has_flux = any(upstream.element.blocks[field].is_hdiv for field in fields)
    return has_flux or any(contains(node, *links) for node in gradients), fields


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
