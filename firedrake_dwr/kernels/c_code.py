"""C that evaluates a graph of scalars at all points of a rule, on several cells at once.

Each cell has a lane of the processor's vector registers, as in T. Sun, L. Mitchell, K. Kulkarni, A. Klöckner, D. A. Ham
and P. H. J. Kelly (Int. J. High Perform. Comput. Appl. 34, 2020). Every lane does the same operations in the same
order, so a cell's result does not depend on its neighbours in the list.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from .scalars import Graph, Pieces

WIDTH = 4
"""The doubles in a register of AVX2. Compilers split such a vector where registers are narrower."""
REGISTERS = 2
"""For each value. With two, a contraction has enough independent sums to keep the processor busy."""
LANES = WIDTH * REGISTERS

TYPES = f"""
typedef __INT64_TYPE__ integer;
typedef double real __attribute__((vector_size({8 * WIDTH})));
typedef integer mask __attribute__((vector_size({8 * WIDTH})));
#define SPREAD(x) ((real){{{", ".join("x" * WIDTH)}}})
#define BLEND(m, a, b) ((real)(((m) & (mask)(a)) | (~(m) & (mask)(b))))
#define IS_NAN(x) ((mask)((x) != (x)))
"""
BY_LANE = """
__attribute__((noinline)) static real {name}_by_lane({parameters})
{{
  real y;
#pragma omp simd
  for (int l = 0; l < {width}; l++) y[l] = {name}({entries});
  return y;
}}"""
PIECES = """
static double {name}(double x)
{{
  static double const origins[] = {{{origins}}}, values[] = {{{values}}}, slopes[] = {{{slopes}}};
  int piece = 0;
  for (int left = {count}; left > 1; left -= left / 2) piece += origins[piece + left / 2] <= x ? left / 2 : 0;
  return values[piece] + slopes[piece] * (x - origins[piece]);
}}"""
"""It finds the piece by bisection."""
COMPARISONS = "==", "!=", "<", "<=", ">", ">="
CONDITIONS = *COMPARISONS, "&", "|", "~"
FORMULAS = {name: f"{{0}} {name} {{1}}" for name in "+*/&|"}
FORMULAS |= {name: f"(mask)({{0}} {name} {{1}})" for name in COMPARISONS}
FORMULAS |= {
    "~": "~{0}",
    "if": "BLEND({0}, {1}, {2})",
    "fabs": "(real)((mask){0} & __INT64_MAX__)",
    "fmin": "BLEND((mask)({0} < {1}) | IS_NAN({1}), {0}, {1})",
    "fmax": "BLEND((mask)({0} > {1}) | IS_NAN({1}), {0}, {1})",
}
"""All other operations call C's library."""


class Varies(Flag):
    """How a value changes from point to point of one cell."""

    NOT = 0
    IN_SPACE = auto()
    IN_TIME = auto()
    IN_BOTH = IN_SPACE | IN_TIME


POINT = {Varies.NOT: "0", Varies.IN_SPACE: "q", Varies.IN_TIME: "t", Varies.IN_BOTH: "(q * times + t)"}
"""A value is computed, and stored, only once for all the points at which it is the same."""


