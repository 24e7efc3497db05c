"""The six reference cells and how each splits."""

from __future__ import annotations

from functools import cache, cached_property, reduce
from itertools import accumulate, permutations, product
from math import comb, prod
from typing import Any

import numpy as np
import ufl
from FIAT.quadrature_schemes import create_quadrature
from finat.element_factory import as_fiat_cell
from scipy.linalg import block_diag

FACTOR_DIMS = {"interval": [1], "triangle": [2], "quadrilateral": [1, 1], "tetrahedron": [3], "prism": [2, 1],
               "hexahedron": [1, 1, 1]}  # fmt: skip
CELL_NAMES = tuple(FACTOR_DIMS)
SIMPLEX_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}

# "02" is the midpoint of vertices 0 and 2. In this order (J. Bey, Tetrahedral grid refinement, 1995)
# all descendants of a tetrahedron fall into three similarity classes.
SIMPLEX_CHILDREN = {
    2: ["00 01 02", "01 11 12", "02 12 22", "01 02 12"],
    3: ["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33",
        "01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
}  # fmt: skip


class ReferenceCell:
    """A product of simplices. Vertices and facets are numbered as in FIAT. Sets of vertices are boolean rows.

    Each factor is a *direction*, in which the cell can be cut alone. Those of a *box* are all intervals.

    Attributes:
        simplex: Whether it has a single factor.
        factor_dims: [direction], the dimension of its factor.
        factor_axes: The axes of each factor.
        axis_directions: [axis], its direction.
        facet_directions: [facet], the direction across it.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.ufl: Any = ufl.TensorProductCell(ufl.triangle, ufl.interval) if name == "prism" else ufl.Cell(name)
        fiat = self._fiat = as_fiat_cell(self.ufl)
        self.vertices = np.array(fiat.get_vertices(), dtype=float)
        count, self.dim = self.vertices.shape
        self.simplex = count == self.dim + 1
        self.factor_dims = np.array(FACTOR_DIMS[name])
        self.factor_axes = [
            slice(end - dim, end) for end, dim in zip(accumulate(FACTOR_DIMS[name]), FACTOR_DIMS[name], strict=True)
        ]
        self.axis_directions = np.arange(len(self.factor_dims)).repeat(self.factor_dims)
        self.facet_directions = np.arange(len(self.factor_dims)).repeat(self.factor_dims + 1)
        self._axis_ends = (self.vertices[:, None] == np.eye(self.dim)).all(2).argmax(0)
        self.centre = self.vertices.mean(0)
        entities = [self._entities_of(dim) for dim in range(self.dim + 1)]
        self.edges = entities[1]
        self.facets = entities[-2]
        self.entities = np.concatenate(entities)
        """By dimension, from the vertices to the cell itself."""
        self.entity_dims = np.arange(self.dim + 1).repeat(list(map(len, entities)))
        self.entity_centres = self.entities @ self.vertices / self.entities.sum(1)[:, None]
        self.contacts = np.concatenate(entities[1:-1] or [self.facets])
        """The entities across which neighbours are kept in balance."""
        self.child_weights = self.vertex_weights(self._children() if self.simplex else self._parts(with_whole=False))
        """[child, its vertex, parent's vertex]"""
        self.children = self.child_weights @ self.vertices
        self.part_weights = self.child_weights
        """[part, its vertex, parent's vertex], for all that one cut can leave of the cell."""
        if not self.simplex:
            self.part_weights = self.vertex_weights(self._parts(with_whole=True))
        self.touches = lies_on(self.child_weights, self.contacts).sum(1) >= min(2, self.dim)
        """[child, contact]: whether the child has an edge on the parent's contact."""
        inside = self.holding_facets(self.child_weights)
        self.parent_facet = np.where(inside.any(2), inside.argmax(2), -1)
        """[child, facet]: the parent's facet that holds it, or -1."""

    def __reduce__(self) -> tuple:
        """Another rank gets its own cached cell."""
        return reference_cell, (self.name,)

    @property
    def factors(self) -> list[ReferenceCell]:
        """The simplices whose product it is."""
        return [reference_cell(SIMPLEX_NAMES[axes.stop - axes.start]) for axes in self.factor_axes]

    def node_count(self, degree: int) -> int:
        """The size of a Lagrange basis."""
        return prod(comb(degree + factor.dim, degree) for factor in self.factors)

    def _entities_of(self, dim: int) -> np.ndarray:
        """[entity, vertex]. FIAT gives a prism's entities a dimension in each factor."""
        groups = [group for dims, group in sorted(self._fiat.get_topology().items()) if np.sum(dims) == dim]
        return np.array([np.isin(range(len(self.vertices)), group[n]) for group in groups for n in sorted(group)])

    def _children(self) -> np.ndarray:
        """[child, vertex, axis] of a simplex."""
        if self.dim not in SIMPLEX_CHILDREN:
            return (self.vertices[:, None] + self.vertices) / 2
        pairs = [[[int(i) for i in pair] for pair in child.split()] for child in SIMPLEX_CHILDREN[self.dim]]
        return self.vertices[np.array(pairs)].mean(2)

    def _parts(self, with_whole: bool) -> np.ndarray:
        """[part, vertex, axis] of a product: in each factor the whole, if wanted, and then each child.

        A child's number has a bit for each axis. A triangle's last child is the middle one, turned by half a circle.
        """
        choices = []
        for axes in self.factor_axes:
            whole = self.vertices[:, axes]
            offsets = np.array(list(product((0, 1), repeat=whole.shape[1])))
            children = [(offset + (-whole if offset.sum() > 1 else whole)) / 2 for offset in offsets]
            choices.append([whole, *children] if with_whole else children)
        return np.array([np.hstack(chosen) for chosen in product(*choices)])

    def vertex_weights(self, points: np.ndarray) -> np.ndarray:
        """The (multi)linear basis at points: [..., vertex]."""
        weights, *others = (barycentric(points[..., axes]) for axes in self.factor_axes)
        for factor in others:
            count = weights.shape[-1] * factor.shape[-1]
            weights = (weights[..., None] * factor[..., None, :]).reshape(*points.shape[:-1], count)
        return weights

    def barycentric(self, points: np.ndarray) -> np.ndarray:
        """[..., coordinate]: the barycentric coordinates in each of its factors, one factor after another."""
        return np.concatenate([barycentric(points[..., axes]) for axes in self.factor_axes], -1)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """How far points lie outside the cell; negative inside."""
        beyond = (points[..., axes].sum(-1) - 1 for axes in self.factor_axes)
        return reduce(np.maximum, beyond, -points.min(-1))

    def drawn_inside(self, points: np.ndarray) -> np.ndarray:
        """Points of the unit cube, drawn towards the origin within each factor until they lie in the cell."""
        parts = [points[..., axes] for axes in self.factor_axes]
        return np.concatenate([part / part.sum(-1, keepdims=True).clip(min=1) for part in parts], -1)

    def axes(self, corners: np.ndarray) -> np.ndarray:
        """The Jacobian [..., i, j] of the affine map that takes the vertices to `corners[..., vertex, i]`."""
        return (corners[..., self._axis_ends, :] - corners[..., :1, :]).swapaxes(-1, -2)

    @cached_property
    def scaled_normals(self) -> np.ndarray:
        """Each facet's outer normal, as long as the facet is large relative to the reference facet."""
        if not self.simplex:
            return block_diag(*(factor.scaled_normals for factor in self.factors))
        opposite = self.facets.argmin(1)
        return np.vstack([np.ones(self.dim), -np.eye(self.dim)])[opposite]

    def areas(self, facets: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """[cell, point, axis]: the outer normal of one facet each, as long as the facet is large, by Nanson's formula.

        It takes cofactors, since `jacobians[cell, point]` are singular where two facets on one smooth wall meet.
        """
        if self.dim == 3:
            cofactors = np.cross(jacobians[..., [1, 2, 0]], jacobians[..., [2, 0, 1]], axis=-2)
        elif self.dim == 2:
            cofactors = jacobians[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
        else:
            cofactors = np.ones_like(jacobians)
        orientations = np.sign((cofactors * jacobians).sum((1, 2, 3)))
        return np.einsum("c,cpij,cj->cpi", orientations, cofactors, self.scaled_normals[facets])

    def quadrature(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The points and weights of a rule that is exact in a degree."""
        rule = create_quadrature(self._fiat, degree)
        return np.array(rule.get_points()), np.array(rule.get_weights())

    def facet_cell(self, facet: int) -> ReferenceCell:
        """The reference cell of one facet."""
        return reference_cell({2: "interval", 3: "triangle", 4: "quadrilateral"}[self.facets[facet].sum()])

    def on_facet(self, facet: int, points: np.ndarray) -> np.ndarray:
        """[point, axis], from points in its `facet_cell`."""
        return self.facet_cell(facet).vertex_weights(points) @ self.vertices[self.facets[facet]]

    def onto_facets(self, points: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """`points[point, axis]`, each moved onto one facet, away from what lies opposite to that."""
        weights = (self.vertex_weights(points).clip(min=0) + 1e-300) * self.facets[facets]
        return weights @ self.vertices / weights.sum(1, keepdims=True)

    def facet_quadrature(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """A rule on each facet, [facet, point, axis] and [facet, point]. The shorter end with weights of zero."""
        rules = [self.facet_cell(facet).quadrature(degree) for facet in range(len(self.facets))]
        count = max(len(weights) for _, weights in rules)
        points = [np.resize(self.on_facet(facet, rule[0]), (count, self.dim)) for facet, rule in enumerate(rules)]
        return np.array(points), np.array([np.pad(weights, (0, count - len(weights))) for _, weights in rules])

    def spans(self, entities: np.ndarray) -> np.ndarray:
        """[entity, direction]: whether it extends along that."""
        extents = np.array([np.ptp(self.vertices[entity], axis=0) for entity in entities])
        return self.by_direction(extents) > 0

    def by_direction(self, values: np.ndarray) -> np.ndarray:
        """[..., direction]: the largest of `values[..., axis]` in each."""
        return np.stack([values[..., axes].max(-1) for axes in self.factor_axes], -1)

    def holding_facets(self, weights: np.ndarray) -> np.ndarray:
        """[part, its facet, own facet]: whether the one lies in the other, for parts given as by `part_weights`."""
        return (lies_on(weights, self.facets)[:, None] | ~self.facets[None, :, :, None]).all(2)

    def facets_under(self, orders: np.ndarray) -> np.ndarray:
        """[cell, facet]: the old number of each facet, once vertex i is the old vertex `orders[cell, i]`."""
        return self.entities_under(orders, self.facets)

    def entities_under(self, orders: np.ndarray, entities: np.ndarray) -> np.ndarray:
        """`facets_under` for any entities of one dimension."""
        bits = 2 ** np.arange(len(self.vertices))
        return ((bits[orders] @ entities.T)[..., None] == entities @ bits).argmax(2)

    def symmetries(self) -> np.ndarray:
        """The renumberings of the vertices that are affine maps of the cell onto itself."""
        numbers = np.arange(len(self.vertices)).reshape(self.factor_dims + 1)
        orders = [
            order for order in permutations(range(numbers.ndim)) if numbers.transpose(order).shape == numbers.shape
        ]
        within_factors = list(product(*(permutations(range(count)) for count in numbers.shape)))
        return np.array(
            [numbers[np.ix_(*turns)].transpose(order).ravel() for order in orders for turns in within_factors]
        )


def barycentric(points: np.ndarray) -> np.ndarray:
    """[..., vertex]: the barycentric coordinates of `points[..., axis]` in a reference simplex."""
    return np.concatenate([1 - points.sum(-1, keepdims=True), points], -1)


def lies_on(weights: np.ndarray, entities: np.ndarray) -> np.ndarray:
    """[..., entity]: whether points, given by their vertex weights, lie in the closure of each entity."""
    return abs(weights) @ ~entities.T < 1e-10


def columns_of(is_part: np.ndarray) -> np.ndarray:
    """[row, part]: the columns at which each row holds. The shorter rows, as of a prism's ends, repeat themselves."""
    return np.array([np.resize(np.flatnonzero(row), is_part.sum(1).max()) for row in is_part])


@cache
def reference_cell(name: str) -> ReferenceCell:
    return ReferenceCell(name)
