"""A slab's equations and their dual solved as corrections, with no matrix in their own degrees."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..algebra.corrections import Accuracy, Corrected, corrected
from ..algebra.iterative_refinement import LinearSolveError
from ..algebra.jacobi import Diagonals, Jacobi
from ..algebra.operators import Map, Spatial
from ..algebra.plan import Candidate, SolverPlan
from ..algebra.solvers import LinearSolvers
from ..algebra.staleness import Staleness
from ..algebra.two_level import TwoLevel
from ..timing import timed
from .assembler import SlabAssembler
from .incomplete_smoothers import incomplete_smoothers
from .slab import Slab


class MatrixFree:
    """The matrix-free solves on one mesh. All methods are collective, and may raise a `LinearSolveError`.

    Args:
        fine: The level that is solved.
        coarse: Its coarse level.
        coarse_solvers: Makes the solver of that one's matrix.
        plan: Tells when to give way to matrices.
    """

    max_iterations = 30
    """After so many in one solve, a factorisation is the better bet."""
    max_iterations_if_dear = 300
    """The limit where matrices would be too large to factor."""
    iterations_for_levels = 4
    """About as many iterations as cost new levels. Old ones are kept until they have cost so many more."""
    least_stored_size = 20
    """The values of a cell, from which a product with its matrix is faster than the kernel."""
    max_stored_bytes = 4e8
    """The limit on those matrices, on all ranks together."""

    def __init__(
        self, fine: SlabAssembler, coarse: SlabAssembler, coarse_solvers: LinearSolvers, plan: SolverPlan
    ) -> None:
        self._price = plan.price_of_factors
        self._most_iterations = self.max_iterations_if_dear if plan.price_of_factors == np.inf else self.max_iterations
        self._may_refine = Candidate.INCOMPLETE in plan.smoothers
        self._fine = fine
        self._coarse = coarse
        self._coarse_solvers = coarse_solvers
        self._tangent = fine.forms.tangent
        self._spatial: tuple[Diagonals, Spatial] | None = None
        self._levels: TwoLevel | None = None
        self._made_for: Slab | None = None
        self._staleness = Staleness(self.iterations_for_levels)

    @property
    def is_reused(self) -> bool:
        """Whether one matrix has cost as much as its factors, and so is likely to serve enough more to repay them."""
        levels = self._levels
        return self._fine.level.separable and levels is not None and levels.steps > self._price

    def solve(self, slab: Slab, residual: Map, start: np.ndarray, accuracy: Accuracy) -> Corrected:
        """A zero of the slab's residual."""
        tangent = partial(self.action, slab)
        return self._with_levels(slab, start, lambda levels: corrected(residual, tangent, start, levels, accuracy))

    def solve_dual(self, slab: Slab, at: np.ndarray, residual: Map, accuracy: Accuracy) -> Corrected:
        """A zero of the residual of a dual problem, which is linearised at the given values."""
        action = self.action(slab, at, transpose=True)
        start = np.zeros_like(at)
        return self._with_levels(
            slab, at, lambda levels: corrected(residual, lambda z: action, start, levels, accuracy, transpose=True)
        )

    @timed("solves")
    def roughly(self, slab: Slab, at: np.ndarray, load: np.ndarray) -> np.ndarray:
        """About the Jacobian's inverse times a load that the coarse level does not see: one cycle."""
        levels = self._levels_for(slab, at)
        return levels.cycle(self.action(slab, at), levels.constraints.admissible_load(load), transpose=False)

    def action(self, slab: Slab, at: np.ndarray, transpose: bool = False) -> Map:
        """The product with the `Tangent` at some values, or with its transpose."""
        fine = self._fine
        if self._stored is not None:
            return partial(fine.kronecker(self._stored, slab).apply, transpose=transpose)
        given, variable = ("z", "direction") if transpose else ("direction", "z")
        state = {} if fine.level.linear else {"u": fine.space.to_cells(at)}

        def multiplied(values: np.ndarray) -> np.ndarray:
            cells = state | {given: fine.space.to_cells(values)}
            return fine.own_terms(self._tangent.volume, self._tangent.start, slab, variable, cells)

        return multiplied

    @cached_property
    def _stored(self) -> Spatial | None:
        """The cells' spatial matrices, where they are few and large: a product is then far faster than the kernel."""
        fine = self._fine
        traits = fine.level.traits(len(fine.space.mesh.leaves))
        entries = traits.cells * traits.cell_size**2 * (2 + traits.neighbours)
        if not fine.level.separable or traits.cell_size < self.least_stored_size or 8 * entries > self.max_stored_bytes:
            return None
        batch = fine.batch()
        return Spatial(fine.space, self._tangent.mass.matrices(batch), self._tangent.stiffness.matrices(batch))

    @timed("solves")
    def _with_levels(self, slab: Slab, at: np.ndarray, solve: Callable[[TwoLevel], Corrected]) -> Corrected:
        """Levels that were made at another state are renewed if they fail."""
        levels = self._levels_for(slab, at)
        before = levels.iterations
        try:
            found = solve(levels)
        except LinearSolveError:
            if self._fine.level.separable or self._made_for is slab:
                raise
            self._levels = None
            return self._with_levels(slab, at, solve)
        self._staleness.count(levels.iterations - before)
        return found

    def _levels_for(self, slab: Slab, at: np.ndarray) -> TwoLevel:
        separable = self._fine.level.separable
        if self._levels is not None and self._made_for is not None:
            is_stale = not separable and self._staleness.is_stale and self._made_for is not slab
            if not is_stale and slab.has_step_near(self._made_for.step):
                return self._levels
        self._levels = None  # Frees the old factors first.
        if self._spatial is None or not separable:
            self._spatial = self._spatial_parts(slab, at)
        diagonals, spatial = self._spatial
        coarse = self._coarse
        operator = coarse.kronecker(spatial, slab)
        solver = self._coarse_solvers(operator)
        constraints = self._fine.constraints
        jacobi = Jacobi(diagonals, constraints.fixed, coarse.time.size, coarse.length_of(slab))
        stronger = incomplete_smoothers(self._fine, coarse, slab, at, jacobi) if self._may_refine else None
        scaling = coarse.constraints.scaling_of(operator)
        self._levels = TwoLevel(
            constraints, jacobi, stronger, solver, coarse.constraints, scaling, self._most_iterations, self._price
        )
        self._made_for = slab
        self._staleness = Staleness(self.iterations_for_levels)
        return self._levels

    def _spatial_parts(self, slab: Slab, at: np.ndarray) -> tuple[Diagonals, Spatial]:
        """The fine level's diagonals and the coarse level's matrices, at the slab's mean state."""
        fine = self._fine
        coarse = self._coarse
        element = fine.space.element
        share_nodes = len({block.scalar for block in element.blocks}) == 1 and not element.has_hdiv
        couples_nodes = share_nodes and element.component_count > 1 and not fine.level.equation.roles.multipliers
        with timed("assembly"):
            if self._stored is not None:
                diagonals = Diagonals.of(self._stored, couples_nodes)
            else:
                batch = fine.at_mean(slab, at)
                mass = partial(self._tangent.mass.summarised, batch) if self._tangent.mass.terms else None
                stiffness = partial(self._tangent.stiffness.summarised, batch)
                diagonals = Diagonals(fine.space, mass, stiffness, fine.space.local_matrices, couples_nodes)
        return diagonals, coarse.spatial_matrices(coarse.at_mean(slab, coarse.interpolate(fine, at)))
