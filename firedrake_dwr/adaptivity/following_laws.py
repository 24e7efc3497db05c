"""A reader's grid, refined to the narrow peaks of its laws in the solutions that it reads.

A rate may be large only in a window of a temperature upstream. That temperature can be smooth and exact, while all the
reader's points miss the window.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import ufl
from ufl.classes import Condition, Division, Expr, Product, Sqrt

from ..errors import SolveError
from ..forms.expressions import Symbol, contains, entries_of, nodes, rewrite, worked_out
from ..forms.instants import holds_time
from ..forms.links import links_in, solutions_in
from ..kernels.batch import Batch
from ..kernels.lattice import Lattice, sampled
from ..meshes.cell_sizes import MEASURES
from ..meshes.grid import Grid, shortest_steps
from ..meshes.lagrange import lagrange
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.refinement_limits import RefinementLimits
from ..parallel import anywhere, concatenated, range_over_ranks
from ..quadrature.laws import Law
from ..quadrature.thinness import without_stabilising_divisors
from ..slabs.hidden_values import OF_FACETS
from ..sweeps.subproblem import Coefficients, Subproblem
from ..timing import timed
from .following import MOST_NEW_CELLS

MOST_NEW_SLABS = 4096
MOST_NEW_CELLS_IN_ALL = 100 * MOST_NEW_CELLS
LEAST_PEAK = 0.05
"""A peak counts from this share of the law's range on the slab."""
FOLLOWED_NODES = 8
"""About so many of a cell's nodes are followed through a step."""
PLACES = np.linspace(1e-3, 1, 5)
"""Where a step is sampled. Its very start belongs to the slab before."""


class NarrowLaws:
    """The laws of one reader that may have such peaks."""

    def __init__(self, reader: Subproblem) -> None:
        self._reader = reader
        self._watched = list(links_in(reader.determining()))
        final = [] if reader.has_events else [term for objective in reader.objectives for term in objective.final]
        self._over_slabs = self._searches([*reader.read_over_slabs(), *reader.flux_weights()])
        self._at_ends = {
            0: self._searches([term.integrand for term in reader.equation.terms.initial]),
            -1: self._searches([term.integrand for term in final]),
        }

    def _searches(self, expressions: list[Expr]) -> list[_Peaks]:
        """One for each law in some expressions that has a feature."""
        if not self._watched:
            return []
        reader = self._reader
        unknowns = set(reader.equation.symbols.values())
        plain = (without_stabilising_divisors(own, reader.equation) for own in expressions)
        scalars = dict.fromkeys(part for own in plain for part in _laws(own, self._watched, unknowns))
        law_of = partial(Law, watched=self._watched, numbers=reader.inputs.snapshot.numbers)
        # A flow's speed and direction hide no peak, and searching every dispersion for one would be slow.
        rough = (own for own in scalars if law_of(own if solutions_in([own]) else rewrite(own, _without_roots)))
        return [_Peaks(law_of(scalar), reader) for scalar in rough]

    @timed("meshes")
    def followed(self, grid: Grid, read: Coefficients, limits: RefinementLimits) -> Grid:
        """The grid with its steps and cells cut until points would notice every peak. Collective."""
        with self._reader.reading(read):
            for peaks in self._over_slabs:
                ends = np.unique(np.concatenate([solution.grid.times for solution in read.primal.values()]))
                grid = _resolved(grid, peaks, ends, limits)
            for slab, searches in self._at_ends.items():
                for peaks in searches:
                    leaves = list(grid.leaves)
                    leaves[slab], _ = peaks.resolved(LeafMesh(grid.forest, leaves[slab]), grid.times[[slab]], limits)
                    grid = Grid(grid.forest, grid.times, leaves)
        return grid


def _without_roots(node: Expr) -> Expr | None:
    """For `rewrite`: a square root becomes its operand, and a division by a multiple of one goes."""

    def is_root(factor: Expr) -> bool:
        return isinstance(factor, Sqrt) or (isinstance(factor, Product) and any(map(is_root, factor.ufl_operands)))

    if isinstance(node, Sqrt) or (isinstance(node, Division) and is_root(node.ufl_operands[1])):
        return rewrite(node.ufl_operands[0], _without_roots)
    return None


