"""What tells one problem from another, the same in every process and on any number of ranks.

A fingerprint has a coarse half, which is all that format 1 stored and must never change, and under the key `EXACT` the
same aspects again: with the pattern of each expression's indices, and with the place in which each Function stands.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import firedrake
import numpy as np
from ufl import classes
from ufl.classes import Expr

from ..forms.conditions import Dirichlet
from ..forms.controls import Controls
from ..forms.delta import Delta
from ..forms.domains import with_plain_roots
from ..forms.expressions import Rows, Term, fields_of, is_uniform, without_nan_guards
from ..forms.goals import Goal
from ..forms.links import link_of
from ..forms.problem import Problem
from ..forms.samples import Lattice, samples_of
from ..forms.table import Reading
from ..forms.time import clock
from ..forms.weak_form import WeakForm
from ..interop.piecewise import is_plain
from ..kernels.gridded import Gridded
from ..kernels.inputs import Inputs
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import INSIDE, Entities, Spread, Within
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.names import scramble
from ..parallel import anywhere
from ..spaces.field import Field
from ..sweeps.discretisation import Discretisation

COMMUTATIVE = (classes.Sum, classes.Product, classes.Inner)
EXACT = "exact"
LONGEST_STRUCTURE = 2**28
"""In bytes, at 23 for a part. Stored runs have a goal's shared parts written out each time; past this, their places."""
LOG_UNIT = 100
"""Sums are compared to 1e-8 of their first entry, so a value that changes by a millionth of itself counts."""


def digest(*parts: Any) -> str:
    """A short hash of arrays and of anything that has a repr."""
    data = (np.ascontiguousarray(p).tobytes() if isinstance(p, np.ndarray) else repr(p).encode() for p in parts)
    return hashlib.sha256(b"|".join(data)).hexdigest()[:20]


