"""The first meshes, refined where no estimate could notice the data. No later loop is coarser."""

from __future__ import annotations

import numpy as np

from ..features.thinness import diffusive_terms, thin_features
from ..forms.instants import holds_time
from ..forms.problem import Equation
from ..kernels.inputs import Inputs
from ..meshes.forest import levels
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..parallel import concatenated
from ..slabs.misfit import BoundaryMisfit
from ..slabs.systems import Systems

MOST_NEW_CELLS, MOST_MISSED_CELLS = 30_000, 256
NEGLIGIBLE_DEPTH = 18
"""What is still thin after so many halvings is taken for the tip of a cusp."""


def resolving_diffusion(equation: Equation, inputs: Inputs, times: np.ndarray, max_depth: int) -> np.ndarray | None:
    """Leaves on which no layer or inclusion in the diffusion is thinner than the cells; None if that takes too many."""
    forest, data = inputs.forest, inputs.data.of([term.integrand for term in diffusive_terms(equation)])
    leaves, times = forest.root_keys, times if any(root.in_time for root in data.roots) else times[:1]
    while data.in_space:
        thin = np.any([thin_features(data, Cells(forest, leaves), time) for time in times], axis=0)
        thin &= levels(leaves) < min(NEGLIGIBLE_DEPTH, forest.deepest - 1)
        if not thin.any():
            break
        if levels(leaves[thin]).max() >= max_depth or len(leaves) - len(forest.root_keys) > MOST_NEW_CELLS:
            return None
        leaves = forest.adapted(leaves, thin, np.zeros_like(thin))
    return leaves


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
