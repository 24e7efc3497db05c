"""The first meshes, refined where no estimate could notice the data. No later loop is coarser."""

from __future__ import annotations

import numpy as np

from ..forms.equation import Equation
from ..forms.instants import holds_time
from ..forms.problem import Problem
from ..kernels.inputs import Inputs
from ..meshes.forest import Forest, as_columns
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..meshes.refinement_limits import RefinementLimits
from ..parallel import concatenated
from ..quadrature.search import Data
from ..quadrature.thinness import diffusive_terms, thin_directions, thin_features
from ..slabs.misfit import BoundaryMisfit
from ..slabs.systems import Systems

MOST_FOR_DIFFUSION = 30_000
"""New cells. Without them the run cannot converge, so it is the most that a first loop can bear."""
MOST_FOR_NONLINEARITY = 4_000
"""New cells. These are only a precaution, and must stay cheap."""
MOST_MISSED_CELLS = 256
"""Dirichlet data that is missed on more cells is rough all over, which its `ErrorSource` notices."""
SAMPLED_SLABS = 32
"""At the most, for data that changes in time."""
NEGLIGIBLE_DEPTH = 18
"""What is still thin after so many halvings is taken for the tip of a wedge."""


def resolving_diffusion(
    equation: Equation, inputs: Inputs, times: np.ndarray, limits: RefinementLimits
) -> np.ndarray | None:
    """Leaves on which no layer or inclusion in the diffusion is thinner than the cells; None if that takes too many."""
    data = inputs.data.of([term.integrand for term in diffusive_terms(equation)])
    if not any(root.in_time for root in data.roots):
        times = times[:1]
    leaves, resolved = _resolving(data, inputs.forest, inputs.forest.root_keys, times, limits, MOST_FOR_DIFFUSION)
    return leaves if resolved else None


def resolving_nonlinear_data(
    problem: Problem, inputs: Inputs, leaves: np.ndarray, times: np.ndarray, limits: RefinementLimits
) -> np.ndarray:
    """Likewise, as far as is cheap, for the initial value and for data that does not move."""
    initial = inputs.data.of([problem.initial])
    volume = inputs.data.of([t.integrand for t in problem.terms.volume])
    leaves, _ = _resolving(initial, inputs.forest, leaves, times[:1], limits, MOST_FOR_NONLINEARITY)
    if not volume.moving:
        if any(root.in_time for root in volume.roots):
            middles = sampled_middles(times)
        else:
            middles = times[:1]
        leaves, _ = _resolving(volume, inputs.forest, leaves, middles, limits, MOST_FOR_NONLINEARITY)
    return leaves


def _resolving(
    data: Data, forest: Forest, leaves: np.ndarray, times: np.ndarray, limits: RefinementLimits, most: int
) -> tuple[np.ndarray, bool]:
    """The leaves, refined at the data's thin features by at most so many cells; and whether none is left."""
    given = len(leaves)
    find = thin_directions if limits.directions(forest) > 1 else thin_features
    while data.in_space:
        thin = as_columns(np.any([find(data, Cells(forest, leaves), time) for time in times], axis=0))
        # A cell that is thin in some directions only may still hold a long piece of the feature.
        is_tip = forest.axis_levels(leaves).min(1, keepdims=True) >= NEGLIGIBLE_DEPTH
        thin &= ~is_tip & (limits.levels(forest, leaves) < forest.deepest - 1)
        if not thin.any():
            break
        finer = forest.refined(leaves, thin)
        if (thin & ~limits.allowed(forest, leaves)).any() or len(finer) > given + most:
            return leaves, False
        leaves = forest.balanced(finer, thin.shape[1] > 1)
    return leaves, True


def sampled_middles(times: np.ndarray) -> np.ndarray:
    """The midpoints of some of the slabs, spread over all."""
    return (times[1:] + times[:-1])[:: 1 + (len(times) - 2) // SAMPLED_SLABS] / 2


def seeing_dirichlet_data(
    systems: Systems, leaves: np.ndarray, times: np.ndarray, limits: RefinementLimits
) -> np.ndarray:
    """Leaves on which no condition has a feature that its nodes miss altogether. The dual may vanish with it."""
    factory = systems.scheme.factory
    forest = factory.inputs.forest
    misfit = BoundaryMisfit(factory, factory.equation.dirichlet)
    while misfit.rough:
        system = systems.on(LeafMesh(forest, leaves))
        missed = np.zeros(len(leaves), dtype=bool)
        for number in misfit.rough:
            for time in times if holds_time([factory.equation.dirichlet[number].value]) else times[:1]:
                nodal = concatenated(forest.comm, system.dirichlet.at(number, np.array([time])))
                means = concatenated(forest.comm, misfit.means(system.dirichlet, number, time))
                # An interpolant of smooth data errs by less than a few times the range of its nodal values.
                beyond_nodes = 4 * np.ptp(nodal) + 1e-9 * abs(nodal).max()
                missed |= means > max(beyond_nodes, 0.01 * means.max())
        missed &= forest.levels(leaves) < min(limits.max_depth, forest.deepest - 1)
        if not 0 < missed.sum() <= MOST_MISSED_CELLS:
            break
        leaves = forest.adapted(leaves, missed, np.zeros_like(missed))
    return leaves
