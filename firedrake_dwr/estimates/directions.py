"""Each cell's η_space, split among the directions in which the cell can be cut."""

from __future__ import annotations

from functools import cache, partial
from math import prod

import numpy as np
from scipy.linalg import block_diag

from ..spaces.element import Block, Element
from ..spaces.space import Space


def interpolation_errors(space: Space, primal: Element, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """[local cell, direction]: ρ(w − R_a w), where R_a interpolates onto the primal degree in the direction a alone."""
    shares = space.shared_out(residual)
    cells = space.to_cells(weight)
    parts = (space.local_values(surplus @ cells) for surplus in surpluses(space.element, primal))
    return np.stack([(shares * part).sum((1, 2)) for part in parts], 1)


@cache
def surpluses(enriched: Element, primal: Element) -> np.ndarray:
    """[direction, dof, dof]: I − R_a."""
    axes = range(len(enriched.cell.factors))
    return np.array([block_diag(*map(partial(_surplus, axis), enriched.blocks, primal.blocks)) for axis in axes])


def _surplus(axis: int, enriched: Block, primal: Block) -> np.ndarray:
    """I − R_a of one field, whose dofs are a tensor product over the directions and the components."""
    sizes = list(map(len, enriched.basis.factors))
    before = np.eye(prod(sizes[:axis]))
    after = np.eye(prod(sizes[axis + 1 :]))
    restriction = primal.family.restriction_in_factor(enriched.basis, primal.basis, enriched.components, axis)
    size = len(enriched.basis) * enriched.components
    return np.eye(size) - np.einsum("ab,icjd,ef->aiecbjfd", before, restriction, after).reshape(size, size)


def fractions(parts: np.ndarray) -> np.ndarray:
    """[..., direction]: their sizes, scaled to a sum of one. Equal where they all vanish."""
    sums = abs(parts).sum(-1, keepdims=True)
    return np.divide(abs(parts), sums, out=np.full(parts.shape, 1 / parts.shape[-1]), where=sums > 0)


def summing_to(totals: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The parts, each with its share of what no single direction explains."""
    return parts + (totals - parts.sum(-1))[..., None] * fractions(parts)
