"""The default estimator, and the way any estimator is run over a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from ..parallel import concatenated, require_finite
from ..slabs.dual import DualSlab
from ..storage import Store
from ..sweeps.backward import Backward
from ..sweeps.discretisation import Discretisation
from ..sweeps.forward import Progress, Sweep
from ..sweeps.record import Contributions
from ..timing import timed
from .quadrature_check import QuadratureCheck

Weigher = Callable[[Backward, int, DualSlab], list[tuple[float, np.ndarray]]]
"""For a slab and each goal: this rank's share of η_time, and η_space on the local cells. Slabs come last to first."""


class Estimator(Protocol):
    needs_patches: ClassVar[bool]
    at_midpoint: ClassVar[bool]
    estimates_flow: ClassVar[bool]

    def weigher(self, discretisation: Discretisation) -> Weigher: ...


@dataclass(frozen=True)
class EnrichedDual:
    """The default: the primal residual ρ, weighted with a dual solution z of higher degrees.

        η_time = ρ(z − R_τ z),    η_space = ρ(R_τ z − R_h R_τ z),

    R_τ and R_h being the interpolations onto the primal degrees. Each part adds its share of the Dirichlet data's
    error. For a linear problem and goal their sum is exactly J(u⁺) − J(u_h), u⁺ being the solution in z's degrees.
    """

    needs_patches: ClassVar[bool] = False
    at_midpoint: ClassVar[bool] = True
    estimates_flow: ClassVar[bool] = True

    def weigher(self, discretisation: Discretisation) -> Weigher:
        return lambda backward, index, dual: weigh(dual)


def weigh(dual: DualSlab) -> list[tuple[float, np.ndarray]]:
    slab, primal, enriched, residual = dual.slab, dual.primal, dual.enriched, dual.residual
    # The data in the enriched space, and in that space with the primal degree in time.
    data = enriched.boundary_values(slab, enriched.time.nodes)
    smooth_data = enriched.time.interpolate(primal.time, enriched.boundary_values(slab, primal.time.nodes))
    require_finite(enriched.comm, data, "the Dirichlet data")
    parts = []
    for z, reaction in zip(dual.duals, dual.reactions, strict=True):
        smooth = enriched.time.interpolate(primal.time, primal.time.interpolate(enriched.time, z))
        coarse = enriched.constraints.normalised(enriched.interpolate(primal, primal.interpolate(enriched, z)))
        reaction = np.where(enriched.constraints.fixed[:, None], reaction, 0.0)
        in_time = residual * (z - smooth) + reaction * (data - smooth_data)
        in_space = residual * (smooth - coarse) + reaction * (smooth_data - dual.state.values)
        parts.append((in_time.sum(), enriched.space.share(in_space.sum(1))))
    return parts


class Estimation:
    """An estimator at work on the first `goals` goals of a discretisation."""

    def __init__(
        self, discretisation: Discretisation, goals: int, estimator: Estimator, check_quadrature: bool
    ) -> None:
        self._discretisation, self._goals, self.estimator = discretisation, goals, estimator
        self._weigher = estimator.weigher(discretisation)
        self._check = QuadratureCheck(discretisation) if check_quadrature else None

    @timed("dual")
    def __call__(self, sweep: Sweep, duals: Store | None, progress: Progress) -> Contributions:
        """`duals`, if given, receives the first goal's dual solution."""
        flow, comm, estimator = self._discretisation.flow, self._discretisation.comm, self.estimator
        backward = Backward(self._discretisation, sweep, self._goals, estimator.at_midpoint, estimator.estimates_flow)
        time, space, checks = np.zeros((self._goals, len(sweep.grid))), [], []

        def visit(index: int, dual: DualSlab) -> None:
            with timed("estimate"):
                time[:, index], cells = zip(*self._weigher(backward, index, dual), strict=True)
                space.append(concatenated(comm, np.transpose(cells)).T)
                if self._check:
                    checks.append(self._check.on_slab(dual))
            if duals is not None:
                duals.append(dual.duals[0])

        backward.sweep_slabs(visit, progress)
        if duals is not None:
            duals.reverse()
        in_flow = np.zeros((self._goals, len(flow.velocity.mesh.leaves) if flow else 0))
        if flow is not None and estimator.estimates_flow:
            parts = weigh(flow.dual(backward.flow_loads()))
            in_flow = concatenated(comm, np.transpose([cells for _, cells in parts])).T
        quadrature = QuadratureCheck.errors(backward, checks) if checks else np.zeros(self._goals)
        return Contributions(time=comm.allreduce(time), space=space[::-1], flow=in_flow, quadrature=quadrature)
