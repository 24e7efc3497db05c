"""What tells one problem from another, the same in every process and on any number of ranks."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.expressions import Term
from ..forms.flow import flow_of
from ..forms.problem import Equation
from ..forms.table import Reading
from ..forms.time import clock
from ..kernels.inputs import Inputs
from ..meshes.names import scramble
from ..sweeps.discretisation import Discretisation

COMMUTATIVE = (ufl.classes.Sum, ufl.classes.Product, ufl.classes.Inner)


def digest(*parts: Any) -> str:
    data = (np.ascontiguousarray(p).tobytes() if isinstance(p, np.ndarray) else repr(p).encode() for p in parts)
    return hashlib.sha256(b"|".join(data)).hexdigest()[:20]


class Fingerprinter:
    """Structure and numbers go into digests. Functions are summed instead, since their last digits may vary."""

    def __init__(self, equation: Equation, inputs: Inputs) -> None:
        self._equation, self._inputs = equation, inputs
        self._names = {symbol: name for name, symbol in equation.symbols.items()} | {clock: "t"}
        self._functions: dict[firedrake.Function, list[float]] = {}

    def of_equation(self) -> dict[str, Any]:
        equation, roots = self._equation, self._inputs.forest.roots
        labels = [
            part for kind in (roots.facet_labels, roots.regions) for item in sorted(kind.items()) for part in item
        ]
        # In single precision, because curved nodes may be computed with another rounding.
        geometry = (roots.offsets / abs(roots.offsets).max() + 2).astype(np.float32), roots.origin.astype(np.float32)
        return {
            "mesh": digest(roots.vertices, *geometry, *labels),
            "space": digest([(b.basis.degree, b.shape) for b in equation.element.blocks], equation.floating),
            "form": self.of_terms(equation.written_terms),
            "Dirichlet data": digest([(bc.components, bc.labels, self.of(bc.value)) for bc in equation.dirichlet]),
        }

    def of_terms(self, terms: Iterable[Term]) -> str:
        return digest(sorted(digest(t.on_boundary, t.label, t.least_degree, self.of(t.integrand)) for t in terms))

    def of(self, expression: Expr) -> str:
        known: dict[int, str] = {}

        def visit(node: Expr) -> str:
            if id(node) not in known:
                operands = [visit(operand) for operand in node.ufl_operands] or [self._terminal(node)]
                kind = type(node).__name__ if node.ufl_operands else ""
                known[id(node)] = digest(kind, sorted(operands) if isinstance(node, COMMUTATIVE) else operands)
            return known[id(node)]

        return visit(expression)

    def function_sums(self) -> list[list[float]]:
        """Of the Functions met so far."""
        return [self._functions[function] for function in sorted(self._functions, key=lambda f: f.count())]

    def _terminal(self, node: Expr) -> Any:
        if node in self._names:
            return self._names[node]
        if isinstance(node, ufl.classes.MultiIndex):
            return [int(index) if isinstance(index, ufl.classes.FixedIndex) else None for index in node]
        if isinstance(node, Reading):
            return digest(node.readings.times, node.readings.values, node.readings.steps)
        if isinstance(node, ufl.classes.ScalarValue):
            return float(node)
        if isinstance(node, firedrake.Function | firedrake.Constant) and not flow_of(node):
            if isinstance(node, firedrake.Constant) or node.ufl_element().family() == "Real":
                return node.dat.data_ro.ravel().tolist()
            field = self._inputs.carried(node).field
            weights = scramble(np.arange(field.values.size) + field.mesh.owned.start * field.element.size) / 2**64
            sums = np.array([abs(field.values).sum(), field.values.ravel() @ weights])
            self._functions[node] = field.mesh.comm.allreduce(sums).tolist()
        return type(node).__name__


def fingerprint_of(discretisation: Discretisation, times: np.ndarray, estimator: object) -> dict[str, Any]:
    """Tolerances, limits, the marking and solver options are left out: a resumed run may change them."""
    problem, flow = discretisation.problem, discretisation.flow
    printer = Fingerprinter(problem, discretisation.inputs)
    goals = [
        (type(objective.goal).__name__, printer.of_terms(objective.running), printer.of_terms(objective.final))
        for objective in discretisation.objectives
    ]
    schemes = discretisation.primal.scheme, discretisation.enriched.scheme
    fingerprint = printer.of_equation() | {
        "initial value": printer.of(problem.initial),
        "goal": digest(goals),
        "times": digest(times),
        "degrees or quadrature": digest([(*scheme.degrees, str(scheme.factory.rule)) for scheme in schemes]),
        "estimator": type(estimator).__name__,
    }
    fingerprint["values of a Function"] = printer.function_sums()
    if flow is not None:
        printer = Fingerprinter(flow.flow, flow.inputs)
        fingerprint["flow"] = digest(printer.of_equation())
        fingerprint["values of a Function in the flow"] = printer.function_sums()
    return fingerprint


def differences(stored: dict[str, Any], current: dict[str, Any]) -> str:
    """The aspects in which two fingerprints differ, in words; empty if there are none."""

    def same(first: Any, second: Any) -> bool:
        if not (isinstance(first, list) and isinstance(second, list) and len(first) == len(second)):
            return bool(first == second)
        return all(np.allclose(a, b, rtol=0, atol=1e-8 * a[0]) for a, b in zip(first, second, strict=True))

    return ", ".join(f"the {name}" for name in stored | current if not same(stored.get(name), current.get(name)))
