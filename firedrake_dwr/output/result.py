"""What `solve`, `minimise`, `forward` and `load` return."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import firedrake
import numpy as np
import ufl

from ..arguments import in_seconds
from ..entry import entry_point, gives_solution
from ..estimates.budget import ErrorBudget
from ..forms.checks import functional_terms
from ..forms.controls import Control
from ..forms.flux import BoundaryFlux
from ..forms.problem import Problem
from ..interop.controls import ControlValues
from ..interop.export import ExportedMesh, ExportedPrisms, exported, exported_roots
from ..kernels import averages
from ..kernels.batch import Batch
from ..kernels.inputs import Inputs
from ..kernels.rules import Rule
from ..kernels.snapshot import Snapshot
from ..meshes.forest import Forest
from ..meshes.leaf_mesh import LeafMesh
from ..slabs.coverage import check_links
from ..spaces.field import Field
from ..sweeps.chain import names_of
from ..sweeps.record import Loop, Record, Verdict
from . import history, plots, report

File = str | PathLike | None
EXTRA_POINTS = 3
"""The rule of `series` has so many more points than the degree, as a run has by default."""


class Unknown(NamedTuple):
    """The Function in which functionals of a result are written, and what those read.

    `upstream` has the same for each of the user's problems and flows that the run has read, in the record's order.
    """

    u: firedrake.Function
    inputs: Inputs
    upstream: Mapping[Any, Unknown] = {}


class Prediction(NamedTuple):
    """A goal at a fit's controls, and what the noise in the readings leaves unknown of it."""

    value: float
    standard_error: float


Predict = Callable[..., list[Prediction]]
"""Solves a fit's problem for other goals, from the fit, those goals, the times and options of `solve`."""


