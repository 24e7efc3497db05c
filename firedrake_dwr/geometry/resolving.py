"""A mesh that resolves its shape: fitted, and halved wherever that leaves a chart rough or off the shape."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..meshes.coarse_mesh import CoarseMesh
from .bisection import bisected
from .fitting import Fit, Shape, fitted
from .folds import TooCoarseError
from .walls import place_of

ALLOWED_GAP = {2: 1e-7, 3: 1e-4}
"""How far a chart may miss its shape, over the size of the given cell, by dimension."""
ALLOWED_ROUGHNESS = 1e-3
"""What a chart's two highest degrees may add, over the size of the given cell."""
MAX_ROUNDS = {2: 20, 3: 3}
MORE_CELLS = 3000
"""No further round starts once so many cells have been added."""
UNSEEN = 10
"""A feature counts as missed if it is so many times as high as what the nodes show of it."""


def resolving(roots: CoarseMesh, shape_for: Callable[[CoarseMesh], Shape], may_bisect: bool) -> CoarseMesh:
    """Roots with charts that miss no feature of the shape, or a `ValueError`."""
    dim = roots.cell.dim
    fit = fitted(roots, shape_for(roots))
    sizes = roots.sizes
    for _ in range(MAX_ROUNDS[dim] if may_bisect and roots.cell.simplex else 0):
        misses_shape = np.maximum(fit.seen, fit.hidden) > _allowed(fit, sizes)
        is_poor = misses_shape | (fit.roughness > ALLOWED_ROUGHNESS * sizes)
        facets = fit.facets[is_poor[fit.facets // len(roots.cell.facets)]]
        if not len(facets) or len(fit.roots) > len(roots) + MORE_CELLS:
            break
        try:
            finer, parents = bisected(fit.roots, facets)
            fit = fitted(finer, shape_for(finer), is_given=False)
        except ValueError:  # The last fit stands, with its misfit.
            break
        sizes = sizes[parents]
    unseen = fit.hidden * (fit.hidden > np.maximum(UNSEEN * fit.seen, _allowed(fit, sizes)))
    if unseen.any():
        centre = fit.roots.corners[unseen.argmax()].mean(0)
        raise TooCoarseError(
            f"The mesh is too coarse for its shape near {place_of(centre)}: a feature of height {unseen.max():.2g} "
            "lies inside one facet there. Make the mesh finer there, with a vertex at each corner of the shape."
        )
    return fit.roots


def _allowed(fit: Fit, sizes: np.ndarray) -> np.ndarray:
    """[root]: the gap that needs no finer mesh."""
    return np.maximum(ALLOWED_GAP[fit.roots.cell.dim] * sizes, 100 * fit.roots.rounding)
