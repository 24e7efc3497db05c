"""C for the loop tree in which TSFC's work ends.

The tree already has its loops and statements in their final order, so it is printed as it stands. Firedrake passes it
through a polyhedral code generator instead, which takes longer than all else in a first run, and changes nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

import numpy as np
from gem import gem, impero

from ..internals import LoopTree

MOST_STACK_BYTES = 2**20
"""For a kernel's temporaries. A whole stack usually has 8 MB, and a matrix in a high degree on hexahedra needs more."""
OPERATORS = {
    gem.Sum: "+",
    gem.Product: "*",
    gem.Division: "/",
    gem.FloorDiv: "/",
    gem.Remainder: "%",
    gem.LogicalAnd: "&&",
    gem.LogicalOr: "||",
}
"""The integer operations act on unsigned indices, so C's rounding towards zero is the floor."""
FUNCTIONS = {gem.Power: "pow", gem.MinValue: "fmin", gem.MaxValue: "fmax"}
MATH_NAMES = {"ln": "log", "abs": "fabs", "cyl_bessel_j": "jn", "cyl_bessel_y": "yn"}
"""Where UFL's name is not C's."""
LOOP = """
void run(int64_t count, int64_t const *cells, int64_t const *facets, int64_t const *table)
{{
#define DATA(k) ((double *)table[3 * k] + cells[i] * table[3 * k + 1] + facet * table[3 * k + 2])
  for (int64_t i = 0; i < count; i++) {{
    uint32_t const facet = facets ? facets[i] : 0;
    integral({arguments});
  }}
}}
"""


