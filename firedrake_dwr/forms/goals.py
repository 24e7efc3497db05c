"""Quantities of interest: functions of one integral Q = ∫ running dt + final, and arithmetic on those."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import ufl
from firedrake import Constant
from ufl.classes import BinaryCondition, Expr

from ..arguments import in_seconds
from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from .delta import as_point, delta
from .expressions import Term, as_expression, components, contains, expand_derivatives, expanded, nodes, substitute
from .instants import holds_time
from .problem import Problem
from .submeshes import in_terms_of, with_extensions
from .table import holds_table
from .time import clock, t

T = TypeVar("T")
LONGEST_NAME = 200
"""The most characters of a name that a combination makes for itself. A longer formula keeps its two ends."""


class Goal:
    """J(u) = ∫ running dt + final at the last time. In a steady problem it is the sum of the two parts.

    Goals combine with goals and numbers by `+ - * / **` and `abs`, into one goal with one dual problem.

    A subclass may give other `forms`, and a function of their integral Q by `value` and `slope`.

    Args:
        running: A UFL functional of the unknown, which may hold `t`.
        final: An integral over the domain or its facets, which is taken at the last time.
        window: The pair of times to which the running part is restricted.
        name: Labels tables and plots.
    """

    linearise_at_primal = False
    """Whether J is the linear functional that touches Q at the computed solution."""
    operands: tuple[Goal, ...] = ()
    """The goals that it is made of, if it has no integral of its own."""
    is_one_number = True
    """False for a `Curve`."""
    is_linear_in_terms = True
    """Whether its arithmetic only adds multiples of its `terms_of`, and numbers."""
    __array_ufunc__ = None  # So that NumPy's numbers leave the arithmetic to the methods below.

    def __init__(
        self,
        running: ufl.Form | None = None,
        final: ufl.Form | None = None,
        *,
        window: tuple[float, float] | None = None,
        name: str = "J",
    ) -> None:
        self.running = running
        self.final = final
        self.window = None if window is None else _checked_window(window)
        self.name = name

    def forms(self, problem: Problem) -> tuple[Any, Any]:
        """The running and the final part of Q."""
        return self.running, self.final

    def value(self, integral: float) -> float:
        """J as a function of Q."""
        return integral

    def slope(self, integral: float, enriched: float) -> float:
        """dJ/dQ between the integrals of the primal and of the enriched solution."""
        return 1.0

    def magnitude(self) -> Goal:
        """The goal to whose value a relative tolerance refers."""
        return self

    def breaks(self, running: list[Term]) -> list[float]:
        """The times at which slabs must end, since quadrature cannot integrate across the edge of a window."""
        return _switching_times(running)

    def switch(self, problem: Problem, parts: list[Expr]) -> Expr | int:
        """One within the window, and zero outside. A steady goal whose `parts` hold t is refused."""
        if problem.steady and (self.window or holds_time(parts)):
            raise ValueError("A run with no times is steady, so its goal can hold neither t nor a window.")
        if self.window is None:
            return 1
        return ufl.conditional(ufl.And(t > self.window[0], t < self.window[1]), 1, 0)

    def terms(self, problem: Problem) -> tuple[list[Term], list[Term]]:
        """The running and the final terms of Q, checked, in the problem's unknown."""
        running, final = (problem.functional_terms(form, "The goal") for form in self.forms(problem.as_written))
        if self.window is not None and not running and not problem.steady:
            raise ValueError("A window of time needs a goal with a running part.")
        inside = self.switch(problem, [term.integrand for term in running + final])
        if self.window is not None:
            running = expanded(running, lambda integrand: inside * integrand)
        return running, final

    def parts(self) -> Iterator[Goal]:
        """The goal and all that it is made of, each once, in the order in which they are written."""
        seen = set()
        waiting = [self]
        while waiting:
            if id(part := waiting.pop()) not in seen:
                seen.add(id(part))
                waiting += reversed(part.operands)
                yield part

    def integrals(self) -> list[Goal]:
        """The parts that have an integral of their own, each once."""
        return [part for part in self.parts() if not part.operands]

    @property
    def is_linear_in_integrals(self) -> bool:
        return type(self).value is Goal.value

    def description(self) -> tuple:
        """What tells it from another goal that has the same integrals."""
        return ()

    def __add__(self, other: Goal | float) -> Goal:
        return Combination("+", self, other)

    def __radd__(self, other: float) -> Goal:
        return Combination("+", other, self)

    def __sub__(self, other: Goal | float) -> Goal:
        return Combination("-", self, other)

    def __rsub__(self, other: float) -> Goal:
        return Combination("-", other, self)

    def __mul__(self, other: Goal | float) -> Goal:
        return Combination("*", self, other)

    def __rmul__(self, other: float) -> Goal:
        return Combination("*", other, self)

    def __truediv__(self, other: Goal | float) -> Goal:
        return Combination("/", self, other)

    def __rtruediv__(self, other: float) -> Goal:
        return Combination("/", other, self)

    def __pow__(self, other: Goal | float) -> Goal:
        return Combination("**", self, other)

    def __rpow__(self, other: float) -> Goal:
        return Combination("**", other, self)

    def __neg__(self) -> Goal:
        return Combination("*", -1, self)

    def __abs__(self) -> Goal:
        return Combination("abs", self, 0)


