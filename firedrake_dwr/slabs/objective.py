"""A goal's integral and its derivatives, slab by slab."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..forms.expressions import Symbol, constant_space
from ..kernels.averages import functional
from ..kernels.batch import Batch
from ..kernels.functional import Functional
from ..kernels.lattice import Lattice
from ..kernels.projected import Projected
from ..kernels.slab_forms import ONCE_A_SWEEP, FunctionalFactory, Objective
from ..kernels.variations import Variation
from ..meshes.cell_sizes import CellSizes
from ..meshes.lagrange import Basis, lagrange
from ..meshes.leaf_mesh import LeafMesh
from ..parallel import require_finite
from ..quadrature.sites import Sites
from ..spaces.element import Block, Element, element
from ..spaces.supermesh import Supermesh
from .flux import FluxForms
from .hidden_values import Hidden, HiddenValues
from .slab import Sensitivity, Slab, State
from .solver import SlabSolver
from .switches import SwitchForms

CellValues = dict[str, np.ndarray]
EXTRA_DEGREES = 2
"""An expression that is no polynomial of the solution's degree is interpolated in so many more degrees."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Share:
    """A multiple of one objective. The derivative of any goal is that of a sum of these.

    Attributes:
        objective: Its number.
        slope: The derivative of the goal in it.
        slab: The one slab in which its final part is read; None if it counts as it is written.
        place: Where in that slab, from 0 to 1.
        is_pointwise: Whether it is read at that instant even if its objective is projected.
        sites: The points of an objective that has none of its own.
        site_weights: What multiplies it at each.
    """

    objective: int
    slope: float = 1.0
    slab: int | None = None
    place: float | None = None
    is_pointwise: bool = False
    sites: Sites | None = None
    site_weights: np.ndarray | None = None

    def scaled(self, factor: float) -> Share:
        return replace(self, slope=factor * self.slope)

    def in_forms(self, forms: Sequence[GoalForms]) -> GoalForms:
        """As one of those that a level has for each objective."""
        return forms[self.objective].for_share(self)


