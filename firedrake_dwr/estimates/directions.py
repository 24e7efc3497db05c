"""Each cell's η_space, split among the directions in which the cell can be cut."""

from __future__ import annotations

from functools import cache, reduce

import numpy as np
from scipy.linalg import block_diag

from ..meshes.lagrange import lagrange, projection
from ..meshes.reference import reference_cell
from ..spaces.element import Block, Element
from ..spaces.space import Space


def interpolation_errors(space: Space, primal: Element, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """[local cell, direction]: ρ(w − R_a w), where R_a interpolates onto the primal degree along the axis a alone."""
    shares, cells = space.shared_out(residual), space.to_cells(weight)
    parts = (space.local_values(surplus @ cells) for surplus in surpluses(space.element, primal))
    return np.stack([(shares * part).sum((1, 2)) for part in parts], 1)


@cache
def surpluses(enriched: Element, primal: Element) -> np.ndarray:
    """[axis, dof, dof]: I − R_a"""
    dim, matrices = enriched.cell.dim, []
    for axis in range(dim):
        blocks = []
        for rich, own in zip(enriched.blocks, primal.blocks, strict=True):
            size, parts = rich.basis.degree + 1, []
            for component, unit in enumerate(np.eye(rich.components)):
                line = np.eye(size) - _restriction(rich, own, is_along=component == axis)
                parts.append(
                    reduce(np.kron, [np.eye(size**axis), line, np.eye(size ** (dim - 1 - axis)), np.diag(unit)])
                )
            blocks.append(sum(parts))
        matrices.append(block_diag(*blocks))
    return np.array(matrices)


def _restriction(rich: Block, own: Block, is_along: bool) -> np.ndarray:
    """[node, node] on a line: to the primal degree and back."""
    interval, across = reference_cell("interval"), own.is_hdiv and not is_along
    high = lagrange(interval, rich.basis.degree, rich.basis.continuous)
    if own.kind == "broken" or across:
        low = lagrange(interval, own.basis.degree - across, False)
        return low.values(high.nodes) @ projection(high, low)
    low = lagrange(interval, own.basis.degree, own.basis.continuous)
    return low.values(high.nodes) @ high.values(low.nodes)


def fractions(parts: np.ndarray) -> np.ndarray:
    """[..., direction]: their sizes, scaled to a sum of one. Equal where they all vanish."""
    sums = abs(parts).sum(-1, keepdims=True)
    return np.divide(abs(parts), sums, out=np.full(parts.shape, 1 / parts.shape[-1]), where=sums > 0)


def summing_to(totals: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The parts, each with its share of what no single direction explains."""
    return parts + (totals - parts.sum(-1))[..., None] * fractions(parts)
