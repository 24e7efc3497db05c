"""The parts of an integrand that hold data on its own grid, and how the integrand depends on them."""

from __future__ import annotations

from collections.abc import Callable, Container
from math import inf

import numpy as np
import ufl
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..forms.expressions import is_parameter
from ..forms.lowering import Component
from ..forms.table import TimeSeries
from ..forms.time import Clock
from ..quadrature.formulas import Formula, in_order, values
from ..quadrature.measured import LINEAR
from ..quadrature.operations import Operation
from ..quadrature.reader import STRUCTURE, Numbers, Reader
from .gridded import Gridded
from .projected import Role

PixelsOf = Callable[[Expr], Gridded | None]
"""Gives a terminal's data, if that is constant on each of its cells, and in time."""


def pixel_parts(integrand: Expr, pixels_of: PixelsOf) -> list[Expr]:
    """The largest nonlinear scalars and conditions that hold nothing but parameters and pixels of one grid.

    They are worked out on the pixels before any are projected: the mean of exp(f) is not the exp of f's mean.
    """
    grids: dict[Expr, set | None] = {}
    for node in unique_post_traversal(integrand):
        of_operands = [grids[operand] for operand in node.ufl_operands]
        if (data := pixels_of(node)) is not None:
            grids[node] = {data.grid}
        elif is_parameter(node) and not isinstance(node, Clock | TimeSeries):
            grids[node] = set()
        elif isinstance(node, STRUCTURE) and None not in of_operands:
            grids[node] = set().union(*filter(None, of_operands))
        else:
            grids[node] = None

    found: dict[Expr, None] = {}
    seen: set[Expr] = set()
    waiting = [integrand]
    while waiting:
        if (node := waiting.pop()) in seen or grids[node] == set():
            continue
        seen.add(node)
        if len(grids[node] or ()) == 1 and _is_nonlinear_scalar(node, [bool(grids[o]) for o in node.ufl_operands]):
            found[node] = None
        else:
            waiting += node.ufl_operands
    return list(found)


def _is_nonlinear_scalar(node: Expr, varies: list[bool]) -> bool:
    """Whether a node has no free indices, and is not linear in those of its operands that vary."""
    if isinstance(node, classes.Condition):
        return not any(o.ufl_free_indices for o in node.ufl_operands if not isinstance(o, classes.Condition))
    if node.ufl_shape or node.ufl_free_indices or not varies:
        return False
    if isinstance(node, classes.Product):
        return all(varies)
    if isinstance(node, classes.Division):
        return varies[1]
    return isinstance(node, classes.IndexSum) or not isinstance(node, LINEAR)


def on_pixels(part: Expr, pixels_of: PixelsOf, numbers: Numbers) -> np.ndarray:
    """[pixel]: the values of one of the `pixel_parts`. A condition is one where it holds."""
    (formula,) = _PixelReader(pixels_of, numbers).entries(part)
    return values(in_order([formula]), np.zeros(3), np.zeros(()))[formula]


class _PixelReader(Reader):
    """Takes each entry of some pixels for an operation that gives all their values."""

    def __init__(self, pixels_of: PixelsOf, numbers: Numbers) -> None:
        super().__init__(numbers)
        self._pixels_of = pixels_of

    def _terminal(self, node: Expr, component: Component) -> Formula:
        if (data := self._pixels_of(node)) is None:
            return super()._terminal(node, component)
        entries = data.samples.values[0].reshape(-1, *data.shape)[:, *component]
        return self._apply(Operation(lambda _: entries, lambda a: a), self._affine(gradient=(1, 0, 0)))


def role_of(part: Expr, integrands: list[Expr], fields: Container[Expr], others: Container[Expr]) -> Role | None:
    """How some integrands hold a part, by the most `fields` that it multiplies. None if only inside `others`.

    Those are all the parts and terminals of gridded data. A product of two is no product of their projections.
    """
    degrees: dict[Expr, tuple[float, float]] = {}
    """For each node: its degree in the fields, and that of the terms in it which hold the part."""
    gridded: set[Expr] = set()
    for node in (node for integrand in integrands for node in unique_post_traversal(integrand)):
        whole, holding = zip(*(degrees[operand] for operand in node.ufl_operands), (0, -inf), strict=True)
        if node in others or not gridded.isdisjoint(node.ufl_operands):
            gridded.add(node)
        if node is part or (node.ufl_operands and node == part):
            degrees[node] = 0, 0
        elif not node.ufl_operands or node in others:
            degrees[node] = int(node in fields), -inf
        elif isinstance(node, classes.Product):
            crosswise = max(holding[0] + whole[1], holding[1] + whole[0])
            degrees[node] = sum(whole), inf if crosswise >= 0 and gridded.issuperset(node.ufl_operands) else crosswise
        elif isinstance(node, classes.Division) and node.ufl_operands[1] not in gridded:
            degrees[node] = whole[0] + 2 * whole[1], holding[0] + 2 * whole[1]
        elif isinstance(node, classes.Conditional) and (node.ufl_operands[0] is part or node.ufl_operands[0] == part):
            degrees[node] = max(whole), max(*whole, *holding)
        elif isinstance(node, (*LINEAR, classes.Restricted, classes.Grad, classes.Conj)) or (
            isinstance(node, classes.Conditional) and holding[0] < 0
        ):
            degrees[node] = max(whole), max(holding)
        else:
            degrees[node] = 2 * max(whole), inf if max(holding) >= 0 else -inf
    degree = max(degrees[integrand][1] for integrand in integrands)
    if abs(degree) == inf:
        return Role.ARGUMENT if degree > 0 else None
    return Role.COEFFICIENT if degree > 1 else Role.LOAD


def blended(share: Expr, first: Expr, second: Expr) -> Expr:
    """A `conditional` whose condition holds on a share of the pixels. A branch that none takes may have no value."""
    mixed = share * first + (1 - share) * second
    return ufl.conditional(abs(share - 1) < 1e-12, first, ufl.conditional(abs(share) < 1e-12, second, mixed))
