"""Layers, spots and ripples that are thinner than the cells.

Exact integration gives elements of any degree only their mean. That is not enough in a diffusion, where the solution
follows the harmonic mean, nor where a nonlinear term or goal acts on them. There the mesh itself has to resolve them.
"""

from __future__ import annotations

from itertools import product

import numpy as np
import ufl
from ufl.classes import Division, Expr, Grad, Sum, Zero

from ..forms.expressions import (
    Term,
    components,
    contains,
    expand_derivatives,
    expanded,
    nodes,
    rewrite,
    shaped,
    substitute,
    variation,
)
from ..forms.weak_form import WeakForm
from ..meshes.cell_sizes import MEASURES
from ..meshes.leaf_mesh import Cells
from .composite_rule import hulls_of
from .formulas import Formula, in_order, ranges
from .operations import Range
from .roughness import Roughness, feature_of
from .search import Data

SIGNIFICANT = 0.01
"""The least variation in a cell, relative to the data."""
ABRUPT = 0.9
"""At a mere kink or cusp, a cell holds less than this share of the variation around it."""
CELLS_TO_A_WAVE = 2.2
"""On fewer, linear elements take a wave for a longer one, or for none."""


def diffusive_terms(equation: WeakForm) -> list[Term]:
    """κ∇u·∇z, where κ is the form's second derivative in those two gradients. A flux stands for a gradient."""
    u = equation.u
    test = equation.symbols["z"]
    element = equation.element
    direction = ufl.Coefficient(u.ufl_function_space())

    def gradients_only(node: Expr) -> Expr | None:
        if isinstance(node, Grad):
            return node
        if node is not direction and node is not test:
            return None
        fluxes = [entry if element.block_of(n).is_hdiv else Zero() for n, entry in enumerate(components(node))]
        return shaped(fluxes, node.ufl_shape)

    def diffusive(integrand: Expr) -> Expr:
        varied = variation(integrand, u, direction) + variation(integrand, equation.symbols["rate"], direction)
        return substitute(rewrite(expand_derivatives(varied), gradients_only), direction, u)

    return expanded((term for term in equation.terms.volume if term.in_bulk), diffusive)


def without_stabilisation(diffusive: Expr, equation: WeakForm) -> Expr:
    """One of the `diffusive_terms`, without a stabilisation, which is told by the cell's size."""

    def vanishing(node: Expr) -> Expr | None:
        if type(node) in MEASURES:
            return ufl.zero(*node.ufl_shape)
        return 0 * node.ufl_operands[0] if _is_stabilisation_parameter(node, equation) else None

    return rewrite(diffusive, vanishing)


def without_stabilising_divisors(integrand: Expr, equation: WeakForm) -> Expr:
    """An integrand without the divisors by which a stabilisation's parameter follows the flow.

    They are steep where the flow stagnates, but are no layers of the problem.
    """
    return rewrite(
        integrand, lambda node: node.ufl_operands[0] if _is_stabilisation_parameter(node, equation) else None
    )


def _is_stabilisation_parameter(node: Expr, equation: WeakForm) -> bool:
    """Whether a node is a quotient with the cell's size in its divisor, or as a factor of its dividend."""

    def holds(expression: Expr, kinds: type | tuple[type, ...]) -> bool:
        return any(isinstance(part, kinds) for part in nodes(expression))

    if not isinstance(node, Division) or contains(node, equation.symbols["z"]):
        return False
    above, below = node.ufl_operands
    return holds(below, tuple(MEASURES)) or (holds(above, tuple(MEASURES)) and not holds(above, Sum))


def cut_cells(data: Data, cells: Cells, time: float) -> np.ndarray:
    """The indices of the cells in which the data jumps, or is too steep for one rule."""
    return np.flatnonzero((_excess(data, cells, time)[1] > 1).any(0))


