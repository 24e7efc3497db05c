"""Where a kernel runs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ufl.classes import Expr

from ..meshes.cell_sizes import CellSizes, cell_sizes, facet_sizes, levels_across
from ..meshes.labels import BOUNDARY
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..quadrature.composite_rule import CompositeRule
from ..quadrature.sites import Sites
from ..spaces.element import Element
from ..spaces.supermesh import Supermesh
from .dither import Dither


@dataclass(frozen=True)
class Flattened:
    """Gridded data is constant in each cell that its grid cuts. It takes its mean there, unless it is named here.

    Attributes:
        highest: The `Gridded` that takes its largest value.
        lowest: The one that takes its least.
        less_rest: Whether those two fall short of that, by the range of what their projections leave.
    """

    highest: Any = None
    lowest: Any = None
    less_rest: bool = False


@dataclass(frozen=True)
class Batch:
    """Cells, or the pieces into which a supermesh cuts them, or boxes within those, from t = start for one step."""

    cells: Cells
    start: float = 0.0
    step: float = 0.0
    values: dict[str, np.ndarray] = field(default_factory=dict)
    """[cell or the supermesh's piece, dof, time], by the name of the symbol."""
    supermesh: Supermesh | None = None
    boxes: CompositeRule | None = None
    sizes: CellSizes = CellSizes()
    table_shift: float = 0.0
    """Moves a table's projection by so many times the rms of what the projection leaves out."""
    data_shift: float = 0.0
    """Likewise in space, for data on its own grid."""
    dither: Dither | None = None
    flattened: Flattened | None = None
    numbers: dict[Expr, np.ndarray] = field(default_factory=dict)
    """For each `PerPiece` symbol: a row for each piece, or one for all."""
    mesh: LeafMesh | None = None
    """Whose local cells these are; integrals over faces, and terms at points, need it."""
    sites: Sites | None = None
    """The points of the terms that have none of their own."""
    site_weights: np.ndarray | None = None
    """[site]: what multiplies such a term at each."""
    wanted: np.ndarray | None = None
    """[cell]: whether its row will be read. The others may be left out."""

    @property
    def pieces(self) -> Cells:
        """What the kernels run over."""
        if self.boxes is not None:
            return self.boxes.pieces
        return self.cells if self.supermesh is None else self.supermesh.pieces

    @property
    def starts(self) -> np.ndarray:
        """The time at which each piece starts, or one for all."""
        if self.boxes is None:
            return np.array([self.start], dtype=float)
        return self.start + self.step * self.boxes.start

    @property
    def steps(self) -> np.ndarray:
        """The length in time of each piece, or one for all."""
        if self.boxes is None:
            return np.array([self.step], dtype=float)
        return self.step * (self.boxes.end - self.boxes.start)

    def of_owner(self, numbers: np.ndarray) -> np.ndarray:
        """A number for each cell, on the pieces."""
        if self.supermesh is not None:
            numbers = numbers[self.supermesh.owner]
        return numbers if self.boxes is None else numbers[self.boxes.owner]

    def from_cells(self, element: Element, values: np.ndarray) -> np.ndarray:
        """[cell, dof, time] on the pieces."""
        if self.supermesh is not None:
            values = self.supermesh.pull(element, values)
        return values if self.boxes is None else self.boxes.pull(element, values)

    def cell_sizes(self, kind: type) -> np.ndarray:
        """[piece]: a UFL size of the cell that holds it, as the form is to see it."""
        if self.sizes.halved_axis is None:
            cells = self.cells
        else:
            cells = self.cells.narrowed(self.sizes.halved_axis)
        return self.of_owner(cell_sizes(kind, cells, self.sizes.factor))

    def facet_sizes(self, kind: type) -> np.ndarray:
        """[piece, facet]: a UFL size of the cell that holds the piece, as integrals over the boundary are to see it."""
        rows, facets = np.nonzero(self.cells.facets(BOUNDARY))
        cells = self.cells.taken(rows)
        found = facet_sizes(
            kind, cells, facets, levels_across(cells, facets, self.sizes.halved_axis), self.sizes.facet_factor
        )
        sizes = np.ones((*self.cells.root_facets.shape, *found.shape[1:]))
        sizes[rows, facets] = found
        # The parts of a simplex number their facets in their own ways.
        holder = (self.pieces.root_facets[..., None] == self.of_owner(self.cells.root_facets)[:, None]).argmax(2)
        return self.of_owner(sizes)[np.arange(len(holder))[:, None], holder]
