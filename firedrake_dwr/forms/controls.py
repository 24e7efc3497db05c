"""The Constants and Functions in which a goal is differentiated, and the variation of an expression in all of them."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Sequence
from functools import cache
from typing import Any, TypeAlias

import finat.ufl
import firedrake
import numpy as np
import ufl
from ufl.classes import Condition, Expr, Ln, Zero

from ..interop.reading import degree_of
from .expressions import (
    Symbol,
    Timeless,
    components,
    constant_space,
    fields_of,
    is_uniform,
    linear_part,
    nodes,
    rewrite,
    shaped,
    substitute,
    views_of,
)
from .links import links_in, with_links

Control: TypeAlias = firedrake.Constant | firedrake.Function
DEFAULT_NAME = re.compile(r"(constant|function)_\d+")
"""Firedrake's, which would tell the user nothing."""


class Controls:
    """The user's list, checked.

    Attributes:
        given: Its entries.
        names: For tables and messages: the user's own, or else the place in the list.
        fields: For each control: itself, or the fields of a mixed Function.
    """

    def __init__(self, controls: Any) -> None:
        if not isinstance(controls, Sequence) or isinstance(controls, str):
            raise TypeError(f"controls must be a list of Constants and Functions, not {type(controls).__name__}.")
        for number, control in enumerate(controls):
            _check_kind(control, f"controls[{number}]")
        self.given: list[Control] = list(controls)
        self.names = [_name(control, number) for number, control in enumerate(controls)]
        self.fields = [_fields(control) for control in controls]
        self._owners: dict[int, int] = {}
        for number, fields in enumerate(self.fields):
            for key in (key for field in fields for key in _aliases(field, field)):
                if self._owners.setdefault(key, number) != number:
                    raise ValueError(f"controls[{number}] is, or is a part of, controls[{self._owners[key]}].")
        self._directions = cache(Directions)

    def __len__(self) -> int:
        return len(self.given)

    @property
    def degree(self) -> int:
        """The highest of their polynomial degrees."""
        functions = (field for fields in self.fields for field in fields if isinstance(field, firedrake.Function))
        return max(map(degree_of, functions), default=0)

    def places(self) -> dict[Control, str]:
        """A name that only tells its place in the list, for each control and each field of one."""
        return {
            part: f"control {number}.{place}"
            for number, control in enumerate(self.given)
            for place, part in enumerate(_parts(control))
        }

    def in_terminal(self, node: Expr) -> set[int]:
        """The numbers of the controls that a node is, is a view of, or has among its fields."""
        return {self._owners[id(part)] for part in _parts(node) if id(part) in self._owners}

    def held_by(self, expressions: Iterable[Expr]) -> set[int]:
        """The numbers of those that stand in any of the expressions."""
        return {number for e in expressions for node in nodes(e) for number in self.in_terminal(node)}

    def directions(self, mesh: Any, expressions: Iterable[Expr]) -> Directions:
        """For the controls in some expressions on a mesh. The same choice gives the same object."""
        return self._directions(
            mesh, tuple(field for n in sorted(self.held_by(expressions)) for field in self.fields[n])
        )


class Directions:
    """One `symbol` for a change of several controls: the entries of the `uniform` fields, and then of the `varying`."""

    def __init__(self, mesh: Any, fields: tuple[Control, ...]) -> None:
        self.uniform = [field for field in fields if is_uniform(field)]
        self.varying = [field for field in fields if not is_uniform(field)]
        size = sum(len(components(field)) for field in fields)
        element = finat.ufl.VectorElement("CG", mesh.ufl_cell(), 1, dim=max(size, 1))
        self.symbol = Timeless(ufl.FunctionSpace(mesh, element))
        self._length = Symbol(constant_space(mesh, ()))
        entries = iter(components(self.symbol))
        self._changes: dict[int, Expr] = {}
        for field in self.uniform + self.varying:
            self._changes |= _aliases(field, shaped([next(entries) for _ in components(field)], field.ufl_shape))
        self._known: dict[Expr, Expr] = {}

    def stand_in(self, terminals: Iterable[Expr]) -> bool:
        return any(id(part) in self._changes for node in terminals for part in _parts(node))

    def variation(self, expression: Expr) -> Expr:
        """The Gateaux derivative along `symbol`, of an expression whose other derivatives are worked out."""
        if expression not in self._known:
            varied = linear_part(rewrite(expression, self._moved), self._length)
            self._known[expression] = _with_new_logarithms_continued(varied, expression)
        return self._known[expression]

    def variation_by_parts(self, expression: Expr, parts: Container[Expr]) -> Expr:
        """`variation`, in which the derivative of each of some parts in each uniform control stays in one piece."""
        count = sum(len(components(field)) for field in self.uniform)

        def moved(node: Expr) -> Expr | None:
            if node not in parts or isinstance(node, Condition):
                return self._moved(node)
            units = (ufl.as_vector(row) for row in np.eye(count, len(self.symbol)).tolist())
            slopes = [substitute(self.variation(node), self.symbol, unit) for unit in units]
            return node + self._length * sum(self.symbol[number] * slope for number, slope in enumerate(slopes))

        return _with_new_logarithms_continued(linear_part(rewrite(expression, moved), self._length), expression)

    def _moved(self, node: Expr) -> Expr | None:
        if not self.stand_in([node]):
            return None
        change = self._changes.get(id(node))
        if change is None:
            of_fields = [self._changes.get(id(field), Zero(field.ufl_shape)) for field in node.subfunctions]
            change = shaped([entry for part in of_fields for entry in components(part)], node.ufl_shape)
        return node + self._length * change


def _check_kind(control: Any, what: str) -> None:
    if type(control) is firedrake.Constant:
        return
    if not isinstance(control, firedrake.Function):
        raise TypeError(
            f"{what} must be a Firedrake Constant or Function, not {type(control).__name__}. Write the problem in one, "
            "as in k = Constant(0.1), and pass that very object."
        )
    if links_in([with_links(control)]):
        raise ValueError(f"{what} is a flow's velocity or a solution_of, which the run computes. Choose from its data.")
    if any(space.component is not None for space in control.function_space()):
        raise ValueError(f"{what} is one component of a vector Function. Pass the whole Function.")


def _name(control: Control, number: int) -> str:
    name = control.name() if isinstance(control, firedrake.Function) else control.name
    return f"controls[{number}]" if DEFAULT_NAME.fullmatch(name) else name


def _fields(control: Control) -> tuple[Control, ...]:
    return fields_of(control) if isinstance(control, firedrake.Function) else (control,)


def _parts(node: Expr) -> tuple[Expr, ...]:
    """A node, and the fields of a Function."""
    return (node, *node.subfunctions) if isinstance(node, firedrake.Function) else (node,)


def _aliases(field: Control, expression: Expr) -> dict[int, Expr]:
    """For the id of a field and of each view of it, the part of an expression in its shape."""
    views = views_of(field, expression) if isinstance(field, firedrake.Function) else {}
    return {id(view): part for view, part in ({field: expression} | views).items()}


def _with_new_logarithms_continued(varied: Expr, original: Expr) -> Expr:
    """The derivative of aⁿ in n is aⁿ ln a, which tends to zero with a but would be computed as 0·∞."""
    own = {node for node in nodes(original) if isinstance(node, Ln)}

    def continued(node: Expr) -> Expr | None:
        if not isinstance(node, Ln) or node in own:
            return None
        return ufl.conditional(node.ufl_operands[0] > 0, node, 0)

    return rewrite(varied, continued)
