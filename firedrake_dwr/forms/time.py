"""The time `t` and the derivative `Dt`, made of standard UFL nodes."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral

import ufl
from firedrake import Constant
from ufl.classes import Expr, VariableDerivative

from .expressions import contains, expand_derivatives, nodes, rewrite
from .links import reads_in_time


class Clock(Constant):
    """Zero where Firedrake interpolates or assembles it, as for an initial value. Kernels get the slab's time."""

    def evaluate(self, *arguments: object) -> float:
        raise ValueError(
            "t is a symbol that the run sets, not a number: use UFL's functions of it, without Constant(…)."
        )


clock = Clock(0.0, name="t")
t = ufl.variable(clock)


def Dt(expression: Expr, order: int = 1) -> Expr:
    """The total time derivative. In a form, `Dt(b(u))` gives each slab the jump of b(u), so b is conserved.

    Args:
        expression: In the unknown, x and t.
        order: `Dt(u, 2)` is `Dt(Dt(u))`.
    """
    if not isinstance(order, Integral) or order < 1:
        raise ValueError(f"The order of Dt must be a whole number of at least 1, not {order!r}.")
    expression = ufl.as_ufl(expression) if order == 1 else Dt(expression, order - 1)
    # UFL would take the derivative of a bare Function to be zero.
    return ufl.diff(expression if expression.ufl_operands else ufl.variable(expression), t)


def is_time_derivative(node: Expr) -> bool:
    """Whether a node is `Dt` of something, and not a derivative in another variable that merely holds t."""
    return isinstance(node, VariableDerivative) and node.ufl_operands[1].ufl_operands[1:] == (t.label(),)


def is_rate(node: Expr, u: Expr) -> bool:
    """Whether a node is `Dt` of something that depends on u, or on a solution upstream. Both jump in dG."""
    return is_time_derivative(node) and (contains(node, u) or reads_in_time(node))


def has_rate(expression: Expr, u: Expr) -> bool:
    """Whether an expression holds a node that `is_rate`."""
    return any(is_rate(node, u) for node in nodes(expression))


def replace_rates(expression: Expr, u: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Put `rule(b)` for each `Dt(b)` that depends on u."""

    def replaced(node: Expr) -> Expr | None:
        # A rule may put an expression for u, in which nothing could be differentiated any more.
        if is_rate(node, u):
            return rule(expand_derivatives(node.ufl_operands[0]))
        return None

    return rewrite(expression, replaced)


def at_rest(expression: Expr, u: Expr) -> Expr:
    """With zero for each `Dt(b)` that depends on u."""
    return replace_rates(expression, u, lambda b: ufl.zero(*b.ufl_shape))
