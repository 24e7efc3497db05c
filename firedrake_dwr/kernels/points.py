"""Data at single points, such as the nodes of a boundary. What it is at other points does not matter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np
import ufl
from ufl.classes import CellAvg, Expr, Grad

from ..errors import UnsupportedError
from ..forms.expressions import (
    PerPiece,
    Symbol,
    Term,
    components,
    constant_space,
    expand_derivatives,
    expanded,
    rewrite,
)
from ..forms.instants import holds_time
from ..forms.links import links_in
from ..meshes.charts import Charts
from ..meshes.lagrange import lagrange
from ..meshes.leaf_mesh import Cells
from ..parallel import anywhere
from ..quadrature.cut_cells import CutCells
from ..quadrature.search import Data
from ..spaces.element import Block, element
from ..spaces.time_basis import TimeBasis, time_basis
from .averages import functional
from .batch import Batch
from .functional import Functional
from .inputs import Inputs
from .rules import Rule
from .scalars import ROUNDING
from .variations import Variation

WHOLE = np.array([0.0, 1.0])
"""The edges of a slab's one interval."""
NUDGES = 1e-15, 1e-13
"""By which a point where the data is NaN is moved, relative to its coordinates: a few roundings, and a few hundred."""


@dataclass(frozen=True, eq=False)
class Points:
    """Point i is `nodes[node[i]]` in the reference coordinates of `cells[owner[i]]`."""

    cells: Cells
    owner: np.ndarray
    nodes: np.ndarray
    node: np.ndarray
    normals: np.ndarray | None = None

    @cached_property
    def coordinates(self) -> np.ndarray:
        """[point, axis], with zero for one that is only the rounding of another, as r·cos(π/2) is."""
        x = self.cells.taken(self.owner).exact_coordinates(self.nodes[self.node, None])[:, 0]
        return np.where(abs(x) < ROUNDING * abs(x).max(1, keepdims=True), 0.0, x)

    def bends(self, charts: Charts) -> np.ndarray:
        """[point, axis]: how far the charts move each point from where a straight root would have it."""
        cells = self.cells.taken(self.owner)
        return charts.at(cells.root, cells.in_root(self.nodes[self.node, None]))[:, 0]

    @cached_property
    def boxes(self) -> CutCells:
        return self.over(WHOLE)

    def over(self, edges: np.ndarray) -> CutCells:
        """A box around each point, for each interval between the edges."""
        return CutCells.around(self.cells, self.owner, self.nodes, self.node, edges)