class GoalForms:
    """An objective in the degrees of one level. The final part counts on the slab that ends at `last_time`.

    Beside a form with a penalty, the goal's facets see the form's lengths: a numerical flux holds that penalty too.
    """

    def __init__(
        self, objective: Objective, factory: FunctionalFactory, last_time: float, facet_factor: float | None
    ) -> None:
        self.objective = objective
        self._share = Share(objective=0)
        self._factory = factory
        self._last_time = last_time
        self._sizes = CellSizes(facet_factor=facet_factor if objective.is_penalised else None)
        self._of_slopes = cache(
            lambda: GoalForms(objective.of_slopes(), self._factory, last_time, self._sizes.facet_factor or 1.0)
        )
        self._lattice = cache(
            lambda basis: Lattice(objective.final[0].integrand, basis, self._factory, objective.region)
        )
        self._initially = cache(
            lambda: GoalForms(objective.initially(self._factory.equation), self._factory, np.nan, 1)
        )
        self._weighted = cache(self._final_over_slab)
        self._searches = cache(self._hidden_values)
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

    def for_share(self, share: Share) -> GoalForms:
        """These kernels for a multiple of the objective, which may be read at another time and at given points."""
        other = copy(self)
        other._share = share
        other.flux = self.flux and self.flux.read(share.slope, share.place)
        return other

    @property
    def of_slopes(self) -> GoalForms:
        """The forms of `Objective.of_slopes`."""
        return self._of_slopes().for_share(self._share)

    @property
    def of_initial(self) -> GoalForms:
        """For an objective with no flux and no slopes: its final part, with the initial value itself in place of u."""
        return self._initially()

    def initially(self, mesh: LeafMesh, time: float) -> float:
        """The integral `of_initial`. Collective."""
        return self.of_initial.for_share(Share(objective=0, place=0.0)).integral(Slab(mesh, time, time), {})

    def hidden(self, slab: Slab, cells: np.ndarray, at_all_times: bool = False) -> list[tuple[Hidden, float]]:
        """What points may miss of each term for some cell values of u, and the time for which that counts. Collective.

        The final part is searched only at the last time, unless it is read `at_all_times`.
        """
        running, final = self._searches()
        found = [(search.on(slab, cells, only_at_end=self.objective.steady), slab.step) for search in running]
        if at_all_times or (slab.end == self._last_time and not self.objective.is_at_points):
            only_at_end = self.objective.steady or not at_all_times
            found += [(search.on(slab, cells, only_at_end), 1.0) for search in final]
        return [(hidden, self.objective.factor * length) for hidden, length in found if hidden is not None]

    def _hidden_values(self) -> list[list[HiddenValues]]:
        """The searches in the running and in the final part."""
        objective = self.objective
        may_hide = objective.nonlinear or any(term.is_anywhere for term in objective.final)
        parts = (objective.running, objective.final) if may_hide else ([], [])
        return [[search for term in terms if (search := HiddenValues(term, self._factory))] for terms in parts]

    def _final_over_slab(self) -> Functional:
        """The final part times a polynomial in time, "weight", integrated over the slab as the form is."""
        factory = self._factory
        weight = Symbol(constant_space(factory.equation.mesh, (1,)))
        constants = element(Block(lagrange(factory.element.cell, 0, False), weight.ufl_shape))
        terms = [replace(term, integrand=weight[0] * term.integrand) for term in self.objective.final]
        symbols = {**factory.symbols(), "weight": (weight, constants)}
        return functional(terms, symbols, factory.time, factory.rule, factory.inputs)

    def _weighing(self, slab: Slab, values: CellValues, at_place: np.ndarray) -> Batch:
        """With the weight that reads a projection where the basis in time has the values `at_place`."""
        assert self._factory.time is not None
        weight = np.tile(at_place / (slab.step * self._factory.time.weights), (len(slab.mesh.local), 1, 1))
        values = values | {"weight": weight}
        return Batch(slab.mesh.local, slab.start, slab.step, values, sizes=self._sizes, mesh=slab.mesh)

    def projection(self, slab: Slab, values: CellValues) -> np.ndarray:
        """[node in time]: the final part, projected onto the slab's degree. Collective."""
        assert self._factory.time is not None
        units = np.eye(self._factory.time.size)
        return self._factor * np.array([self._weighted().value(self._weighing(slab, values, unit)) for unit in units])

    @property
    def is_projected(self) -> bool:
        """Whether its share is read from `projection`."""
        return self.objective.is_projected and self._share.place is not None and not self._share.is_pointwise

    @property
    def _factor(self) -> float:
        return self._share.slope * self.objective.factor

    def _parts(self, slab: Slab, values: CellValues) -> list[tuple[Functional, Batch, np.ndarray | float]]:
        """The forms that count on a slab, each with its batch and the factor that takes its derivative to the nodes."""
        share = self._share
        final = bool(self._final.terms) and (share.place is not None or slab.end == self._last_time)
        if not (final or self._running.terms):
            return []
        assert self._factory.time is not None
        if self.is_projected:
            return [(self._weighted(), self._weighing(slab, values, self._factory.time.at(share.place)), 1.0)]
        supermesh = None
        if self.objective.support is not None:
            supermesh = Supermesh(slab.mesh, self.objective.support)
            values = {name: supermesh.pull(self._factory.element, part) for name, part in values.items()}
        batch = partial(Batch, slab.mesh.local, supermesh=supermesh, sizes=self._sizes, mesh=slab.mesh)
        parts: list = [(self._running, batch(slab.start, slab.step, values), 1.0)]
        if final:
            in_time = self._factory.time.at(share.place)
            traces = {name: part @ in_time[:, None] for name, part in values.items()}
            instant = batch(slab.time_at(share.place), 0.0, traces, sites=share.sites, site_weights=share.site_weights)
            parts.append((self._final, instant, in_time))
        return parts

    def integral(self, slab: Slab, values: CellValues) -> float:
        """What the slab adds to Q, without a flux."""
        return self._factor * sum(form.value(batch) for form, batch, _ in self._parts(slab, values))

    def of_solution(self, solver: SlabSolver, slab: Slab, state: State, values: CellValues) -> float:
        """`integral`, with the flux that only the residual gives."""
        return self.integral(slab, values) + (self.flux.integral(solver, slab, state) if self.flux else 0.0)

    def at_sites(self, slab: Slab, values: CellValues) -> np.ndarray:
        """[site]: the final part at each of a share's points."""
        form, batch, _ = self._parts(slab, values)[-1]
        return form.at_sites(batch)

    @property
    def lattice_basis(self) -> Basis:
        """One that holds the final part of a `Pointwise` goal, or else comes near to it."""
        element = self._factory.element
        return lagrange(element.cell, max(element.degree, 1) + (0 if self.objective.is_polynomial else EXTRA_DEGREES))

    def on_lattice(self, slab: Slab, cells: np.ndarray | None, place: float, basis: Basis) -> np.ndarray:
        """[local cell, node]: the final part at a place in the slab, for the cell values of u if it holds that."""
        of_u = {} if cells is None else {"u": cells}
        _, batch, _ = self.for_share(Share(objective=0, place=place))._parts(slab, of_u)[-1]
        values = self._lattice(basis).values(batch)
        return require_finite(slab.mesh.comm, values, "the goal")

    def on_cells(self, slab: Slab, values: CellValues, sizes: CellSizes | None = None, **shifts: Any) -> np.ndarray:
        """The integral over each local cell. `Batch` describes the `shifts` of its data."""
        total = np.zeros(len(slab.mesh.local))
        for form, batch, _ in self._parts(slab, values):
            owner = batch.supermesh.owner if batch.supermesh else np.arange(len(total))
            total += np.bincount(
                owner, form.derivative(replace(batch, sizes=sizes or batch.sizes, **shifts)), len(total)
            )
        return self._factor * total

    @property
    def projected(self) -> list[Projected]:
        """The data on its own grid that it integrates."""
        return self._running.projected + self._final.projected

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
        return self._factor * total

    def sensitivity(self, slab: Slab, values: CellValues, variation: Variation) -> list[Sensitivity]:
        """The derivative of `integral` in some data that the goal may hold."""
        return [
            Sensitivity(
                batch.start, batch.step, self._on_cells(batch, variation.element, variation.derivative(form, batch))
            )
            for form, batch, _ in self._parts(slab, values)
            if variation.changes(form)
        ]

    def _on_cells(self, batch: Batch, element: Element, pieces: np.ndarray) -> np.ndarray:
        return self._factor * (batch.supermesh.push(element, pieces) if batch.supermesh else pieces)