class Combination(Goal):
    """`left operator right`, of which one may be a number. The operator "abs" reads only its left side."""

    def __init__(self, operator: str, left: Goal | float, right: Goal | float) -> None:
        self.operator = operator
        self.left = _operand(left)
        self.right = _operand(right)
        if operator == "/" and self.right == 0:
            raise ZeroDivisionError("A goal is divided by zero.")
        self.operands = tuple(side for side in (self.left, self.right) if isinstance(side, Goal))
        name = "J"
        if all(operand.name != "J" for operand in self.operands):
            name = f"{_label(self.left)} {operator} {_label(self.right)}"
            if operator == "abs":
                name = f"|{self.operands[0].name}|"
        if len(name) > LONGEST_NAME:
            name = f"{name[: LONGEST_NAME // 2]} ... {name[-LONGEST_NAME // 2 :]}"
        super().__init__(name=name)
        if operator == "*":
            is_linear = len(self.operands) == 1
        elif operator == "/":
            is_linear = not isinstance(self.right, Goal)
        else:
            is_linear = operator in ("+", "-")
        self.is_linear_in_terms = is_linear and all(operand.is_linear_in_terms for operand in self.operands)
        self._is_linear = is_linear and all(operand.is_linear_in_integrals for operand in self.operands)

    @property
    def is_linear_in_integrals(self) -> bool:
        return self._is_linear

    def description(self) -> tuple:
        return self.operator, *(None if isinstance(side, Goal) else side for side in (self.left, self.right))


def folded(goal: Goal | float, of_term: Callable[[Any], T], combine: Callable[[Combination, T, T], T]) -> T:
    """Evaluates a goal's arithmetic from the inside out, to any depth, and a part that occurs often only once.

    Args:
        goal: A goal or a number.
        of_term: Gives the outcome for a number, or for a goal that is no combination.
        combine: Gives that for a combination, from those for its left and right sides.
    """
    order: dict[int, Goal | float] = {}
    last_reader: dict[int, Goal | float] = {}
    waiting = [goal]
    while waiting:
        part = waiting[-1]
        if new := [side for side in _sides(part) if id(side) not in order]:
            waiting += reversed(new)
        elif id(waiting.pop()) not in order:
            order[id(part)] = part
            last_reader |= dict.fromkeys(map(id, _sides(part)), part)
    outcomes: dict[int, T] = {}
    for key, part in order.items():
        if isinstance(part, Combination):
            outcomes[key] = combine(part, outcomes[id(part.left)], outcomes[id(part.right)])
        else:
            outcomes[key] = of_term(part)
        for side in _sides(part):
            if last_reader[id(side)] is part:  # A long sum need not keep all its partial sums.
                outcomes.pop(id(side), None)
    return outcomes[id(goal)]


