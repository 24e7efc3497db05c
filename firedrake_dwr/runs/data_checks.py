"""What a run can tell about its data: tables that it misses, jumps that `Dt` would lose, and a mesh in loose parts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from ufl.classes import Expr

from ..errors import UnsupportedError
from ..forms.expressions import contains, fields_in, functions_in, nodes
from ..forms.samples import Lattice, Samples, samples_of
from ..forms.table import Readings, Slopes
from ..forms.time import is_time_derivative
from ..forms.weak_form import WeakForm
from ..kernels.inputs import Inputs
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import HORIZONTAL, INSIDE, VERTICAL
from ..meshes.leaf_mesh import LeafMesh
from ..parallel import largest_over_ranks
from ..sweeps.discretisation import Discretisation

MOST_POINTS = 256
"""At which a formula in x and t is tried for jumps in time."""
LEAST_MISMATCH = 1e-3
"""Between Dirichlet data and the initial value, relative to their size. Less is taken for the tail of a pulse."""


def data_warnings(discretisation: Discretisation, times: np.ndarray, has_tolerance: bool) -> list[str]:
    """Messages on data that may not mean what the user thinks. Collective."""
    span = times[[0, -1]]
    written = discretisation.equation.as_written
    equations: list[WeakForm] = [written, *(flow.equation for flow in discretisation.subproblems[1:])]
    messages: list[str] = []
    for equation, subproblem in zip(equations, discretisation.subproblems, strict=True):
        inputs = subproblem.inputs
        if (contact := inputs.forest.roots.unjoined_contact()) is not None:
            messages.append(
                f"Two parts of the mesh touch or overlap at x = ({', '.join(f'{x:.9g}' for x in contact)}), but share "
                "no nodes there, so each has a boundary and nothing passes between them. If they are one body, merge "
                "their nodes: in Gmsh, by Coherence or BooleanFragments."
            )
        for readings in inputs.data.of(subproblem.expressions()).whole_timeline.readings:
            messages += _of_table(readings, span)
        for samples in filter(None, map(samples_of, functions_in(subproblem.expressions()))):
            messages += _of_samples(samples, span, inputs.forest.roots)
        if len(jumps := _jump_times(_differentiated_data(equation), inputs, span)):
            messages.append(
                f"Dt is taken of data that jumps, first at t = {jumps[0]:.12g}. That Dt is its slope between the "
                "jumps, and has no impulse. For that, put the data under one Dt with the unknown, as in Dt(u - g)."
            )
    if has_tolerance and written.has_assembled_loads:
        messages.append(
            "A Cofunction is read as a load in the volume. If a part of it came from ds, dS or a point, write that "
            "part as its integral, since finer meshes would spread it."
        )
    if has_tolerance and not discretisation.steady and written.starts_from_nodal_values():
        messages.append(
            "The run starts from the values that u has on the given mesh, and takes them as exact. "
            "If they only sample an expression, pass that as initial=, so that finer meshes resolve it."
        )
    return list(dict.fromkeys(messages))


def _of_samples(samples: Samples, span: np.ndarray, roots: CoarseMesh) -> Iterator[str]:
    """A raster that ends more than one of its cells inside the domain may be in other units, or transposed."""
    if samples.times is not None:
        yield from _of_table(Readings(samples.times, np.arange(len(samples.times)), samples.steps), span)
    if not isinstance(samples.grid, Lattice):
        return
    corners = roots.corners
    for axis, points in zip(samples.grid.axes, samples.grid.points, strict=True):
        low, high = corners[..., axis].min(), corners[..., axis].max()
        if len(points) > 1 and (low < 2 * points[0] - points[1] or high > 2 * points[-1] - points[-2]):
            yield (
                f"A Raster has points from x[{axis}] = {points[0]:.12g} to {points[-1]:.12g}, but the mesh goes from "
                f"{low:.12g} to {high:.12g}. Beyond them it keeps its nearest values."
            )


def _of_table(readings: Readings, span: np.ndarray) -> Iterator[str]:
    """A table with steps is meant to hold its last value, but hardly for a whole run."""
    if len(readings.times) == 1:
        return
    first, last = readings.span
    slack = 1e-9 * np.ptp(span)
    if readings.steps and not isinstance(readings, Slopes):
        is_short = span[1] <= first + slack or span[0] > last + slack
    else:
        is_short = span[0] < first - slack or span[1] > last + slack
    if is_short:
        yield (
            f"A Table has readings from t = {first:.12g} to {last:.12g}, but the run goes from {span[0]:.12g} to "
            f"{span[1]:.12g}. Outside its readings it keeps its first and last values."
        )


def _differentiated_data(equation: WeakForm) -> list[Expr]:
    """Each g of a Dt(g) that does not hold the unknown."""
    expressions = [term.integrand for term in equation.written_terms] + [bc.value for bc in equation.dirichlet]
    rates = [node for expression in expressions for node in nodes(expression) if is_time_derivative(node)]
    return [rate.ufl_operands[0] for rate in rates if not contains(rate, equation.u)]


def _jump_times(expressions: list[Expr], inputs: Inputs, span: np.ndarray) -> np.ndarray:
    """The times within a span at which some expressions jump, at the centres of some of the roots."""
    roots = inputs.forest.roots
    chosen = slice(None, None, 1 + len(roots) // MOST_POINTS)
    centres = roots.origin[chosen] + roots.offsets[chosen].mean(1)
    return inputs.data.of(expressions).jump_times(span, centres)


def check_new_faces(equation: WeakForm) -> None:
    """Refuse a DG form on an extruded mesh that has no term for the faces which refining makes."""
    on_faces = [term for term in equation.written_terms if term.on_faces]
    layered = [term.integrand for term in on_faces if term.label in (HORIZONTAL, VERTICAL)]
    fields = {field for integrand in layered for field in fields_in(integrand, equation.u)}
    is_broken = any(equation.element.blocks[field].family.is_discontinuous for field in fields)
    if is_broken and not any(term.label in (None, INSIDE) for term in on_faces):
        raise UnsupportedError(
            "dS_h and dS_v are the facets of the given mesh, so nothing would join the parts of a refined DG cell. "
            "Write the numerical flux in dS, or as one integrand times (dS_h + dS_v)."
        )


def check_continuity(discretisation: Discretisation, times: np.ndarray) -> None:
    """Refuse a jump where a form with second time derivatives had to take the chain rule. Collective."""
    continuity = discretisation.equation.continuity
    expressions = continuity.expressions + [bc.value for bc in continuity.conditions]
    if len(jumps := _jump_times(expressions, discretisation.inputs, times[[0, -1]])):
        cause = f"a coefficient under Dt, or Dirichlet data, jumps at t = {jumps[0]:.12g}"
    elif continuity.conditions and _starts_with_a_jump(discretisation, times[0]):
        cause = "the Dirichlet data differs from the initial value"
    else:
        return
    raise UnsupportedError(
        f"Beside Dt(u, 2), {cause}, and this form would lose the impulse. That happens if it is nonlinear in Dt(u), "
        "has Dt(u) in dS, or has its gradient and a discontinuous or conditional initial value. Write the jump as a "
        "short ramp."
    )


def _starts_with_a_jump(discretisation: Discretisation, time: float) -> bool:
    """Whether the Dirichlet data that must be continuous differs from the initial value."""
    forest = discretisation.forest
    solver = discretisation.primal.on(LeafMesh(forest, forest.root_keys))
    walls = solver.dirichlet
    initial = solver.initial_value(time)
    given = initial.copy()
    blocks = {bc.block for bc in discretisation.equation.continuity.conditions}
    for number, bc in enumerate(discretisation.equation.dirichlet):
        if bc.block in blocks:
            dofs = walls.dofs[number]
            given[dofs] = walls.at(number, np.array([time])) * walls.sizes[dofs]
    of_u = np.isin(solver.space.component, _components(discretisation, blocks))
    local = [abs(values[of_u]).max(initial=0) for values in (given - initial, given, initial)]
    mismatch, *sizes = largest_over_ranks(forest.comm, local)
    return bool(mismatch > LEAST_MISMATCH * max(sizes))


def _components(discretisation: Discretisation, blocks: set[int]) -> list[int]:
    return [component for block in blocks for component in discretisation.equation.element.components[block]]