class Printer:
    """Gives each temporary and each loop index of one kernel a name, and prints its statements."""

    HEADERS = "#include <math.h>\n#include <stdint.h>"

    def __init__(self, kernel: LoopTree) -> None:
        self._kernel = kernel
        self._temporaries = {node: f"t{number}" for number, node in enumerate(kernel.temporaries)}
        self._indices: dict[gem.Index, str] = {}

    def program(self) -> str:
        """A library whose `run` calls the kernel on a list of cells.

        Its `table` has three entries for each array: the address, and the strides for a cell and for a facet.
        """
        return "\n".join([self.HEADERS, self.function(), LOOP.format(arguments=self._call("DATA({})"))])

    def function(self) -> str:
        """It adds the integral to its first argument, and reads the others."""
        parameters = []
        for number, (variable, dtype) in enumerate(self._kernel.arguments.items()):
            access = "" if number == 0 else " const"
            parameters.append(f"{self._argument_type(dtype)}{access} *restrict {variable}")
        body = [*self.declarations(), *self.statements(self._kernel.tree)]
        return "\n".join([f"static void integral({', '.join(parameters)})", "{", *body, "}"])

    def _call(self, array: str) -> str:
        """The function's arguments, from a pattern for the name of the array with a given number."""
        types = self._kernel.arguments.values()
        return ", ".join(array.format(number) if dtype.kind == "f" else "&facet" for number, dtype in enumerate(types))

    @property
    def _temporary_bytes(self) -> int:
        return 8 * sum(prod(self._shape(node)) for node in self._temporaries if not isinstance(node, gem.Constant))

    def _argument_type(self, dtype: np.dtype) -> str:
        return _c_type(dtype)

    def _temporary_type(self, node: Any) -> str:
        return _c_type(self._kernel.temporaries[node])

    def _zero(self, node: Any) -> str:
        """In the type of a temporary."""
        return "0.0"

    def _value_for(self, target: Any, node: Any) -> str:
        """A scalar, in the type of the temporary that it goes into."""
        return self._value(node)

    def declarations(self) -> Iterator[str]:
        """Of the tables and temporaries. Large ones are static, which is safe since one kernel runs at a time."""
        fit_the_stack = self._temporary_bytes <= MOST_STACK_BYTES
        for node, name in self._temporaries.items():
            shape = self._shape(node)
            declaration = f"{self._temporary_type(node)} {name}"
            if shape:
                declaration += f"[{prod(shape)}]"
            if isinstance(node, gem.Constant):
                yield f"static const {declaration} = {{{', '.join(map(_number, node.array.ravel().tolist()))}}};"
            elif shape and not fit_the_stack:
                yield f"static {declaration};"
            else:
                yield f"{declaration};"

    def statements(self, tree: Any) -> Iterator[str]:
        """The lines for a part of the loop tree."""
        if isinstance(tree, impero.Block):
            for child in tree.children:
                yield from self.statements(child)
        elif isinstance(tree, impero.For):
            yield self._loop_over(tree.index) + " {"
            yield from self.statements(tree.children[0])
            yield "}"
        elif isinstance(tree, impero.Initialise):
            yield f"{self._entry(tree.indexsum)} = {self._zero(tree.indexsum)};"
        elif isinstance(tree, impero.Accumulate):
            yield f"{self._entry(tree.indexsum)} += {self._value(tree.indexsum.children[0])};"
        elif isinstance(tree, impero.Return):
            yield f"{self._value(tree.variable)} += {self._value(tree.expression)};"
        elif isinstance(tree, impero.ReturnAccumulate):
            yield f"{self._value(tree.variable)} += {self._value(tree.indexsum.children[0])};"
        elif isinstance(tree, impero.Evaluate):
            yield from self._assignments(tree.expression)
        else:
            raise _unknown(tree)

    def _assignments(self, node: Any) -> Iterator[str]:
        """The lines that fill a temporary."""
        if isinstance(node, gem.ListTensor):
            for place, child in np.ndenumerate(node.array):
                yield f"{self._entry(node, list(map(str, place)))} = {self._value_for(node, child)};"
        elif isinstance(node, gem.ComponentTensor):
            yield from map(self._loop_over, node.multiindex)
            yield f"{self._entry(node, list(map(self._index, node.multiindex)))} = {self._value(node.children[0])};"
        elif not isinstance(node, gem.Constant):
            yield f"{self._entry(node)} = {self._formula(node)};"

    def _value(self, node: Any) -> str:
        """A scalar: its temporary if it has one, and otherwise its formula."""
        if node in self._temporaries:
            return self._entry(node)
        return self._formula(node)

    def _formula(self, node: Any) -> str:
        if isinstance(node, gem.Failure):
            raise node.exception
        if isinstance(node, gem.Constant):
            return f"({_number(_snapped(np.asarray(node.value).item()))})"
        if isinstance(node, gem.Indexed):
            return self._entry(node.children[0], list(map(self._index, node.multiindex)))
        if isinstance(node, gem.FlexiblyIndexed):
            return self._entry(node.children[0], [self._strided(*axis) for axis in node.dim2idxs])
        operands = list(map(self._value, node.children))
        if type(node) in OPERATORS:
            return f"({f' {OPERATORS[type(node)]} '.join(operands)})"
        if type(node) in FUNCTIONS:
            return f"{FUNCTIONS[type(node)]}({', '.join(operands)})"
        if isinstance(node, gem.MathFunction):
            return f"{MATH_NAMES.get(node.name, node.name)}({', '.join(operands)})"
        if isinstance(node, gem.Comparison):
            return f"({operands[0]} {node.operator} {operands[1]})"
        if isinstance(node, gem.LogicalNot):
            return f"(!{operands[0]})"
        if isinstance(node, gem.Conditional):
            return f"({operands[0]} ? {operands[1]} : {operands[2]})"
        raise _unknown(node)

    def _entry(self, node: Any, indices: Sequence[str] = ()) -> str:
        """Of an argument or a temporary, both of which are flat arrays in C's order."""
        if isinstance(node, gem.Variable):
            name = node.name
            shape = node.shape
        else:
            name = self._temporaries[node]
            shape = self._shape(node)
            indices = [*map(self._index, self._kernel.loops_of.get(node, ())), *indices]
        if not shape:
            return name
        strides = [prod(shape[axis + 1 :]) for axis in range(len(shape))]
        return f"{name}[{' + '.join(f'{stride} * {index}' for stride, index in zip(strides, indices, strict=True))}]"

    def _shape(self, temporary: Any) -> tuple[int, ...]:
        """It has an axis for each loop that it outlives, and then its own."""
        return (*(index.extent for index in self._kernel.loops_of.get(temporary, ())), *temporary.shape)

    def _loop_over(self, index: gem.Index) -> str:
        name = self._index(index)
        return f"for (int {name} = 0; {name} < {index.extent}; {name}++)"

    def _index(self, index: Any) -> str:
        if isinstance(index, gem.Index):
            return self._indices.setdefault(index, f"i{len(self._indices)}")
        if isinstance(index, gem.VariableIndex):
            return self._value(index.expression)
        if isinstance(index, gem.Node):
            return self._value(index)
        return str(index)

    def _strided(self, offset: Any, steps: Sequence[tuple[Any, Any]]) -> str:
        """offset + Σ stride · index"""
        terms = [f"{self._index(stride)} * {self._index(index)}" for index, stride in steps]
        return f"({' + '.join([self._index(offset), *terms])})"


def _c_type(dtype: np.dtype) -> str:
    return "double" if dtype == np.float64 else f"{dtype.name}_t"


def _snapped(value: float) -> float:
    """As Firedrake reads a literal: 3 * 0.1 is 0.3, so that a condition on it holds at the same nodes."""
    rounded = round(value, 1)
    if rounded and abs(value - rounded) < np.finfo(float).resolution:
        return rounded
    return value


def _number(value: float) -> str:
    """With all its digits."""
    text = repr(value)
    return {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}.get(text, text)


def _unknown(node: Any) -> NotImplementedError:
    return NotImplementedError(f"firedrake_dwr cannot print the form compiler's {type(node).__name__} as C.")
