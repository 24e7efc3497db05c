"""Layers and inclusions in a diffusion that are thinner than the cells.

Exact integration does not help there. Elements of any degree take the arithmetic mean of the coefficient, where the
solution follows the harmonic one, so the mesh itself has to resolve them.
"""

from __future__ import annotations

from itertools import product

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Grad

from ..forms.expressions import Term, expanded, rewrite, substitute, variation
from ..forms.problem import Equation
from ..meshes.leaf_mesh import Cells
from .formulas import in_order, ranges
from .operations import Range
from .roughness import Roughness, feature_of
from .search import Data, hulls_of

SIGNIFICANT = 0.01
"""The least variation in a cell, relative to the coefficient."""


def diffusive_terms(equation: Equation) -> list[Term]:
    """κ∇u·∇z, where κ is the form's second derivative in those two gradients."""
    u, test = equation.u, equation.symbols["z"]
    direction = ufl.Coefficient(u.ufl_function_space())

    def gradients_only(node: Expr) -> Expr | None:
        if isinstance(node, Grad):
            return node
        return ufl.zero(*node.ufl_shape) if node is direction or node is test else None

    def diffusive(integrand: Expr) -> Expr:
        return substitute(rewrite(expand_derivatives(variation(integrand, u, direction)), gradients_only), direction, u)

    return expanded((term for term in equation.terms.volume if not term.on_boundary), diffusive)


def cut_cells(data: Data, cells: Cells, time: float) -> np.ndarray:
    """The indices of the cells in which the data jumps, or is too steep for one rule."""
    sources = [part for part in in_order(data.roots) if part.in_space and feature_of(part)]
    roughness, whole = Roughness(data.roots, sources), np.zeros(len(cells), dtype=bool)
    return np.flatnonzero((roughness.excess(hulls_of(cells), _instant(time, len(cells)), whole) > 1).any(0))


def _instant(time: float, count: int) -> Range:
    return Range(np.full(count, time), np.full(count, time))


def thin_features(data: Data, cells: Cells, time: float) -> np.ndarray:
    """[cell]: whether the data takes values there that fill no region of the cell's size nearby."""
    parts, rough, thin = in_order(data.roots), cut_cells(data, cells, time), np.zeros(len(cells), dtype=bool)
    cells = cells.taken(rough)
    hulls = hulls_of(cells)

    def enclosures(hulls: np.ndarray) -> Range:
        known = ranges(parts, hulls, _instant(time, len(rough)))
        return Range(*np.stack([known[root] for root in data.roots if root.in_space], 1))

    own, cell, roots = enclosures(hulls), cells.forest.cell, cells.forest.roots
    with np.errstate(invalid="ignore"):
        middle, varies = (own.low + own.high) / 2, own.width > SIGNIFICANT * own.greatest_size
    has_low, has_high = ~varies, ~varies
    for offset in product(range(-2, 3), repeat=cell.dim) if varies.any() else ():
        moved = hulls + cell.axes(cells.vertex_offsets) @ offset
        root, reference = roots.locate(moved.mean(0))
        inside, (low, high) = (root >= 0) & (cell.distance(reference) < 1e-9), enclosures(moved)
        has_low, has_high = has_low | inside & (high <= middle), has_high | inside & (low >= middle)
    thin[rough] = ~(has_low & has_high).all(0)
    return thin
