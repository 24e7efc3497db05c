"""A steady equation on its own mesh whose solution gives a velocity to a time-dependent problem."""

from __future__ import annotations

from typing import Any

import firedrake
import ufl
from ufl.classes import Expr

from ..errors import UnsupportedError
from .equation import Equation, SlabTerms
from .expressions import Term, expanded, nodes
from .instants import holds_time


def flow_of(node: Expr) -> Flow | None:
    """The flow whose velocity a node stands for, on whatever mesh that flow has been refined to."""
    return vars(node).get("dwr_flow") if isinstance(node, firedrake.Function) else None


class Flow(Equation):
    """`velocity` is an expression in u, linear and of the given polynomial degree."""

    def __init__(self, F: ufl.Form, u: firedrake.Function, bcs: Any, velocity: Expr, space: Any) -> None:
        super().__init__(F, u, bcs, None)
        self.terms = SlabTerms(expanded(self.written_terms))
        expressions = self.expressions()
        if any(flow_of(node) for expression in expressions for node in nodes(expression)):
            raise UnsupportedError("A flow's data cannot hold another flow's velocity. Pass a copy of that Function.")
        if holds_time(expressions):
            raise UnsupportedError(
                "A flow is steady, so its data cannot hold t. Scale it: velocity=g(t) * flow.velocity."
            )
        self.velocity_expression = velocity
        self.symbol = firedrake.Function(space, name="velocity")
        self.symbol.dwr_flow = self
        self.preconditioner: list[Term] = []
        """Added to the form for the matrix from which PETSc builds its preconditioner."""
        self.gradient_only = False
        """Whether the form and the velocity stay the same when a constant is added to u."""
        self.pressure_level = 0.0
        """What the form has taken off its last field."""

    def parameters(self, dofs: int, enriched: bool = False) -> dict[str, Any]:
        """PETSc options for a mesh with so many unknowns, in the flow's own degrees or in higher ones."""
        return {}
