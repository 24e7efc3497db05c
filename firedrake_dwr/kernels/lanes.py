"""C that runs one kernel on several cells at once, each in a lane of the processor's vector registers.

This is the cross-element vectorisation of T. Sun, L. Mitchell, K. Kulkarni, A. Klöckner, D. A. Ham and P. H. J. Kelly
(Int. J. High Perform. Comput. Appl. 34, 2020), in the vector extensions of GCC and Clang. Every lane does the same
operations in the same order, so a cell's result does not depend on its neighbours in the list.
"""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np
from gem import gem

from ..internals import LoopTree
from .c_code import FUNCTIONS, MATH_NAMES, MOST_STACK_BYTES, Printer

LANES = 4
"""The doubles in a register of AVX2. Compilers split such a vector where registers are narrower."""
MOST_PRODUCTS = 16
"""Whole powers up to this are multiplied out."""
CONDITIONS = gem.Comparison, gem.LogicalAnd, gem.LogicalOr, gem.LogicalNot

PRELUDE = f"""
#define LANES {LANES}
typedef double real __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
static inline real spread(double x) {{ return (real){{{", ".join("x" * LANES)}}}; }}
static inline real blend(mask m, real a, real b) {{ return (real)((m & (mask)a) | (~m & (mask)b)); }}
static inline real power(real x, int n) {{ real y = x; while (--n) y *= x; return y; }}
"""
BY_LANE = """
static real {name}_by_lane({parameters})
{{
  real y;
#pragma omp simd
  for (int l = 0; l < LANES; l++) y[l] = {name}({entries});
  return y;
}}"""
LOOP = """
static void gather(real *lanes, int size, int64_t const *cells, int used, int64_t facet, int64_t const *layout)
{{
  for (int l = 0; l < LANES; l++) {{
    double const *row = (double *)layout[0] + cells[l < used ? l : 0] * layout[1] + facet * layout[2];
    for (int j = 0; j < size; j++) ((double *)lanes)[LANES * j + l] = row[j];
  }}
}}
void run(int64_t count, int64_t const *cells, int64_t const *facets, int64_t const *table)
{{
  real {declarations};
  for (int64_t i = 0, used; i < count; i += used) {{
    uint32_t const facet = facets ? facets[i] : 0;
    used = 1;
    while (used < LANES && i + used < count && (!facets || facets[i + used] == facet)) used++;
    for (int j = 0; j < {size}; j++) a0[j] = spread(0);
{gathers}
    integral({arguments});
    for (int l = 0; l < used; l++) {{
      double *row = (double *)table[0] + cells[i + l] * table[1];
      for (int j = 0; j < {size}; j++) row[j] += ((double *)a0)[LANES * j + l];
    }}
  }}
}}
"""


class LanePrinter(Printer):
    """Whatever depends on a cell's inputs becomes a vector. Tables and indices stay scalars."""

    def __init__(self, kernel: LoopTree) -> None:
        super().__init__(kernel)
        self._varying: dict[Any, bool] = {}
        self._by_lane: dict[str, int] = {}
        """The functions of C's library that are called, with the number of their arguments."""

    @property
    def fits_the_stack(self) -> bool:
        """Larger kernels would not fit the processor's caches either, and gain nothing."""
        return LANES * (self._temporary_bytes + 8 * sum(self._sizes)) <= MOST_STACK_BYTES

    @property
    def _sizes(self) -> list[int]:
        return [prod(shape) for name, shape in self._kernel.shapes.items() if self._kernel.arguments[name].kind == "f"]

    def program(self) -> str:
        function = self.function()
        helpers = []
        for name, count in self._by_lane.items():
            parameters = ", ".join(f"real x{n}" for n in range(count))
            entries = ", ".join(f"x{n}[l]" for n in range(count))
            helpers.append(BY_LANE.format(name=name, parameters=parameters, entries=entries))
        sizes = self._sizes
        gathers = [f"    gather(a{n}, {sizes[n]}, cells + i, used, facet, table + {3 * n});" for n in range(len(sizes))]
        loop = LOOP.format(
            declarations=", ".join(f"a{n}[{size}]" for n, size in enumerate(sizes)),
            size=sizes[0],
            gathers="\n".join(gathers[1:]),
            arguments=self._call("a{}"),
        )
        return "\n".join([self.HEADERS, PRELUDE, *helpers, function, loop])

    def _varies(self, node: Any) -> bool:
        if node not in self._varying:
            if isinstance(node, gem.Variable):
                self._varying[node] = self._kernel.arguments[node.name].kind == "f"
            else:
                self._varying[node] = any(map(self._varies, node.children))
        return self._varying[node]

    def _argument_type(self, dtype: np.dtype) -> str:
        return "real" if dtype.kind == "f" else super()._argument_type(dtype)

    def _temporary_type(self, node: Any) -> str:
        if not self._varies(node):
            return super()._temporary_type(node)
        return "mask" if isinstance(node, CONDITIONS) else "real"

    def _zero(self, node: Any) -> str:
        return "spread(0)" if self._varies(node) else super()._zero(node)

    def _value_for(self, target: Any, node: Any) -> str:
        return self._vector(node) if self._varies(target) else self._value(node)

    def _vector(self, node: Any) -> str:
        if self._varies(node):
            return self._value(node)
        if isinstance(node, CONDITIONS):
            return f"((mask){{0}} - (int64_t){self._value(node)})"
        return f"spread({self._value(node)})"

    def _formula(self, node: Any) -> str:
        if not self._varies(node):
            return super()._formula(node)
        if isinstance(node, gem.Power) and _is_small_whole_number(node.children[1]):
            return f"power({self._value(node.children[0])}, {int(node.children[1].value)})"
        if isinstance(node, gem.MathFunction):
            return self._lane_by_lane(MATH_NAMES.get(node.name, node.name), node.children)
        if type(node) in FUNCTIONS:
            return self._lane_by_lane(FUNCTIONS[type(node)], node.children)
        if isinstance(node, gem.Conditional):
            return f"blend({', '.join(map(self._vector, node.children))})"
        if isinstance(node, gem.Comparison):
            return f"(mask)({f' {node.operator} '.join(map(self._vector, node.children))})"
        if isinstance(node, gem.LogicalNot):
            return f"(~{self._vector(node.children[0])})"
        if isinstance(node, gem.LogicalAnd | gem.LogicalOr):
            operator = " & " if isinstance(node, gem.LogicalAnd) else " | "
            return f"({operator.join(map(self._vector, node.children))})"
        return super()._formula(node)

    def _lane_by_lane(self, name: str, operands: tuple[Any, ...]) -> str:
        self._by_lane[name] = len(operands)
        return f"{name}_by_lane({', '.join(map(self._vector, operands))})"


def _is_small_whole_number(node: Any) -> bool:
    return isinstance(node, gem.Literal) and node.value in range(1, MOST_PRODUCTS + 1)


def c_program(kernel: LoopTree) -> str:
    """The C of `Printer.program`, in lanes unless the kernel is too large for that."""
    in_lanes = LanePrinter(kernel)
    return (in_lanes if in_lanes.fits_the_stack else Printer(kernel)).program()
