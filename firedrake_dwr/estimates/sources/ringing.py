"""What the goals miss of free oscillations that the method damps away.

Every degree then ends at rest, and so does the dual, so neither the estimate nor its check can tell.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...algebra.iterative_refinement import LinearSolveError
from ...errors import SolveError
from ...forms.problem import Problem
from ...meshes.grid import Grid
from ...meshes.leaf_mesh import LeafMesh, mesh_of
from ...parallel import summed_over_ranks
from ...quantities.evaluator import GoalEvaluator
from ...quantities.forward import changes_on
from ...quantities.valuation import View
from ...slabs.dual import DualSlab
from ...slabs.slab import Slab, State
from ...slabs.solver import SlabSolver
from ...spaces.field import Field
from ...storage import MemoryBudget, Store
from ...sweeps.curve_values import differences
from ...sweeps.discretisation import Discretisation
from ...sweeps.forward import SlabSolution, SolvedSlab
from ...sweeps.local_errors import LocalErrors, added
from ...sweeps.marching import incoming_value, interpolated, silently, slab_of, slabs_of
from ...sweeps.record import Record
from ...sweeps.solution import Solution
from ...sweeps.subproblem import Subproblem
from ...sweeps.upstream import UpstreamSubproblem
from ...timing import timed
from ..free_waves import LostWaves, lost_waves
from ..localisation import by_coarseness
from .source import ErrorSource, SlabEstimate

PHASES = 0, 1, 1j
"""The factors with which the lost waves are put back. Their true phase is not known."""


class Ringing(ErrorSource):
    """How much the lost waves would change the goals, as an error of all the steps and meshes that would damp them."""

    name = "ringing"
    cause = "the solution oscillates freely, and long time steps or upwinding damp that away"
    advice = "Each period needs a few steps: let the run refine further, or pass adapt_degrees=True"
    rise = 3
    """A jump of so many times the one before shows a new oscillation, or a step that is too long for an old one."""
    max_rises = 2
    """The largest are examined, besides the first slab. Later loops come to the others."""

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        self._applies = isinstance(subproblem.equation, Problem) and subproblem.equation.can_oscillate
        self._jumps: dict[int, np.ndarray] = {}
        """For each slab, [component]: the mean size of the jump at its start."""

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> None:
        if not self._applies:
            return
        before = dual.slab.before
        solver = dual.primal
        element = solver.space.element
        start = solver.space.to_cells(dual.u_primal.values @ solver.time.start[:, None])
        if before is None or dual.u_primal.previous is None:
            jump = start - solver.space.to_cells(solver.initial_value(dual.slab.start))
        else:
            jump = before.pull(element, start) - before.pull(element, dual.u_primal.previous, other=True)
        sums = np.append(np.bincount(element.component_of_dof, abs(jump[..., 0]).sum(0)), len(jump))
        sums = summed_over_ranks(solver.comm, sums)
        self._jumps[dual.index] = sums[:-1] / sums[-1]

    @timed("estimate")
    def after_sweeps(self, record: Record, problem: Discretisation) -> LocalErrors | None:
        if not self._applies:
            return None
        own = self.subproblem
        number = problem.subproblems.index(own)
        u_h = record.upstream[number - 1].solution if number else record.primal
        assert isinstance(u_h, Solution)
        coefficients = problem.coefficients(record.upstream)
        errors = []
        for index in self._suspects(len(u_h.grid)):
            with own.reading(coefficients):
                found = self._lost_on(u_h.as_solved, index)
            for waves in found:
                if isinstance(own, UpstreamSubproblem):
                    changes = _changes_downstream(own, problem, record, index, waves)
                else:
                    with own.reading(coefficients):
                        changes = self._changes(record, index, waves)
                errors.append(_shared_out(changes, by_coarseness(record.parts)[number], index, waves))
        return added(errors) if errors else None

    def _suspects(self, slabs: int) -> list[int]:
        """The first slab, and those on which the jump of some component rises to the most."""
        jumps = np.nan_to_num([self._jumps[index] for index in range(slabs)])
        # Rounded, so that the number of ranks cannot choose.
        jumps = (jumps / jumps.max(0).clip(min=1e-300)).round(6)
        rises = np.where(jumps[1:] > self.rise * jumps[:-1], jumps[1:], 0).max(1)
        largest = np.argsort(-rises, kind="stable")[: self.max_rises]
        return [0, *(largest[rises[largest] > 0] + 1).tolist()]

    def _lost_on(self, u_h: Solution, index: int) -> list[LostWaves]:
        """The lost waves that start on a slab. A nonlinear form is linearised at u_h, then at the incoming value."""
        subproblem = self.subproblem
        grid = u_h.grid
        mesh = subproblem.known_mesh(grid.leaves[index]) or LeafMesh(grid.forest, grid.leaves[index])
        slab = slab_of(grid, index, mesh)
        previous = None
        if index:
            earlier = subproblem.primal.on(mesh_of(grid.leaves[index - 1], mesh))
            previous = earlier.end_value(u_h.values[index - 1])
        primal = subproblem.primal.on(mesh)
        state = State(u_h.values[index], previous)
        states = [state.values]
        if not subproblem.equation.linear:
            states.append(incoming_value(primal, slab, previous).repeat(primal.time.size, 1))
        enriched = subproblem.enriched.on(mesh)
        for about in states:
            with suppress(LinearSolveError, np.linalg.LinAlgError):  # The form has no linearisation there.
                waves = lost_waves(primal, enriched, slab, state, about, grid.times[index:], subproblem.sees_pulses)
                if found := list(waves):
                    return found
        return []

    def _changes(self, record: Record, first: int, waves: LostWaves) -> np.ndarray:
        """[goal]: the most that it changes if some waves are put back into u_h, from the slab `first` on."""
        discretisation = self.subproblem
        assert isinstance(discretisation, Discretisation)
        grid = record.primal.grid

        def as_reference(slab: Slab, views: Sequence[View]) -> tuple[View, np.ndarray]:
            return views[0], solver.space.to_cells(values)

        evaluators = [GoalEvaluator(discretisation, len(record.goals), reference=as_reference) for _ in PHASES]
        ends: list[np.ndarray | None] = [None] * len(PHASES)
        rectified = np.zeros(len(record.goals))
        for index, (slab, solver, lost) in enumerate(_lost_by_slab(discretisation, grid, first, waves)):
            values = record.primal.values[index]
            if index >= first and not discretisation.equation.linear:
                rectified += self._rectified(record, index, slab, State(values, ends[0]), lost)
            for number, (evaluator, phase) in enumerate(zip(evaluators, PHASES, strict=True)):
                solution = SlabSolution(solver, State(values + (phase * lost).real, ends[number]))
                evaluator(SolvedSlab(index, slab, solution, None))
                ends[number] = solution.end
        plain, *others = (evaluator.entries() for evaluator in evaluators)
        changes = [differences(other, plain) for other in others]
        # A level that only the waves reach may be crossed at any time.
        return np.nan_to_num(np.hypot(*changes), nan=0, posinf=np.ptp(grid.times)) + abs(rectified)

    def _rectified(self, record: Record, index: int, slab: Slab, state: State, lost: np.ndarray) -> np.ndarray:
        """[goal]: the mean force that some waves exert through a nonlinear form on one slab, weighed with the dual."""
        primal = self.subproblem.primal.on(slab.mesh)
        solver = self.subproblem.weighing.on(slab.mesh)
        previous = state.previous
        if previous is not None:
            previous = primal.level.embed(solver.level, previous, in_time=False)

        def residual(change: np.ndarray) -> np.ndarray:
            return solver.cell_residual(slab, State(solver.interpolate(primal, state.values + change.real), previous))

        force = np.mean([residual(phase * lost) for phase in (1, 1j, -1, -1j)], axis=0) - residual(0 * lost)
        duals = [solver.space.to_cells(dual[index]) for dual in record.parts[0].duals]
        return summed_over_ranks(solver.comm, np.nan_to_num([(force * z).sum() for z in duals]))


def _lost_by_slab(
    subproblem: Subproblem, grid: Grid, first: int, waves: LostWaves
) -> Iterator[tuple[Slab, SlabSolver, np.ndarray]]:
    """Each slab, its solver, and the complex free values [dof, time] of some waves that start on the `first`."""
    shapes = mesh = None
    for index, slab in enumerate(slabs_of(grid, subproblem.known_mesh(grid.leaves[0]))):
        solver = subproblem.primal.on(slab.mesh)
        if index < first:
            yield slab, solver, np.zeros((solver.space.owned_size, solver.time.size))
            continue
        if slab.mesh is not mesh:
            mesh = slab.mesh
            shapes = _shapes_in(solver, waves)
        # A step cannot hold the swings, so each wave keeps the phase that it has at the end.
        shares = waves.shares[:, index - first] @ [1 - solver.time.nodes, solver.time.nodes]
        yield slab, solver, shapes @ (np.exp(-1j * waves.frequencies * slab.end)[:, None] * shares)


def _changes_downstream(
    upstream: UpstreamSubproblem, problem: Discretisation, record: Record, first: int, waves: LostWaves
) -> np.ndarray:
    """[goal]: the most that it changes if some waves are put back into a solution upstream, and all read that.

    The readers' steps show only their response to a load that stands still. So for one that can resonate, the waves
    are as much higher as a resonance would make that response.
    """
    solution = upstream.last_solution
    assert solution is not None
    readers = problem.subproblems[: problem.subproblems.index(upstream)]
    if any(isinstance(own.equation, Problem) and own.equation.can_resonate for own in readers):
        gains = 1 + abs(waves.frequencies) * np.ptp(solution.sweep.grid.times[first:]) / 2
        waves = replace(waves, shapes=waves.shapes * gains)
    budget = MemoryBudget(problem.comm)
    changes = []
    for phase in PHASES[1:]:
        values = Store(budget)
        for index, (_, solver, lost) in enumerate(_lost_by_slab(upstream, solution.sweep.grid, first, waves)):
            cells = solver.level.embed(upstream.enriched.level, solver.space.to_cells((phase * lost).real))
            values.append(solution.output.values[index] + cells)
        output = replace(solution.output, values=values)
        given = {upstream: replace(solution, output=output, enriched_output=output)}
        try:
            changes.append(changes_on(record.grids, problem, record, budget, silently, given=given))
        except SolveError:
            changes.append(np.abs(record.magnitudes))
    return np.where(record.goal_is_error, 0.0, np.hypot(*changes))


def _shapes_in(solver: SlabSolver, waves: LostWaves) -> np.ndarray:
    """[dof, mode] on the solver's mesh."""
    space = waves.space
    if solver.space.mesh.has(space.mesh.leaves):
        return waves.shapes
    cells = space.to_cells(np.hstack([waves.shapes.real, waves.shapes.imag]))
    fields = (Field(space.mesh, space.element, part) for part in np.moveaxis(cells, 2, 0))
    real, imaginary = np.split(np.hstack([interpolated(field, solver.space) for field in fields]), 2, 1)
    return real + 1j * imaginary


def _shared_out(changes: np.ndarray, coarse: LocalErrors, first: int, waves: LostWaves) -> LocalErrors:
    """Errors that sum to `changes[goal]`, on the slabs from `first` on, by how much each damps the waves.

    Within a mesh they go like the errors `by_coarseness`.
    """
    weights = np.sqrt(waves.space.comm.allreduce((abs(waves.shapes) ** 2).sum(0)))
    by_steps, by_cells = (np.pad(weights @ losses, (first, 0)) for losses in (waves.by_steps, waves.by_cells))
    total = max(by_steps.sum() + by_cells.sum(), 1e-300)
    factors = by_cells / total / coarse.on_meshes()[0]
    cells = [factor * errors for factor, errors in zip(factors, coarse.directions(), strict=True)]
    return LocalErrors.from_directions(by_steps[None] / total, cells, coarse.comm).scaled(changes)