class Fingerprinter:
    """Structure and numbers go into digests. Functions are summed instead, since their last digits may vary.

    Of the `sought` controls only the places count, and not the values.
    """

    def __init__(self, equation: WeakForm, inputs: Inputs, sought: Controls | None, sources: list[Any]) -> None:
        self._sources = sources
        self._equation = equation
        self._inputs = inputs
        self._names = {symbol: name for name, symbol in equation.symbols.items()} | {clock: "t"}
        self._sought = {} if sought is None else sought.places()
        self._names |= self._sought
        self._functions: set[firedrake.Function] = set()

    def aspects(self, goals: Iterable[Any] = ()) -> tuple[dict[str, Any], dict[str, Any]]:
        """The coarse half and the exact one."""
        equation = self._equation
        roots = self._inputs.forest.roots
        labels = [
            part for kind in (roots.facet_labels, roots.regions) for item in sorted(kind.items()) for part in item
        ]
        # In single precision, because curved nodes may be computed with another rounding.
        geometry = (roots.offsets / abs(roots.offsets).max() + 2).astype(np.float32), roots.origin.astype(np.float32)
        coarse: dict[str, Any] = {
            "mesh": digest(roots.vertices, *geometry, *labels),
            "space": digest(
                [(b.basis.degree, b.shape) for b in equation.element.blocks], equation.nullspace_components
            ),
        }
        coarse |= self._expressions(self._coarse, goals)
        functions = sorted(self._functions, key=lambda function: function.count())
        coarse["values of a Function"] = [_sums(self._coarse_field(function)) for function in functions]
        exact = self._expressions(partial(self._exact, {f: place for place, f in enumerate(functions)}), goals)
        fields = [
            self._inputs.transferred(part).field for f in functions for part in fields_of(f) if not is_uniform(part)
        ]
        exact["values of a Function"] = [_sums(field) for field in fields]
        exact["mesh of a Function"] = [_position(field.mesh.forest.roots) for field in fields]
        exact["small values of a Function"] = [part for field in fields for part in _magnitudes(field)]
        exact["small cells of the mesh"] = [_cell_sizes(roots)]
        if roots.charts is not None:
            coarse["shape"] = [_shape(roots)]
        return coarse, exact | {
            "mesh": [_position(roots)],
            "space": digest([b.family.name for b in equation.element.blocks]),
        }

    def _expressions(self, hashed: Callable[[Expr], str], objectives: Iterable[Any]) -> dict[str, Any]:
        """The digests of the form, the conditions, the start and the goals, each expression by `hashed`."""

        def of(expression: Expr) -> str:
            return hashed(without_nan_guards(expression))

        def of_terms(terms: Iterable[Term]) -> str:
            terms = (term for term in terms if term.label != INSIDE)  # These follow from the others.
            return digest(sorted(digest(where(t), *places((t.label,)), t.least_degree, of(t.integrand)) for t in terms))

        def where(term: Term) -> bool | str:
            return "dS" if term.on_faces else term.on_boundary

        def places(labels: tuple) -> tuple:
            own = (label.cells if isinstance(label, Within) else label for label in labels)
            return tuple(digest(label.chosen) if isinstance(label, Entities) else label for label in own)

        def of_conditions(conditions: list[Dirichlet]) -> str:
            return digest([(bc.components, places(bc.labels), of(bc.value)) for bc in conditions])

        def of_goal(objective: Any) -> tuple:
            integrals = [of_terms(with_plain_roots(terms)) for terms in (objective.running, objective.final)]
            parts = type(objective.goal).__name__, *integrals
            if not objective.flux:
                return parts
            return *parts, of_conditions(objective.flux.weights), objective.flux.over_time

        equation = self._equation
        found = {
            "form": of_terms(equation.written_terms),
            "Dirichlet data": of_conditions(equation.dirichlet),
        }
        if equation.bounds:
            found["bounds"] = digest([(bound.component, bound.side, of(bound.value)) for bound in equation.bounds])
        if isinstance(equation, Problem):
            found |= {"initial value": of(equation.initial), "goal": digest(list(map(of_goal, objectives)))}
        elif equation.terms.has_rates:
            found["initial value"] = of(equation.initial)
        return found

    def _coarse(self, expression: Expr) -> str:
        """An expression's digest in format 1, which tells neither indices nor Functions apart."""
        known: dict[int, str] = {}

        def visit(node: Expr) -> str:
            if id(node) not in known:
                operands = [visit(operand) for operand in node.ufl_operands] or [self._terminal(node)]
                kind = type(node).__name__ if node.ufl_operands else ""
                known[id(node)] = digest(kind, sorted(operands) if isinstance(node, COMMUTATIVE) else operands)
            return known[id(node)]

        return visit(expression)

    def _coarse_field(self, function: firedrake.Function) -> Field:
        if len(fields_of(function)) == 1 and is_plain(function):
            return self._inputs.transferred(function).field
        return self._inputs.snapshot.field(function)

    def _exact(self, places: dict[firedrake.Function, int], expression: Expr) -> str:
        """An index, or a variable's label, is named by what binds it, since its count differs between processes."""
        known: dict[tuple, str] = {}

        def visit(node: Expr, indices: dict[int, int], labels: tuple[Expr, ...]) -> str:
            if isinstance(node, classes.MultiIndex):
                return digest([int(i) if isinstance(i, classes.FixedIndex) else -indices[i.count()] for i in node])
            if not node.ufl_operands:
                shape = () if isinstance(node, classes.Label) else node.ufl_shape
                bound = labels.index(node) if isinstance(node, classes.Label) and node in labels else None
                return digest(self._terminal(node), shape, bound, places.get(node), self._uniform_parts(node))
            if not isinstance(node, classes.Condition | classes.ExprList | classes.ExprMapping):
                indices = {count: indices[count] for count in node.ufl_free_indices}
            key = id(node), tuple(indices.items()), tuple(map(id, labels))
            if key not in known:
                if isinstance(node, classes.IndexSum | classes.ComponentTensor):
                    first = 1 + max(indices.values(), default=0)
                    indices = indices | {i.count(): name for name, i in enumerate(node.ufl_operands[1], first)}
                elif isinstance(node, classes.VariableDerivative):
                    labels = (*node.ufl_operands[1].ufl_operands[1:], *labels)
                operands = [visit(operand, indices, labels) for operand in node.ufl_operands]
                known[key] = digest(
                    type(node).__name__, sorted(operands) if isinstance(node, COMMUTATIVE) else operands
                )
            return known[key]

        return visit(expression, {}, ())

    def _terminal(self, node: Expr) -> Any:
        """What stands for a terminal in a digest. A Function that varies is noted for its sums."""
        if node in self._names:
            return self._names[node]
        if isinstance(node, classes.MultiIndex):
            return [int(index) if isinstance(index, classes.FixedIndex) else None for index in node]
        if isinstance(node, Reading):
            return digest(node.readings.times, node.readings.values, node.readings.steps)
        if isinstance(node, Rows):
            return node.digest
        if samples_of(node):
            return self._of_samples(self._inputs.snapshot.gridded(node))
        if isinstance(node, Delta) and isinstance(node.site, Spread):
            return digest(node.site, list(map(self._coarse, node.site.entries)))
        if isinstance(node, Delta):
            return digest(node.site.point)
        if isinstance(node, classes.ScalarValue):
            return float(node)
        if (link := link_of(node)) and len(self._sources) + isinstance(link.source, Problem) > 1:
            return self._sources.index(link.source), link.field
        if isinstance(node, firedrake.Function | firedrake.Constant) and not link_of(node):
            if is_uniform(node):
                return node.dat.data_ro.ravel().tolist()
            self._functions.add(node)
        return type(node).__name__

    def _of_samples(self, data: Gridded) -> str:
        """A mesh's nodes have other numbers on other ranks, so its snapshots are summed, in single precision."""
        samples = data.samples
        if isinstance(samples.grid, Lattice):
            lattice = samples.grid
            return digest(lattice.axes, *lattice.points, lattice.pixels, samples.times, samples.steps, samples.values)
        mixture = np.tensordot(_weights(len(samples.values)), samples.values, 1)
        cells = LeafMesh(self._inputs.forest, self._inputs.forest.root_keys).whole
        at_cells = data.at(cells, cells.forest.cell.centre[None], mixture).ravel()
        sums = np.array([at_cells @ _weights(len(at_cells)), abs(mixture).sum()], dtype=np.float32)
        return digest(samples.times, samples.steps, sums)

    def _uniform_parts(self, node: Expr) -> list[list[float]]:
        parts = fields_of(node) if isinstance(node, firedrake.Function) else ()
        is_sought = node in self._sought
        return [part.dat.data_ro.ravel().tolist() for part in parts if is_uniform(part) and not is_sought]