def _sides(part: Goal | float) -> tuple[Goal | float, ...]:
    return (part.left, part.right) if isinstance(part, Combination) else ()


def terms_of(goal: Goal) -> list[Goal]:
    """The goals that a goal's arithmetic combines, each once, from left to right; or the goal itself."""
    terms: list[Goal | float] = []
    folded(goal, terms.append, lambda *_: None)
    return [term for term in terms if isinstance(term, Goal)]


def distinct_names(goals: Sequence[Goal]) -> tuple[str, ...]:
    """The goals' names as strings. Those that several share get their places in the list, as in J[0] and J[1]."""
    names = [str(goal.name) for goal in goals]
    uses = Counter(names)
    return tuple(f"{name}[{place}]" if uses[name] > 1 else name for place, name in enumerate(names))


def _operand(side: Any) -> Goal | float:
    if isinstance(side, Goal):
        if side.linearise_at_primal:
            raise UnsupportedError(
                "L2Error is an error, not a value, and takes no arithmetic: put it in a list of goals."
            )
        if not side.is_one_number:
            raise UnsupportedError("A Curve takes no arithmetic: write that inside it, as in Curve(a - b, times).")
        return side
    if not isinstance(side, Real):
        raise TypeError(
            f"A goal combines with goals and numbers, not with {type(side).__name__}. Write a form as Goal(…), and a "
            "Constant inside that form."
        )
    if not math.isfinite(side):
        raise ValueError(f"A goal cannot be combined with {side}.")
    return float(side)


def _label(side: Goal | float) -> str:
    if not isinstance(side, Goal):
        return f"{side:g}"
    return f"({side.name})" if isinstance(side, Combination) else side.name


class L2Norm(Goal):
    """‖u‖ in L²(0, T; L²).

    Args:
        of: A part of the unknown, or any expression in it, to measure in its place.
        name: Labels tables and plots.
    """

    def __init__(self, *, of: Expr | None = None, name: str = "L2 norm") -> None:
        super().__init__(name=name)
        self.of = of

    def _measured(self, problem: Problem) -> Expr:
        """The expression whose norm it is."""
        return _part(self.of, problem)

    def forms(self, problem: Problem) -> tuple[Any, Any]:
        measured = self._measured(problem)
        if not problem.element.has_supports:
            return problem.integral(ufl.inner(measured, measured)), None
        first, *others = (problem.integral(entry**2) for entry in components(measured))
        return sum(others, first), None

    def breaks(self, running: list[Term]) -> list[float]:
        return []

    def value(self, integral: float) -> float:
        return math.sqrt(max(integral, 0.0))

    def slope(self, integral: float, enriched: float) -> float:
        total = self.value(integral) + self.value(enriched)
        return 1 / total if total else 0.0


class L2Error(L2Norm):
    """‖e‖ = ‖exact − u‖ in L²(0, T; L²), through J(φ) = (φ, e) / ‖e‖. So `estimate / value` is the effectivity.

    Args:
        exact: The exact solution. Without it, the solution in the dual's degrees stands in.
        of: A part of the unknown, or any expression in it, to measure in its place.
        name: Labels tables and plots.
    """

    linearise_at_primal = True

    def __init__(self, exact: Any = None, *, of: Expr | None = None, name: str = "L2 error") -> None:
        super().__init__(of=of, name=name)
        self.exact = exact

    def _measured(self, problem: Problem) -> Expr:
        measured = super()._measured(problem)
        if self.exact is not None:
            exact = as_expression(self.exact, measured.ufl_shape, "The exact solution")
            return measured - with_extensions(exact, problem.mesh)
        return measured - substitute(measured, problem.u, problem.symbols["reference"])

    def slope(self, integral: float, enriched: float) -> float:
        return -super().slope(integral, integral)

    def magnitude(self) -> Goal:
        return L2Norm(of=self.of)


