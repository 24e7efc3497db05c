"""The first meshes, refined where no estimate could notice the data. No later loop is coarser."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from ufl.classes import Expr

from ..forms.expressions import Term, components
from ..forms.instants import holds_time
from ..forms.problem import Problem
from ..forms.weak_form import WeakForm
from ..kernels.gridded import Gridded
from ..kernels.inputs import Inputs
from ..meshes.forest import Forest, as_columns
from ..meshes.labels import Entities, Site, Spread
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..meshes.refinement_limits import RefinementLimits
from ..parallel import concatenated
from ..quadrature.search import Data
from ..quadrature.thinness import (
    diffusive_terms,
    short_waves,
    thin_directions,
    thin_features,
    without_stabilising_divisors,
)
from ..slabs.misfit import BoundaryMisfit
from ..slabs.solver_cache import SolverCache

MOST_FOR_DIFFUSION = 30_000
"""New cells. Without them the run cannot converge, so it is the most that a first loop can bear."""
MOST_FOR_OTHER_DATA = 4_000
"""New cells. These are only a precaution, and must stay cheap."""
MOST_MISSED_CELLS = 256
"""Dirichlet data that is missed on more cells is rough all over, which its `ErrorSource` notices."""
SAMPLED_SLABS = 32
"""At the most, for data that changes in time."""
SAMPLED_SNAPSHOTS = 4
"""Likewise for data on its own grid, each time of which costs a pass over all its cells."""
NEGLIGIBLE_DEPTH = 18
"""What is still thin after so many halvings is taken for the tip of a wedge."""
KINK_DEPTH = 12
"""The cell of a point source in 1D is halved so often. It then cuts about 1e-4 of the height off the peak."""
NEAR_FACET = 0.05
"""From this share of a cell on, what a degree changes at a point is as large as a layer that it may hide."""
ON_FACET = 1e-7
"""A point within this share of a root is taken to lie on the facet, as far as a mesh file's digits go."""
NEAR_SOURCE = 0.1
"""`NEAR_FACET` for the distance from a point source, over the cell's diameter."""
NEAR_BORE = 3
"""Within so many radii of a well's axis, a goal's point needs a cell no wider than the radius."""


def resolving_diffusion(
    equation: WeakForm, inputs: Inputs, times: np.ndarray, limits: RefinementLimits
) -> np.ndarray | None:
    """Leaves on which no layer or inclusion in the diffusion is thinner than the cells; None if that takes too many."""
    terms = diffusive_terms(equation)
    pairs = [(_facets_of(term, equation), without_stabilising_divisors(term.integrand, equation)) for term in terms]
    leaves = inputs.forest.root_keys
    for facets, data in _by_facets(pairs, inputs):
        find = partial(_thin, data, times if any(root.in_time for root in data.roots) else times[:1], limits)
        leaves, is_resolved = _resolving(_along(facets, find), inputs.forest, leaves, limits, MOST_FOR_DIFFUSION)
        if not is_resolved:
            return None
    return leaves


def _facets_of(term: Term, equation: WeakForm) -> Entities | None:
    return term.place(equation.roots) if term.along_facets else None


def _by_facets(pairs: list[tuple[Entities | None, Expr]], inputs: Inputs) -> list[tuple[Entities | None, Data]]:
    """The data of some expressions, gathered by the facets on which a field reads them; None stands for cells."""
    places = dict.fromkeys(facets for facets, _ in pairs)
    return [(own, inputs.data.of([expression for facets, expression in pairs if facets == own])) for own in places]


def _along(facets: Entities | None, find: Callable[[Cells], np.ndarray]) -> Callable[[Cells], np.ndarray]:
    """A search that marks only the cells at some facets."""
    return find if facets is None else lambda cells: find(cells) & cells.carry(facets)[:, None]