class PointwiseCode:
    """The function `pointwise`, which computes the `outputs` from the `inputs`.

    Its arguments are a workspace, the place in it of each of those, and the numbers of points in space and in time.

    Args:
        graph: The formulas.
        outputs: Some of its nodes.
        of_input: Tells how an input varies.

    Attributes:
        inputs: The nodes of those that are read.
        varies: For each node that is needed.
    """

    def __init__(self, graph: Graph, outputs: list[int], of_input: Callable[[Any], Varies]) -> None:
        self._nodes = graph.nodes
        self.outputs = outputs
        self.inputs = []
        self.varies: dict[int, Varies] = {}
        for place in graph.needed_by(outputs):
            node = graph.nodes[place]
            if node.operation == "input":
                self.inputs.append(place)
                self.varies[place] = of_input(node.value)
            else:
                self.varies[place] = reduce(or_, map(self.varies.__getitem__, node.operands), Varies.NOT)
        self._names = {place: f"v{number}" for number, place in enumerate(self.varies)}

    def text(self) -> str:
        """A whole library."""
        arrays = range(len(self.inputs) + len(self.outputs))
        inner = [place for place, varies in self.varies.items() if varies is Varies.IN_BOTH]
        read_inside = {operand for place in inner for operand in self._nodes[place].operands}
        kept = [place for place in sorted(read_inside) if self.varies[place] is Varies.IN_TIME]
        lines = [
            *self._functions(),
            "void pointwise(real *workspace, integer const *places, integer points, integer times)",
            "{",
            f"for (int r = 0; r < {REGISTERS}; r++) {{",
            *(f"real *a{n} = workspace + {REGISTERS} * places[{n}] + r;" for n in arrays),
            *self._statements(Varies.NOT),
            *(f"{self._type(place)} {self._names[place]}_at[times];" for place in kept),
            "for (integer t = 0; t < times; t++) {",
            *self._statements(Varies.IN_TIME),
            *(f"{self._names[place]}_at[t] = {self._names[place]};" for place in kept),
            "}",
            "for (integer q = 0; q < points; q++) {",
            *self._statements(Varies.IN_SPACE),
            "for (integer t = 0; t < times; t++) {",
            *(f"{self._type(place)} {self._names[place]} = {self._names[place]}_at[t];" for place in kept),
            *self._statements(Varies.IN_BOTH),
            "}}}}",
        ]
        return "\n".join([TYPES, *lines])

    def _functions(self) -> Iterator[str]:
        """The functions that apply C's library to each lane."""
        nodes = [self._nodes[place] for place in self.varies]
        called = {node.operation: len(node.operands) for node in nodes if node.operands}
        called = {name: count for name, count in called.items() if name not in FORMULAS}
        if called:
            yield "#include <math.h>"
        for operation, count in called.items():
            name = _name_of(operation)
            if isinstance(operation, Pieces):
                rows = {field: ", ".join(map(repr, numbers)) for field, numbers in operation._asdict().items()}
                yield PIECES.format(name=name, count=len(operation.values), **rows)
            parameters = ", ".join(f"real x{n}" for n in range(count))
            entries = ", ".join(f"x{n}[l]" for n in range(count))
            yield BY_LANE.format(name=name, parameters=parameters, entries=entries, width=WIDTH)

    def _statements(self, varies: Varies) -> Iterator[str]:
        """The statements of the nodes that vary in the given way."""
        entry = f"[{REGISTERS} * {POINT[varies]}]"
        arrays = {place: f"a{number}{entry}" for number, place in enumerate(self.inputs)}
        for place, name in self._names.items():
            if self.varies[place] is varies:
                yield f"{self._type(place)} {name} = {arrays.get(place) or self._formula(place)};"
        for number, place in enumerate(self.outputs, len(self.inputs)):
            if self.varies[place] is varies:
                yield f"a{number}{entry} = {self._names[place]};"

    def _type(self, place: int) -> str:
        return "mask" if self._nodes[place].operation in CONDITIONS else "real"

    def _formula(self, place: int) -> str:
        node = self._nodes[place]
        if node.operation == "number":
            return f"SPREAD({_literal(node.value)})"
        operands = [self._names[operand] for operand in node.operands]
        if isinstance(node.operation, str) and node.operation in FORMULAS:
            return FORMULAS[node.operation].format(*operands)
        return f"{_name_of(node.operation)}_by_lane({', '.join(operands)})"


def _name_of(operation: str | Pieces) -> str:
    """The name of an operation's function in C."""
    if isinstance(operation, Pieces):
        return f"pieces_{hashlib.sha256(repr(operation).encode()).hexdigest()[:12]}"
    return operation


def _literal(value: float) -> str:
    """As Firedrake reads one: 3 * 0.1 is 0.3, so that a condition on it holds at the same nodes."""
    if not np.isfinite(value):
        return {"inf": "__builtin_inf()", "-inf": "-__builtin_inf()", "nan": '__builtin_nan("")'}[repr(value)]
    rounded = round(value, 1)
    return repr(rounded if rounded and abs(value - rounded) < np.finfo(float).resolution else value)
