"""The backward sweep of any subproblem: its dual problems, from the last slab to the first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..algebra.corrections import Accuracy
from ..meshes.leaf_mesh import LeafMesh, mesh_of
from ..slabs.dual import DualLoad, DualSlab, Linearisation, solve_duals
from ..slabs.lagrangian import Lagrangian
from ..slabs.slab import Slab, State
from ..spaces.supermesh import Supermesh
from ..timing import timed
from .forward import Sweep
from .marching import Progress, silently
from .subproblem import Subproblem


class DualLoads(Protocol):
    """The right-hand sides of a subproblem's dual problems, one for each goal."""

    def on_slab(self, about: Linearisation) -> list[DualLoad]: ...


def solve_adjoint(
    subproblem: Subproblem,
    sweep: Sweep,
    loads: DualLoads,
    *,
    visitors: Sequence[Callable[[DualSlab], None]],
    at_midpoint: bool = False,
    exact: bool = False,
    progress: Progress = silently,
) -> None:
    """Solves ∂L/∂u = 0, that is A'(u)(φ, z) = J'(u)(φ) for all enriched φ. Collective.

    Args:
        subproblem: The equation and its degrees.
        sweep: Its forward solution.
        loads: J'(u) of each goal.
        visitors: Each is called with the duals on every slab, from the last to the first. Nothing else keeps them.
        at_midpoint: Whether to linearise at (u_h + u⁺)/2 where the sweep has u⁺. That leaves a remainder of third
            order in the error (R. Becker and R. Rannacher, Acta Numerica 10, 2001).
        exact: Whether it is the discrete adjoint, in u_h's own degrees. Even matrix-free solves then go on to rounding
            error, and not only as far as an estimate needs.
        progress: Told of each slab.
    """
    grid = sweep.grid
    solvers = subproblem.enriched
    mesh = subproblem.known_mesh(grid.leaves[-1]) or LeafMesh(grid.forest, grid.leaves[-1])
    reduction = None if exact else Accuracy.on_each_slab(Accuracy.of_estimate, len(grid))
    from_later: list[np.ndarray] = []
    with timed(subproblem.adjoint_phase), subproblem.reading(sweep.coefficients):
        for index in reversed(range(len(grid))):
            progress(subproblem.adjoint_phase, len(grid) - 1 - index, len(grid))
            earlier_mesh = None
            before = None
            if index > 0:
                earlier_mesh = solvers.known_mesh(grid.leaves[index - 1]) or mesh_of(grid.leaves[index - 1], mesh)
                before = Supermesh(mesh, earlier_mesh.leaves)
            slab = Slab(mesh, grid.times[index], grid.times[index + 1], before)
            with subproblem.naming(subproblem.adjoint_phase, index, slab):
                about = _linearisation(subproblem, sweep, index, slab, earlier_mesh, at_midpoint)
                at_u_h = Lagrangian(subproblem.weighing.on(mesh, about.enriched.space), slab, about.u_embedded)
                on_slab = loads.on_slab(about)
                if about.u_limited is not None:
                    on_slab = [_through_limiter(load, about) for load in on_slab]
                dual = solve_duals(about, at_u_h, on_slab, from_later, reduction)
                if earlier_mesh is not None:
                    from_later = list(map(about.at_midpoint.derivative_in_previous, dual.duals))
                    mesh = earlier_mesh
                for visit in visitors:
                    visit(dual)
            PETSc.garbage_cleanup(mesh.comm)
    subproblem.end_adjoint()


def _through_limiter(load: DualLoad, about: Linearisation) -> DualLoad:
    """By the chain rule, for a goal that reads u_h within its bounds.

    Towards u⁺ it takes the secant of clipping each node. So the dual finds what has caused an undershoot, however far
    away. What the limiter changes beyond that is an error of each cell.
    """
    plain = load.cells - load.of_fluxes
    if about.u_enriched is None:
        space = about.primal.space
        assembled = space.assemble_vector(plain)
        weights = about.primal.limiter.transposed(about.slab, about.u_primal.values, assembled)
        cells = plain + space.on_first_cells(weights - assembled)
        return replace(load, cells=cells + load.of_fluxes)
    solver = about.enriched
    u_h = about.u_embedded.values
    limits = solver.bounds.at(about.slab.start + about.slab.step * solver.time.nodes)
    errors, of_clipped = about.u_enriched - u_h, about.u_enriched - u_h.clip(*limits)
    errors, of_clipped = map(solver.space.to_cells, (errors, of_clipped))
    secants = np.divide(of_clipped, errors, out=np.ones_like(errors), where=abs(of_clipped) < abs(errors))
    by_limiter = (plain * ((1 - secants) * errors - about.by_limiter)).sum((1, 2))
    return replace(load, cells=secants * plain + load.of_fluxes, by_limiter=by_limiter)


def _linearisation(
    subproblem: Subproblem, sweep: Sweep, index: int, slab: Slab, earlier_mesh: LeafMesh | None, at_midpoint: bool
) -> Linearisation:
    primal = subproblem.primal.on(slab.mesh)
    enriched = subproblem.enriched.on(slab.mesh)
    incoming = None
    embedded_incoming = None
    if earlier_mesh is not None:
        incoming = subproblem.primal.on(earlier_mesh).end_value(sweep.primal[index - 1])
        embedded_incoming = primal.level.embed(enriched.level, incoming, in_time=False)
    u_primal = State(sweep.primal[index], incoming)
    u_embedded = State(enriched.interpolate(primal, u_primal.values), embedded_incoming)

    u_enriched = None
    midpoint = u_embedded
    if sweep.enriched is not None:
        u_enriched = sweep.enriched[index]
        if at_midpoint:
            mean_incoming = None
            if earlier_mesh is not None:
                enriched_incoming = subproblem.enriched.on(earlier_mesh).end_value(sweep.enriched[index - 1])
                mean_incoming = (embedded_incoming + enriched_incoming) / 2
            midpoint = State((u_embedded.values + u_enriched) / 2, mean_incoming)
    return Linearisation(
        index=index,
        slab=slab,
        primal=primal,
        enriched=enriched,
        u_primal=u_primal,
        u_embedded=u_embedded,
        u_enriched=u_enriched,
        midpoint=midpoint,
        u_limited=None if sweep.limited is sweep.primal else enriched.interpolate(primal, sweep.limited[index]),
        contact=(sweep.contact if sweep.enriched is None else sweep.enriched_contact).get(index),
        primal_contact=sweep.contact.get(index),
    )
