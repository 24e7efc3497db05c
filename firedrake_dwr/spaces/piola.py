"""The pull-backs of the families. The contravariant Piola map is u = J û / |det J|."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from ufl.classes import Expr


class PullBack:
    """How a field's values u follow from its entries û on the reference cell: here they are the same."""

    def push_forward(self, reference: Expr, jacobian: Expr, from_root: Expr | None) -> Expr:
        """u in UFL. `from_root` is the Piola map from the root's reference cell to the cell's own."""
        return reference

    def apply(self, piolas: Callable[[], np.ndarray], vectors: np.ndarray) -> np.ndarray:
        """Map `vectors[..., component, column]`. `piolas` gives the Piola matrices, or their inverses or transposes."""
        return vectors


class ContravariantPiola(PullBack):
    def push_forward(self, reference: Expr, jacobian: Expr, from_root: Expr | None) -> Expr:
        return jacobian * from_root / abs(ufl.det(jacobian)) * reference

    def apply(self, piolas: Callable[[], np.ndarray], vectors: np.ndarray) -> np.ndarray:
        return piolas() @ vectors


def piola(jacobians: np.ndarray) -> np.ndarray:
    """J / |det J|, for `jacobians[..., i, j]`."""
    return jacobians / abs(np.linalg.det(jacobians))[..., None, None]


def inverse_piola(jacobians: np.ndarray) -> np.ndarray:
    """|det J| J⁻¹"""
    return np.linalg.inv(jacobians) * abs(np.linalg.det(jacobians))[..., None, None]
