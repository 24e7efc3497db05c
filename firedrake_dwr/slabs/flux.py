"""A boundary flux on one slab. Its dual solution has the flux's weight as Dirichlet data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..forms.flux import Flux
from ..kernels.batch import Batch
from ..kernels.functional import Functional
from ..kernels.slab_forms import FunctionalFactory
from ..kernels.variations import Variation
from ..spaces.time_basis import TimeBasis
from .dirichlet import BoundaryData
from .misfit import BoundaryMisfit
from .slab import Sensitivity, Slab, State
from .solver import SlabSolver


@dataclass(frozen=True)
class FluxWeights:
    """What the estimate needs of a flux beside its dual. All are free values.

    Attributes:
        enriched: w in the enriched degrees.
        primal_in_time: w in the enriched space, but of the primal degree in time.
        primal: w in the primal degrees.
        elsewhere: C(u_h) on the enriched basis.
    """

    enriched: np.ndarray
    primal_in_time: np.ndarray
    primal: np.ndarray
    elsewhere: np.ndarray


class FluxForms:
    """`Flux` in the degrees of one level."""

    def __init__(self, flux: Flux, factory: FunctionalFactory, last_time: float) -> None:
        self._flux = flux
        self._factory = factory
        self._last_time = last_time
        self._values = [factory.at_points(weight.value) for weight in flux.weights]
        self._elsewhere = {region: factory.over_slab(terms) for region, terms in flux.elsewhere.items()}
        self._last: list[BoundaryData] = []
        """The boundary data of the last space. Its copies share it."""
        self._misfit = cache(lambda: BoundaryMisfit(factory, flux.weights))
        self._slope = 1.0
        self._place: float | None = None

    def read(self, slope: float, place: float | None) -> FluxForms:
        """A multiple of it. With a place, from 0 to 1, it is read there in any slab, and not at the last time."""
        other = copy(self)
        other._slope = slope
        other._place = place
        return other

    def counts_on(self, slab: Slab) -> bool:
        """Whether the slab adds to the flux."""
        return self._flux.over_time or self._place is not None or slab.end == self._last_time

    def _on(self, solver: SlabSolver) -> BoundaryData:
        if not self._last or self._last[0].space is not solver.space:
            self._last[:] = [BoundaryData(self._flux.weights, self._values, self._factory.rule, solver.space)]
        return self._last[0]

    def misfit(self, solver: SlabSolver, slab: Slab, residual: np.ndarray) -> np.ndarray:
        """[local cell]: the error from a weight that the nodes miss, which may be the same in every degree."""
        residual = self._slope * residual
        if self._flux.over_time:
            return self._misfit().weighted(self._on(solver), slab.start, slab.step, [residual])[0]
        return self._misfit().weighted(self._on(solver), slab.time_at(self._place), 0.0, [residual / slab.step])[0]

    def weights(self, solver: SlabSolver, slab: Slab, time: TimeBasis | None = None) -> np.ndarray:
        """w as free values, in the solver's degree in time or a lower one."""
        data = self._on(solver)
        time = time or solver.time
        if self._flux.over_time:
            return self._slope * solver.time.interpolate(time, data.on_slab(slab, time))
        values = self._slope * self.weights_at(solver, slab.time_at(self._place))
        return solver.time.interpolate(time, values * self._evaluating(slab, time))

    def _evaluating(self, slab: Slab, time: TimeBasis) -> np.ndarray:
        """[node]: the polynomial in time, against which the integral of any other is its value at the flux's place."""
        return time.at(self._place) / (slab.step * time.weights)

    def weights_at(self, solver: SlabSolver, time: float) -> np.ndarray:
        """w at an instant, as free values [dof, 1]."""
        data = self._on(solver)
        values = np.zeros((solver.space.owned_size, 1))
        for number, dofs in enumerate(data.dofs):
            values[dofs] = data.at(number, np.array([time]))
        return values

    def elsewhere(self, solver: SlabSolver, slab: Slab, variable: str, **free: np.ndarray) -> np.ndarray:
        """[local cell, dof, time]: a derivative of C."""
        parts = self._of_regions(solver, slab, lambda form, batch: form.derivative(batch, variable), free)
        return sum(parts, np.zeros((len(slab.mesh.local), solver.space.element.size, solver.time.size)))

    def _of_regions(
        self,
        solver: SlabSolver,
        slab: Slab,
        derivative: Callable[[Functional, Batch], np.ndarray],
        free: dict[str, np.ndarray],
    ) -> Iterator[np.ndarray]:
        """A derivative of each part of C, which is zero outside that part's region."""
        cells = slab.mesh.local
        batch = Batch(cells, slab.start, slab.step, {name: solver.space.to_cells(part) for name, part in free.items()})
        for region, form in self._elsewhere.items():
            part = derivative(form, batch)
            if region is not None:
                part[~cells.region(region)] = 0
            yield part

    def sensitivity(self, solver: SlabSolver, slab: Slab, state: State, variation: Variation) -> list[Sensitivity]:
        """The derivative of C in some data. The dual has w as its Dirichlet data, and so gives that of A(u)(w)."""
        free = {"u": state.values, "z": self.weights(solver, slab)}
        parts = self._of_regions(solver, slab, variation.derivative, free)
        return [Sensitivity(slab.start, slab.step, part) for part in parts]

    def sensitivity_of_weight(
        self, solver: SlabSolver, slab: Slab, state: State, variation: Variation
    ) -> list[Sensitivity]:
        """What some data changes through w itself."""
        if not any(weight.changes_with(variation) for weight in self._values):
            return []
        reactions = self._slope * self.reactions(solver, slab, state)
        if self._flux.over_time:
            return self._on(solver).sensitivity(slab, solver.time, reactions, variation)
        at_place = reactions @ self._evaluating(slab, solver.time)[:, None]
        return self._on(solver).sensitivity_at(slab.time_at(self._place), at_place, variation)

    def reactions(self, solver: SlabSolver, slab: Slab, state: State) -> np.ndarray:
        """[dof, time]: the flux for each basis function on its facets as the weight; zero for the others."""
        on_facets = self._on(solver).fixed[:, None]
        beside = solver.space.cells_at(on_facets)
        given_back = solver.space.assemble_vector(self.elsewhere(solver, slab, "z", u=state.values))
        return np.where(on_facets, given_back - solver.residual(slab, state, wanted=beside), 0.0)

    def integral(self, solver: SlabSolver, slab: Slab, state: State) -> float:
        """What the slab adds to the flux."""
        if not self.counts_on(slab):
            return 0.0
        return solver.comm.allreduce(np.sum(self.reactions(solver, slab, state) * self.weights(solver, slab)))
