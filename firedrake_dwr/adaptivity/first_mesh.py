"""The first meshes, refined where no estimate could notice the data. No later loop is coarser."""

from __future__ import annotations

import numpy as np

from ..features.search import Data
from ..features.thinness import diffusive_terms, thin_features
from ..forms.instants import holds_time
from ..forms.problem import Equation, Problem
from ..kernels.inputs import Inputs
from ..meshes.forest import Forest, levels
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..parallel import concatenated
from ..slabs.misfit import BoundaryMisfit
from ..slabs.systems import Systems

MOST_FOR_DIFFUSION, MOST_FOR_NONLINEARITY, MOST_MISSED_CELLS = 30_000, 4_000, 256
"""new cells"""
NEGLIGIBLE_DEPTH = 18
"""What is still thin after so many halvings is taken for the tip of a wedge."""


def resolving_diffusion(equation: Equation, inputs: Inputs, times: np.ndarray, max_depth: int) -> np.ndarray | None:
    """Leaves on which no layer or inclusion in the diffusion is thinner than the cells; None if that takes too many."""
    forest, data = inputs.forest, inputs.data.of([term.integrand for term in diffusive_terms(equation)])
    times = times if any(root.in_time for root in data.roots) else times[:1]
    leaves, resolved = _resolving(data, forest, forest.root_keys, times, max_depth, MOST_FOR_DIFFUSION)
    return leaves if resolved else None


def resolving_nonlinear_data(
    problem: Problem, inputs: Inputs, leaves: np.ndarray, times: np.ndarray, max_depth: int
) -> np.ndarray:
    """Likewise, as far as is cheap, for the initial value and for data that does not move."""
    initial, volume = inputs.data.of([problem.initial]), inputs.data.of([t.integrand for t in problem.terms.volume])
    leaves, _ = _resolving(initial, inputs.forest, leaves, times[:1], max_depth, MOST_FOR_NONLINEARITY)
    if not volume.moving:
        middles = sampled_middles(times) if any(root.in_time for root in volume.roots) else times[:1]
        leaves, _ = _resolving(volume, inputs.forest, leaves, middles, max_depth, MOST_FOR_NONLINEARITY)
    return leaves


def _resolving(
    data: Data, forest: Forest, leaves: np.ndarray, times: np.ndarray, max_depth: int, most: int
) -> tuple[np.ndarray, bool]:
    given = len(leaves)
    while data.in_space:
        thin = np.any([thin_features(data, Cells(forest, leaves), time) for time in times], axis=0)
        thin &= levels(leaves) < min(NEGLIGIBLE_DEPTH, forest.deepest - 1)
        if not thin.any():
            break
        if (
            levels(leaves[thin]).max() >= max_depth
            or len(leaves) + (forest.family_size - 1) * thin.sum() > given + most
        ):
            return leaves, False
        leaves = forest.adapted(leaves, thin, np.zeros_like(thin))
    return leaves, True


def sampled_middles(times: np.ndarray) -> np.ndarray:
    """Of at most 32 slabs."""
    return (times[1:] + times[:-1])[:: 1 + (len(times) - 2) // 32] / 2


def seeing_dirichlet_data(systems: Systems, leaves: np.ndarray, times: np.ndarray, max_depth: int) -> np.ndarray:
    """Leaves on which no condition has a feature that its nodes miss altogether. The dual may vanish with it."""
    factory, misfit = systems.scheme.factory, BoundaryMisfit(systems.scheme)
    forest = factory.inputs.forest
    while misfit.rough:
        system, missed = systems.on(LeafMesh(forest, leaves)), np.zeros(len(leaves), dtype=bool)
        for number in misfit.rough:
            for time in times if holds_time([factory.equation.dirichlet[number].value]) else times[:1]:
                nodal = concatenated(forest.comm, system.dirichlet.at(number, np.array([time])))
                means = concatenated(forest.comm, misfit.means(system, number, time))
                missed |= means > max(4 * np.ptp(nodal) + 1e-9 * abs(nodal).max(), 0.01 * means.max())
        missed &= levels(leaves) < min(max_depth, forest.deepest - 1)
        if not 0 < missed.sum() <= MOST_MISSED_CELLS:
            break
        leaves = forest.adapted(leaves, missed, np.zeros_like(missed))
    return leaves
