"""The error in the goal that comes from integrating and interpolating the data.

The primal and the enriched problem share one rule, so the estimate is blind to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ...quadrature.search import Data
from ...quadrature.thinness import steepness
from ...slabs.dual import DualSlab
from ...slabs.misfit import BoundaryMisfit
from ...slabs.objective import CellValues, GoalForms
from ...slabs.slab import Slab
from ...slabs.switches import SwitchForms
from ...slabs.systems import Systems
from ...spaces.time_basis import TimeBasis
from ...sweeps.discretisation import Discretisation
from ..directions import fractions
from .hidden_slopes import WeakWalls, hidden_slopes
from .interfaces import InterfaceCheck
from .storage_leak import LeakCheck

SIGNIFICANT = 0.05
"""Below this share of the indicators, a data error does not steer the marking."""


@dataclass(frozen=True)
class _Goal:
    """One goal on one slab, as its value was computed."""

    slope: float
    forms: GoalForms
    time: TimeBasis
    values: CellValues


class DataCheck:
    """How much the Lagrangian changes on each cell with a finer rule, and with Dirichlet data that is not interpolated.

    A flow has no `discretisation`, since no goal is integrated on its mesh.
    """

    def __init__(self, finer: Systems, discretisation: Discretisation | None = None) -> None:
        self._finer, self._discretisation = finer, discretisation
        self._misfit = BoundaryMisfit(finer.scheme.factory, finer.scheme.factory.equation.dirichlet)
        self._interfaces, self._leak = InterfaceCheck(finer.scheme.factory), LeakCheck(finer.scheme)
        factory = (discretisation.weighing if discretisation else finer).scheme.factory
        self._switches = [SwitchForms(switch, factory) for switch in factory.equation.switches]
        self._weak_walls = WeakWalls((discretisation.enriched if discretisation else finer).scheme.factory)
        self._finer_goals = discretisation.goal_forms(finer, discretisation.primal) if discretisation else []

    def on_slab(
        self, dual: DualSlab, indicators: np.ndarray, by_direction: bool, slopes: Sequence[float] = ()
    ) -> list[tuple[float, np.ndarray]]:
        """For each goal: the size of the error that is due to the step, and [local cell, direction or 1] the rest.

        `indicators` is the sum of each goal's |η| on this slab.
        """
        slab, space, comm = dual.slab, dual.enriched.space, dual.enriched.comm
        is_exact, finer = self._finer.scheme.has_exact_operator, self._finer.on(slab.mesh, space)
        cells = finer.cell_residual(slab, dual.state, at_zero=is_exact)
        on_cells = cache(lambda: cells - (dual.loads if is_exact else dual.enriched.cell_residual(slab, dual.state)))
        at_nodes = space.assemble_vector(on_cells()) if is_exact else space.assemble_vector(cells) + dual.residual
        misfits, interfaces = self._on_boundary(dual), self._interfaces.on_slab(dual)
        leaks, parts = self._leak.on_slab(dual), []
        for number, z in enumerate(dual.duals):
            goal, in_goal, in_time = self._goal(dual, number, slopes), np.zeros(len(slab.mesh.local)), leaks[number]
            if goal is not None:
                by_finer_rule = self._finer_goals[number].on_cells(slab, dual.goal_inputs[number])
                in_goal = goal.slope * (by_finer_rule - goal.forms.on_cells(slab, goal.values))
            in_time += abs(comm.allreduce(_left_out_of_tables(dual, z, goal)))
            # Node by node it needs no further kernel, but overstates errors that cancel within a cell.
            errors = abs(in_goal - space.share((at_nodes * z).sum(1)))
            if comm.allreduce(errors.sum()) > SIGNIFICANT * indicators[number]:
                at = slab, dual.state, (weights := space.to_cells(z)), is_exact
                on_faces = finer.imbalance(*at) - dual.enriched.imbalance(*at)
                errors = abs(in_goal - (on_cells() * weights).sum((1, 2)) - on_faces)
                total = comm.allreduce(errors.sum())
                if self._finer.scheme.factory.time and total > SIGNIFICANT * indicators[number]:
                    # The step takes the blame for the share that halving it would change.
                    share = min(comm.allreduce(abs(_change_by_halving(dual, z, goal)).sum()) / total, 1.0)
                    errors, in_time = errors * (1 - share), in_time + total * share
            of_step, of_cells = self._at_switches(dual, number, slopes)
            parts.append((in_time + comm.allreduce(of_step.sum()), errors + interfaces[number] + of_cells))
        inside = along_walls = np.ones(1)
        if by_direction:
            sizes = comm.allreduce(np.array([cells.sum() for _, cells in parts]) + misfits.sum(1))
            inside, along_walls = self._directions(slab, matter=(sizes > SIGNIFICANT * indicators).any())
        hidden = [self._hidden(dual, number, slopes, by_direction) for number in range(len(parts))]
        return [
            (in_time, cells[:, None] * inside + misfit[:, None] * along_walls + in_layers)
            for (in_time, cells), misfit, in_layers in zip(parts, misfits, hidden, strict=True)
        ]

    def _at_switches(self, dual: DualSlab, number: int, slopes: Sequence[float]) -> np.ndarray:
        """[step or cell, local cell]: where the form or the goal jumps with u, two rules may agree and both miss."""
        slab, system = dual.slab, dual.enriched
        goal = self._discretisation.enriched_goals[number] if self._discretisation else None
        total = np.zeros((2, len(slab.mesh.local)))
        if not (self._switches or (goal and goal.has_switches)):
            return total
        primal = {"u": system.space.to_cells(dual.state.values)}
        better = primal if dual.better is None else {"u": system.space.to_cells(dual.better)}
        if goal and goal.has_switches:
            total += abs(slopes[number]) * goal.missed_of_switches(slab, primal, better)
        weights = {"z": system.space.to_cells(dual.duals[number])}
        for switch in self._switches:
            total += switch.missed(*(system.batch(slab.start, slab.step, u | weights) for u in (primal, better)))
        return total

    def _hidden(self, dual: DualSlab, number: int, slopes: Sequence[float], by_direction: bool) -> np.ndarray | float:
        if self._discretisation is None or not self._discretisation.objectives[number].reads_slopes:
            return 0.0
        goal = self._discretisation.enriched_goals[number].of_slopes
        return abs(slopes[number]) * hidden_slopes(dual, goal, self._weak_walls, by_direction)

    def _directions(self, slab: Slab, matter: bool) -> tuple[np.ndarray, np.ndarray]:
        """[local cell, direction]: shares by how fast the data varies, of errors inside and on Dirichlet facets."""
        cells, dim = slab.mesh.local, slab.mesh.forest.directions
        if not matter:
            return np.full(dim, 1 / dim), np.full(dim, 1 / dim)
        weights = steepness(self._data, cells, (slab.start + slab.end) / 2) ** 3 + 1e-12
        normals = (
            np.isin(cells.root_facets, self._finer.scheme.factory.equation.dirichlet_facets).reshape(-1, dim, 2).any(2)
        )
        return fractions(weights), fractions(weights * (normals.sum(1, keepdims=True) > normals))

    @cached_property
    def _data(self) -> Data:
        factory = self._finer.scheme.factory
        return factory.inputs.data.of((self._discretisation or factory.equation).expressions())

    def _goal(self, dual: DualSlab, number: int, slopes: Sequence[float]) -> _Goal | None:
        if (discretisation := self._discretisation) is None:
            return None
        slope = slopes[number]
        if discretisation.objectives[number].needs_reference:
            return _Goal(slope, discretisation.enriched_goals[number], dual.enriched.time, dual.goal_inputs[number])
        values = {"u": dual.primal.space.to_cells(dual.values)}
        return _Goal(slope, discretisation.primal_goals[number], dual.primal.time, values)

    def _on_boundary(self, dual: DualSlab) -> np.ndarray:
        """[goal, local cell]: of the Dirichlet data, and of the weights of fluxes."""
        system, slab = dual.enriched, dual.slab
        errors = self._misfit.weighted(system.dirichlet, slab.start, slab.step, dual.reactions)
        for number, goal in enumerate(self._finer_goals):
            if goal.flux is not None and number in dual.fluxes:
                errors[number] += goal.flux.misfit(system, slab, dual.residual)
        return errors


def _lagrangian(
    dual: DualSlab, z: np.ndarray, goal: _Goal | None, first: float, last: float, shift: float = 0
) -> np.ndarray:
    """[local cell]: its integrals over a part of the slab, from `first` to `last` in the slab's own time."""

    def restricted(values: np.ndarray, time: TimeBasis) -> np.ndarray:
        return values @ time.values(first + (last - first) * time.nodes).T

    system, whole = dual.enriched, dual.slab
    slab = Slab(whole.mesh, whole.start + first * whole.step, whole.end - (1 - last) * whole.step)
    u, weights = (restricted(system.space.to_cells(values), system.time) for values in (dual.state.values, z))
    batch = replace(system.batch(slab.start, slab.step, {"u": u}), table_shift=shift)
    form = (system.forms.volume.derivative(batch, "z") * weights).sum((1, 2))
    form += system.forms.volume.imbalance(batch, weights)
    if goal is None:
        return -form
    values = {name: restricted(cells, goal.time) for name, cells in goal.values.items()}
    return goal.slope * goal.forms.on_cells(slab, values, table_shift=shift) - form


def _change_by_halving(dual: DualSlab, z: np.ndarray, goal: _Goal | None) -> np.ndarray:
    return _lagrangian(dual, z, goal, 0, 0.5) + _lagrangian(dual, z, goal, 0.5, 1) - _lagrangian(dual, z, goal, 0, 1)


def _left_out_of_tables(dual: DualSlab, z: np.ndarray, goal: _Goal | None) -> float:
    """What a table has beyond its projection averages to zero, unless it enters nonlinearly."""
    if dual.enriched.forms.volume.data.affine_in_tables and (goal is None or goal.forms.affine_in_tables):
        return 0.0
    above, below, plain = (_lagrangian(dual, z, goal, 0, 1, shift).sum() for shift in (1, -1, 0))
    return float(np.nan_to_num((above + below) / 2 - plain))