def _laws(expression: Expr, watched: list[Expr], unknowns: set[Expr]) -> list[Expr]:
    """The entries of its largest parts that hold some watched fields, and else only data that has values in cells."""
    if not contains(expression, *watched):
        return []
    if any(node in unknowns or isinstance(node, (Symbol, *OF_FACETS, *MEASURES)) for node in nodes(expression)):
        return [part for operand in expression.ufl_operands for part in _laws(operand, watched, unknowns)]
    if isinstance(expression, Condition):
        expression = ufl.conditional(expression, 1, 0)
    return [worked_out(entry) for entry in entries_of(expression)]


class _Peaks:
    """The search in one law."""

    def __init__(self, law: Law, reader: Subproblem) -> None:
        factory = reader.primal.level.factory
        basis = lagrange(factory.element.cell, factory.rule.space)
        self._law = law
        self._lattices = [Lattice(variable, basis, factory) for variable in law.variables]
        self.moves = not reader.steady and holds_time(law.variables)

    def resolved(self, mesh: LeafMesh, times: np.ndarray, limits: RefinementLimits) -> tuple[np.ndarray, bool]:
        """Leaves that hide no peak at some times of a step; and whether the step must be cut before more of them."""
        forest = mesh.forest
        most = len(mesh.leaves) + MOST_NEW_CELLS
        while len(mesh.leaves) <= most:
            by_step, by_cell = self._hiding(mesh, times)
            cuts = concatenated(mesh.comm, by_cell)[:, None] & limits.allowed(forest, mesh.leaves)
            if (is_long := anywhere(mesh.comm, by_step.any())) or not cuts.any():
                return mesh.leaves, is_long
            mesh = LeafMesh(forest, forest.adapted(mesh.leaves, cuts, np.zeros_like(cuts)))
        raise _too_narrow(f"{most:,} cells")

    def _hiding(self, mesh: LeafMesh, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[local cell]: whether a peak hides in the course of one of its nodes; and in the cell at one of the times."""
        batches = [Batch(mesh.local, time, mesh=mesh) for time in times]
        samples = sampled(self._lattices, batches)
        courses = samples[..., :: 1 + samples.shape[3] // FOLLOWED_NODES].swapaxes(2, 3)
        (in_time, of_courses), (in_space, of_cells) = map(self._law.peaks, (courses, samples))
        low, high = range_over_ranks(mesh.comm, *map(np.append, of_courses, of_cells))
        least = LEAST_PEAK * (high - low) + 1e-9 * max(abs(low), abs(high))
        return in_time.max(1) > least, in_space.max(1) > least


def _resolved(grid: Grid, peaks: _Peaks, ends_upstream: np.ndarray, limits: RefinementLimits) -> Grid:
    """The grid refined to one law's peaks. A step is cut where one upstream ends, since the field may jump there."""
    forest = grid.forest
    if not peaks.moves:
        found = grid.for_each_mesh(lambda own: peaks.resolved(LeafMesh(forest, own), grid.times[-1:], limits)[0])
        return Grid(forest, grid.times, found)
    waiting = list(grid)[::-1]
    times, meshes = [grid.times[0]], []
    most_cells = cells_left = grid.cells + MOST_NEW_CELLS_IN_ALL
    while waiting:
        start, end, leaves = waiting.pop()
        leaves_found, is_long = peaks.resolved(LeafMesh(forest, leaves), start + (end - start) * PLACES, limits)
        margin = 10 * shortest_steps(start, end)
        if is_long and end - start > 2 * margin:
            inner = ends_upstream[(ends_upstream > start + margin) & (ends_upstream < end - margin)]
            middle = inner[len(inner) // 2] if len(inner) else (start + end) / 2
            waiting += [(middle, end, leaves), (start, middle, leaves)]
            continue
        times.append(end)
        meshes.append(leaves_found)
        cells_left -= len(leaves_found)
        if len(meshes) > len(grid) + MOST_NEW_SLABS or cells_left < 0:
            raise _too_narrow(f"{len(grid) + MOST_NEW_SLABS:,} slabs and {most_cells:,} cells")
    return Grid(forest, np.array(times), meshes)


def _too_narrow(limit: str) -> SolveError:
    return SolveError(f"a function of a solution upstream has a peak that {limit} cannot follow. Make that peak wider")
