"""A reader's meshes, refined to the spots and layers of the solutions that it reads.

A reader samples those at the nodes of its rule. What lies between the nodes is missed in every degree, and puts no load
on the dual problem upstream either.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from ufl.classes import Expr, Grad

from ..errors import SolveError
from ..forms.expressions import contains, nodes
from ..forms.links import Link, links_in
from ..kernels.linked import TransferredSolution
from ..meshes.grid import Grid
from ..meshes.labels import Entities
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..meshes.refinement_limits import RefinementLimits
from ..parallel import anywhere, concatenated
from ..spaces.cell_solution import CellSolution
from ..spaces.field import Sampler
from ..sweeps.subproblem import Coefficients, Subproblem
from ..timing import timed

THIN = 0.2
"""Only a cell upstream that is this share of its reader's, or less, can hide between the nodes."""
OF_VALUES = 0.03
OF_SLOPES = 0.003
"""A feature counts from this share of its field's range: if only values in cells are read, and otherwise."""
MOST_NEW_CELLS = 30_000
"""On one slab, besides four for each cell upstream."""


@timed("meshes")
def following_features(reader: Subproblem, grid: Grid, read: Coefficients, limits: RefinementLimits) -> Grid:
    """The grid with its cells cut until their samples show all that the problems upstream have found. Collective."""
    fields = {(link.source, link.field): (symbol, link) for symbol, link in links_in(reader.determining()).items()}
    for symbol, link in fields.values():
        if link.source.is_flow:
            continue
        solution = read.primal[link.source]
        features = _Features(solution, reader.inputs.linked(symbol), _share(reader, link), limits)
        known: dict[tuple[int, int], np.ndarray] = {}
        meshes: list[np.ndarray] = []
        is_initial = not any(map(_holding(link), [*reader.equation.expressions(), *reader.of_goals()]))
        for start, end, leaves in grid:
            own = leaves
            overlapped = (solution.grid.times[:-1] < end) & (solution.grid.times[1:] > start)
            for slab in [] if is_initial and meshes else np.flatnonzero(overlapped).tolist():
                if (id(own), slab) not in known:
                    known[id(own), slab] = features.resolved(LeafMesh(grid.forest, own), slab)
                own = known[id(own), slab]
            meshes.append(own)
        grid = replace(grid, leaves=meshes)
    return grid


def _holding(link: Link) -> Callable[[Expr], bool]:
    return lambda expression: contains(expression, *link.symbols.values())


def _share(reader: Subproblem, link: Link) -> float:
    """`OF_VALUES` or `OF_SLOPES`. A value at a wall or a point may lie in a layer too."""
    holds = _holding(link)
    terms = [term for term in reader.terms_with_goals() if holds(term.integrand)]
    has_slopes = any(isinstance(node, Grad) and holds(node) for term in terms for node in nodes(term.integrand))
    is_local = reader.has_events or any(holds(bc.value) for bc in reader.equation.dirichlet)
    return OF_SLOPES if has_slopes or is_local or not all(term.over_cells for term in terms) else OF_VALUES


