"""A shape that is given by equations: each vanishes on the facets of one label."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.expressions import expand_derivatives
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.leaf_mesh import Cells
from ..meshes.new_forest import forest_on
from ..quadrature.composite_rule import CompositeRule
from ..quadrature.formulas import in_order, values
from ..quadrature.reader import Reader, data_parts
from ..quadrature.search import DataCache
from .walls import Sliding, all_walls, names_of_parts, place_of


class Equation:
    """φ(x) = 0 on the facets of a label."""

    def __init__(self, label: Any, facets: np.ndarray, expression: Any) -> None:
        self.name = f"The shape for the label {label!r}"
        self.facets = facets
        if isinstance(expression, bool | ufl.classes.Condition):
            raise TypeError(f"{self.name} is a comparison. Write what vanishes there, such as x**2 + y**2 - 1.")
        if not isinstance(expression, Expr) or expression.ufl_shape or expression.ufl_free_indices:
            raise TypeError(f"{self.name} must be a scalar UFL expression in x, such as x**2 + y**2 - 1.")
        reader = Reader()
        expression = expand_derivatives(expression)
        formula = reader.entries(expression)[0] if data_parts(expression) == [expression] else None
        if formula is None or formula.in_time or not formula.in_space:
            raise ValueError(f"{self.name} must vary with the coordinates, and hold only those, numbers and Constants.")
        self._data = DataCache().of([expression])
        self._formulas = [formula, *reader.entries(expand_derivatives(ufl.grad(expression)))]

    def planes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tangent planes of Newton's method: the distances φ/|∇φ|, and the normals [point, axis]."""
        known = values(in_order(self._formulas), points, np.zeros(len(points)))
        value, *slopes = (np.broadcast_to(known[formula], len(points)) for formula in self._formulas)
        size = np.linalg.norm(slopes, axis=0)
        with np.errstate(all="ignore"):
            distances = np.where(value == 0, 0, value / size)
            normals = np.nan_to_num(np.transpose(slopes) / size[:, None], posinf=0, neginf=0)
        return np.where(np.isnan(distances), np.inf, distances), normals

    def gaps_at_features(self, roots: CoarseMesh) -> tuple[np.ndarray, np.ndarray]:
        """Roots, and the distances from their charts to the zeros, wherever interval arithmetic finds φ rough."""
        if not self._data.in_space:
            return np.zeros(0, dtype=int), np.zeros(0)
        cell = roots.cell
        forest = forest_on(roots.in_degree(3))  # The hulls of straight cells would leave out the bulges.
        cells = Cells(forest, forest.root_keys[np.unique(self.facets // len(cell.facets))])

        def touching(boxes: CompositeRule) -> np.ndarray:
            return np.any(np.isin(boxes.pieces.root_facets, self.facets), axis=1)

        chosen = np.arange(len(cells))
        boxes = self._data.boxes(cells, chosen, domain=None, start=0, step=0, points=1, effort=4, touching=touching)
        if boxes is None:
            return np.zeros(0, dtype=int), np.zeros(0)
        box, facet = np.nonzero(np.isin(boxes.pieces.root_facets, self.facets))
        points = boxes.pieces.taken(box).coordinates(cell.facet_quadrature(7)[0][facet])
        distances, _ = self.planes(points.reshape(-1, cell.dim))
        return boxes.pieces.root[box].repeat(points.shape[1]), np.nan_to_num(abs(distances), posinf=0)


class Equations:
    """A `Shape`. Where a curved wall meets a flat one, a point stays in the flat one's plane."""

    max_steps = 60
    """Where two walls touch, each step only halves the distance."""
    least_angle = 1e-7
    """Walls that meet at less count as one."""
    allowed_gap = 1e-4
    """Equations that miss each other by more than this share of their reach have no common zero."""

    def __init__(self, roots: CoarseMesh, equations: list[Equation]) -> None:
        self._equations = equations
        self._entities = [names_of_parts(roots, equation.facets) for equation in self._equations]
        self.facets = self.known = np.unique(np.concatenate([equation.facets for equation in self._equations]))
        self._sliding = Sliding(roots, np.setdiff1d(all_walls(roots), self.facets))

    def nearest(self, points: np.ndarray, entities: np.ndarray, reach: np.ndarray) -> np.ndarray:
        holds = np.transpose([np.isin(entities, own) for own in self._entities])
        found, _ = self._zeros(points, holds, self._sliding.directions(entities), reach)
        # The equations win where the flat walls leave no way to them.
        anywhere = np.broadcast_to(np.eye(points.shape[1]), (*points.shape, points.shape[1]))
        found, distances = self._zeros(found, holds, anywhere, reach)
        moves = np.linalg.norm(found - points, axis=1)
        has_zero = abs(distances).max(1) <= self.allowed_gap * reach
        if not (has_zero & (moves <= reach)).all():
            worst = np.where(has_zero, moves / reach, np.inf).argmax()
            name = self._equations[np.where(holds[worst], abs(distances[worst]), -1).argmax()].name
            together = " in common with the other shapes there" if holds[worst].sum() > 1 else ""
            nearest = ""
            if has_zero[worst]:
                nearest = f" The nearest is {moves[worst]:.2g} away, and this cell allows {reach[worst]:.2g}."
            raise ValueError(
                f"{name} has no zero{together} near {place_of(points[worst])}, which lies on its facets."
                f"{nearest} Check the equation, its units and the label. The mesh's vertices "
                "must lie on the shape, and no edge may span much more than a third of a circle."
            )
        return found

    def hidden_gaps(self, roots: CoarseMesh) -> np.ndarray:
        gaps = np.zeros(len(roots))
        for equation in self._equations:
            np.maximum.at(gaps, *equation.gaps_at_features(roots))
        return gaps

    def _zeros(
        self, points: np.ndarray, holds: np.ndarray, directions: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """By damped Gauss–Newton steps in some directions: the points, and [point, equation] the distances left."""
        points = points.copy()
        distances, normals = self._planes(points, holds)
        longest = reach / 2
        rounding = 4e-16 * (reach + abs(points).max(1))
        active = np.flatnonzero(np.isfinite(distances).all(1) & (abs(distances).max(1) > rounding))
        for _ in range(self.max_steps):
            slopes = directions[active] @ (normals[active] @ directions[active]).swapaxes(1, 2)
            gram = slopes.swapaxes(1, 2) @ slopes + self.least_angle**2 * np.eye(holds.shape[1])
            steps = -(slopes @ np.linalg.solve(gram, distances[active, :, None]))[..., 0]
            lengths = np.linalg.norm(steps, axis=1)
            steps *= (longest[active] / np.maximum(lengths, longest[active]))[:, None]
            lengths = np.minimum(lengths, longest[active])
            trials = points[active] + steps
            new_distances, new_normals = self._planes(trials, holds[active])
            gains = (new_distances**2).sum(1) < (distances[active] ** 2).sum(1)
            points[active[gains]] = trials[gains]
            distances[active[gains]] = new_distances[gains]
            normals[active[gains]] = new_normals[gains]
            longest[active[~gains]] = lengths[~gains] / 4
            active = active[np.minimum(lengths, abs(distances[active]).max(1)) > rounding[active]]
            if not len(active):
                break
        return points, distances

    def _planes(self, points: np.ndarray, holds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Equation.planes`, with an axis for the equations; zero for those that a point need not meet."""
        distances = np.zeros(holds.shape)
        normals = np.zeros((*holds.shape, points.shape[1]))
        for number, equation in enumerate(self._equations):
            own = holds[:, number]
            distances[own, number], normals[own, number] = equation.planes(points[own])
        return distances, normals