class PointValues:
    """An expression at `Points`, by a kernel whose rule has one point. All methods are collective."""

    def __init__(self, value: Expr, rule: Rule, inputs: Inputs) -> None:
        self._value = value
        self._rule = rule
        self._inputs = inputs
        self._x, self._normal = (PerPiece(constant_space(inputs.mesh, (inputs.forest.cell.dim,))) for _ in range(2))
        self._forms: dict[TimeBasis | None, Functional] = {}
        self.components = len(components(value))
        self.is_steady = not holds_time([value])
        self.never_changes = self.is_steady and not links_in([value])
        """A steady solution upstream does change, with its grid."""

    @cached_property
    def data(self) -> Data:
        return self._inputs.data.of(components(self._value))

    def _form(self, time: TimeBasis | None) -> Functional:
        def given(node: Expr) -> Expr | None:
            if isinstance(node, CellAvg):
                return node
            is_curvature = isinstance(node, Grad) and isinstance(node.ufl_operands[0], ufl.FacetNormal)
            if is_curvature and not self._inputs.forest.roots.affine:
                raise UnsupportedError(
                    "Dirichlet data, or the weight of a flux, holds a derivative of FacetNormal on a curved mesh. That "
                    "has no one value at a node: write the curvature as an expression in x, or the term in ds."
                )
            return {ufl.SpatialCoordinate: self._x, ufl.FacetNormal: self._normal}.get(type(node))

        if time not in self._forms:
            entries = [rewrite(expand_derivatives(entry), given) for entry in components(self._value)]
            test = Symbol(constant_space(self._inputs.mesh, (len(entries),)))
            centre = lagrange(self._inputs.forest.cell, 0, False)
            rule = Rule(self._rule.space, self._rule.time if time else 1, nodes=centre)
            symbols = {"z": (test, element(Block(centre, test.ufl_shape)))}
            terms = expanded([Term(ufl.dot(ufl.as_vector(entries), test))])
            self._forms[time] = functional(terms, symbols, time, rule, self._inputs)
        return self._forms[time]

    def at(self, points: Points, time: float) -> np.ndarray:
        """[point, component]"""
        batch = Batch(points.cells, time, boxes=points.boxes)
        return self._evaluate(partial(self._form(None).derivative, variable="z"), points, batch, 1)[..., 0]

    def projected(self, points: Points, start: float, step: float, edges: np.ndarray, time: TimeBasis) -> np.ndarray:
        """[point, component, node in time], integrated on the intervals between the edges, which run from 0 to 1."""
        gauss = time_basis(self._rule.time - 1)
        intervals = len(edges) - 1
        batch = Batch(points.cells, start, step, boxes=points.over(edges))
        moments = self._evaluate(partial(self._form(gauss).derivative, variable="z"), points, batch, intervals)
        moments = moments.reshape(len(points.owner), intervals, *moments.shape[1:])
        return np.einsum("pick,ikt->pct", moments, _projection(edges, gauss, time))

    def changes_with(self, variation: Variation) -> bool:
        return variation.changes(self._form(None))

    def sensitivity_at(self, points: Points, time: float, weights: np.ndarray, variation: Variation) -> np.ndarray:
        """[cell, dof, 1]: the derivative in some data of `at`, summed with weights in the shape of that."""
        batch = Batch(points.cells, time, boxes=points.boxes)
        return self._sensitivity(self._form(None), points, batch, weights[:, None, :, None], variation)

    def sensitivity_projected(
        self, points: Points, start: float, step: float, edges: np.ndarray, weights: np.ndarray, variation: Variation
    ) -> np.ndarray:
        """The derivative of `projected` in some data, summed with weights."""
        gauss = time_basis(self._rule.time - 1)
        of_moments = np.einsum("pct,ikt->pick", weights, _projection(edges, gauss, time_basis(weights.shape[2] - 1)))
        batch = Batch(points.cells, start, step, boxes=points.over(edges))
        return self._sensitivity(self._form(gauss), points, batch, of_moments, variation)

    def _sensitivity(
        self, form: Functional, points: Points, batch: Batch, weights: np.ndarray, variation: Variation
    ) -> np.ndarray:
        """From `weights[point, interval, component, Gauss point]`."""
        assert batch.boxes is not None
        evaluate = partial(variation.second_derivative, form)
        matrices = self._evaluate(evaluate, points, batch, weights.shape[1])
        on_boxes = np.einsum("bck,bckdl->bdl", weights.reshape(-1, *weights.shape[2:]), matrices)
        cells = np.zeros((len(points.cells), *on_boxes.shape[1:]))
        cells[batch.boxes.owners] = batch.boxes.push([variation.element], on_boxes)
        return cells

    def _evaluate(self, form: Callable[[Batch], np.ndarray], points: Points, batch: Batch, repeats: int) -> np.ndarray:
        def at(coordinates: np.ndarray) -> np.ndarray:
            numbers = {self._x: coordinates, self._normal: coordinates if points.normals is None else points.normals}
            numbers = {symbol: rows.repeat(repeats, 0) for symbol, rows in numbers.items()}
            return form(replace(batch, numbers=numbers))

        x = points.coordinates
        if self._rule.bends is not None:
            x = x + points.bends(self._rule.bends) - points.bends(self._inputs.forest.roots.bends)
        values = at(x)
        # Rounding may put a point, or the y/H of acos(y/H), just outside the range in which the data is defined.
        for nudge, direction in product(NUDGES, product((1, -1), repeat=x.shape[1])):
            if not anywhere(self._inputs.forest.comm, np.isnan(values).any()):
                break
            size = abs(x) + points.cells.diameters[points.owner, None]
            values = np.where(np.isnan(values), at(x + nudge * size * direction), values)
        return values


def _projection(edges: np.ndarray, gauss: TimeBasis, time: TimeBasis) -> np.ndarray:
    """[interval, Gauss point, node in time]: from the moments on the intervals to the L² projection's values."""
    lengths = np.diff(edges)[:, None]
    return lengths[..., None] * time.values(edges[:-1, None] + lengths * gauss.nodes) / time.weights
