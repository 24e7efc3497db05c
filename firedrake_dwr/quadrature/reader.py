"""From UFL to formulas."""

from __future__ import annotations

from functools import reduce
from itertools import product
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..forms.expressions import is_nan_guard, is_parameter, parameter_values
from ..forms.instants import OneSided
from ..forms.lookup import Lookup
from ..forms.lowering import Component, Lowering
from ..forms.table import HeldTime, Reading
from ..forms.time import Clock
from . import operations
from .formulas import AXES, Formula
from .operations import ABS, ADD, ANGLE, CHOICE, FUNCTIONS, MAXIMUM, MULTIPLY, POSITIVE, Operation

STRUCTURE = (
    *(classes.Sum, classes.Product, classes.Division, classes.Power, classes.Abs, classes.Conj, classes.Real),
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor, classes.Variable),
    *(classes.Conditional, classes.Condition, classes.MinValue, classes.MaxValue),
    *(classes.MathFunction, classes.Atan2, classes.BesselFunction),
    *(classes.ScalarValue, classes.Zero, classes.Identity, classes.MultiIndex, classes.Label),
)

Numbers = dict[Expr, np.ndarray]
"""The entries of Constants and Functions; NaN for one that varies in space."""


def data_parts(expression: Expr, with_space: bool = True, numbers: Numbers | None = None) -> list[Expr]:
    """The largest parts that hold nothing but parameters, `numbers`, t, tables and, if `with_space`, x."""
    is_data: dict[Expr, bool] = {}
    for node in unique_post_traversal(expression):
        if is_parameter(node) or _is_number(node, numbers or {}):
            is_data[node] = True
        elif isinstance(node, ufl.SpatialCoordinate):
            is_data[node] = with_space
        else:
            is_data[node] = isinstance(node, STRUCTURE) and all(is_data[operand] for operand in node.ufl_operands)
    inner = [operand for node, data in is_data.items() if not data for operand in node.ufl_operands]
    parts = [node for node in dict.fromkeys([expression, *inner]) if is_data[node]]
    return [part for part in parts if not isinstance(part, classes.MultiIndex | classes.Label)]


def _is_number(node: Expr, numbers: Numbers) -> bool:
    """Whether it is a Function, or one entry of a Function, that is the same everywhere."""
    function = node
    entry: tuple[int, ...] = ()
    if isinstance(node, classes.Indexed) and not node.ufl_free_indices:
        function = node.ufl_operands[0]
        entry = tuple(map(int, node.ufl_operands[1]))
    if not (isinstance(function, firedrake.Function) and function in numbers):
        return False
    return not np.isnan(numbers[function].reshape(function.ufl_shape)[entry]).any()