class Result:
    """The last loop of a run, and the history of all.

    Under MPI, call its methods on all ranks. Plots come back on rank 0, and as None elsewhere. A result of a run keeps
    its problem's snapshot, so nothing that is assigned later changes it.
    """

    def __init__(
        self,
        record: Record,
        verdict: Verdict,
        unknown: Unknown | None = None,
        flux_curves: Callable[[BoundaryFlux, np.ndarray], np.ndarray] | None = None,
        controls: Sequence[Control] | None = None,
        predictor: Predict | None = None,
    ) -> None:
        self._record = record
        self._verdict = verdict
        self._given_unknown = unknown
        self._flux_curves = flux_curves
        self._predictor = predictor
        self._exported: ExportedMesh | ExportedPrisms | None = None
        self._roots: dict[Forest, ExportedMesh] = {}
        # They are made at once, so that a single rank may read them.
        self._gradients = [
            [values.as_derivative(space) for values, space in self._with_spaces(of_goal, controls)]
            for of_goal in record.gradients
        ]
        self._optimum = [values.as_value(space) for values, space in self._with_spaces(record.optimum, controls)]
        if record.primal.grid.forest.comm.size > 1 and self.uncertainty is not None:
            ErrorBudget.of(record)  # This caches the sums over the ranks, which `budget` needs.

    def _with_spaces(
        self, values: Sequence[ControlValues], controls: Sequence[Control] | None
    ) -> Iterator[tuple[ControlValues, Any]]:
        """Each field with its control's space; in a loaded result, with one on a mesh made from the stored roots."""
        for number, entry in enumerate(values):
            if not isinstance(entry.numbers, Field) or entry.element is None:
                yield entry, None
            elif controls:
                yield entry, controls[number].function_space()
            else:
                yield entry, self._exported_roots(entry.numbers.mesh.forest).space(entry.element)

    def _exported_roots(self, forest: Forest) -> ExportedMesh:
        if forest not in self._roots:
            self._roots[forest] = exported_roots(forest)
        return self._roots[forest]

    @property
    def history(self) -> list[Loop]:
        """A row for each loop."""
        return [history.with_curves(row, self._record.goals_as_list) for row in self._record.history]

    @property
    def _last_loop(self) -> Loop:
        return history.with_curves(self._record.history[-1], self._record.goals_as_list)

    @property
    def value(self) -> Any:
        """J(u_h), which for a `Curve` is an array; a tuple for a list of goals."""
        return self._last_loop.value

    @property
    def estimate(self) -> Any:
        """The estimate of J(u) − J(u_h), with its sign, in the shape of `value`; a tuple for a list of goals."""
        return self._last_loop.estimate

    @property
    def uncertainty(self) -> Any:
        """What the run stands behind: |J(u) − value| is within it. A tuple for a list of goals."""
        return self._last_loop.uncertainty

    @property
    @entry_point
    def budget(self) -> Any:
        """The uncertainty's terms by name, which sum to it; a tuple of such dictionaries for a list of goals.

        Terms that vanish are left out. It is None where the uncertainty is. docs/method.md explains the names.
        """
        if self.uncertainty is None:
            return None
        budget = ErrorBudget.of(self._record)
        if isinstance(self.uncertainty, tuple):
            return tuple(map(budget.of_goal, range(len(self.uncertainty))))
        return budget.of_goal(0)

    @property
    def argmax(self) -> Any:
        """`(time, point)` of a `Maximum`, with None for what does not apply; a tuple of those for a list of goals.

        In a run with an estimate they are those of the enriched solution. Their error is not controlled.
        """
        places = []
        for goal in range(max(len(self._record.goals), 1)):
            event = self._record.findings[goal].event if self._record.findings else None
            places.append((event.time, event.point) if event and event.is_maximum else (None, None))
        return tuple(places) if isinstance(self.value, tuple) else places[0]

    @property
    def gradient(self) -> Any:
        """The derivative of `value` in each of the run's `controls`; a tuple of such lists for a list of goals.

        It is a float or an array for a Constant or a Function in R, and otherwise a `Cofunction`. Its error is not
        controlled. It is None if the run has no controls, or has not ended.
        """
        if not self._gradients:
            return None
        return tuple(map(list, self._gradients)) if isinstance(self.value, tuple) else list(self._gradients[0])

    @property
    def controls(self) -> list[Any] | None:
        """The controls that `minimise` has found, each as a float, an array or a Function of its own."""
        return list(self._optimum) or None

    @property
    def control_uncertainty(self) -> list[float] | None:
        """For each of those, how far from it the true problem's optimum may lie; for a Function in the L² norm."""
        if not self._record.optimum:
            return None
        return self._record.history[-1].uncertainty[1:].tolist()

    @property
    def covariance(self) -> np.ndarray | None:
        """What the noise in a `Misfit`'s readings leaves unknown of the `controls`, as [entry, entry] through them all.

        An entry on its bound has NaN, and one that the readings do not determine infinity. It is None unless the goal
        of `minimise` is a sum of Misfits, and the controls are numbers or vectors.
        """
        statistics = self._record.statistics
        return None if statistics is None or statistics.covariance is None else statistics.covariance.copy()

    @property
    def standard_errors(self) -> list[Any] | None:
        """The roots of the `covariance`'s diagonal, as a float or an array for each control."""
        return [errors if errors.ndim else float(errors) for errors in self._record.standard_errors] or None

    @property
    def residuals(self) -> Any:
        """A fit's readings less the fitted values, in the readings' shape; a tuple of those for several Misfits."""
        if self._record.statistics is None:
            return None
        residuals = tuple(own.residuals.reshape(own.shape) for own in self._record.statistics.readings)
        return residuals if len(residuals) > 1 else residuals[0]

    @gives_solution
    def predict(self, goal: Any, times: Any = None, **options: Any) -> Any:
        """`(value, standard_error)` of another goal at the fitted controls; a tuple of those for a list of goals.

        It solves the problem again, until the discretisation's error is within a tenth of the standard error.

        Args:
            goal: One goal, or a list of them.
            times: As for `solve`; by default the fit's.
            options: Keyword arguments of `solve`, in place of the fit's.
        """
        statistics = self._record.statistics
        if statistics is None or statistics.covariance is None:
            cause = statistics.obstacle if statistics else "it comes from no finished run of minimise with a Misfit"
            raise ValueError(f"This result has no standard errors to predict with, since {cause}.")
        if self._predictor is None:
            raise ValueError("A prediction needs the problem's form: run the program again, which resumes.")
        predictions = self._predictor(self, goal, times, **options)
        return tuple(predictions) if isinstance(goal, Sequence) else predictions[0]

    @property
    def converged(self) -> bool:
        """Whether the uncertainty of every goal, and of every control that was sought, is within its tolerance."""
        return self._verdict.converged

    @property
    def reason(self) -> str:
        """Why the run stopped. If it has not converged: the budget's largest term, where it sits, and what to do."""
        return self._verdict.reason

    @property
    def times(self) -> np.ndarray:
        """The ends of the last loop's slabs."""
        return self._record.primal.grid.times.copy()

    @gives_solution
    def at(self, time: float | None = None) -> firedrake.Function:
        """The solution, on the mesh of the slab (t₀, t₁] that holds a time.

        Args:
            time: By default the last.
        """
        field = self._record.at(self.times[-1] if time is None else float(in_seconds(time, "The time")))
        if self._exported is None or self._exported.leaves is not field.mesh:
            self._exported = exported(field.mesh)
        return self._exported.function(field, "u")

    @entry_point
    def of(self, problem: Problem | str) -> Result:
        """A result for a problem upstream, with its own meshes and times. It has no goals.

        Args:
            problem: One whose `solution_of` the run has read, or its name in the `budget`. A loaded result knows a
                problem only by the name of its unknown.
        """
        record = self._record
        known = self._given_unknown.upstream if self._given_unknown else {}
        unknowns = dict(zip((own.name for own in record.upstream), known.values(), strict=False))
        if isinstance(problem, Problem):
            names = dict(zip(known, unknowns, strict=True))
            name = names.get(problem) if known else names_of([problem])[0]
        else:
            name = problem
        problems = {own.name: number for number, own in enumerate(record.upstream) if not own.is_flow}
        if name not in problems:
            raise ValueError(f"The run has not read that problem. Those upstream are: {', '.join(problems) or 'none'}.")
        return Result(record.of_upstream(problems[name]), self._verdict, unknowns.get(name))

    @cached_property
    def velocity(self) -> firedrake.Function | None:
        """The flow's velocity at the last time, if the problem has a flow."""
        if self._record.velocity is None:
            return None
        return self.velocity_at(self.times[-1])

    @gives_solution
    def velocity_at(self, time: float) -> firedrake.Function:
        """The flow's velocity, on its own mesh.

        Args:
            time: Any within the run.
        """
        if self._record.velocity is None:
            raise ValueError("This result has no velocity, since its problem holds no flow.")
        field = self._record.velocity.at(float(in_seconds(time, "The time")))
        return exported(field.mesh).function(field, "velocity")

    @property
    def flow_times(self) -> np.ndarray | None:
        """The ends of the flow's slabs, if the problem has a flow. A steady flow has one slab."""
        if self._record.velocity is None:
            return None
        return self._record.velocity.grid.times.copy()

    @cached_property
    def _unknown(self) -> Unknown:
        """The run's own; for a loaded result, one on a mesh that is made from the stored roots."""
        if self._given_unknown is not None:
            return self._given_unknown
        forest = self._record.primal.grid.forest
        element = self._record.element
        roots = self._exported_roots(forest)
        inputs = Inputs(roots.mesh, element.degree + EXTRA_POINTS, Snapshot({roots.mesh: forest}))
        return Unknown(firedrake.Function(roots.space(element), name="u"), inputs)

    @property
    @entry_point
    def u(self) -> firedrake.Function:
        """The unknown, as a symbol in which to write forms for `series`. It does not hold the solution."""
        return self._unknown.u

    def _times(self, times: Any) -> np.ndarray:
        """An array with no axis for a single time, and for a steady problem."""
        if times is None:
            times = self.times[-1] if self._record.steady else self.times
        return in_seconds(times, "times")

    @gives_solution
    def probe(self, points: Any, times: Any = None) -> np.ndarray:
        """The solution at points, as [time, point, component]. A single time, point or component has no axis.

        A field that lives on a part of the mesh is NaN elsewhere.

        Args:
            points: The coordinates of one, or a list of them.
            times: One or several; by default the ends of the slabs.
        """
        forest = self._record.primal.grid.forest
        dim = forest.cell.dim
        points = np.asarray(points, dtype=float)
        is_single = points.ndim < (1 if dim == 1 else 2)
        if dim > 1 and points.shape[-1:] != (dim,):
            raise ValueError(f"A point needs {dim} coordinates; got an array of shape {points.shape}.")
        flat = points.reshape(-1, dim)
        LeafMesh(forest, forest.root_keys).locate(flat, "The solution cannot be probed")
        element = self._record.element
        supports = [element.block_of(component).support for component in range(element.component_count)]
        located = {support: forest.roots.locate(flat, support) for support in dict.fromkeys(supports)}

        def at(time: float) -> np.ndarray:
            field = self._record.at(time)
            found = {support: field.at(*places) for support, places in located.items()}
            return np.column_stack([found[support][:, component] for component, support in enumerate(supports)])

        times = self._times(times)
        values = np.array(list(map(at, times.flat)))
        if element.component_count == 1:
            values = values[..., 0]
        return _per_time(values[:, 0] if is_single else values, times)

    @gives_solution
    def series(self, functional: ufl.Form | BoundaryFlux, times: Any = None) -> np.ndarray:
        """A quantity at each of some times. Its error is not controlled.

        Args:
            functional: An integral in the unknown `u`, or a `BoundaryFlux`.
            times: One or several; by default the ends of the slabs.
        """
        times = self._times(times)
        if isinstance(functional, BoundaryFlux):
            if self._flux_curves is None:
                raise ValueError("A BoundaryFlux needs the problem's form: run the program again, which resumes.")
            return _per_time(self._flux_curves(functional, times.ravel()), times)
        element = self._record.element
        inputs = self._unknown.inputs.afresh(self._unknown.upstream)
        terms = functional_terms(functional, {"u": self.u}, element, inputs.forest.roots, "The functional")
        inputs.snapshot.take([term.integrand for term in terms], self.u)
        rule = Rule(element.degree + EXTRA_POINTS, effort=1)
        check_links(terms, self.u, inputs)
        form = averages.functional(terms, {"u": (self.u, element)}, None, rule, inputs)
        values = []
        pairs = zip(self._unknown.upstream, self._record.upstream, strict=False)
        with inputs.holding({source: own.on_cells for source, own in pairs}):
            for time in times.flat:
                field = self._record.at(time)
                batch = Batch(field.mesh.local, time, values={"u": field.values[..., None]}, mesh=field.mesh)
                values.append(form.value(batch))
        return _per_time(np.array(values), times)

    @entry_point
    def plot_convergence(self, file: File = None) -> Any:
        """A Matplotlib figure of the uncertainty, the estimate and its parts against the dofs; and of the budget.

        Args:
            file: Where to save it, if anywhere.
        """
        return plots.convergence(self._record, file)

    @entry_point
    def plot_steps(self, file: File = None) -> Any:
        """A figure of the time step and the number of cells against time, also of a flow that has its own.

        Args:
            file: Where to save it, if anywhere.
        """
        return plots.steps(self._record, file)

    @entry_point
    def plot_events(self, file: File = None) -> Any:
        """A figure of each `Curve` with its band, and of the quantity of each `Maximum` and `Crossing` with its point.

        Args:
            file: Where to save it, if anywhere.
        """
        return plots.events(self._record, file)

    @entry_point
    def plot_fit(self, file: File = None) -> Any:
        """A figure of the readings of a fit's `Misfit`, the fitted values, and the residuals.

        Args:
            file: Where to save it, if anywhere.
        """
        return plots.fit(self._record, file)

    @entry_point
    def plot_solution(
        self, times: float | Sequence[float] | None = None, file: File = None, *, component: int = 0, zoom: Any = ()
    ) -> Any:
        """A figure of the solution on its mesh. In 3D it shows the plane half way along the last axis.

        Args:
            times: One for each panel; by default the last.
            file: Where to save it, if anywhere.
            component: The component of a vector or mixed unknown, counted through all fields.
            zoom: A box `((x0, x1), (y0, y1))`, or a list of them. Each fills a further panel.
        """
        instants = self._times(self.times[-1] if times is None else times)
        return plots.solution(self._record, np.atleast_1d(instants), component, file, zoom)

    @entry_point
    def plot_animation(self, file: str | PathLike, *, frames: int = 40, component: int = 0) -> None:
        """Writes the solution on its meshes over time as a GIF.

        Args:
            file: Where to write it.
            frames: Their number, at equally spaced times.
            component: The component of a vector or mixed unknown, counted through all fields.
        """
        plots.animation(self._record, frames, component, file)

    def __repr__(self) -> str:
        header, *rows = history.lines(self._record)
        rows_per_loop = len(rows) // len(self._record.history)
        of_last_loop = rows[-rows_per_loop:]
        return "\n".join([header, *of_last_loop, history.conclusion(self._record, self._verdict)])

    @entry_point
    def _repr_html_(self) -> str:
        return report.summary(self._record, self._verdict)


def record_of(result: Any, name: str) -> Record:
    """The record of a result that was passed as the argument with this name."""
    if not isinstance(result, Result):
        raise TypeError(f"{name} must be a result of solve, forward or load, not {type(result).__name__}.")
    return result._record


def _per_time(values: np.ndarray, times: np.ndarray) -> Any:
    """A single time needs no axis."""
    return values if times.ndim else values[0]
