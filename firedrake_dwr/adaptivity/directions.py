"""Each cell's η_space, split among the directions in which the cell can be cut."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.linalg import block_diag

from ..meshes.element import Element, lagrange
from ..meshes.reference import reference_cell
from ..meshes.space import Space


def interpolation_errors(space: Space, primal: Element, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """[local cell, direction]: ρ(w − R_a w), where R_a interpolates onto the primal degree along the axis a alone."""
    shares, cells = space.shared_out(residual), space.to_cells(weight)
    return np.stack([(shares * (surplus @ cells)).sum((1, 2)) for surplus in surpluses(space.element, primal)], 1)


@cache
def surpluses(enriched: Element, primal: Element) -> np.ndarray:
    """[axis, dof, dof]: I − R_a"""
    interval, dim, matrices = reference_cell("interval"), enriched.cell.dim, []
    for axis in range(dim):
        blocks = []
        for rich, own in zip(enriched.blocks, primal.blocks, strict=True):
            high, low = (lagrange(interval, block.basis.degree, block.basis.continuous) for block in (rich, own))
            line = np.eye(len(high)) - low.values(high.nodes) @ high.values(low.nodes)
            before, after = np.eye(len(high) ** axis), np.eye(len(high) ** (dim - 1 - axis) * rich.components)
            blocks.append(np.kron(np.kron(before, line), after))
        matrices.append(block_diag(*blocks))
    return np.array(matrices)


def fractions(parts: np.ndarray) -> np.ndarray:
    """[..., direction]: their sizes, scaled to a sum of one. Equal where they all vanish."""
    sums = abs(parts).sum(-1, keepdims=True)
    return np.divide(abs(parts), sums, out=np.full(parts.shape, 1 / parts.shape[-1]), where=sums > 0)


def summing_to(totals: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The parts, each with its share of what no single direction explains."""
    return parts + (totals - parts.sum(-1))[..., None] * fractions(parts)
