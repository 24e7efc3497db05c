"""Each cell's η_space, split among the directions in which the cell can be cut."""

from __future__ import annotations

from functools import cache, partial, reduce

import numpy as np
from scipy.linalg import block_diag

from ..spaces.element import Block, Element
from ..spaces.space import Space


def interpolation_errors(space: Space, primal: Element, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """[local cell, direction]: ρ(w − R_a w), where R_a interpolates onto the primal degree along the axis a alone."""
    shares = space.shared_out(residual)
    cells = space.to_cells(weight)
    parts = (space.local_values(surplus @ cells) for surplus in surpluses(space.element, primal))
    return np.stack([(shares * part).sum((1, 2)) for part in parts], 1)


@cache
def surpluses(enriched: Element, primal: Element) -> np.ndarray:
    """[axis, dof, dof]: I − R_a on a quadrilateral or a hexahedron."""
    axes = range(enriched.cell.dim)
    return np.array([block_diag(*map(partial(_surplus, axis), enriched.blocks, primal.blocks)) for axis in axes])


def _surplus(axis: int, enriched: Block, primal: Block) -> np.ndarray:
    """I − R_a of one field, whose dofs are a tensor product over the axes and the components."""
    size = enriched.basis.degree + 1
    before = np.eye(size**axis)
    after = np.eye(size ** (enriched.basis.cell.dim - 1 - axis))
    terms = []
    for component, unit in enumerate(np.eye(enriched.components)):
        restriction = primal.family.restriction_on_line(enriched.basis, primal.basis, is_along=component == axis)
        terms.append(reduce(np.kron, [before, np.eye(size) - restriction, after, np.diag(unit)]))
    return np.sum(terms, axis=0)


def fractions(parts: np.ndarray) -> np.ndarray:
    """[..., direction]: their sizes, scaled to a sum of one. Equal where they all vanish."""
    sums = abs(parts).sum(-1, keepdims=True)
    return np.divide(abs(parts), sums, out=np.full(parts.shape, 1 / parts.shape[-1]), where=sums > 0)


def summing_to(totals: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The parts, each with its share of what no single direction explains."""
    return parts + (totals - parts.sum(-1))[..., None] * fractions(parts)
