"""The default estimator, and the way any estimator is run over a grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from ..meshes.cell_sizes import CELL_SIZES
from ..parallel import concatenated, require_finite
from ..slabs.dual import DualSlab
from ..slabs.slab import State
from ..slabs.system import System
from ..storage import Store
from ..sweeps.backward import Backward
from ..sweeps.discretisation import Discretisation
from ..sweeps.forward import Sweep
from ..sweeps.marching import Progress
from ..sweeps.record import Contributions
from ..timing import timed
from .directions import fractions, interpolation_errors, summing_to
from .penalty import PenaltyCheck, check_enrichment
from .sources.data_error import DataCheck

Weigher = Callable[[Backward, int, DualSlab], list[tuple[float, np.ndarray]]]
"""For a slab and each goal: this rank's share of η_time, and η_space as [local cell, direction or 1].

Slabs come last to first.
"""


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
        check_enrichment(discretisation.problem)

        def weigher(backward: Backward, index: int, dual: DualSlab) -> list[tuple[float, np.ndarray]]:
            parts = weigh(dual, discretisation.anisotropic)
            for number, (_, cells) in enumerate(parts):
                if discretisation.objectives[number].is_penalised:
                    cells += backward.slopes[number] * _by_penalty(discretisation, number, dual) * fractions(cells)
            return parts

        return weigher


def _by_penalty(discretisation: Discretisation, number: int, dual: DualSlab) -> np.ndarray:
    """[cell, 1] at u_h: what a goal that holds a penalty gains by the enriched form's."""
    on_cells = partial(discretisation.enriched_goals[number].on_cells, dual.slab, dual.goal_inputs[number])
    return (on_cells() - on_cells(facet_factor=dual.primal.scheme.facet_factor))[:, None]


def weigh(dual: DualSlab, anisotropic: bool) -> list[tuple[float, np.ndarray]]:
    slab, primal, enriched = dual.slab, dual.primal, dual.enriched
    # The data in the enriched space, and in that space with the primal degree in time.
    data = enriched.dirichlet.on_slab(slab, enriched.time)
    smooth_data = enriched.time.interpolate(primal.time, enriched.dirichlet.on_slab(slab, primal.time))
    require_finite(enriched.comm, data, "the Dirichlet data")
    by_direction = anisotropic and slab.mesh.forest.directions > 1
    parts, stabilisation = [], _Stabilisation(dual, by_direction)
    for number, (z, reaction) in enumerate(zip(dual.duals, dual.reactions, strict=True)):
        smooth = enriched.time.interpolate(primal.time, primal.time.interpolate(enriched.time, z))
        restricted = primal.constraints.normalised(primal.interpolate(enriched, z))
        residual = dual.residual
        if (flux := dual.fluxes.get(number)) is not None:
            smooth = np.where(enriched.constraints.fixed[:, None], flux.smooth, smooth)
            restricted = np.where(primal.constraints.fixed[:, None], flux.primal, restricted)
            residual = residual + flux.elsewhere
        coarse = enriched.interpolate(primal, restricted)
        reaction = np.where(enriched.constraints.fixed[:, None], reaction, 0.0)
        in_time = residual * (z - smooth) + reaction * (data - smooth_data)
        in_space = residual * (smooth - coarse) + reaction * (smooth_data - dual.state.values)
        cells = enriched.space.share(in_space.sum(1))[:, None]
        if by_direction:
            errors = partial(interpolation_errors, enriched.space, primal.space.element)
            cells = summing_to(cells[:, 0], errors(residual, smooth) + errors(reaction, smooth_data))
        if stabilisation.changes:
            whole, *by_axis = stabilisation.weighted(primal.space.to_cells(restricted))
            shares = fractions(np.transpose(by_axis)) if by_axis else np.ones(1)
            if by_axis and not _holds_plain_sizes(primal):
                # It is a product of δ and a residual, and with a δ that follows the flow either may be made to shrink.
                shares = (shares + fractions(cells)) / 2
            cells = cells + whole[:, None] * shares
        parts.append((in_time.sum(), cells))
    return parts


def _holds_plain_sizes(system: System) -> bool:
    return any(not term.outline.kinds.isdisjoint(CELL_SIZES) for term in system.forms.volume.terms)


