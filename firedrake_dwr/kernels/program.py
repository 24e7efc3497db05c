"""An `Integrand` in given bases and with a given rule: its C, and the instructions that surround it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..meshes.reference import ReferenceCell
from .c_code import PointwiseCode, Varies
from .instructions import RuleWriter, Tape
from .layout import Layout
from .pointwise import Coordinate, Derivative, Integrand
from .rules import Rule, in_modes
from .scalars import ZERO, Graph


@dataclass(frozen=True, kw_only=True)
class Program:
    """All that the interpreter needs for one integral.

    Attributes:
        code: The form's own, in C.
        inputs: The slots that it reads, in the order of their arrays.
        instructions: [instruction, field].
        starts: The first instruction for each facet, or for the cell.
        tables: The numbers to which instructions refer.
        indices: The integers that the instructions read.
        packs: The size of its workspace.
    """

    code: str
    inputs: list[int]
    instructions: np.ndarray
    starts: np.ndarray
    tables: np.ndarray
    indices: np.ndarray
    packs: int


def program_for(
    integrand: Integrand,
    layouts: Sequence[Layout],
    variables: Sequence[Sequence[int]],
    rule: Rule,
    cell: ReferenceCell,
    on_facets: bool,
) -> Program | None:
    """None if the integrand vanishes in these bases. Its output has the axes [dof, time] for each variable.

    Args:
        integrand: What to integrate.
        layouts: The layout of each slot.
        variables: The slots of the fields of each.
        rule: The quadrature.
        cell: The reference cell of the mesh.
        on_facets: Whether the integral is over one of its facets.
    """

    def vanishes(value: Derivative | Coordinate) -> bool:
        return isinstance(value, Derivative) and layouts[value.slot].vanishes(value.orders)

    def varies(value: Derivative | Coordinate) -> Varies:
        if isinstance(value, Derivative):
            return layouts[value.slot].varies(value.orders)
        return Varies.IN_TIME if value.axis == cell.dim else Varies.IN_SPACE

    terms = {key: node for key, node in integrand.terms.items() if not any(map(vanishes, key))}
    graph, images = integrand.graph.without(vanishes, terms.values())
    terms = {key: images[node] for key, node in terms.items() if images[node] != ZERO}
    if not terms:
        return None
    code = PointwiseCode(graph, sorted(set(terms.values())), varies)
    degree = None
    if cell.simplex and cell.dim > 1 and not (on_facets or rule.nodes):
        degree = _degree_of_products(graph, code, terms, layouts)
    tape = Tape()
    starts = []
    for facet in range(len(cell.facets)) if on_facets else [None]:
        *in_space, in_time = rule.factors(cell, facet)
        if degree is not None and degree < rule.space:
            in_space = [in_modes(cell, degree)]
        starts.append(len(tape.instructions))
        writer = RuleWriter(tape, layouts, [*in_space, in_time])
        inputs = [writer.at_points(graph.nodes[node].value) for node in code.inputs]
        outputs = dict(zip(code.outputs, writer.pointwise(inputs, [code.varies[n] for n in code.outputs]), strict=True))
        writer.integrate({key: outputs[node] for key, node in terms.items()}, variables)
    return Program(
        code=code.text(),
        inputs=tape.slots,
        instructions=np.array(tape.instructions, dtype=np.int64),
        starts=np.array(starts, dtype=np.int64),
        tables=tape.tables.joined(float),
        indices=tape.indices.joined(np.int64),
        packs=tape.most_packs,
    )


def _degree_of_products(
    graph: Graph, code: PointwiseCode, terms: dict[tuple[Derivative, ...], int], layouts: Sequence[Layout]
) -> int | None:
    """The highest degree of a field, if on each cell the integrand is a sum of constant · field · test function."""
    varying = [graph.nodes[node].value for node in code.inputs if Varies.IN_SPACE in code.varies[node]]
    if any(isinstance(value, Coordinate) for value in varying) or any(len(key) != 1 for key in terms):
        return None
    if not graph.are_linear(code.outputs, varying.__contains__):
        return None
    return max(layouts[value.slot].bases[0].degree for value in [*varying, *(test for (test,) in terms)])
