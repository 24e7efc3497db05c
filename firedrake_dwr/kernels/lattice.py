"""An expression in the unknown at the nodes of a Lagrange basis, in every cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.expressions import Symbol, Term, constant_space, expanded
from ..meshes.labels import Entities
from ..meshes.lagrange import Basis, lagrange
from ..meshes.leaf_mesh import Cells
from ..quadrature.cut_cells import CutCells
from ..spaces.element import Block, element
from .averages import functional
from .batch import Batch, Flattened
from .inputs import Inputs
from .rules import Rule
from .slab_forms import FunctionalFactory

INSIDE = 1 - 1e-7
"""Cells are shrunk by this about their centres, so that data which jumps at a facet has the cell's own value."""


class Lattice:
    """By a kernel whose rule is the nodes of a continuous basis.

    A node outside the `region` gets the value of one inside it, or zero if its cell has none.
    """

    def __init__(self, value: Expr, basis: Basis, factory: FunctionalFactory, region: Entities | None = None) -> None:
        test = Symbol(constant_space(factory.equation.mesh, ()))
        symbols = {**factory.symbols(), "lattice": (test, element(Block(basis)))}
        if region is not None:  # One infinite value would spoil those at all nodes of its cell.
            mask = Symbol(test.ufl_function_space())
            symbols["is inside"] = mask, element(Block(basis))
            value = ufl.conditional(mask > 0.5, value, 0)
        rule = replace(factory.rule, nodes=basis, effort=0)
        self._form = functional([Term(value * test)], symbols, None, rule, factory.inputs)
        cell = basis.cell
        self._region = region
        self._nodes = basis.nodes
        inside = INSIDE if region is None or region.has_cells else 1.0
        self._shrunk = cell.centre + inside * (cell.vertices - cell.centre)
        self._to_whole = basis.values(cell.centre + (basis.nodes - cell.centre) / inside)

    def values(self, batch: Batch) -> np.ndarray:
        """[cell, node], at the batch's instant. Collective."""
        cells = batch.cells
        rows = np.arange(len(cells))
        pieces = Cells(cells.forest, cells.keys, cells.in_root(self._shrunk))
        boxes = CutCells(cells, rows, pieces, np.zeros(len(rows)), np.ones(len(rows)), self._shrunk[None], 0 * rows)
        batch = replace(batch, boxes=boxes)
        if self._region is None:
            return self._form.derivative(batch, "lattice")[..., 0] @ self._to_whole.T
        is_inside = cells.lie_in(self._region, self._nodes) & cells.carry(self._region)[:, None]
        batch = replace(batch, values=batch.values | {"is inside": 1.0 * is_inside[..., None]})
        values = self._form.derivative(batch, "lattice")[..., 0]
        return np.where(is_inside, values, values[rows, is_inside.argmax(1), None]) @ self._to_whole.T


class Extremes:
    """Data at some points inside each cell; also with each of its gridded scalars at its highest there, and lowest.

    A single pixel, such as one of −9999 for "no data", lies between all points. A projection would overshoot.
    `with_vectors` takes those too, with all entries highest at once, though they may be so at no point.
    """

    def __init__(self, value: Expr, inputs: Inputs, with_vectors: bool = False) -> None:
        basis = lagrange(inputs.forest.cell, 3, False)
        test = ufl.Coefficient(constant_space(inputs.mesh, ()))
        symbols = {"z": (test, element(Block(basis)))}
        self._form = functional(expanded([Term(value * test)]), symbols, None, Rule(4, nodes=basis), inputs)
        self._ways = [
            (Flattened(highest=data), Flattened(lowest=data))
            for data in inputs.gridded_in([value])
            if with_vectors or not data.shape
        ]

    def at(self, cells: Cells, time: float) -> np.ndarray:
        """[cell, sample]. Collective."""
        return np.hstack([self._values(cells, time, way) for way in chain([Flattened()], *self._ways)])

    def beyond_projections(self, cells: Cells, time: float) -> np.ndarray:
        """[cell]: about how far it strays from what it is for the projections of its gridded data. Collective."""

        def change(way: Flattened) -> np.ndarray:
            return abs(self._values(cells, time, way) - self._values(cells, time, replace(way, less_rest=True))).max(1)

        return np.sum([np.fmax(change(highest), change(lowest)) for highest, lowest in self._ways], axis=0)

    def _values(self, cells: Cells, time: float, way: Flattened) -> np.ndarray:
        return self._form.derivative(Batch(cells, time, flattened=way), "z")[..., 0]


def sampled(lattices: Sequence[Lattice], batches: Sequence[Batch]) -> np.ndarray:
    """[expression, cell, instant, node], for batches of the same cells at several instants. Collective."""
    return np.array([[lattice.values(batch) for batch in batches] for lattice in lattices]).swapaxes(1, 2)
