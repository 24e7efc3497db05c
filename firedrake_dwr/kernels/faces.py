"""Integrals over the faces between cells.

Both sides are given in the reference coordinates of the finer one, so a face is a facet of a single reference slab on
which every input has two values.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from math import prod
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl

from ..forms.expressions import Term
from ..meshes.cell_sizes import facet_sizes, levels_across
from ..meshes.faces import Faces, Side, faces_of
from ..meshes.leaf_mesh import Cells
from ..quadrature.subdivision import Touching
from ..spaces.element import Block, Element, element
from ..spaces.matrices import Summary
from ..spaces.time_basis import TimeBasis
from ..timing import timed
from .batch import Batch
from .functional import Arrays, Domain, Functional, Layouts, Variable
from .inputs import Inputs
from .rules import Rule
from .slots import Symbols

_known_sizes: WeakKeyDictionary[Faces, dict[tuple, np.ndarray]] = WeakKeyDictionary()
"""Kernels ask for the same on every slab that has the mesh."""


@dataclass(frozen=True, kw_only=True)
class _Beside(Batch):
    """One side of the faces, or of boxes on them. `cells` are the halo, and `values` have a row for each face."""

    faces: Faces
    number: int

    @property
    def side(self) -> Side:
        return self.faces.sides[self.number]

    @cached_property
    def pieces(self) -> Cells:
        if self.boxes is None:
            return self.side.pieces
        whole = self.side.pieces.taken(self.boxes.owner)
        return Cells(whole.forest, whole.keys, whole.in_root(self.faces.within(self.boxes.owner, self.boxes.pieces)))

    def from_cells(self, element: Element, values: np.ndarray) -> np.ndarray:
        return super().from_cells(element, self.side.pull(element, values))

    def facet_sizes(self, kind: type) -> np.ndarray:
        known = _known_sizes.setdefault(self.faces, {})
        key = kind, self.number, self.sizes
        if key not in known:
            known[key] = self._sizes(kind)
        return self.of_owner(known[key])[:, None].repeat(len(self.faces.near.forest.cell.facets), 1)

    def _sizes(self, kind: type) -> np.ndarray:
        """[face]"""
        faces = self.faces
        pairs = zip(faces.sides, faces.facets.T, strict=True)
        levels = np.array([levels_across(side.leaves, facets, self.sizes.halved_axis) for side, facets in pairs])
        if kind is ufl.FacetArea:
            return facet_sizes(kind, faces.near, faces.facet, levels.max(0), self.sizes.facet_factor)
        # A neighbour may be far thinner.
        level = np.maximum(levels[self.number], levels.max(0) - 1)
        return facet_sizes(kind, self.side.leaves, faces.facets[:, self.number], level, self.sizes.facet_factor)


@dataclass(frozen=True)
class _Between(Batch):
    """`cells` are the near leaves, one for each face."""

    sides: list[_Beside] = field(default_factory=list)


def _faces(batch: Batch) -> Faces:
    """A supermesh may not cut the cells."""
    assert batch.mesh is not None and (batch.supermesh is None or len(batch.supermesh.pieces) == len(batch.cells))
    return faces_of(batch.mesh)


class OnFaces(Functional):
    """Terms that are all `dS` integrals. Each face gives half of its value to each of its cells."""

    on_faces = True

    def derivative(self, batch: Batch, variable: Variable | None = None) -> np.ndarray:
        if variable is None:
            return _faces(batch).summed(self._on_faces(batch, ())[:, None].repeat(2, 1) / 2)
        return _faces(batch).summed(self._vectors(batch, variable))

    def matrices(self, batch: Batch, second: str = "u") -> tuple[np.ndarray, np.ndarray]:
        faces = _faces(batch)
        one_side, _ = self._layout("z")
        both = self._on_faces(batch, ("z", second))
        blocks = np.empty((2, len(faces), 2, *(one_side.size, both.shape[2]) * 2))
        dofs = _dofs_by_side(one_side)
        with timed("assembly"):
            for row, column in np.ndindex(2, 2):
                block = blocks[row ^ column, :, row]
                block[:] = both.take(dofs[row], 1).take(dofs[column], 3)
                faces.sides[row].push(one_side, block, 1)
                faces.sides[column].push(one_side, block, 3)
            return faces.summed(blocks[0]), blocks[1].copy()

    def summarised(self, batch: Batch, summary: Summary, on_faces: Summary) -> np.ndarray:
        faces = _faces(batch)
        one_side, _ = self._layout("z")
        chunks = []
        for rows, both in self._matrices_in_chunks(self._between(batch)):
            sides = []
            for number, dofs in enumerate(_dofs_by_side(one_side)):
                block = both.take(dofs, 1).take(dofs, 3)
                for axis in 1, 3:
                    faces.sides[number].push(one_side, block, axis, first=rows.min(initial=len(faces)))
                sides.append(on_faces(faces.leaves[rows, number], block))
            chunks.append(np.stack(sides, 1))
        return faces.summed(np.concatenate(chunks))

    def imbalance(self, batch: Batch, weights: np.ndarray) -> np.ndarray:
        products = (self._vectors(batch, "z") * _faces(batch).on_sides(weights)).sum((2, 3))
        return _faces(batch).summed((products[:, ::-1] - products) / 2)

    def _vectors(self, batch: Batch, variable: Variable) -> np.ndarray:
        """[face, side, dof, time]"""
        one_side, _ = self._layout(variable)
        vectors = self._on_faces(batch, (variable,))[:, _dofs_by_side(one_side)]
        for number, side in enumerate(_faces(batch).sides):
            side.push(one_side, vectors[:, number], 1)
        return vectors

    def _on_faces(self, batch: Batch, variables: tuple[Variable, ...]) -> np.ndarray:
        """`_evaluate`, with a row for each face and the dofs of both sides."""
        return self._evaluate(self._between(batch), variables)

    def _between(self, batch: Batch) -> _Between:
        faces = _faces(batch)
        sides = []
        values = {name: faces.fetch(cells) for name, cells in batch.values.items() if self._reads(name)}
        for number, side in enumerate(faces.sides):
            pulled = {name: side.pull(self._layout(name)[0], cells) for name, cells in values.items()}
            shared: dict[str, Any] = vars(batch) | {"cells": faces.halo, "values": pulled, "supermesh": None}
            sides.append(_Beside(**shared, faces=faces, number=number))
        return _Between(faces.near, batch.start, batch.step, mesh=batch.mesh, sides=sides)

    def _reads(self, name: str) -> bool:
        return name in self._slots.fields and self.depends_on(name)

    def _layouts(self, variables: tuple[Variable, ...]) -> Layouts:
        return [(_paired(one_side), times) for one_side, times in super()._layouts(variables)]

    def _arrays(self, batch: Batch) -> Arrays:
        assert isinstance(batch, _Between)
        sides = [replace(side, boxes=batch.boxes) for side in batch.sides]

        def both(number: int) -> np.ndarray:
            slot = self._slots.all[number]
            size = prod(slot.block.shape if slot.block else slot.shape)
            halves = [np.asarray(self._input(side, number)) for side in sides]
            return np.stack([half.reshape(len(half), prod(half.shape[1:]) // size, size) for half in halves], 2)

        return Arrays(both)

    def _entities(self, domain: Domain, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        faces = _faces(batch)
        if batch.boxes is not None:
            piece, facet = np.nonzero(faces.facets_on(batch.boxes.owner, batch.boxes.pieces))
            return piece, facet
        rows = np.arange(len(faces))
        if domain.label is not None:
            rows = rows[faces.near.facets(domain.label)[rows, faces.facet]]
        return rows, faces.facet[rows]

    def _touching(self, domain: Domain, batch: Batch) -> Touching:
        return lambda boxes: _faces(batch).facets_on(boxes.owner, boxes.pieces).any(1)

    def _place(self, batch: Batch) -> object:
        return hash(_faces(batch).facet.tobytes())


@cache
def _paired(one_side: Element) -> Element:
    """The element that holds the values of both sides."""
    return element(*(Block(block.basis, (2, *block.shape)) for block in one_side.blocks))


@cache
def _dofs_by_side(one_side: Element) -> np.ndarray:
    """[side, dof], among those of `_paired`"""
    sides = np.concatenate(
        [np.tile(np.arange(2).repeat(block.components), len(block.basis)) for block in one_side.blocks]
    )
    return np.argsort(sides, kind="stable").reshape(2, -1)


class WithFaces(Functional):
    """The sum of integrals over cells and over faces."""

    def __init__(
        self,
        terms: list[Term],
        symbols: Symbols,
        time: TimeBasis | None,
        rule: Rule,
        inputs: Inputs,
        cells: Functional,
        faces: OnFaces,
    ) -> None:
        super().__init__(terms, symbols, time, rule, inputs)
        self._cells = cells
        self._faces = faces

    @cached_property
    def holds_cell_sizes(self) -> bool:
        return self._cells.holds_cell_sizes or self._faces.holds_cell_sizes

    @cached_property
    def vanishes(self) -> bool:
        return self._cells.vanishes and self._faces.vanishes

    def has_kernels(self, *variables: Variable) -> bool:
        return self._cells.has_kernels(*variables) or self._faces.has_kernels(*variables)

    def _evaluate(self, batch: Batch, variables: tuple[Variable, ...]) -> np.ndarray:
        total = self._cells.derivative(batch, *variables)
        if self._faces.has_kernels(*variables):
            return total + self._faces.derivative(batch, *variables)
        return total

    def cell_matrices(self, batch: Batch, first: str = "z", second: Variable = "u") -> np.ndarray:
        """Without the blocks between neighbours."""
        assert first == "z" and isinstance(second, str)
        return self.matrices(batch, second)[0]

    def matrices(self, batch: Batch, second: str = "u") -> tuple[np.ndarray, np.ndarray]:
        on_cells, across = self._faces.matrices(batch, second)
        on_cells += self._cells.cell_matrices(batch, "z", second)
        return on_cells, across

    def summarised(self, batch: Batch, summary: Summary, on_faces: Summary) -> np.ndarray:
        return self._cells.summarised(batch, summary, on_faces) + self._faces.summarised(batch, summary, on_faces)

    def imbalance(self, batch: Batch, weights: np.ndarray) -> np.ndarray | float:
        return 0.0 if self._faces.vanishes else self._faces.imbalance(batch, weights)
