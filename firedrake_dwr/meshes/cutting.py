"""Cells cut along planes, into cells of the same type."""

from __future__ import annotations

import numpy as np

from .reference import ReferenceCell

ON_PLANE = 1e-13
"""A vertex whose height is below this lies on the plane, so that rounding cuts off no slivers."""


def cut(cell: ReferenceCell, corners: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut cells with `corners[cell, vertex, axis]` wherever an affine `heights[cell, vertex, plane]` changes sign.

    Planes through quadrilaterals and hexahedra must be parallel to a facet. For each piece it returns its cell, its
    corners, and [facet]: whether that lies in the cell's facet of the same number.
    """
    first, second = np.nonzero(cell.edges)[1].reshape(-1, 2).T
    origin = np.arange(len(corners))
    outer = np.ones((len(corners), len(cell.facets)), dtype=bool)
    values = np.concatenate([corners, heights], 2)
    for plane in range(cell.dim, values.shape[2]):
        while True:
            signs = np.sign(values[..., plane]) * (abs(values[..., plane]) > ON_PLANE)
            crossed = signs[:, first] * signs[:, second] < 0
            if cell.simplex:
                crossed &= crossed.cumsum(1) == 1
            if not len(split := np.flatnonzero(crossed.any(1))):
                break
            row, edge = np.nonzero(crossed[split])
            start = values[split[row], first[edge]]
            end = values[split[row], second[edge]]
            crossing = start + (end - start) * (start[:, plane] / (start[:, plane] - end[:, plane]))[:, None]
            near = values[split]
            far = values[split]
            near_outer = outer[split]
            far_outer = outer[split]
            near[row, second[edge]] = far[row, first[edge]] = crossing
            near_outer[row] &= cell.facets[:, first[edge]].T | ~cell.facets[:, second[edge]].T
            far_outer[row] &= cell.facets[:, second[edge]].T | ~cell.facets[:, first[edge]].T
            values[split] = near
            outer[split] = near_outer
            values = np.concatenate([values, far])
            outer = np.concatenate([outer, far_outer])
            origin = np.append(origin, origin[split])
    return origin, values[..., : cell.dim], outer
