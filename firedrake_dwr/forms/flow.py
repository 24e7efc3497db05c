"""A steady equation on its own mesh whose solution gives a velocity to a time-dependent problem."""

from __future__ import annotations

from typing import Any

import firedrake
import ufl
from ufl.classes import Expr

from ..errors import UnsupportedError
from .expressions import Term, expanded
from .problem import Equation, SlabTerms, holds_time


class FlowVelocity(firedrake.Function):
    """In a form, this stands for the velocity on whatever mesh the flow has been refined to."""

    flow: Flow


class Flow(Equation):
    """`velocity` is an expression in u, linear and of the given polynomial degree."""

    def __init__(self, F: ufl.Form, u: firedrake.Function, bcs: Any, velocity: Expr, space: Any) -> None:
        super().__init__(F, u, bcs, None)
        self.terms = SlabTerms(expanded(self.terms_of(F, "The flow")))
        if holds_time([term.integrand for term in self.terms.volume] + [bc.value for bc in self.dirichlet]):
            raise UnsupportedError("A flow is steady, so its data cannot hold t. Scale it: velocity=g(t) * flow.velocity.")
        self.velocity_expression = velocity
        self.symbol = FlowVelocity(space, name="velocity")
        self.symbol.flow = self
        self.preconditioner: list[Term] = []
        """Added to the form for the matrix from which PETSc builds its preconditioner."""

    def parameters(self, dofs: int) -> dict[str, Any]:
        """PETSc options for a mesh with so many unknowns."""
        return {}