class Reader(Lowering[Formula]):
    """Turns UFL data into formulas. Equal formulas are one object.

    A parameter that is not yet among the `numbers` is added to them, with the values that it has now.
    """

    def __init__(self, numbers: Numbers | None = None) -> None:
        super().__init__()
        self._numbers = {} if numbers is None else numbers
        self._made: dict[tuple, Formula] = {}
        self._nans: dict[Formula, Formula] = {}

    def entries(self, data: Expr) -> list[Formula]:
        """A formula for each component, and for each value of the free indices."""
        if isinstance(data, classes.Condition):
            return [self.entry(data, (), {})]
        bindings = product(*map(range, data.ufl_index_dimensions))
        return [
            self.entry(data, component, dict(zip(data.ufl_free_indices, binding, strict=True)))
            for binding in bindings
            for component in np.ndindex(data.ufl_shape)
        ]

    def _terminal(self, node: Expr, component: Component) -> Formula:
        if isinstance(node, HeldTime):
            return self.entry(node.argument, (), {})
        if isinstance(node, Clock):
            return self._affine(rate=1.0)
        if isinstance(node, Reading):
            return self._table(node)
        if isinstance(node, OneSided):
            return self._later(self.entry(node.expression, (), {}), node.margins)
        if isinstance(node, ufl.SpatialCoordinate):
            return self._affine(gradient=np.eye(AXES)[component[0]])
        if isinstance(node, firedrake.Constant | firedrake.Function):
            if node not in self._numbers:
                self._numbers[node] = parameter_values(node)
            return self._affine(self._numbers[node].reshape(node.ufl_shape)[component])
        if isinstance(node, classes.Identity):
            return self._affine(np.eye(node.ufl_shape[0])[component])
        return self._affine(0.0 if isinstance(node, classes.Zero) else float(node))

    def _table(self, node: Reading) -> Formula:
        argument = self.entry(node.argument, (), {})
        key = node.readings, argument
        if key not in self._made:
            readings = node.readings.composed(argument.constant, argument.rate)
            changes = len(readings.breaks) > 0
            if changes:
                self._made[key] = Formula(readings=readings, in_time=True)
            else:
                self._made[key] = self._affine(readings.values[0])
        return self._made[key]

    def _later(self, formula: Formula, margins: int) -> Formula:
        if formula.fixed:
            return formula
        return self._made.setdefault((formula, margins), Formula(operands=(formula,), margins=margins, in_time=True))

    def _operator(self, node: Expr, *operands: Formula) -> Formula:
        if isinstance(node, classes.Condition):
            return self._condition(node, *operands)
        a = operands[0]
        b = operands[-1]
        match node:
            case classes.Sum():
                return self._sum(a, b)
            case classes.Product():
                return self._product(a, b)
            case classes.Division():
                return self._product(a, self._power(b, -1.0))
            case classes.Power() if b.fixed:
                return self._power(a, b.constant)
            case classes.Power():
                return self._apply(FUNCTIONS["exp"], self._product(b, self._apply(FUNCTIONS["ln"], a)))
            case classes.Sqrt():
                return self._power(a, 0.5)
            case classes.Tan():
                cosine = self._apply(FUNCTIONS["cos"], a)
                return self._product(self._apply(FUNCTIONS["sin"], a), self._power(cosine, -1.0))
            case classes.Abs():
                return self._apply(ABS, a)
            case classes.MaxValue():
                return self._maximum(a, b, self._difference(a, b))
            case classes.MinValue():
                return self._negative(self._maximum(self._negative(a), self._negative(b), self._difference(b, a)))
            case classes.Conditional():
                return self._choice(*operands)
            case Lookup():
                return self._apply(operations.lookup(node.function), a)
            case classes.Atan2():
                return self._apply(ANGLE, a, b)
            case classes.BesselFunction():
                return self._apply(operations.bessel(type(node).__name__[-1].lower(), a.constant), b)
        return self._apply(FUNCTIONS[type(node).__name__.lower()], a)

    def _choice(self, condition: Formula, a: Formula, b: Formula) -> Formula:
        if condition.fixed:
            return a if condition.constant else b
        return self._apply(CHOICE, condition, a, b)

    def _maximum(self, a: Formula, b: Formula, gap: Formula) -> Formula:
        """IEEE's fmax. An enclosure holds no NaN, so the places where an operand is NaN become branches."""
        larger = self._apply(MAXIMUM, gap, a, b)
        return self._choice(self._is_nan(a), b, self._choice(self._is_nan(b), a, larger))

    def _is_nan(self, formula: Formula) -> Formula:
        """One where a formula is NaN, since it holds that number or leaves a function's domain; zero elsewhere."""
        if formula not in self._nans:
            operation = formula.operation
            if operation is None or operation is POSITIVE:
                found = self._affine(np.isnan(formula.constant))
            elif operation is CHOICE:
                condition, a, b = formula.operands
                first, second = self._is_nan(a), self._is_nan(b)
                found = first if first is second else self._choice(condition, first, second)
            else:
                causes = [self._is_nan(operand) for operand in formula.operands]
                for sign, limit in zip((-1, 1), operation.domain, strict=True):
                    if np.isfinite(limit):
                        beyond = self._difference(formula.operands[0], self._affine(limit))
                        causes.append(self._apply(POSITIVE, beyond if sign > 0 else self._negative(beyond)))
                found = reduce(lambda a, b: self._choice(b, b, a), dict.fromkeys(causes))
            self._nans[formula] = found
        return self._nans[formula]

    def _condition(self, node: Expr, *operands: Formula) -> Formula:
        """One where it holds, and zero elsewhere."""
        a = operands[0]
        b = operands[-1]

        def negated(condition: Formula) -> Formula:
            return self._difference(self._affine(1.0), condition)

        match node:
            case classes.NotCondition():
                return negated(a)
            case classes.AndCondition():
                return self._product(a, b)
            case classes.NE() if a is b:
                return self._affine(0.0)
            case classes.OrCondition() if b.fixed:
                return b if b.constant else a
            case classes.OrCondition():
                return negated(self._product(negated(a), negated(b)))
        above = self._apply(POSITIVE, self._difference(a, b))
        below = self._apply(POSITIVE, self._difference(b, a))
        unequal = self._sum(above, below)
        meanings = {"GT": above, "LT": below, "GE": negated(below), "LE": negated(above), "NE": unequal}
        holds = meanings.get(type(node).__name__, negated(unequal))
        return self._choice(self._is_nan(a), self._affine(0.0), holds) if is_nan_guard(node.ufl_operands[1]) else holds

    def _affine(self, constant: float = 0.0, rate: float = 0.0, gradient: Any = (0.0,) * AXES) -> Formula:
        constant = float(constant)
        rate = float(rate)
        gradient = tuple(map(float, gradient))
        formula = Formula(constant=constant, rate=rate, gradient=gradient, in_space=any(gradient), in_time=bool(rate))
        return self._made.setdefault((constant, rate, gradient), formula)

    def _apply(self, operation: Operation, *operands: Formula) -> Formula:
        """The operation on formulas; a number if they all are."""
        if all(operand.fixed for operand in operands):
            with np.errstate(all="ignore"):
                return self._affine(float(operation.value(*(np.float64(operand.constant) for operand in operands))))
        in_space = any(o.in_space for o in operands)
        in_time = any(o.in_time for o in operands)
        formula = Formula(operation, operands, in_space=in_space, in_time=in_time)
        return self._made.setdefault((operation, operands), formula)

    def _sum(self, a: Formula, b: Formula) -> Formula:
        if a.affine and b.affine:
            return self._affine(a.constant + b.constant, a.rate + b.rate, np.add(a.gradient, b.gradient))
        if a.fixed and not a.constant:
            return b
        return a if b.fixed and not b.constant else self._apply(ADD, a, b)

    def _product(self, a: Formula, b: Formula) -> Formula:
        if b.fixed:
            a, b = b, a
        if any(factor.fixed and not factor.constant for factor in (a, b)):
            return self._affine(0.0)
        if a.fixed and b.fixed:
            return self._affine(a.constant * b.constant)
        if a.fixed and b.affine:
            return self._affine(a.constant * b.constant, a.constant * b.rate, np.multiply(a.constant, b.gradient))
        # As a square, its range is known not to be negative.
        return self._power(a, 2.0) if a is b else self._apply(MULTIPLY, a, b)

    def _power(self, a: Formula, exponent: float) -> Formula:
        if exponent in (0, 1):
            return a if exponent else self._affine(1.0)
        return self._apply(operations.power(exponent), a)

    def _negative(self, a: Formula) -> Formula:
        return self._product(self._affine(-1.0), a)

    def _difference(self, a: Formula, b: Formula) -> Formula:
        return self._sum(a, self._negative(b))
