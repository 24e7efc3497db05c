"""What `solve`, `forward` and `load` return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from os import PathLike
from typing import Any

import firedrake
import numpy as np
import ufl

from ..arguments import in_seconds
from ..forms.checks import functional_terms
from ..forms.flux import BoundaryFlux
from ..interop.export import ExportedMesh
from ..kernels import averages
from ..kernels.batch import Batch
from ..kernels.compiled import Rule
from ..kernels.inputs import Inputs
from ..kernels.snapshot import Snapshot
from ..meshes.leaf_mesh import LeafMesh
from ..spaces.field import Sampler
from ..sweeps.record import Loop, Record, Verdict
from . import history, plots, report

File = str | PathLike | None


class Result:
    """Under MPI, call its methods on all ranks. Plots come back on rank 0, and as None elsewhere."""

    def __init__(
        self,
        record: Record,
        verdict: Verdict,
        unknown: tuple[firedrake.Function, Inputs] | None = None,
        flux_curve: Callable[[BoundaryFlux, np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._flux_curve = flux_curve
        self._record, self._verdict, self._given_unknown = record, verdict, unknown
        self._exported: ExportedMesh | None = None

    @property
    def history(self) -> list[Loop]:
        return list(self._record.history)

    @property
    def value(self) -> Any:
        """J(u_h); a tuple for a list of goals."""
        return self._record.history[-1].value

    @property
    def estimate(self) -> Any:
        """Of J(u) − J(u_h), with its sign; a tuple for a list of goals."""
        return self._record.history[-1].estimate

    @property
    def uncertainty(self) -> Any:
        """What the run stands behind: |J(u) − value| is within it. A tuple for a list of goals."""
        return self._record.history[-1].uncertainty

    @property
    def converged(self) -> bool:
        return self._verdict.converged

    @property
    def reason(self) -> str:
        """Why the run stopped."""
        return self._verdict.reason

    @property
    def times(self) -> np.ndarray:
        """The ends of the last loop's slabs."""
        return self._record.primal.grid.times.copy()

    def at(self, time: float | None = None) -> firedrake.Function:
        """The solution, on the mesh of the slab (t₀, t₁] that holds the time; by default the last."""
        field = self._record.at(self.times[-1] if time is None else float(in_seconds(time, "The time")))
        if self._exported is None or self._exported.leaves is not field.mesh:
            self._exported = ExportedMesh(field.mesh)
        return self._exported.function(field, "u")

    @cached_property
    def velocity(self) -> firedrake.Function | None:
        """The flow's velocity at the last time, if the problem has a flow."""
        return None if self._record.velocity is None else self.velocity_at(self.times[-1])

    def velocity_at(self, time: float) -> firedrake.Function:
        """On the flow's mesh of that time."""
        if self._record.velocity is None:
            raise ValueError("This result has no velocity, since its problem holds no flow.")
        field = self._record.velocity.at(float(in_seconds(time, "The time")))
        return ExportedMesh(field.mesh).function(field, "velocity")

    @property
    def flow_times(self) -> np.ndarray | None:
        """The ends of the flow's slabs, if the problem has a flow. A steady flow has one slab."""
        return None if self._record.velocity is None else self._record.velocity.grid.times.copy()

    @cached_property
    def _unknown(self) -> tuple[firedrake.Function, Inputs]:
        if self._given_unknown is not None:
            return self._given_unknown
        forest, element = self._record.primal.grid.forest, self._record.element
        exported = ExportedMesh(LeafMesh(forest, forest.root_keys))
        inputs = Inputs(exported.mesh, element.degree + 3, Snapshot({exported.mesh: forest}))
        return firedrake.Function(exported.space(element), name="u"), inputs

    @property
    def u(self) -> firedrake.Function:
        """The unknown, as a symbol in which to write forms for `series`. It does not hold the solution."""
        u, _ = self._unknown
        return u

    def _times(self, times: Any) -> np.ndarray:
        """An array with no axis for a single time, and for a steady problem."""
        if times is None:
            times = self.times[-1] if self._record.steady else self.times
        return in_seconds(times, "times")

    def probe(self, points: Any, times: Any = None) -> np.ndarray:
        """The solution at one point, [time, ...], or at a list of them, [time, point, ...]; by default at `times`."""
        forest, points = self._record.primal.grid.forest, np.asarray(points, dtype=float)
        single = points.ndim < (1 if forest.cell.dim == 1 else 2)
        if forest.cell.dim > 1 and points.shape[-1:] != (forest.cell.dim,):
            raise ValueError(f"A point needs {forest.cell.dim} coordinates; got an array of shape {points.shape}.")
        roots = LeafMesh(forest, forest.root_keys)
        located = roots.locate(points.reshape(-1, forest.cell.dim), "The solution cannot be probed")
        values, times = [], self._times(times)
        for time in times.flat:
            field = self._record.at(time)
            values.append(Sampler(field.mesh, *field.mesh.descend(*located)).evaluate(field))
        series = np.array(values)[..., 0] if self._record.element.component_of_dof[-1] == 0 else np.array(values)
        return _per_time(series[:, 0] if single else series, times)

    def series(self, functional: ufl.Form | BoundaryFlux, times: Any = None) -> np.ndarray:
        """A functional of the unknown, or a `BoundaryFlux`, at each time; by default at `times`."""
        if isinstance(functional, BoundaryFlux):
            if self._flux_curve is None:
                raise ValueError("A BoundaryFlux needs the problem's form: run the program again, which resumes.")
            times = self._times(times)
            return _per_time(self._flux_curve(functional, times.ravel()), times)
        (u, inputs), element = self._unknown, self._record.element
        terms = functional_terms(functional, u, inputs.forest.roots, "The functional")
        rule = Rule(element.degree + 3, effort=1)
        inputs = inputs.afresh()
        inputs.snapshot.take([term.integrand for term in terms], u)
        form = averages.functional(terms, {"u": (u, element)}, None, rule, inputs)
        values, times = [], self._times(times)
        for time in times.flat:
            field = self._record.at(time)
            values.append(
                form.value(Batch(field.mesh.local, time, values={"u": field.values[..., None]}, mesh=field.mesh))
            )
        return _per_time(np.array(values), times)

    def plot_convergence(self, file: File = None) -> Any:
        """The uncertainty, the estimate and its parts against the dofs, as a Matplotlib figure."""
        return plots.convergence(self._record, file)

    def plot_steps(self, file: File = None) -> Any:
        """The time step and the number of cells against time, also of a flow that has its own."""
        return plots.steps(self._record, file)

    def plot_solution(
        self, times: float | Sequence[float] | None = None, file: File = None, *, component: int = 0, zoom: Any = ()
    ) -> Any:
        """The solution on its mesh, a panel for each time. In 3D, on the plane half way along the last axis.

        `zoom=((x0, x1), (y0, y1))`, or a list of such boxes, adds panels that each box fills.
        """
        instants = self._times(self.times[-1] if times is None else times)
        return plots.solution(self._record, np.atleast_1d(instants), component, file, zoom)

    def plot_animation(self, file: str | PathLike, *, frames: int = 40, component: int = 0) -> None:
        """Write the solution on its meshes over time as a GIF."""
        plots.animation(self._record, frames, component, file)

    def __repr__(self) -> str:
        lines = [history.line(row) for row in history.table(self._record)]
        return "\n".join([*lines, history.conclusion(self._record, self._verdict)])

    def _repr_html_(self) -> str:
        return report.summary(self._record, self._verdict)


def _per_time(values: np.ndarray, times: np.ndarray) -> Any:
    """A single time needs no axis."""
    return values if times.ndim else values[0]
