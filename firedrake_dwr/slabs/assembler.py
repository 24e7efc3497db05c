"""The residual, the matrices and the other derivatives of a level's form, on one mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.constraints import Constraints
from ..algebra.operators import Kronecker, Matrices, Spatial
from ..kernels.batch import Batch
from ..kernels.functional import Functional
from ..kernels.points import Points
from ..kernels.variations import Variation
from ..meshes.cell_sizes import CellSizes
from ..spaces.space import Space
from ..spaces.supermesh import Supermesh
from .dirichlet import BoundaryData, nodes_of
from .level import Level
from .slab import Sensitivity, Slab, State


class SlabAssembler:
    """Rᵢ(u) = A(u)(φᵢ) for the basis φ of a space and its derivatives, on any slab that has its mesh."""

    def __init__(self, level: Level, space: Space) -> None:
        self.level = level
        self.forms = level.forms
        self.time = level.time
        self.comm = space.comm
        self.space = space

    @cached_property
    def dirichlet(self) -> BoundaryData:
        forms = self.forms
        return BoundaryData(
            forms.equation.dirichlet, forms.dirichlet, forms.factory.rule, self.space, self.level.offset
        )

    @cached_property
    def constraints(self) -> Constraints:
        floating = self.forms.equation.nullspace_components
        volumes = None
        if floating:
            volumes = self.space.assemble_vector(self.forms.integral.derivative(self.batch(), "z"))
        return Constraints(self.space, self.dirichlet.fixed, floating, volumes)

    def interpolate(self, source: SlabAssembler, values: np.ndarray) -> np.ndarray:
        """Free values in other degrees on the same mesh, in this level's."""
        return self.time.interpolate(source.time, self.space.interpolate(source.space, values))

    def initial_value(self, time: float) -> np.ndarray:
        """The initial value, interpolated: [dof, 1]."""
        space = self.space
        element = space.element
        cells = space.mesh.local
        if not element.has_hdiv:
            values = self.forms.initial_guess.at(nodes_of(space, slice(None)), time)
            return np.take_along_axis(values, space.component[:, None], 1)
        owner, node = np.divmod(np.arange(len(cells) * element.size), element.size)
        values = self.forms.initial_guess.at(Points(cells, owner, element.nodes, node), time)
        inverses = np.linalg.inv(cells.piola(element.nodes)).reshape(len(values), *(element.cell.dim,) * 2)
        return space.from_nodes(element.mapped_at_points(lambda: inverses, values))

    def end_value(self, values: np.ndarray) -> np.ndarray:
        """The cell values [cell, dof, 1] at the slab's end, from free values."""
        return self.space.to_cells(values @ self.time.end[:, None])

    def cell_residual(
        self,
        slab: Slab,
        state: State,
        *,
        at_zero: bool = False,
        sizes: CellSizes | None = None,
        wanted: np.ndarray | None = None,
    ) -> np.ndarray:
        """∂A/∂z on each cell, [cell, dof, time].

        With `at_zero`, u is zero on the slab. `sizes` replace the level's. With `wanted[cell]` only those are right.
        """
        volume, start, (incoming, before) = self._batches(slab, state, with_u=not at_zero)
        volume = replace(volume, wanted=wanted)
        if sizes:
            volume = replace(volume, sizes=sizes)
            start = replace(start, sizes=sizes)
            before = replace(before, sizes=sizes)
        at_start = self.forms.start_load if at_zero else self.forms.start
        cells = self._trace(slab, at_start, start, incoming, before) * self.time.start
        for inside in self._volume_forms(at_zero):
            cells += inside.derivative(volume, "z")
        return cells

    def jump(self, slab: Slab, state: State) -> np.ndarray:
        """(b(u(t₀+)) − b(u(t₀−)), w(φ)) at the slab's start t₀, on each cell: [cell, dof, 1]."""
        _, start, (incoming, before) = self._batches(slab, state)
        return self._trace(slab, self.forms.start, start, incoming, before)

    def _trace(self, slab: Slab, own: Functional, start: Batch, incoming: Functional, before: Batch) -> np.ndarray:
        """[cell, dof, 1]: the terms of the jump in the slab's own value, and those in the incoming one."""
        return own.derivative(start, "z") + self._to_own_cells(slab, incoming.derivative(before, "z"))

    def _volume_forms(self, at_zero: bool) -> list[Functional]:
        """The forms whose sum is the integral over the slab, or with `at_zero` its load."""
        # Apart, the operator needs no more points in time than nodes, and no boxes for a source.
        forms = self.forms
        if at_zero:
            parts = [forms.load]
        else:
            parts = [forms.load, forms.action] if self.level.separable else [forms.volume]
        return [part for part in parts if not part.vanishes]

    def imbalance(
        self, slab: Slab, state: State, weights: np.ndarray, at_zero: bool = False, sizes: CellSizes | None = None
    ) -> Any:
        """[cell]: what to add to the product of `cell_residual` and cell values, so that faces are shared evenly.

        A flux takes from one side what it gives to the other, and only the sum says anything of either cell.
        """
        if not self.forms.equation.has_faces:
            return 0.0
        batch = self.batch(slab.start, slab.step, self._cells(u=state.values))
        batch = replace(batch, sizes=sizes or batch.sizes)
        return sum(form.imbalance(batch, weights) for form in self._volume_forms(at_zero))

    def residual_function(self, slab: Slab, state: State) -> Callable[[np.ndarray], np.ndarray]:
        """R as a function of this slab's values. What comes in from the last slab is mostly the same for all."""
        incoming, jump = self._jump(slab, state, {"u": state.values})
        if incoming.depends_on("u"):
            return lambda values: self.space.assemble_vector(self.cell_residual(slab, State(values, state.previous)))
        brought = self._to_own_cells(slab, incoming.derivative(jump, "z"))
        forms = self.forms
        return lambda values: self.own_terms(forms.volume, forms.start, slab, "z", self._cells(u=values), brought)

    def action(self, slab: Slab, values: np.ndarray) -> np.ndarray:
        """A linear form's matrix times free values, with no matrix."""
        return self.own_terms(self.forms.action, self.forms.start_action, slab, "z", self._cells(u=values))

    def transposed_action(self, slab: Slab, state: State) -> Callable[[np.ndarray], np.ndarray]:
        """The Jacobian's transpose at a state, as a function of free values."""
        forms = self.forms
        at_state = self._cells(u=state.values)

        def action(dual: np.ndarray) -> np.ndarray:
            brought: np.ndarray | float = 0.0
            if (forms.initial if slab.before is None else forms.incoming).depends_on("u"):
                incoming, jump = self._jump(slab, state, {"u": state.values, "z": dual})
                brought = self._to_own_cells(slab, incoming.derivative(jump, "u"))
            return self.own_terms(forms.volume, forms.start, slab, "u", at_state | self._cells(z=dual), brought)

        return action

    def _cells(self, **free: np.ndarray) -> dict[str, np.ndarray]:
        return {name: self.space.to_cells(values) for name, values in free.items()}

    def own_terms(
        self,
        inside: Functional,
        at_start: Functional,
        slab: Slab,
        variable: str,
        cells: dict[str, np.ndarray],
        brought: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """The derivative in a variable of some terms inside the slab and at its start, at the free dofs.

        `cells` has the cell values of their symbols, and `brought` is added to the terms at the start.
        """
        total = self.space.assemble_vector(inside.derivative(self.batch(slab.start, slab.step, cells), variable))
        if at_start.terms:
            traces = {name: self._at_start(values) for name, values in cells.items() if at_start.depends_on(name)}
            trace = at_start.derivative(self.batch(slab.start, 0.0, traces), variable) + brought
            total += self.space.assemble_vector(trace) * self.time.start
        return total

    def _at_start(self, cells: np.ndarray) -> np.ndarray:
        """[cell, dof, 1]. As one product with a matrix, which is many times faster than one for each cell."""
        return (cells.reshape(-1, self.time.size) @ self.time.start).reshape(*cells.shape[:2], 1)

    def own_matrices(self, slab: Slab, values: np.ndarray) -> Matrices:
        """The local Jacobians of the terms inside a slab and at its start, without what comes in."""
        volume, start = self._own_batches(slab, {"u": values})
        return self._with_start(self.forms.volume.matrices(volume), self.forms.start.matrices(start))

    def _with_start(self, matrices: Matrices, at_start: Matrices) -> Matrices:
        """Local matrices over the slab, with those of some terms at its start added in place."""
        in_time = np.outer(self.time.start, self.time.start)[:, None]
        cells, across = matrices
        cells += at_start[0] * in_time
        if at_start[1] is not None:
            across = at_start[1] * in_time + (0.0 if across is None else across)
        return cells, across

    def local_jacobians(self, slab: Slab, state: State) -> Matrices:
        """∂²A/∂z∂u on each cell, and between the neighbours across each face."""
        matrices = self.own_matrices(slab, state.values)
        incoming, jump = self._jump(slab, state, {"u": state.values})
        return self._with_start(matrices, incoming.matrices(jump)) if incoming.depends_on("u") else matrices

    def spatial_matrices(self, batch: Batch) -> Spatial:
        return Spatial(self.space, self.forms.start.matrices(batch), self.forms.stiffness.matrices(batch))

    def kronecker(self, spatial: Spatial, slab: Slab) -> Kronecker:
        return Kronecker(spatial, self.time.derivative, self.length_of(slab) * np.diag(self.time.weights))

    def length_of(self, slab: Slab) -> float:
        """What multiplies the form: the step, or one for equations that hold at an instant."""
        return slab.step if self.level.factory.time else 1.0

    def at_mean(self, slab: Slab, values: np.ndarray) -> Batch:
        """The cells at the middle of a slab, with the mean in time of some free values as u."""
        middle = slab.start + slab.step / 2 if self.level.factory.time else slab.start
        return self.batch(middle, 0.0, {"u": self.space.to_cells(values @ self.time.weights[:, None])})

    def derivative_in_previous(self, slab: Slab, state: State, dual: np.ndarray) -> np.ndarray:
        """∂A/∂u⁻ on the previous slab's cells, [cell, dof, time]."""
        assert slab.before is not None
        incoming, jump = self._jump(slab, state, {"u": state.values, "z": dual})
        return slab.before.push(self.space.element, incoming.derivative(jump, "previous"), other=True) * self.time.end

    def sensitivity(self, slab: Slab, state: State, dual: np.ndarray, variation: Variation) -> list[Sensitivity]:
        """The derivative of A(u)(z) in some of its data."""
        volume, start, (incoming, jump) = self._batches(slab, state, dual=dual)
        changed = filter(variation.changes, self._volume_forms(at_zero=False))
        found = [Sensitivity(slab.start, slab.step, variation.derivative(form, volume)) for form in changed]
        if variation.changes(incoming):
            pieces = variation.derivative(incoming, jump)
            brought = slab.before.push(variation.element, pieces) if slab.before else pieces
            found.append(Sensitivity(slab.start, 0.0, brought))
        if variation.changes(self.forms.start):
            found.append(Sensitivity(slab.start, 0.0, variation.derivative(self.forms.start, start)))
        return found

    def batch(
        self, start: float = 0.0, step: float = 0.0, values: dict | None = None, supermesh: Supermesh | None = None
    ) -> Batch:
        """This mesh's cells, with the sizes that the level's forms are to see."""
        mesh = self.space.mesh
        return Batch(mesh.local, start, step, values or {}, supermesh, sizes=self.level.sizes, mesh=mesh)

    def _to_own_cells(self, slab: Slab, pieces: np.ndarray) -> np.ndarray:
        return slab.before.push(self.space.element, pieces) if slab.before else pieces

    def _batches(
        self, slab: Slab, state: State, with_u: bool = True, dual: np.ndarray | None = None
    ) -> tuple[Batch, Batch, tuple[Functional, Batch]]:
        """Where to evaluate the volume terms, the start terms and the incoming ones."""
        free = ({"u": state.values} if with_u else {}) | ({} if dual is None else {"z": dual})
        return *self._own_batches(slab, free), self._jump(slab, state, free)

    def _own_batches(self, slab: Slab, free: dict[str, np.ndarray]) -> tuple[Batch, Batch]:
        """The first two of those, for the free values of some symbols."""
        cells = self._cells(**free)
        traces = {name: self.space.to_cells(values @ self.time.start[:, None]) for name, values in free.items()}
        return self.batch(slab.start, slab.step, cells), self.batch(slab.start, 0.0, traces)

    def _jump(self, slab: Slab, state: State, free: dict[str, np.ndarray]) -> tuple[Functional, Batch]:
        """The term that brings in the previous slab, or the initial value, and where to evaluate it."""
        form = self.forms.initial if slab.before is None else self.forms.incoming
        traces = {n: self.space.to_cells(v @ self.time.start[:, None]) for n, v in free.items() if form.depends_on(n)}
        if slab.before is not None:
            assert state.previous is not None
            traces = {name: slab.before.pull(self.space.element, values) for name, values in traces.items()}
            traces["previous"] = slab.before.pull(self.space.element, state.previous, other=True)
        return form, self.batch(slab.start, 0.0, traces, slab.before)
