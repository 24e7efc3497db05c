"""A goal's integral and its derivatives, slab by slab."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from ufl.classes import Expr

from ..kernels.batch import Batch
from ..kernels.functional import Functional
from ..kernels.lagrangian import ONCE_A_SWEEP, FunctionalFactory, Objective
from ..spaces.element import Element
from ..spaces.supermesh import Supermesh
from .flux import FluxForms
from .slab import Sensitivity, Slab, State
from .switches import SwitchForms
from .system import System

CellValues = dict[str, np.ndarray]


class GoalForms:
    """An objective in the degrees of one scheme. The final part counts on the slab that ends at `last_time`.

    Beside a form with a penalty, the goal's facets see the form's lengths: a numerical flux holds that penalty too.
    """

    def __init__(self, objective: Objective, factory: FunctionalFactory, last_time: float, facet_factor: float) -> None:
        self._objective = objective
        self._factory = factory
        self._last_time = last_time
        self._facet_factor = facet_factor if objective.is_penalised else None
        self.flux = FluxForms(objective.flux, factory, last_time) if objective.flux else None
        if objective.support is not None:
            factory = factory.with_effort(0)  # The support's own cells resolve the weight.
        self._running = factory.with_effort(ONCE_A_SWEEP if objective.steady else 1).over_slab(objective.running)
        self._final = factory.with_effort(ONCE_A_SWEEP).at_instant(objective.final)
        running, final = objective.switches
        self._switches = {
            self._running: [SwitchForms(switch, factory) for switch in running],
            self._final: [SwitchForms(switch, factory, at_instant=True) for switch in final],
        }

    @cached_property
    def of_slopes(self) -> GoalForms:
        """The forms of `Objective.of_slopes`."""
        return GoalForms(self._objective.of_slopes(), self._factory, self._last_time, self._facet_factor or 1.0)

    def _parts(self, slab: Slab, values: CellValues) -> list[tuple[Functional, Batch, np.ndarray | float]]:
        """The forms that count on a slab, each with its batch and the factor that takes its derivative to the nodes."""
        final = bool(self._final.terms) and slab.end == self._last_time
        if not (final or self._running.terms):
            return []
        assert self._factory.time is not None
        supermesh = None
        end = self._factory.time.end
        if self._objective.support is not None:
            supermesh = Supermesh(slab.mesh, self._objective.support)
            values = {name: supermesh.pull(self._factory.element, part) for name, part in values.items()}
        batch = partial(Batch, slab.mesh.local, supermesh=supermesh, facet_factor=self._facet_factor, mesh=slab.mesh)
        parts: list = [(self._running, batch(slab.start, slab.step, values), 1.0)]
        if final:
            traces = {name: part @ end[:, None] for name, part in values.items()}
            parts.append((self._final, batch(slab.end, 0.0, traces), end))
        return parts

    def integral(self, slab: Slab, values: CellValues) -> float:
        """What the slab adds to Q, without a flux."""
        return self._objective.factor * sum(form.value(batch) for form, batch, _ in self._parts(slab, values))

    def of_solution(self, system: System, slab: Slab, state: State, values: CellValues) -> float:
        """`integral`, with the flux that only the residual gives."""
        return self.integral(slab, values) + (self.flux.integral(system, slab, state) if self.flux else 0.0)

    def on_cells(self, slab: Slab, values: CellValues, **changes: Any) -> np.ndarray:
        """The integral over each local cell. `changes` are to the batches."""
        total = np.zeros(len(slab.mesh.local))
        for form, batch, _ in self._parts(slab, values):
            owner = batch.supermesh.owner if batch.supermesh else np.arange(len(total))
            total += np.bincount(owner, form.derivative(replace(batch, **changes)), len(total))
        return self._objective.factor * total

    @property
    def affine_in_tables(self) -> bool:
        return self._running.data.affine_in_tables

    def derivative(self, slab: Slab, values: CellValues) -> np.ndarray | float:
        """Q'(u), [local cell, dof, time]; a plain zero on a slab that does not count."""
        total: np.ndarray | float = 0.0
        for form, batch, in_time in self._parts(slab, values):
            total = total + self._on_cells(batch, self._factory.element, form.derivative(batch, "u") * in_time)
        return total

    @property
    def has_switches(self) -> bool:
        """Whether an integrand jumps with u."""
        return any(self._switches.values())

    def derivative_of_switches(self, slab: Slab, values: CellValues) -> np.ndarray | float:
        """What `derivative` leaves out: the motion of the level sets on which an integrand jumps."""
        total: np.ndarray | float = 0.0
        for form, batch, in_time in self._parts(slab, values):
            for switch in self._switches[form]:
                total = total + self._on_cells(batch, self._factory.element, switch.derivative(batch) * in_time)
        return total

    def missed_of_switches(self, slab: Slab, primal: CellValues, enriched: CellValues) -> np.ndarray:
        """[step or cell, local cell]: bounds on the error of integrating across those level sets."""
        total = np.zeros((2, len(slab.mesh.local)))
        for (form, batch, _), (_, other, _) in zip(self._parts(slab, primal), self._parts(slab, enriched), strict=True):
            for switch in self._switches[form]:
                pieces = np.transpose(switch.missed(batch, other))
                total += (batch.supermesh.sum_over_owners(pieces) if batch.supermesh else pieces).T
        return self._objective.factor * total

    def sensitivity(self, slab: Slab, values: CellValues, function: Expr) -> list[Sensitivity]:
        """The derivative in a Function that the goal may hold."""
        element = self._factory.inputs.transferred(function).element
        return [
            Sensitivity(batch.start, batch.step, self._on_cells(batch, element, form.derivative(batch, function)))
            for form, batch, _ in self._parts(slab, values)
            if form.depends_on(function)
        ]

    def _on_cells(self, batch: Batch, element: Element, pieces: np.ndarray) -> np.ndarray:
        return self._objective.factor * (batch.supermesh.push(element, pieces) if batch.supermesh else pieces)
