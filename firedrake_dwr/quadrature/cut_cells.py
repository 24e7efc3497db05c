"""Boxes whose pieces are no cells of the forest, but any affine images of the reference cell."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..meshes.cutting import cut
from ..meshes.leaf_mesh import Cells
from ..spaces.element import Element
from .composite_rule import CompositeRule


@dataclass(frozen=True, eq=False)
class CutCells(CompositeRule):
    """Box i has the corners `shapes[shape[i]]` in the reference coordinates of its cell."""

    shapes: np.ndarray
    shape: np.ndarray

    @classmethod
    def around(
        cls, cells: Cells, owner: np.ndarray, points: np.ndarray, point: np.ndarray, edges: np.ndarray
    ) -> CutCells:
        """For each interval and each i: the cell `owner[i]`, moved so that its centre is at `points[point[i]]`."""
        cell = cells.forest.cell
        boxes = CompositeRule.over(cells, owner, edges)
        shapes = cell.vertices - cell.centre + points[:, None]
        shape = point.repeat(len(edges) - 1)
        pieces = Cells(cells.forest, boxes.pieces.keys, boxes.pieces.in_root(shapes[shape]))
        return cls(cells, boxes.owner, pieces, boxes.start, boxes.end, shapes, shape)

    @classmethod
    def of(cls, boxes: CompositeRule, heights: np.ndarray) -> CutCells:
        """The boxes, cut along the planes with `heights[root, vertex, plane]`."""
        cell = boxes.cells.forest.cell
        whole = boxes.cells.corners[boxes.owner]
        local = boxes.pieces.corners_in(whole)
        box, corners, outer = cut(cell, local, cell.vertex_weights(boxes.pieces.corners) @ heights[boxes.pieces.root])
        _, first, shape = np.unique(corners.round(13), axis=0, return_index=True, return_inverse=True)
        pieces = Cells(boxes.cells.forest, boxes.pieces.keys[box], cell.vertex_weights(corners) @ whole[box])
        pieces.root_facets = np.where(outer, boxes.pieces.root_facets[box], -1)
        return cls(
            boxes.cells, boxes.owner[box], pieces, boxes.start[box], boxes.end[box], corners[first], shape.ravel()
        )

    @cached_property
    def _rows_by_shape(self) -> list[np.ndarray]:
        order = np.argsort(self.shape, kind="stable")
        return np.split(order, np.searchsorted(self.shape[order], np.arange(1, len(self.shapes))))

    def _interpolations(self, element: Element) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for corners, rows in zip(self.shapes, self._rows_by_shape, strict=False):
            if len(rows):
                yield rows, element.interpolation(element, corners)

    def _down(self, element: Element, values: np.ndarray) -> np.ndarray:
        values = values[self.owner]
        for rows, matrix in self._interpolations(element):
            values[rows] = matrix @ values[rows]
        return values

    def _up(self, elements: Sequence[Element], values: np.ndarray) -> np.ndarray:
        for side, element in enumerate(elements):
            values = np.moveaxis(values, 1 + 2 * side, -1).copy()
            for rows, matrix in self._interpolations(element):
                values[rows] = values[rows] @ matrix
            values = np.moveaxis(values, -1, 1 + 2 * side)
        sums = np.zeros((len(self.owners), *values.shape[1:]))
        np.add.at(sums, np.searchsorted(self.owners, self.owner), values)
        return sums
