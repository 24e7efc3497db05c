"""The one C program that applies bases to values, in any degree. It follows a list of instructions for some cells.

Its workspace holds *packs*: one number of each of `LANES` cells.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import NamedTuple

from .c_code import LANES, REGISTERS, TYPES


class Operation(IntEnum):
    """In the formulas b, r, c and a run up to an `Instruction`'s `before`, `rows`, `columns` and `after`."""

    END = 0
    GATHER = 1
    """target[r] = the entry `table + r · after` in each cell's row of the array with the number `source`."""
    FILL = 2
    """target[r] = table[r]"""
    CONTRACT = 3
    """target[b, r, a] = Σ table[c, r] · source[b, c, a]"""
    SCALE = 4
    """target[b, c, r, a] = table[c, r] · source[b, c, a]"""
    POINTWISE = 5
    """Calls the form's own code, with the places at `table` in the indices, for `rows` × `columns` points."""
    SCATTER = 6
    """Adds source[r, c] to each cell's output at `target + i[r] + i[rows + c]`, i being the indices at `table`."""


class Instruction(NamedTuple):
    """`target` and `source` are places in the workspace, and `table` one in the tables. It may add to its target."""

    operation: Operation
    target: int = 0
    source: int = 0
    table: int = 0
    before: int = 1
    rows: int = 1
    columns: int = 1
    after: int = 1
    adds: bool = False


DEFINITIONS = f"""
{TYPES}
#define LANES {LANES}
#define REGISTERS {REGISTERS}
enum {{ {", ".join(operation.name for operation in Operation)} }};
typedef struct {{ integer {", ".join(Instruction._fields)}; }} instruction;
"""
CODE = r"""
#define UNROLLED _Pragma("GCC unroll 8")
#define EACH(i, count) for (integer i = 0; i < (count); i++)
typedef union { real part[REGISTERS]; double lane[LANES]; } pack;
typedef struct { double *start; integer cell_stride, facet_stride; integer const *row_of_cell; } array;

/* So many rows of a contraction. Their sums stay in registers. */
static inline __attribute__((always_inline))
void contract_rows(int const count, instruction const o, pack *target, pack const *source, double const *table)
{
  EACH(b, o.before) EACH(a, o.after) {
    pack *to = target + b * o.rows * o.after + a;
    pack const *from = source + b * o.columns * o.after + a;
    real sums[6][REGISTERS];
    UNROLLED EACH(r, count) UNROLLED EACH(k, REGISTERS) sums[r][k] = SPREAD(0);
    EACH(c, o.columns) UNROLLED EACH(r, count) UNROLLED EACH(k, REGISTERS)
      sums[r][k] += table[c * o.rows + r] * from[c * o.after].part[k];
    if (o.adds) UNROLLED EACH(r, count) UNROLLED EACH(k, REGISTERS) sums[r][k] += to[r * o.after].part[k];
    UNROLLED EACH(r, count) UNROLLED EACH(k, REGISTERS) to[r * o.after].part[k] = sums[r][k];
  }
}

static void contract(instruction const o, pack *target, pack const *source, double const *table)
{
  for (integer r = 0, count; r < o.rows; r += count) {
    integer const left = o.rows - r;
    count = left <= 6 ? left : left <= 8 ? 4 : 6;
#define CASE(n) case n: contract_rows(n, o, target + r * o.after, source, table + r); break;
    switch (count) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) }
  }
}

static void scale(instruction const o, pack *target, pack const *source, double const *table)
{
  EACH(b, o.before) EACH(c, o.columns) EACH(a, o.after) {
    pack const from = source[(b * o.columns + c) * o.after + a];
    pack *to = target + (b * o.columns + c) * o.rows * o.after + a;
    EACH(r, o.rows) UNROLLED EACH(k, REGISTERS)
      to[r * o.after].part[k] = table[c * o.rows + r] * from.part[k] + (o.adds ? to[r * o.after].part[k] : SPREAD(0));
  }
}

static void gather(instruction const o, pack *target, array const from, integer const *cells, integer facet)
{
  double const *rows[LANES];
  UNROLLED EACH(l, LANES) {
    integer const row = from.row_of_cell ? from.row_of_cell[cells[l]] : cells[l];
    rows[l] = from.start + row * from.cell_stride + facet * from.facet_stride + o.table;
  }
  EACH(r, o.rows) UNROLLED EACH(l, LANES) target[r].lane[l] = rows[l][r * o.after];
}

static void scatter(instruction const o, pack const *source, integer const *i, double *const *rows)
{
  EACH(r, o.rows) EACH(c, o.columns) {
    integer const entry = o.target + i[r] + i[o.rows + c];
    UNROLLED EACH(l, LANES) if (rows[l]) rows[l][entry] += source[r * o.columns + c].lane[l];
  }
}

/* The first array is the output. The instructions for each facet begin at its entry in `starts`. */
void run(integer count, integer const *cells, integer const *facets, array const *arrays, pack *workspace,
         instruction const *instructions, integer const *starts, double const *tables, integer const *indices,
         void (*pointwise)(pack *, integer const *, integer, integer))
{
  for (integer i = 0, used; i < count; i += used) {
    integer const facet = facets ? facets[i] : 0;
    int const is_new = !i || (facets && facets[i - 1] != facet);
    used = 1;
    while (used < LANES && i + used < count && (!facets || facets[i + used] == facet)) used++;
    integer in_lane[LANES];
    double *rows[LANES];
    EACH(l, LANES) {
      in_lane[l] = cells[i + (l < used ? l : 0)];
      rows[l] = l < used ? arrays[0].start + in_lane[l] * arrays[0].cell_stride : 0;
    }
    for (instruction const *o = instructions + starts[facet]; o->operation != END; o++) switch (o->operation) {
      case GATHER:
        if (is_new || arrays[o->source].cell_stride)
          gather(*o, workspace + o->target, arrays[o->source], in_lane, facet);
        break;
      case FILL:
        if (is_new) EACH(r, o->rows) EACH(k, REGISTERS) workspace[o->target + r].part[k] = SPREAD(tables[o->table + r]);
        break;
      case CONTRACT: contract(*o, workspace + o->target, workspace + o->source, tables + o->table); break;
      case SCALE: scale(*o, workspace + o->target, workspace + o->source, tables + o->table); break;
      case POINTWISE: pointwise(workspace, indices + o->table, o->rows, o->columns); break;
      case SCATTER: scatter(*o, workspace + o->source, indices + o->table, rows); break;
    }
  }
}
"""


@cache
def interpreter(library: str) -> Callable[..., None]:
    """Its `run`, from the path of the compiled code."""
    run = ctypes.CDLL(library).run
    run.argtypes = [ctypes.c_int64, *[ctypes.c_void_p] * 9]
    run.restype = None
    return run
