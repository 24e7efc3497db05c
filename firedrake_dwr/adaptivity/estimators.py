"""The default estimator, and the way any estimator is run over a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from ..output.record import Contributions
from ..parallel import concatenated
from ..solvers.backward import Backward
from ..solvers.discretisation import Discretisation
from ..solvers.dual import DualSlab
from ..solvers.forward import Progress, Sweep
from ..solvers.linear import require_finite
from ..storage import Store
from ..timing import timed

Weigher = Callable[[Backward, int, DualSlab], list[tuple[float, np.ndarray]]]
"""For a slab and each goal: this rank's share of η_time, and η_space on the local cells. Slabs come last to first."""


class Estimator(Protocol):
    needs_patches: ClassVar[bool]
    at_midpoint: ClassVar[bool]
    estimates_flow: ClassVar[bool]

    def weigher(self, run: Discretisation) -> Weigher: ...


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

    def weigher(self, run: Discretisation) -> Weigher:
        return lambda backward, index, dual: weigh(dual)


def weigh(dual: DualSlab) -> list[tuple[float, np.ndarray]]:
    slab, primal, enriched = dual.slab, dual.primal, dual.enriched
    residual = require_finite(enriched.comm, -enriched.residual(slab, dual.state), "the residual of the form")
    # The data in the enriched space, and in that space with the primal degree in time.
    data = enriched.boundary_values(slab, enriched.time.nodes)
    smooth_data = enriched.time.interpolate(primal.time, enriched.boundary_values(slab, primal.time.nodes))
    require_finite(enriched.comm, data, "the Dirichlet data")
    parts = []
    for z, reaction in zip(dual.duals, dual.reactions, strict=True):
        smooth = enriched.time.interpolate(primal.time, primal.time.interpolate(enriched.time, z))
        coarse = enriched.constraints.normalised(enriched.interpolate(primal, primal.interpolate(enriched, z)))
        reaction = reaction * enriched.constraints.fixed[:, None]
        in_time = residual * (z - smooth) + reaction * (data - smooth_data)
        in_space = residual * (smooth - coarse) + reaction * (smooth_data - dual.state.values)
        parts.append((in_time.sum(), enriched.space.share(in_space.sum(1))))
    return parts


@timed("dual")
def estimate(
    run: Discretisation, sweep: Sweep, goals: int, estimator: Estimator, weigher: Weigher, duals: Store | None,
    progress: Progress,
) -> Contributions:  # fmt: skip
    """`duals`, if given, receives the first goal's dual solution."""
    backward = Backward(run, sweep, goals, estimator.at_midpoint, estimator.estimates_flow)
    time, space = np.zeros((goals, len(sweep.grid))), []

    def visit(index: int, dual: DualSlab) -> None:
        with timed("estimate"):
            time[:, index], cells = zip(*weigher(backward, index, dual), strict=True)
            space.append(concatenated(run.comm, np.transpose(cells)).T)
        if duals is not None:
            duals.append(dual.duals[0])

    backward.sweep_slabs(visit, progress)
    if duals is not None:
        duals.reverse()
    flow = np.zeros((goals, len(run.flow.velocity.mesh.leaves) if run.flow else 0))
    if run.flow is not None and estimator.estimates_flow:
        flow = concatenated(run.comm, np.transpose([cells for _, cells in weigh(run.flow.dual(backward.flow_loads()))])).T
    return Contributions(run.comm.allreduce(time), space[::-1], flow)
