"""All that lies upstream of a problem, in the order of the backward sweeps."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

from ufl.classes import Expr, Grad

from ..errors import UnsupportedError
from ..forms.expressions import Symbol, Term, coefficients_of, constant_space, expanded, rewrite
from ..forms.links import links_in, sources_in
from ..forms.weak_form import WeakForm
from ..meshes.cell_sizes import MEASURES

FLOW = "flow"


def upstream_of(u: Any, expressions: list[Expr], is_steady: bool) -> dict[Any, WeakForm]:
    """A snapshot of each problem and flow that some expressions read, however indirectly. Collective.

    Each comes after all its readers. A circle is refused.

    Args:
        u: The unknown of the problem whose expressions they are.
        expressions: Its form, data and goals.
        is_steady: Whether the run has no times.
    """
    found: dict[Any, WeakForm] = {}

    def visit(source: Any, readers: list[Any]) -> None:
        if any(source.u is reader for reader in readers):
            raise UnsupportedError(
                f"The problem whose unknown is '{source.u.name()}' reads its own solution, directly or through "
                "others. Write that circle as one system, on a mixed space."
            )
        if source in found:
            return
        equation = source.snapshot() if source.is_flow else source.snapshot(is_steady or source.steady)
        for other in reversed(sources_in([*equation.expressions(), equation.initial])):
            visit(other, [*readers, source.u])
        found[source] = equation

    for source in reversed(sources_in(expressions)):
        visit(source, [u])
    return dict(reversed(found.items()))


def sees_layers(terms: list[Term], source: Any) -> bool:
    """Whether some terms hold a problem's slopes so that a layer in it counts, however thin that is.

    They do off the cells, or nonlinearly. A stabilisation does not count, and an H(div) field is a slope.
    """
    for symbol, link in links_in(term.integrand for term in terms).items():
        if link.source is not source or source.is_flow:
            continue
        read = symbol if source.element.blocks[link.field].is_hdiv else Grad(symbol)
        slope = Symbol(constant_space(source.mesh, read.ufl_shape))
        plain = [term for term in terms if term.outline.holds(symbol) and term.outline.kinds.isdisjoint(MEASURES)]
        marked = expanded(plain, partial(rewrite, rule=partial(_in_place_of, read, slope)))
        holding = [term for term in marked if term.outline.holds(slope)]
        if not all(term.over_cells for term in holding) or coefficients_of(holding, slope) is None:
            return True
    return False


def _in_place_of(read: Expr, slope: Expr, node: Expr) -> Expr | None:
    return slope if type(node) is type(read) and node == read else None


def names_of(sources: list[Any]) -> list[str]:
    """Their names in the budget. A problem has that of its unknown if the user has given one.

    The others are numbered in the order in which they were made.
    """
    names: list[str] = []
    for source in sources:
        own = source.u.name()
        number = sum(other.u.count() <= source.u.count() for other in sources if not other.is_flow)
        if source.is_flow:
            name = FLOW
        else:
            name = f"upstream {number if re.fullmatch(r'u|function_[0-9]+', own) else own}"
        twins = sum(other == name or other.startswith(f"{name} (") for other in names)
        names.append(f"{name} ({twins + 1})" if twins else name)
    return names
