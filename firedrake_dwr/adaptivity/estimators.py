"""The default estimator, and the way any estimator is run over a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from ..parallel import concatenated, require_finite
from ..slabs.dual import DualSlab
from ..slabs.slab import State
from ..storage import Store
from ..sweeps.backward import Backward
from ..sweeps.discretisation import Discretisation
from ..sweeps.forward import Progress, Sweep
from ..sweeps.record import Contributions
from ..timing import timed
from .data_error import DataCheck

Weigher = Callable[[Backward, int, DualSlab], list[tuple[float, np.ndarray]]]
"""For a slab and each goal: this rank's share of η_time, and η_space on the local cells. Slabs come last to first."""


class Estimator(Protocol):
    needs_patches: ClassVar[bool]
    at_midpoint: ClassVar[bool]
    estimates_flow: ClassVar[bool]
    size_factor: ClassVar[float]
    """What the enriched form sees of a cell's lengths."""

    def weigher(self, discretisation: Discretisation) -> Weigher: ...


@dataclass(frozen=True)
class EnrichedDual:
    """The default: the primal residual ρ, weighted with a dual solution z of higher degrees.

        η_time = ρ(z − R_τ z),    η_space = ρ(R_τ z − R_h R_τ z) + ρ(R_h R_τ z),

    R_τ and R_h being the interpolations onto the primal degrees. The last term is the stabilisation's: it vanishes
    unless the form holds a cell size, of which ρ sees a quarter. Each part adds its share of the Dirichlet data's
    error. For a linear problem and goal their sum is exactly J(u⁺) − J(u_h), u⁺ being the solution in z's degrees.
    """

    needs_patches: ClassVar[bool] = False
    at_midpoint: ClassVar[bool] = True
    estimates_flow: ClassVar[bool] = True
    size_factor: ClassVar[float] = 0.25

    def weigher(self, discretisation: Discretisation) -> Weigher:
        return lambda backward, index, dual: weigh(dual)


def weigh(dual: DualSlab) -> list[tuple[float, np.ndarray]]:
    slab, primal, enriched, residual = dual.slab, dual.primal, dual.enriched, dual.residual
    # The data in the enriched space, and in that space with the primal degree in time.
    data = enriched.dirichlet.on_slab(slab, enriched.time)
    smooth_data = enriched.time.interpolate(primal.time, enriched.dirichlet.on_slab(slab, primal.time))
    require_finite(enriched.comm, data, "the Dirichlet data")
    parts, stabilisation = [], _stabilisation(dual)
    for z, reaction in zip(dual.duals, dual.reactions, strict=True):
        smooth = enriched.time.interpolate(primal.time, primal.time.interpolate(enriched.time, z))
        restricted = primal.constraints.normalised(primal.interpolate(enriched, z))
        coarse = enriched.interpolate(primal, restricted)
        reaction = np.where(enriched.constraints.fixed[:, None], reaction, 0.0)
        in_time = residual * (z - smooth) + reaction * (data - smooth_data)
        in_space = residual * (smooth - coarse) + reaction * (smooth_data - dual.state.values)
        cells = enriched.space.share(in_space.sum(1))
        if stabilisation is not None:
            cells += (stabilisation * primal.space.to_cells(restricted)).sum((1, 2))
        parts.append((in_time.sum(), cells))
    return parts


def _stabilisation(dual: DualSlab) -> np.ndarray | None:
    """[cell, dof, time]: what the primal form has over the enriched one, at u_h."""
    primal, factor, state = dual.primal, dual.enriched.scheme.size_factor, State(dual.values, dual.previous)
    if factor == primal.scheme.size_factor or not primal.forms.volume.holds_cell_sizes:
        return None
    return primal.cell_residual(dual.slab, state) - primal.cell_residual(dual.slab, state, size_factor=factor)


class Estimation:
    """An estimator at work on the first `goals` goals of a discretisation."""

    def __init__(self, discretisation: Discretisation, goals: int, estimator: Estimator) -> None:
        self._discretisation, self._goals, self.estimator = discretisation, goals, estimator
        self._weigher, self._check = estimator.weigher(discretisation), DataCheck(discretisation.finer, discretisation)
        self._flow_check = DataCheck(discretisation.flow.finer) if discretisation.flow else None

    @timed("dual")
    def __call__(self, sweep: Sweep, duals: Store | None, progress: Progress) -> tuple[Contributions, Contributions]:
        """The parts of the estimate, and the data's errors. `duals`, if given, receives the first goal's dual."""
        flow, comm, estimator = self._discretisation.flow, self._discretisation.comm, self.estimator
        backward = Backward(self._discretisation, sweep, self._goals, estimator.at_midpoint, estimator.estimates_flow)
        time, data_time = np.zeros((2, self._goals, len(sweep.grid)))
        space, data_space = [], []

        def on_all_ranks(parts: list[tuple[float, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
            in_time, cells = zip(*parts, strict=True)
            return np.array(in_time), concatenated(comm, np.transpose(cells)).T

        def visit(index: int, dual: DualSlab) -> None:
            with timed("estimate"):
                shares, cells = on_all_ranks(self._weigher(backward, index, dual))
                time[:, index] = comm.allreduce(shares)
                space.append(cells)
                sizes = abs(time[:, index]) + abs(cells).sum(1)
                data_time[:, index], cells = on_all_ranks(self._check.on_slab(dual, sizes, backward.slopes))
                data_space.append(cells)
            if duals is not None:
                duals.append(dual.duals[0])

        backward.sweep_slabs(visit, progress)
        if duals is not None:
            duals.reverse()
        in_flow = data_flow = np.zeros((self._goals, len(flow.velocity.mesh.leaves) if flow else 0))
        if flow is not None and self._flow_check is not None and estimator.estimates_flow:
            dual = flow.dual(backward.flow_loads())
            _, in_flow = on_all_ranks(weigh(dual))
            _, data_flow = on_all_ranks(self._flow_check.on_slab(dual, abs(in_flow).sum(1)))
        estimate = Contributions(time=time, space=space[::-1], flow=in_flow)
        return estimate, Contributions(time=data_time, space=data_space[::-1], flow=data_flow)