class _Features:
    """Compares one field, at the centres of its own cells, with its interpolant in a basis on its reader's."""

    def __init__(
        self, solution: CellSolution, linked: TransferredSolution, share: float, limits: RefinementLimits
    ) -> None:
        self._solution = solution
        self._link = link = linked.link
        self._sampler_on = linked.sampler_on
        self._reach = linked.reach
        self._block = solution.element.blocks[link.field]
        self._basis = linked.block.basis
        self._share = share
        self._limits = limits

    def resolved(self, mesh: LeafMesh, slab: int) -> np.ndarray:
        """The leaves of a reader's mesh, cut until they show the field on one of its slabs."""
        forest = mesh.forest
        upstream = self._solution.meshes[slab]
        most = len(mesh.leaves) + MOST_NEW_CELLS + 4 * len(upstream.leaves)
        while (cuts := self._cuts(mesh, upstream, slab) & self._limits.allowed(forest, mesh.leaves)).any():
            mesh = LeafMesh(forest, forest.adapted(mesh.leaves, cuts, np.zeros_like(cuts)))
            if len(mesh.leaves) > most:
                raise SolveError(
                    f"the solution '{self._link.source.u.name()}' has layers that its reader cannot follow with "
                    f"{most:,} cells. Give the reader a mesh of quadrilaterals, prisms or hexahedra along them"
                )
        return mesh.leaves

    def _cuts(self, mesh: LeafMesh, upstream: LeafMesh, slab: int) -> np.ndarray:
        """[leaf, direction or 1]"""
        cuts = np.zeros((len(mesh.leaves), self._limits.directions(mesh.forest)), dtype=bool)
        centres = _centres(upstream.local, self._link.support)
        own, leaf, reference, is_thin = _thin_cells(upstream.local, centres, mesh)
        if not anywhere(mesh.comm, len(own) > 0):
            return cuts
        values = self._solution.of_field(slab, self._link.field)
        at_centres = Sampler(upstream, upstream.owned.start + np.arange(len(centres)), centres)
        true = at_centres.in_time(self._block, values)
        highest = mesh.comm.allreduce(true.max((0, 2), initial=-np.inf), np.maximum)
        lowest = mesh.comm.allreduce(true.min((0, 2), initial=np.inf), np.minimum)
        # A field that is constant has only rounding errors for features.
        size = max((highest - lowest).max(), 1e-6 * abs(highest).max())

        holders, holder = np.unique(leaf, return_inverse=True)
        at_nodes = self._sampler_on(upstream, mesh.whole.taken(holders))
        samples = at_nodes.in_time(self._block, values).reshape(len(holders), len(self._basis), *true.shape[1:])
        interpolated = np.einsum("pn,pnct->pct", self._basis.values(reference), samples[holder])
        is_missed = abs(true[own] - interpolated).max((1, 2), initial=0) > self._share * size
        if self._link.support is not None:
            is_missed &= upstream.local.carry(self._link.support)[own]
        if self._reach is not None:
            is_missed &= mesh.whole.taken(leaf).carry(self._reach)
        leaf, is_thin = (concatenated(mesh.comm, rows[is_missed]) for rows in (leaf, is_thin))
        np.logical_or.at(cuts, leaf, is_thin if cuts.shape[1] > 1 else is_thin.any(1, keepdims=True))
        return cuts


def _centres(cells: Cells, support: Entities | None) -> np.ndarray:
    """[cell, axis]: the reference coordinates of its centre; for a field on facets, of that of one of those."""
    cell = cells.forest.cell
    if support is None or support.has_cells:
        return np.tile(cell.centre, (len(cells), 1))
    return cell.onto_facets(cell.centre, cells.facets(support).argmax(1))


def _thin_cells(
    cells: Cells, centres: np.ndarray, mesh: LeafMesh
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows of the cells that are `THIN` in a mesh's.

    With each come the leaf that holds its centre, its place there, and [direction] of that leaf: whether it is thin.
    """
    if cells.forest is mesh.forest:
        roots, reference = cells.root, cells.in_root(centres[:, None])[:, 0]
    else:
        roots, reference = mesh.forest.roots.locate(cells.coordinates(centres[:, None])[:, 0])
    rows = np.flatnonzero(roots >= 0)
    leaf, reference = mesh.descend(roots[rows], reference[rows])
    cell = mesh.forest.cell
    axes = cell.axes(mesh.whole.taken(leaf).vertex_offsets)
    extents = np.ptp(np.linalg.solve(axes, cells.vertex_offsets[rows].swapaxes(1, 2)), axis=2)
    is_thin = cell.by_direction(extents < THIN)
    kept = is_thin.any(1)
    return rows[kept], leaf[kept], reference[kept], is_thin[kept]