def _weights(count: int, first: int = 0) -> np.ndarray:
    return scramble(np.arange(count) + first) / 2**64


def _sums(field: Field) -> list[float]:
    """Σ|value|, and a sum with fixed random weights."""
    weights = _weights(field.values.size, field.mesh.owned.start * field.element.size)
    return field.mesh.comm.allreduce(np.array([abs(field.values).sum(), field.values.ravel() @ weights])).tolist()


def _magnitudes(field: Field) -> list[list[float]]:
    """For each component: a unit, and a weighted sum over the cells of the logarithm of its size there.

    In `_sums`, clay's permeability is lost beside sand's. A component that passes through zero inside the cells is left
    out, since its small values may be rounding errors.
    """
    element = field.element
    comm = field.mesh.comm
    weights = _weights(len(field.values), field.mesh.owned.start)
    found = []
    for component in range(element.component_count):
        values = field.values[:, element.component_of_dof == component]
        sizes = abs(values).max(1)
        steps = not anywhere(comm, (np.ptp(values, axis=1) > 1e-12 * sizes).any())
        has_one_sign = not (anywhere(comm, (values < 0).any()) and anywhere(comm, (values > 0).any()))
        total = 0.0
        if steps or has_one_sign:
            total = comm.allreduce(np.log(sizes, out=np.zeros_like(sizes), where=sizes > 0) @ weights)
        found.append([LOG_UNIT * len(field.mesh.leaves) ** 0.5, total])
    return found


def _cell_sizes(roots: CoarseMesh) -> list[float]:
    """Like `_magnitudes`, of the volumes: a thin layer's thickness is lost beside the mesh's extent."""
    volumes = abs(np.linalg.det(roots.cell.axes(roots.vertex_offsets))).clip(min=1e-300)
    return [LOG_UNIT * len(roots) ** 0.5, float(np.log(volumes) @ _weights(len(roots)))]


