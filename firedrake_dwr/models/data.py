"""Users' numbers and expressions as a model's data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from ..forms.expressions import as_expression
from ..forms.table import holds_table, with_table_arguments
from ..forms.weak_form import SignRule
from ..meshes.labels import BOUNDARY, EXCEPT, numbered

BoundaryValues = list[tuple[tuple[Any, ...], Expr]]
"""Labels, and the value there."""


def datum(value: Any, shape: tuple[int, ...], name: str) -> Expr:
    """A checked expression. Numbers become Constants, so other values use the same kernels. Zero drops its term."""
    expression = as_expression(value, shape, f"The {name}")
    if holds_table(expression):
        expression = with_table_arguments(expression)
    plain = all(isinstance(entry, Real) for entry in (value if isinstance(value, tuple | list) else [value]))
    if plain and not np.isfinite(value).all():
        raise ValueError(f"The {name} must be finite, not {value}.")
    return firedrake.Constant(value) if plain and np.any(value) else expression


def scalar_or_tensor(value: Any, dim: int, name: str) -> Expr:
    is_tensor = isinstance(value, tuple | list | np.ndarray) or (isinstance(value, Expr) and value.ufl_shape != ())
    return datum(value, (dim, dim) if is_tensor else (), name)


def sign_rules(name: str, value: Expr, strict: bool) -> list[SignRule]:
    """Demands that a value, or a tensor's diagonal, is not negative; if `strict`, positive. Constants are checked."""
    if value.ufl_shape:
        entries = [value[i, i] for i in range(value.ufl_shape[0])]
    else:
        entries = [value]
    found = [SignRule(name, entry, strict) for entry in entries]
    for rule in found:
        rule.check_if_constant()
    return found


def by_label(mesh: Any, data: Any, name: str) -> list[tuple[tuple[Any, ...], Any]]:
    """The entries of a dictionary, each with a tuple of numbered labels."""
    if not isinstance(data, Mapping | None):
        raise TypeError(f"{name} must be a dictionary from boundary labels to values, not {type(data).__name__}.")
    return [
        (tuple(numbered(label, mesh) for label in (key if isinstance(key, tuple) else (key,))), value)
        for key, value in (data or {}).items()
    ]


def boundary_parts(mesh: Any, labels: tuple[Any, ...], taken: tuple[Any, ...] = ()) -> list[tuple[int, ufl.Measure]]:
    """Signed measures whose sum counts each facet of the labels once, unless it has a label that is `taken`."""
    if names := [label for label in (*labels, *taken) if isinstance(label, str) and label != BOUNDARY]:
        raise ValueError(f"There is no boundary label {names[0]!r}; only read_mesh gives a mesh names.")
    if BOUNDARY in taken:
        return []
    if BOUNDARY in labels:
        return [(1, ufl.ds(domain=mesh))] + [(-1, measure) for _, measure in boundary_parts(mesh, taken)]
    parts = []
    for label in labels:
        if label not in taken:
            parts.append((1, ufl.ds(label, domain=mesh, metadata={EXCEPT: taken} if taken else None)))
            taken = (*taken, label)
    return parts


def over_boundary(integrand: Expr, mesh: Any, labels: tuple[Any, ...], later: BoundaryValues) -> ufl.Form | int:
    """The integral over some labels, less the facets for which a later entry gives the value."""
    form = 0
    for sign, measure in boundary_parts(mesh, labels, tuple(label for taken, _ in later for label in taken)):
        form = form + integrand * measure if sign > 0 else form - integrand * measure
    return form


def boundary_integral(mesh: Any, values: BoundaryValues, integrand: Callable[[Expr], Expr]) -> ufl.Form | int:
    """The integral of a function of the values. On a facet that has several of the labels, the last entry counts."""
    return sum(
        over_boundary(integrand(value), mesh, labels, values[number + 1 :])
        for number, (labels, value) in enumerate(values)
        if not isinstance(value, Zero)
    )


def discontinuous(mesh: Any) -> str:
    """The name of the discontinuous Lagrange family on a mesh."""
    return "DG" if mesh.ufl_cell().is_simplex else "DQ"