def resolving_gridded(
    expressions: list[Expr], inputs: Inputs, leaves: np.ndarray, times: np.ndarray, limits: RefinementLimits
) -> np.ndarray:
    """Finer leaves, as far as is cheap, at the thin features of the rasters and other meshes' Functions in them."""
    find = partial(
        _thin_in_gridded, inputs.gridded_in(expressions), times[:: 1 + len(times) // SAMPLED_SNAPSHOTS], limits
    )
    return _resolving(find, inputs.forest, leaves, limits, MOST_FOR_OTHER_DATA)[0]


def resolving_data(
    problem: Problem,
    inputs: Inputs,
    leaves: np.ndarray,
    times: np.ndarray,
    limits: RefinementLimits,
    is_nonlinear: bool,
) -> np.ndarray:
    """Finer leaves, as far as is cheap, for the initial value, the bounds and data that does not move.

    A linear problem and goal need only the mean of a thin feature. An equation that can oscillate may carry on a wave
    in the data, though, or a pulse in the initial value.
    """
    facets = [block.support if block.is_on_facets else None for block in problem.element.blocks]
    entries = [(facets[problem.element.field_of(n)], entry) for n, entry in enumerate(components(problem.initial))]
    searches = []
    for own, initial in _by_facets(entries, inputs):
        if is_nonlinear or problem.can_oscillate:
            searches.append(_along(own, partial(_thin, initial, times[:1], limits)))
        if problem.can_oscillate:
            searches.append(_along(own, partial(_short_waves, initial, times[:1], limits)))
    for own, volume in _by_facets([(_facets_of(t, problem), t.integrand) for t in problem.terms.volume], inputs):
        middles = sampled_middles(times) if any(root.in_time for root in volume.roots) else times[:1]
        if is_nonlinear and not volume.moving:
            searches.append(_along(own, partial(_thin, volume, middles, limits)))
        if problem.can_oscillate and not volume.moving:
            searches.append(_along(own, partial(_short_waves, volume, middles, limits)))
    if bounds := [bound.value for bound in problem.bounds if bound.number is None]:
        searches.append(
            partial(_thin, inputs.data.of(bounds), sampled_middles(times) if holds_time(bounds) else times[:1], limits)
        )
    for find in searches:
        leaves, _ = _resolving(find, inputs.forest, leaves, limits, MOST_FOR_OTHER_DATA)
    return leaves


def resolving_points(
    problem: Problem, points: np.ndarray, forest: Forest, leaves: np.ndarray, limits: RefinementLimits
) -> np.ndarray:
    """Finer leaves, on which no goal's point is far nearer to a facet, or to a point source, than its cell is wide.

    Every degree would give it the value there, whatever layer or singularity lies between.
    """
    roots, in_roots = forest.roots.locate(points)
    terms = problem.terms.volume + problem.terms.initial
    to_source = np.full(len(points), np.inf)
    for source in dict.fromkeys(term.label for term in terms if isinstance(term.label, Site)):
        distances = source.distances(points)
        if isinstance(source, Spread) and source.has_radius:
            distances[distances < NEAR_BORE * source.radius] = NEAR_SOURCE * source.radius
        to_source = np.minimum(to_source, np.where(distances > forest.roots.rounding[roots], distances, np.inf))

    def too_wide(cells: Cells) -> np.ndarray:
        leaf, reference = forest.descend(cells.keys, roots, in_roots)
        holders = cells.taken(leaf)
        across = forest.cell.facet_directions
        to_facets = forest.cell.barycentric(reference)
        on_facet = ON_FACET * 2.0 ** forest.axis_levels(holders.keys)[:, across]
        is_near = ((to_facets > on_facet) & (to_facets < NEAR_FACET)) @ (across[:, None] == range(forest.directions))
        is_near |= (to_source < NEAR_SOURCE * holders.diameters)[:, None]
        marks = np.zeros((len(cells), forest.directions), dtype=bool)
        np.logical_or.at(marks, leaf, is_near)
        return _as_allowed(marks, limits, forest)

    return _resolving(too_wide, forest, leaves, limits, MOST_FOR_DIFFUSION)[0]


def resolving_kinks(problem: Problem, forest: Forest, leaves: np.ndarray, limits: RefinementLimits) -> np.ndarray:
    """Leaves that are graded towards the point sources on lines: in 1D, and along facets in 2D.

    Every degree cuts off the peak that one has in a cell.
    """
    sites = [term.label for term in problem.terms.volume + problem.terms.initial if type(term.label) is Site]
    points = [site.point for site in sites if forest.cell.dim == 1 + bool(site.region and not site.region.has_cells)]
    if not points:
        return leaves
    roots, in_roots = forest.roots.locate(np.array(points))

    def too_wide(cells: Cells) -> np.ndarray:
        holds_one = np.isin(np.arange(len(cells)), forest.descend(cells.keys, roots, in_roots)[0])
        return (holds_one & (forest.levels(cells.keys) < min(KINK_DEPTH, limits.max_depth)))[:, None]

    return _resolving(too_wide, forest, leaves, limits, MOST_FOR_OTHER_DATA)[0]


def resolving_bores(
    bores: list[Spread], inputs: Inputs, leaves: np.ndarray, time: float, limits: RefinementLimits
) -> np.ndarray | None:
    """Leaves that are no wider than some wells' radii on their walls; None if that takes too many.

    On wider ones every degree takes a well for a point or a line, whose head grows only like the logarithm.
    """
    forest = inputs.forest

    def too_wide(cells: Cells) -> np.ndarray:
        marks = np.zeros((len(cells), forest.directions), dtype=bool)
        mesh = LeafMesh(forest, cells.keys)
        for support in (inputs.snapshot.support(bore, time) for bore in bores):
            sites = support.sites(mesh, 1, np.zeros(0))
            rows = np.unique(mesh.descend(sites.roots, sites.reference)[0])
            _, (way,), radius = support.axis(np.zeros(1))
            across = np.eye(len(way)) - np.outer(way, way) / (way @ way or 1)
            widths = np.linalg.norm(across @ forest.cell.axes(cells.taken(rows).vertex_offsets), axis=1)
            marks[rows] |= forest.cell.by_direction(widths) > radius
        return _as_allowed(marks, limits, forest)

    leaves, is_resolved = _resolving(too_wide, forest, leaves, limits, MOST_FOR_DIFFUSION)
    return leaves if is_resolved else None


def _thin_in_gridded(fields: list[Gridded], times: np.ndarray, limits: RefinementLimits, cells: Cells) -> np.ndarray:
    """Marks across the thin features of data on its own grid, at one of the times. Collective."""
    mesh = LeafMesh(cells.forest, cells.keys)
    marks = np.zeros((len(mesh.local), cells.forest.directions), dtype=bool)
    for data in fields:
        for time in times if data.moves else times[:1]:
            marks |= data.thin_features(mesh.local, time)
    return _as_allowed(concatenated(mesh.comm, marks), limits, cells.forest)


def _thin(data: Data, times: np.ndarray, limits: RefinementLimits, cells: Cells) -> np.ndarray:
    """Marks across the features of some data that are thinner than the cells at one of the times."""
    find = thin_directions if limits.directions(cells.forest) > 1 else thin_features
    return _at_any_time(find, data, times, cells)


def _short_waves(data: Data, times: np.ndarray, limits: RefinementLimits, cells: Cells) -> np.ndarray:
    """Marks across the waves in some data that are too short for the cells at one of the times."""
    return _as_allowed(_at_any_time(short_waves, data, times, cells), limits, cells.forest)


def _as_allowed(marks: np.ndarray, limits: RefinementLimits, forest: Forest) -> np.ndarray:
    """Marks by direction, as one column unless cells may be cut in single directions."""
    return marks if limits.directions(forest) > 1 else marks.max(1, keepdims=True)


def _at_any_time(find: Callable, data: Data, times: np.ndarray, cells: Cells) -> np.ndarray:
    """The marks that `find` gives for some data at any of the times."""
    if not data.in_space:
        return np.zeros((len(cells), 1), dtype=bool)
    return as_columns(np.any([find(data, cells, time) for time in times], axis=0))


def _resolving(
    find: Callable[[Cells], np.ndarray], forest: Forest, leaves: np.ndarray, limits: RefinementLimits, most: int
) -> tuple[np.ndarray, bool]:
    """The leaves, refined wherever `find` marks them by at most so many cells; and whether no mark is left."""
    given = len(leaves)
    while (thin := find(Cells(forest, leaves))).any():
        # A cell that is thin in some directions only may still hold a long piece of the feature.
        is_tip = forest.axis_levels(leaves).min(1, keepdims=True) >= NEGLIGIBLE_DEPTH
        thin = thin & ~is_tip & (limits.levels(forest, leaves) < forest.deepest - 1)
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
    solvers: SolverCache, leaves: np.ndarray, times: np.ndarray, limits: RefinementLimits
) -> np.ndarray:
    """Leaves on which no condition has a feature that its nodes miss altogether. The dual may vanish with it."""
    factory = solvers.level.factory
    forest = factory.inputs.forest
    misfit = BoundaryMisfit(factory, factory.equation.dirichlet)
    while misfit.rough:
        solver = solvers.on(LeafMesh(forest, leaves))
        missed = np.zeros(len(leaves), dtype=bool)
        for number in misfit.rough:
            for time in times if holds_time([factory.equation.dirichlet[number].value]) else times[:1]:
                nodal = concatenated(forest.comm, solver.dirichlet.at(number, np.array([time])))
                means = concatenated(forest.comm, misfit.means(solver.dirichlet, number, time))
                # An interpolant of smooth data errs by less than a few times the range of its nodal values.
                beyond_nodes = 4 * np.ptp(nodal) + 1e-9 * abs(nodal).max()
                missed |= means > max(beyond_nodes, 0.01 * means.max())
        missed &= forest.levels(leaves) < min(limits.max_depth, forest.deepest - 1)
        if not 0 < missed.sum() <= MOST_MISSED_CELLS:
            break
        leaves = forest.adapted(leaves, missed, np.zeros_like(missed))
    return leaves
