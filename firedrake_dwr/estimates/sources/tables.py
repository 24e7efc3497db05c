"""The error of projecting a `Table` onto the polynomials of a slab."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np
from numpy.polynomial import legendre
from ufl.classes import Expr

from ...errors import SolveError
from ...kernels.dither import Dither, Tabulated, TypicalDither
from ...quantities.forward import changes_on
from ...slabs.dual import DualSlab
from ...storage import MemoryBudget
from ...sweeps.discretisation import Discretisation
from ...sweeps.guesses import solution_as_guess
from ...sweeps.local_errors import LocalErrors, absolute_sum
from ...sweeps.marching import Progress, as_phase
from ...sweeps.record import Record
from ...sweeps.subproblem import MOST_ENDS_INSIDE, Subproblem
from ...timing import timed
from ..localisation import quotient
from .cell_integrals import LocalLagrangian
from .source import SIGNIFICANT, ErrorSource, SlabError, SlabEstimate


class Tables(ErrorSource):
    """What a table has beyond its projection, its *rest*, is seen by no degree. It averages to zero, but counts

    - inside a nonlinear term: by the second difference of the Lagrangian, with the table moved by the rest's rms;
    - where the dual is as rough in time, as before an instant that a goal reads: by the dual's last Legendre modes;
    - where it makes the solution swing, and something nonlinear reads that: by two solves with a `Dither`.
    """

    name = "tables"
    cause = "a Table swings faster than the time steps can follow"
    advice = "Let the run refine further, or put the readings' times among the run's"
    reduction = 1e-4
    """A trial starts from u_h, and finds what the dither changes to this share."""

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        self._tables = [] if subproblem.steady else _tables_in(subproblem, subproblem.equation.expressions())

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError:
        errors = abs(np.nan_to_num(self._in_nonlinear_terms(dual)))
        if self._tables:
            errors += abs(np.nan_to_num(self._against_rough_duals(dual)))
        return SlabError(step=errors)

    def _in_nonlinear_terms(self, dual: DualSlab) -> np.ndarray:
        """[goal]"""
        errors = np.zeros(len(dual.duals))
        goals = [goal for load in dual.loads for goal in load.goals(self.subproblem.enriched_goals)]
        if dual.weighing.forms.volume.data.affine_in_tables and all(goal.affine_in_tables for goal in goals):
            return errors
        for number in range(len(errors)):
            lagrangian = LocalLagrangian(self.subproblem, dual, number)
            above, below, usual = (lagrangian.over(0, 1, table_shift=shift).sum() for shift in (1, -1, 0))
            errors[number] = np.nan_to_num((above + below) / 2 - usual)
        return dual.weighing.comm.allreduce(errors)

    def _against_rough_duals(self, dual: DualSlab) -> np.ndarray:
        """[goal]: the rest's peak times the first mode that the check lacks, if the modes go on falling as they do."""
        solver = dual.weighing
        slab = dual.slab
        time = solver.time
        dither = Dither(self._tables, np.array([slab.start, slab.end]), time.size + 1)
        if not dither.shares().any():
            return np.zeros(len(dual.duals))

        def data() -> np.ndarray:
            residual = solver.space.assemble_vector(solver.cell_residual(slab, dual.u_embedded))
            return np.array([-residual.sum(1), solver.dirichlet.on_slab(slab, time) @ time.weights])

        with self.subproblem.inputs.snapshot.dithered(dither):
            moved = data()
        load, dirichlet = moved - data()
        pairs = zip(dual.duals, dual.reactions, strict=True)
        at_nodes = solver.comm.allreduce(np.array([load @ z * time.weights + dirichlet @ r for z, r in pairs]))
        modes = abs(at_nodes @ legendre.legvander(2 * time.nodes - 1, time.degree))
        modes *= np.sqrt(2 * np.arange(time.size) + 1)
        return modes[:, -1] * quotient(modes[:, -1], modes.max(1)) ** 2

    @timed("check")
    def before_converging(self, record: Record, budget: MemoryBudget, progress: Progress) -> list[LocalErrors] | None:
        problem = self.subproblem
        assert isinstance(problem, Discretisation)
        if record.steady or not _feels_swings(problem, len(record.goals)):
            return None

        def dithers(kind: type[Dither], sign: int) -> list[Dither]:
            modes = record.grids.degrees[1] + 3
            # A reader's polynomials are shared among several slabs upstream.
            of_parts = [modes] + [max(2, modes // (MOST_ENDS_INSIDE + 1))] * len(problem.upstream)
            return [
                kind(_tables_in(own, own.equation.expressions()), part.grid.times, count, sign)
                for own, part, count in zip(problem.subproblems, record.parts, of_parts, strict=True)
            ]

        peaks, rms = zip(*(dither.shares() for dither in dithers(Dither, 1)), strict=True)
        # An event or a contact moves with the swings themselves, and anything else with their square.
        sees_peaks = problem.has_events or any(own.equation.bounds for own in problem.subproblems)
        sizes = [peak ** (1 if sees_peaks else 2) for peak in peaks]
        at_most = max(map(np.max, sizes)) * np.abs(record.magnitudes)
        if not (at_most > SIGNIFICANT * absolute_sum(record.indicators)).any():
            return None
        guess = partial(solution_as_guess, record.primal)
        progress = as_phase("swings", progress)

        def change_by(kind: type[Dither]) -> np.ndarray:
            changes = []
            for sign in 1, -1:
                trial = problem.raised(problem.primal, 0).stopping_at(self.reduction)
                with ExitStack() as stack:
                    for own, dither in zip(trial.subproblems, dithers(kind, sign), strict=True):
                        stack.enter_context(own.inputs.snapshot.dithered(dither))
                    try:
                        changes.append(changes_on(record.grids, trial, record, budget, progress, guess))
                    except SolveError:
                        changes.append(2 * at_most)
            return np.where(record.goal_is_error, 0.0, abs(np.mean(changes, axis=0)))

        errors = change_by(Dither)
        if not sees_peaks and (share := _share_at_peak(peaks, rms, record)) < 1:
            # That share holds for a response that grows like the square of a swing. One may also level off.
            errors = np.maximum(share * errors, 2 * change_by(TypicalDither))
        weights = [
            size * np.diff(part.grid.times) * (abs(indicators.steps) + indicators.on_meshes() > 0)
            for size, part, indicators in zip(sizes, record.parts, record.indicators, strict=True)
        ]
        factors = quotient(errors, np.hstack(weights).sum(1))[:, None]
        return [LocalErrors.of_steps(factors * own, part.grid) for own, part in zip(weights, record.parts, strict=True)]


def _share_at_peak(peaks: Sequence[np.ndarray], rms: Sequence[np.ndarray], record: Record) -> float:
    """For how much of the time the tables can be at their peaks, over the dither's half. Both are [part][slab]."""
    steps = np.concatenate([np.diff(part.grid.times) for part in record.parts])
    return min(1.0, 2 * (np.concatenate(rms) ** 2 @ steps) / (np.concatenate(peaks) ** 2 @ steps))


def _tables_in(subproblem: Subproblem, expressions: list[Expr]) -> list[Tabulated]:
    data = subproblem.inputs.data.of(expressions)
    return [*data.measured, *data.snapshots]


def _feels_swings(problem: Discretisation, goals: int) -> bool:
    """Whether tables may be more to the run than loads of a linear equation with linear goals."""
    has_linear_goals = not (
        problem.has_events or problem.equation.bounds or any(map(problem.is_nonlinear, range(goals)))
    )
    is_alone = all(own.steady for own in problem.upstream)
    return not (problem.equation.separable and has_linear_goals and is_alone) or bool(
        _tables_in(problem, problem.of_goals())
    )
