"""A problem's bounds on one mesh: their values, and where they may exert a force."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np

from ..forms.bounds import Bound
from ..kernels.lattice import Extremes
from ..kernels.points import Points
from ..meshes.lagrange import Basis
from ..parallel import largest_over_ranks
from ..quadrature.laws import Tops
from .assembler import SlabAssembler
from .dirichlet import nodes_of
from .slab import Slab, State

ROUNDING = 1e-13
"""A force counts as none below this share of the largest on its slab."""
NO_STABILISATION = 1e-20
"""Cells of this share of their size have none. Its test functions take either sign."""


def in_control_points(basis: Basis, time: Basis, cells: np.ndarray) -> np.ndarray:
    """[cell, node, node in time] in Bernstein's bases, whose coefficients enclose all values."""
    return basis.to_control_points @ cells @ time.to_control_points.T


class SlabBounds:
    """The bounds of an assembler's equation. All methods are collective."""

    beyond_samples = 0.5
    """A peak of gridded data may be higher than it seems by this share of its rise over a cell's vertices."""
    probe = 1e-4
    """The share of a component's size by which it is moved, to find the sign of its equation."""

    def __init__(self, assembler: SlabAssembler) -> None:
        self._assembler = assembler
        self._space = assembler.space
        self._forms = assembler.forms.bounds
        self.bounds = list(self._forms)
        self._steady: dict[tuple[Bound, Basis | None], np.ndarray] = {}
        self._tops: dict[Bound, tuple[tuple[float, float], Tops]] = {}
        """For the last slab, with its ends."""
        self._extremes = cache(self._extremes_of)
        self.points = cache(self._points_of)

    def in_cells(self, component: int) -> tuple[Basis, np.ndarray]:
        """A component's basis, and its places among a cell's values."""
        element = self._space.element
        return element.block_of(component).basis, np.flatnonzero(element.component_of_dof == component)

    def _extremes_of(self, bound: Bound) -> Extremes | None:
        """For a bound that holds data on its own grid."""
        inputs = self._assembler.level.inputs
        is_gridded = inputs.gridded_in([bound.value])
        return Extremes(bound.side * bound.value, inputs, with_vectors=True) if is_gridded else None

    def _points_of(self, component: int, lattice: Basis | None) -> Points:
        if lattice is None:
            return nodes_of(self._space, self._space.component == component)
        cells = self._space.mesh.local
        owner, node = np.divmod(np.arange(len(cells) * len(lattice)), len(lattice))
        return Points(cells, owner, lattice.nodes, node)

    def values(self, bound: Bound, times: np.ndarray, lattice: Basis | None = None) -> np.ndarray:
        """A bound at its component's dofs, [dof, time]; or at the nodes of a `lattice`, [local cell, node, time]."""
        shape = [int(np.sum(self._space.component == bound.component))]
        if lattice is not None:
            shape = [len(self._space.mesh.local), len(lattice)]
        if bound.number is not None:
            return np.full((*shape, len(times)), bound.number)
        data = self._forms[bound].values
        if (values := self._steady.get((bound, lattice))) is None:
            points = self.points(bound.component, lattice)
            values = np.hstack([data.at(points, time) for time in (times[:1] if data.is_steady else times)])
            complaint = f"{bound.name} is NaN or infinite; where there is to be none, give a distant one"
            self.refuse(~np.isfinite(values), points, times, complaint)
            if data.is_steady:
                self._steady[bound, lattice] = values
        return np.broadcast_to(values, (len(values), len(times))).reshape(*shape, len(times))

    def tops(self, bound: Bound, slab: Slab, lattice: Basis) -> Tops:
        """Those of a bound times its side, in the local cells of a slab."""
        data = self._forms[bound].values
        ends = (0.0, 0.0) if data.is_steady else (slab.start, slab.end)
        if bound not in self._tops or self._tops[bound][0] != ends:
            places = [0.0] if data.is_steady else np.union1d([0.0], self._assembler.time.lobatto)
            times = list(map(slab.time_at, places))
            # A table has its peaks at its readings.
            snapshots = [field.times_within(*ends) for field in data.data.snapshots]
            readings = np.concatenate([data.data.whole_timeline.readings_within(*ends), *snapshots])
            tops = self._tops_at(bound, [*times, *chain(*snapshots)], lattice)
            if len(readings):
                highest = np.where(np.isinf(tops.highest), -np.inf, tops.highest)
                for time in readings:
                    at_reading = bound.side * self.values(bound, np.array([time]), lattice)
                    highest = np.maximum(highest, at_reading.max((1, 2)))
                tops = Tops(highest, np.ones_like(tops.is_rough), tops.spikes)
            self._tops[bound] = ends, tops
        return self._tops[bound][1]

    def _tops_at(self, bound: Bound, times: list[float], lattice: Basis) -> Tops:
        forms = self._forms[bound]
        cells = self._space.mesh.local
        if (extremes := self._extremes(bound)) is not None:
            highest = np.hstack([extremes.at(cells, time) for time in times]).max(1)
            at_vertices = (bound.side * self.values(bound, np.array(times), lattice))[:, lattice.vertex_nodes]
            # In cells about as fine as its grid the data is only sampled, which falls short of a sharp top.
            highest += self.beyond_samples * (highest - at_vertices.max((1, 2))).clip(min=0)
            spikes = np.max([extremes.beyond_projections(cells, time) for time in times], axis=0)
            where_clipped = np.where(spikes > 0, spikes, np.inf)
            return Tops(highest, np.ones(len(cells), dtype=bool), np.nan_to_num(spikes), where_clipped)
        if forms.variables is None:
            return Tops(np.full(len(cells), np.inf), np.zeros(len(cells), dtype=bool), np.zeros(len(cells)))
        samples = np.stack([forms.variables.at(self.points(bound.component, lattice), time).T for time in times], 2)
        return forms.law.tops(samples.reshape(len(samples), len(cells), len(lattice) * len(times)))

    def at(self, times: np.ndarray) -> np.ndarray:
        """[lower or upper, dof, time], which is infinite where there is no bound."""
        limits = np.multiply.outer([-np.inf, np.inf], np.ones((self._space.owned_size, len(times))))
        for bound in self.bounds:
            limits[bound.row, self._space.component == bound.component] = self.values(bound, times)
        return limits

    def enforced(self, slab: Slab, state: Callable[[], State]) -> np.ndarray | None:
        """The bounds `at` a slab's Lobatto nodes, but only where they may exert a force; None if that is nowhere."""
        may_push = {bound: self.may_push(bound, slab, state) for bound in self.bounds}
        space = self._space
        if not space.comm.allreduce(sum(map(np.count_nonzero, may_push.values()))):
            return None
        limits = self.at(np.array(list(map(slab.time_at, self._assembler.time.lobatto))))
        for bound, cells in may_push.items():
            is_near = space.scatter_diagonal(np.repeat(1.0 * cells[:, None, None], space.dofs.size, 1))[:, 0] > 0
            is_free = (space.component == bound.component) & (~is_near | self._assembler.constraints.fixed)
            limits[bound.row, is_free] = -bound.side * np.inf
        return limits

    @property
    def depend_on_state(self) -> bool:
        """Whether the other components decide where a bound is `enforced`."""
        return any(forms.force and forms.force.depends_on("u") for forms in self._forms.values())

    def may_push(self, bound: Bound, slab: Slab, state: Callable[[], State]) -> np.ndarray:
        """[local cell]: whether `force_at` the bound has its sign for a test function of Bernstein's basis.

        Elsewhere a solution passes the bound only by its error. A force there would add mass, and take far longer.
        """
        assembler = self._assembler
        forms = self._forms[bound]
        if forms.force is None or forms.force_at_instant is None or not forms.force.terms:
            return np.full(len(self._space.mesh.local), forms.force is None)
        time = assembler.time
        values = {}
        if self._space.element.component_count > 1:
            values["u"] = self._clipped(self._space.to_cells(state().values))
        sizes = assembler.level.sizes._replace(factor=NO_STABILISATION)
        over_slab = replace(assembler.batch(slab.start, slab.step, values), sizes=sizes)
        moments = [forms.force.derivative(over_slab, "z") @ time.basis.from_control_points]
        if not assembler.level.equation.steady:  # A push may end just after the slab has started.
            at_start = {name: cells @ time.start[:, None] for name, cells in values.items()}
            instant = replace(over_slab, start=slab.time_at(0), step=0.0, values=at_start)
            moments.append(slab.step * forms.force_at_instant.derivative(instant, "z"))
        basis, dofs = self.in_cells(bound.component)
        pushes = basis.from_control_points.T @ np.concatenate(moments, 2)[:, dofs]
        pushes *= bound.side * self.orientations(slab, state)[bound.component]
        (largest,) = largest_over_ranks(self._space.comm, [np.nan_to_num(abs(pushes), posinf=0).max(initial=0)])
        return ~(pushes.max((1, 2)) <= ROUNDING * largest)

    def _clipped(self, cells: np.ndarray) -> np.ndarray:
        """Cell values whose control points are within the constant bounds. Neighbours may disagree at hanging nodes."""
        cells = cells.copy()
        time = self._assembler.time.basis
        for bound in self.bounds:
            if bound.number is not None:
                basis, dofs = self.in_cells(bound.component)
                gaps = (bound.side * in_control_points(basis, time, cells[:, dofs] - bound.number)).clip(min=0)
                cells[:, dofs] = (
                    bound.number + bound.side * basis.from_control_points @ gaps @ time.from_control_points.T
                )
        return cells

    def orientations(self, slab: Slab, state: Callable[[], State]) -> np.ndarray:
        """[component]: −1 if its equation is written so that it falls as that component rises, and otherwise 1."""
        known = self._assembler.forms.orientations
        for component in sorted({bound.component for bound in self.bounds} - known.keys()):
            if (sign := self._orientation(component, slab, state())) != 0:
                known[component] = sign
        return np.array([known.get(component, 1.0) for component in range(self._space.element.component_count)])

    def _orientation(self, component: int, slab: Slab, state: State) -> float:
        """The sign of the work along a rough change, in the terms under `Dt` if there are any."""
        assembler = self._assembler
        space = self._space
        is_moved = (space.component == component) & ~assembler.constraints.fixed
        size = assembler.constraints.components.maxima(state.values)[component] or 1.0
        change = (self.probe * size * is_moved * np.random.default_rng(0).random(space.owned_size))[:, None]
        terms = assembler.jump if assembler.level.equation.has_rate[component] else assembler.cell_residual
        forces = terms(slab, replace(state, values=state.values + change)) - terms(slab, state)
        return float(np.sign(space.comm.allreduce(np.nansum(forces * space.to_cells(change)))))

    def refuse(self, sizes: np.ndarray, points: Points, times: np.ndarray, complaint: str) -> None:
        """Raises an error for the largest of `sizes[point, time]` on all ranks, if that is not zero."""
        worst: tuple[float, list[float], float] = 0.0, [], 0.0
        if sizes.any():
            point, time = np.unravel_index(sizes.argmax(), sizes.shape)
            worst = float(sizes.max()), points.coordinates[point].tolist(), float(times[time])
        size, coordinates, instant = max(self._space.comm.allgather(worst))
        if size:
            place = f"x = ({', '.join(f'{x:.6g}' for x in coordinates)})"
            when = "" if self._assembler.level.equation.steady else f" and t = {instant:.6g}"
            raise ValueError(f"At {place}{when}, {complaint.format(size)}.")