class PointValue(Goal):
    """The unknown's value at a point; or with a radius its mean around that, weighted by (1 − r²/radius²)⁴.

    The weight is integrated on cells smaller than the radius, however coarse the slab's mesh is.

    Args:
        point: Its coordinates.
        radius: The radius of the weight.
        of: A scalar expression in the unknown, to take in its place.
        running: Whether the goal is the integral in time, and not its value at the last time.
        window: The pair of times between which it is integrated. It implies `running`.
        name: Labels tables and plots.
    """

    def __init__(
        self,
        point: Sequence[float],
        radius: float | None = None,
        *,
        of: Expr | None = None,
        running: bool = False,
        window: tuple[float, float] | None = None,
        name: str = "point value",
    ) -> None:
        super().__init__(window=window, name=name)
        if radius is not None and not radius > 0:
            raise ValueError(f"The radius must be positive, not {radius}.")
        self.point = np.array(as_point(point, "The point"))
        self.radius = 0.0 if radius is None else float(radius)
        self.of = of
        self.over_time = running or window is not None

    def weight(self, problem: Problem) -> Expr:
        """The weight before it is normalised, with its images across periodic seams."""
        if not self.radius:
            return delta(self.point)
        x = ufl.SpatialCoordinate(problem.mesh)
        offset = x - as_expression(self.point, x.ufl_shape, "The point")
        periods = problem.roots.periods
        if periods is None:
            return sum(self._bump(offset - ufl.as_vector(shift.tolist())) for shift in self._images(problem.roots))
        if periods.any():
            pairs = zip(offset, periods.tolist(), strict=True)
            offset = ufl.as_vector(
                [ufl.min_value(abs(gap), period - abs(gap)) if period else gap for gap, period in pairs]
            )
        return self._bump(offset)

    def _bump(self, offset: Expr) -> Expr:
        offset = offset / self.radius
        return ufl.max_value(1 - ufl.inner(offset, offset), 0) ** 4

    def _images(self, roots: CoarseMesh) -> np.ndarray:
        """The translations of a periodic mesh, zero among them, after which the weight may still reach it."""
        hulls = roots.origin[:, None] + roots.basis.to_control_points @ roots.offsets
        centres = self.point + roots.translations
        reach = (centres > hulls.min((0, 1)) - self.radius) & (centres < hulls.max((0, 1)) + self.radius)
        return roots.translations[reach.all(1) | ~roots.translations.any(1)]

    def forms(self, problem: Problem) -> tuple[Any, Any]:
        weighted = self.weight(problem) * scalar_part(self.of, problem, "A point value")
        form = problem.integral(weighted) if self.radius else weighted * ufl.dx(problem.mesh)
        return (form, None) if self.over_time else (None, form)


def _checked_window(window: Any) -> tuple[float, float]:
    ends = in_seconds(window, "The ends of a window")
    if not (ends.shape == (2,) and ends[0] < ends[1]):
        raise ValueError(f"A window of time must be a pair (start, end) that increases, not {window}.")
    return float(ends[0]), float(ends[1])


def scalar_part(of: Any, problem: Problem, what: str) -> Expr:
    """What `of=` means where it must be one number at each point."""
    return as_expression(_part(of, problem), (), f"{what} (choose it with of=…)")


def _part(of: Any, problem: Problem) -> Expr:
    """What `of=` means: by default the whole unknown."""
    if of is None:
        return problem.u
    if not isinstance(of, Expr):
        raise TypeError(f"of= takes an expression in the unknown, such as split(u)[0], not {of!r}.")
    return in_terms_of(of, problem.u)


def _switching_times(terms: list[Term]) -> list[float]:
    """The times at which conditions that are linear in t change."""
    times = []
    for node in (node for term in terms for node in nodes(term.integrand)):
        if not isinstance(node, BinaryCondition) or isinstance(node.ufl_operands[0], ufl.classes.Condition):
            continue
        gap = node.ufl_operands[0] - node.ufl_operands[1]
        if contains(gap, clock) and not ufl.domain.extract_domains(gap) and not holds_table(gap):
            slope = expand_derivatives(ufl.diff(gap, t))
            if not contains(slope, clock) and slope(()):
                times.append(-substitute(gap, clock, Constant(0.0))(()) / slope(()))
    return times
