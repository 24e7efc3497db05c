"""A transient that is so much faster than a step that every degree takes it for a jump.

A linear problem loses nothing by that. A nonlinear form or goal does: the yield of two fast reactions is decided while
they run. Neither the estimate nor its check could tell. So graded steps are tried, and kept if they make a difference.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..errors import SolveError
from ..meshes.grid import shortest_steps
from ..parallel import summed_over_ranks
from ..slabs.slab import Slab
from ..slabs.solver import SlabSolver
from ..spaces.supermesh import Supermesh
from .forward import SlabSolution, SolvedSlab
from .grading import RATIO, ShorterStep, graded
from .marching import solved_once
from .subproblem import Subproblem

UNSEEN = 0.4
"""A jump is unseen if u⁺ changes it by less than this over r + 2. For a singular start, such as √t, it is about one."""
RESOLVED = 0.5
"""A step resolves a transient if it leaves no more than this share of it to the jump."""


class Transients:
    """An inspector of the forward sweep. It needs u⁺. To a goal that watches the whole run, they `always_matter`."""

    min_jump = 1e-3
    """A jump counts from this share of its component's largest size. Nonlinearity makes only its square of less."""
    noise = 1e-9
    """Solves leave this share anyway."""
    expected = 3
    """One long step leaves so many times the transient's share of its length as an error, which the estimate sees."""

    def __init__(self, subproblem: Subproblem, always_matter: bool) -> None:
        self._always_matter = always_matter
        equation = subproblem.equation
        pairs = zip(subproblem.objectives, subproblem.primal_goals, strict=True)
        self._goals = [forms for objective, forms in pairs if not objective.needs_reference]
        self._has_rate = equation.has_rate
        self._largest = np.zeros(equation.element.component_count)

    def __call__(self, solved: SolvedSlab) -> None:
        slab = solved.slab
        primal = solved.primal
        enriched = solved.enriched
        assert enriched is not None
        solver = primal.solver
        element = solver.space.element
        start = _start(primal)
        if slab.before is None:
            after = start
            before = solver.space.to_cells(solver.initial_value(slab.start))
        else:
            assert primal.state.previous is not None
            after = slab.before.pull(element, start)
            before = slab.before.pull(element, primal.state.previous, other=True)
        change = enriched.solver.level.embed(solver.level, _start(enriched), in_time=False) - start
        jumps, sizes, changes = _means(primal, after - before, np.maximum(abs(after), abs(before)), change)
        largest = np.maximum(self._largest, sizes)
        unseen = (
            self._has_rate & (jumps > self.min_jump * largest) & (changes < UNSEEN / (solver.time.size + 1) * jumps)
        )
        step = _resolving_step(slab, primal, np.where(unseen, RESOLVED * jumps, np.inf)) if unseen.any() else None
        if step is not None and (self._always_matter or self._grading_matters(slab, primal, step, largest)):
            raise ShorterStep(step)
        self._largest = largest

    def _grading_matters(self, slab: Slab, primal: SlabSolution, first_step: float, sizes: np.ndarray) -> bool:
        """Whether graded steps change the slab's end value, or what it adds to a goal, by more than is expected."""
        solver = primal.solver
        whole = self._integrals(slab, SlabSolution(solver, primal.state))  # Like its parts, it is not limited.
        changes = -whole
        before = slab.before
        previous = primal.state.previous
        for start, end in pairwise([slab.start, *graded(slab, first_step), slab.end]):
            part = Slab(slab.mesh, start, end, before)
            solution = _solved(solver, part, previous)
            if solution is None:
                return True
            changes += self._integrals(part, solution)
            before = Supermesh(slab.mesh, slab.mesh.leaves)
            previous = solution.end
        assert previous is not None
        at_end, of_end = _means(primal, previous - primal.end, primal.end)
        share = max(self.expected * first_step / slab.step, self.noise)
        changes_state = self._has_rate & (at_end > share * np.maximum(sizes, of_end))
        return bool((abs(changes) > share * abs(whole)).any() or (changes_state.any() and not solver.level.linear))

    def _integrals(self, slab: Slab, solution: SlabSolution) -> np.ndarray:
        values = {"u": solution.cells}
        return np.array([goal.of_solution(solution.solver, slab, solution.state, values) for goal in self._goals])


def _solved(solver: SlabSolver, slab: Slab, previous: np.ndarray | None) -> SlabSolution | None:
    """None if that fails."""
    try:
        return SlabSolution(solver, solved_once(solver, slab, previous))
    except SolveError:
        return None


def _start(solution: SlabSolution) -> np.ndarray:
    """[local cell, dof, 1], just after the slab's start."""
    return solution.solver.space.to_cells(solution.state.values @ solution.solver.time.start[:, None])


def _means(solution: SlabSolution, *cell_values: np.ndarray) -> np.ndarray:
    """[array, component]: the mean size of each array's values."""
    space = solution.solver.space
    of_dof = space.element.component_of_dof
    sums = [np.append(np.bincount(of_dof, abs(values[..., 0]).sum(0)), len(values)) for values in cell_values]
    totals = summed_over_ranks(space.comm, np.array(sums))
    return totals[:, :-1] / totals[:, -1:]


def _resolving_step(slab: Slab, primal: SlabSolution, least_amplitudes: np.ndarray) -> float | None:
    """The longest step that resolves a transient of more than some amplitude. None if the jump is instantaneous.

    It is so where initial values do not meet a constraint, or the Dirichlet data.
    """

    def start_with(step: float) -> np.ndarray | None:
        solution = _solved(primal.solver, replace(slab, end=slab.start + step), primal.state.previous)
        return None if solution is None else _start(solution)

    shortest = 2 * shortest_steps(slab.start, slab.start)
    at_once = start_with(shortest) if slab.step > RATIO * shortest else None
    if at_once is None:
        return None
    (amplitudes,) = _means(primal, _start(primal) - at_once)
    is_transient = amplitudes > least_amplitudes
    if not is_transient.any():
        return None
    # Bisection for the number of times that the step is divided.
    too_few = 0
    enough = int(np.log(slab.step / shortest) / np.log(RATIO))
    while enough - too_few > 1:
        middle = min((too_few + enough) // 2, 2 * too_few + 2)
        start = start_with(slab.step / RATIO**middle)
        if start is not None and (_means(primal, start - at_once)[0] <= RESOLVED * amplitudes)[is_transient].all():
            enough = middle
        else:
            too_few = middle
    return slab.step / RATIO**enough
