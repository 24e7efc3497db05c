"""The contravariant Piola map, u = J û / |det J|, on arrays of H(div) values. Other fields are left as they are."""

from __future__ import annotations

import numpy as np

from .element import Element


def piola(jacobians: np.ndarray) -> np.ndarray:
    """J / |det J|, for `jacobians[..., i, j]`."""
    return jacobians / abs(np.linalg.det(jacobians))[..., None, None]


def inverse_piola(jacobians: np.ndarray) -> np.ndarray:
    """|det J| J⁻¹"""
    return np.linalg.inv(jacobians) * abs(np.linalg.det(jacobians))[..., None, None]


def mapped_at_points(element: Element, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """In place: `values[..., component]`, with each flux multiplied by `matrices[..., i, j]`."""
    for block, components in zip(element.blocks, element.components, strict=True):
        if block.is_hdiv:
            values[..., components] = (matrices @ values[..., components, None])[..., 0]
    return values


def mapped_on_cells(element: Element, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A copy of `values[cell, dof, column]`, with each flux multiplied by `matrices[cell, i, j]`."""
    values = values.copy()
    cells, _, columns = values.shape
    dim = element.cell.dim
    for dofs in element.hdiv_slices:
        size = dofs.stop - dofs.start
        vectors = values[:, dofs].reshape(cells, size // dim, dim, columns)
        values[:, dofs] = (matrices[:, None] @ vectors).reshape(cells, size, columns)
    return values