def steepness(data: Data, cells: Cells, time: float) -> np.ndarray:
    """[cell, direction]: how much the data varies, where one is what one rule integrates."""
    if not (data.in_space and len(cells)):
        return np.zeros((len(cells), cells.forest.directions))
    roughness, excess = _excess(data, cells, time)
    spreads = roughness.spreads(cells.forest.roots.basis, hulls_of(cells), _instant(time, len(cells)))
    return (excess.clip(max=1)[..., None] * spreads).max(0)


def _excess(data: Data, cells: Cells, time: float, scale: float = 1) -> tuple[Roughness, np.ndarray]:
    """The search for the data's features in space, and its `Roughness.excess` on cells `scale` times as wide."""
    sources = [part for part in in_order(data.roots) if part.in_space and feature_of(part)]
    roughness = Roughness(data.roots, sources)
    whole = np.zeros(len(cells), dtype=bool)
    hulls = hulls_of(cells)
    hulls += (scale - 1) * (hulls - hulls.mean(0))
    return roughness, roughness.excess(hulls, _instant(time, len(cells)), whole)


def _instant(time: float, count: int) -> Range:
    return Range(np.full(count, time), np.full(count, time))


def short_waves(data: Data, cells: Cells, time: float) -> np.ndarray:
    """[cell, direction]: whether a wave in the data has too few cells to a period along it."""
    roughness, excess = _excess(data, cells, time, scale=CELLS_TO_A_WAVE)
    swings = np.array([bool(source.operation and source.operation.swings) for source in roughness.sources])
    is_short = (excess > 1) & swings[:, None]
    if cells.forest.directions == 1:
        return is_short.any(0)[:, None]
    return roughness.directions(is_short, cells.forest.roots.basis, hulls_of(cells), _instant(time, len(cells)))


def thin_directions(data: Data, cells: Cells, time: float) -> np.ndarray:
    """[cell, direction]: whether it runs across a thin feature."""
    roughness, excess = _excess(data, cells, time)
    rough = (excess > 1) & thin_features(data, cells, time)
    return roughness.directions(rough, cells.forest.roots.basis, hulls_of(cells), _instant(time, len(cells)))


def thin_features(data: Data, cells: Cells, time: float) -> np.ndarray:
    """[cell]: whether the data takes values there that fill no region of the cell's size nearby."""
    parts = in_order(data.roots)
    rough = cut_cells(data, cells, time)
    thin = np.zeros(len(cells), dtype=bool)
    cells = cells.taken(rough)
    hulls = hulls_of(cells)

    def enclosures(hulls: np.ndarray, of: list[Formula]) -> Range:
        known = ranges(parts, hulls, _instant(time, len(rough)))
        return Range(*np.stack([known[part] for part in of], 1))

    cell = cells.forest.cell
    roots = cells.forest.roots
    varying = [part for part in parts if part.in_space and not part.affine]
    whole = enclosures(hulls, [root for root in data.roots if root.in_space])
    in_cell = enclosures(hulls, varying)
    with np.errstate(invalid="ignore"):
        varies = (
            (whole.width > SIGNIFICANT * whole.greatest_size).any(0) & np.isfinite(in_cell.width) & (in_cell.width > 0)
        )
        middle = (in_cell.low + in_cell.high) / 2
        around = in_cell
        has_low = ~varies
        has_high = ~varies
        for offset in product(range(-2, 3), repeat=cell.dim) if varies.any() else ():
            moved = hulls + cell.axes(cells.vertex_offsets) @ offset
            root, reference = roots.locate(moved.mean(0))
            inside = (root >= 0) & (cell.distance(reference) < 1e-9)
            low, high = np.where(inside, enclosures(moved, varying), in_cell)
            has_low = has_low | (high <= middle)
            has_high = has_high | (low >= middle)
            around = Range(np.fmin(around.low, low), np.fmax(around.high, high))
        thin[rough] = (~(has_low & has_high) & (in_cell.width >= ABRUPT * around.width)).any(0)
    return thin