def _shape(roots: CoarseMesh) -> list[float]:
    """A weighted sum of the bends over their cells' sizes, which does not depend on the charts' degree."""
    charts = roots.bends
    points, _ = roots.cell.quadrature(4)
    bends = (charts.basis.values(points) @ charts.bends / roots.sizes[charts.roots, None, None]).ravel()
    return [1 + len(bends) ** 0.5, float(bends @ _weights(len(bends)))]


def _position(roots: CoarseMesh) -> list[float]:
    """A mesh's extent, a weighted mean of its nodes, and its first point."""
    nodes = ((roots.origin - roots.origin[0])[:, None] + roots.offsets).ravel()
    return [float(np.ptp(nodes)), float(nodes @ _weights(len(nodes))) / len(nodes) ** 0.5, *roots.origin[0].tolist()]


def fingerprint_of(
    discretisation: Discretisation, times: np.ndarray, estimator: object, sought: Controls | None = None
) -> dict[str, Any]:
    """A run's fingerprint. It leaves out tolerances, limits, marking and solvers, which a resumed run may change."""
    sources = [own.setting.source for own in discretisation.upstream]
    of_problem = Fingerprinter(discretisation.equation, discretisation.inputs, sought, sources)
    coarse, exact = of_problem.aspects(discretisation.objectives)
    levels = discretisation.primal.level, discretisation.enriched.level
    coarse |= {
        "times": digest(times),
        "degrees or quadrature": digest([(*level.degrees, str(level.factory.rule)) for level in levels]),
        "estimator": type(estimator).__name__,
    }
    if any(goal.operands for goal in discretisation.goals):
        coarse["goal"] = digest(coarse["goal"], *map(_structure, discretisation.goals))
    for number, own in enumerate(discretisation.upstream, 1):
        name = "flow" if own.equation.is_flow and len(sources) == 1 else f"problem or flow {number} upstream"
        its_coarse, its_exact = Fingerprinter(own.equation, own.inputs, sought, sources).aspects()
        coarse[f"values of a Function in the {name}"] = its_coarse.pop("values of a Function")
        coarse[name] = digest(its_coarse)
        exact |= {f"{aspect} in the {name}": value for aspect, value in its_exact.items()}
    return coarse | {EXACT: exact}


def _structure(goal: Goal) -> str:
    """A digest of how a goal is made of its integrals: that of its parts' digests, in the order of its formula."""
    places = {id(part): place for place, part in enumerate(goal.integrals())}
    text = bytearray()
    spans: dict[int, slice] = {}
    waiting: list[tuple[Goal, int | None]] = [(goal, None)]
    while waiting:
        part, start = waiting.pop()
        if start is not None:  # Its operands have been written.
            spans[id(part)] = slice(start, len(text))
        elif (span := spans.get(id(part))) is None:
            waiting += [(part, len(text)), *((operand, None) for operand in reversed(part.operands))]
            text += f"{digest(places.get(id(part)), *part.description())!r}|".encode()
        elif len(text) + span.stop - span.start <= LONGEST_STRUCTURE:
            text += memoryview(text)[span].tobytes()
        else:
            text += f"{span.start}|".encode()
    return hashlib.sha256(memoryview(text)[:-1]).hexdigest()[:20]


def differences(stored: dict[str, Any], current: dict[str, Any]) -> str:
    """The aspects in which two fingerprints differ, in words; empty if there are none."""

    def same(first: Any, second: Any) -> bool:
        if not (isinstance(first, list) and isinstance(second, list) and len(first) == len(second)):
            return bool(first == second)
        pairs = zip(first, second, strict=True)
        return all(len(a) == len(b) and np.allclose(a, b, rtol=0, atol=1e-8 * a[0]) for a, b in pairs)

    changed = [name for name in stored | current if name != EXACT and not same(stored.get(name), current.get(name))]
    changed = changed or [
        name for name, old in stored.get(EXACT, {}).items() if not same(old, current[EXACT].get(name))
    ]
    return ", ".join(f"the {name}" for name in changed)
