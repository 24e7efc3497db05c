"""Users' numbers and expressions as a model's data."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.equation import Bound
from ..forms.expressions import as_expression
from ..meshes.labels import BOUNDARY, numbered


def datum(value: Any, shape: tuple[int, ...], name: str) -> Expr:
    """Numbers become Constants, so that other values use the same kernels. Zero drops its term."""
    expression = as_expression(value, shape, f"The {name}")
    plain = all(isinstance(entry, Real) for entry in (value if isinstance(value, tuple | list) else [value]))
    if plain and not np.isfinite(value).all():
        raise ValueError(f"The {name} must be finite, not {value}.")
    return firedrake.Constant(value) if plain and np.any(value) else expression


def scalar_or_tensor(value: Any, dim: int, name: str) -> Expr:
    is_tensor = isinstance(value, tuple | list | np.ndarray) or (isinstance(value, Expr) and value.ufl_shape != ())
    return datum(value, (dim, dim) if is_tensor else (), name)


def bounds(name: str, value: Expr, strict: bool) -> list[Bound]:
    """Of a tensor, on its diagonal. Constants are checked at once."""
    entries = [value[i, i] for i in range(value.ufl_shape[0])] if value.ufl_shape else [value]
    found = [Bound(name, entry, strict) for entry in entries]
    for bound in found:
        bound.check_if_constant()
    return found


def by_label(mesh: Any, data: Any, name: str) -> list[tuple[tuple[Any, ...], Any]]:
    if not isinstance(data, Mapping | None):
        raise TypeError(f"{name} must be a dictionary from boundary labels to values, not {type(data).__name__}.")
    return [
        (tuple(numbered(label, mesh) for label in (key if isinstance(key, tuple) else (key,))), value)
        for key, value in (data or {}).items()
    ]


def boundary_measure(mesh: Any, labels: tuple[Any, ...]) -> ufl.Measure:
    if BOUNDARY in labels:
        return ufl.ds(domain=mesh)
    if names := [label for label in labels if isinstance(label, str)]:
        raise ValueError(f"A flux uses the unknown boundary label {names[0]!r}; only read_mesh gives a mesh names.")
    return ufl.ds(labels, domain=mesh)


def discontinuous(mesh: Any) -> str:
    """The family of Lagrange elements."""
    return "DG" if mesh.ufl_cell().is_simplex else "DQ"