class _Stabilisation:
    """What the primal form has at u_h over the enriched one, and over that of cells narrower along each axis."""

    def __init__(self, dual: DualSlab, by_direction: bool) -> None:
        primal, enriched, self.changes = dual.primal, dual.enriched.scheme, []
        self._primal, self._at = primal, (dual.slab, State(dual.values, dual.previous))
        if enriched.size_factor != primal.scheme.size_factor and primal.forms.volume.holds_cell_sizes:
            self._sizes: list[dict] = [{"size_factor": enriched.size_factor, "facet_factor": enriched.facet_factor}]
            self._sizes += [{"halved_axis": axis} for axis in range(primal.space.element.cell.dim * by_direction)]
            own = primal.cell_residual(*self._at)
            self.changes = [own - primal.cell_residual(*self._at, **sizes) for sizes in self._sizes]

    def weighted(self, weights: np.ndarray) -> list[np.ndarray]:
        """[cell] for each"""
        imbalance = partial(self._primal.imbalance, *self._at, weights)
        own, pairs = imbalance(), zip(self.changes, self._sizes, strict=True)
        return [(change * weights).sum((1, 2)) + own - imbalance(**sizes) for change, sizes in pairs]


class Estimation:
    """An estimator at work on the first `goals` goals of a discretisation."""

    def __init__(self, discretisation: Discretisation, goals: int, estimator: Estimator) -> None:
        self._discretisation, self._goals, self.estimator = discretisation, goals, estimator
        self._weigher, self._check = estimator.weigher(discretisation), DataCheck(discretisation.finer, discretisation)
        self.penalty = PenaltyCheck(discretisation)
        self._flow_check = DataCheck(discretisation.flow.finer) if discretisation.flow else None

    @timed("dual")
    def __call__(self, sweep: Sweep, duals: Store | None, progress: Progress) -> tuple[Contributions, Contributions]:
        """The parts of the estimate, and the data's errors. `duals`, if given, receives the first goal's dual."""
        discretisation, estimator, flow = self._discretisation, self.estimator, self._discretisation.flow
        backward = Backward(discretisation, sweep, self._goals, estimator.at_midpoint, estimator.estimates_flow)
        found: list[tuple[_Parts, _Parts]] = []
        of_flow: list[tuple[_Parts, _Parts]] = []

        def visit(index: int, dual: DualSlab) -> None:
            with timed("estimate"):
                found.append(_with_data(self._weigher(backward, index, dual), self._check, dual, backward.slopes))
            if duals is not None:
                duals.append(dual.duals[0])

        def visit_flow(dual: DualSlab) -> None:
            assert self._flow_check is not None
            of_flow.append(_with_data(weigh(dual, discretisation.anisotropic), self._flow_check, dual))

        backward.sweep_slabs(visit, progress)
        if duals is not None:
            duals.reverse()
        if flow is not None and estimator.estimates_flow:
            flow.sweep_back(backward.flow_loads(), visit_flow, progress)
        elif flow is not None:
            nothing = [(np.zeros(self._goals), np.zeros((self._goals, len(k), 1))) for k in flow.velocity.grid.leaves]
            of_flow += [(parts, parts) for parts in nothing[::-1]]
        estimate, data = (
            Contributions.from_directions(len(found), np.transpose([steps for steps, _ in own]), [c for _, c in own])
            for own in zip(*found[::-1], *of_flow[::-1], strict=True)
        )
        return estimate, data


_Parts = tuple[np.ndarray, np.ndarray]
"""Of one slab, on every rank: [goal] for its step, and [goal, leaf, direction]."""


def _with_data(
    parts: list[tuple[float, np.ndarray]], check: DataCheck, dual: DualSlab, slopes: Sequence[float] = ()
) -> tuple[_Parts, _Parts]:
    comm = dual.enriched.comm

    def on_all_ranks(parts: list[tuple[float, np.ndarray]]) -> _Parts:
        in_time, cells = zip(*parts, strict=True)
        return np.array(in_time), concatenated(comm, np.stack(cells, 1)).swapaxes(0, 1)

    shares, cells = on_all_ranks(parts)
    steps = comm.allreduce(shares)
    sizes = abs(steps) + abs(cells.sum(2)).sum(1)
    return (steps, cells), on_all_ranks(check.on_slab(dual, sizes, cells.shape[2] > 1, slopes))
