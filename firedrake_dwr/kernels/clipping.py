"""The integrals of data over simplices that its own cells cut, by a program in C.

Each simplex is clipped against each cell of the data that it may meet, and a Gauss rule on what is left is exact.
"""

from __future__ import annotations

import ctypes
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np

from .. import internals


@dataclass(kw_only=True)
class Job:
    """The arguments of the program. A simplex has `m` dimensions, and lies in a *row*, whose integrals it adds to.

    The data is a polynomial in the coordinates η of each of its cells. All arrays are contiguous.

    Attributes:
        simplices: Their number. Likewise the other integers count what their names say.
        dim: The dimension of space; `axes` is that of the data's cells.
        row: [simplex].
        reference: [simplex, vertex, m], in its row's own coordinates ξ.
        x: [simplex, vertex, dim].
        powers: [mode, m], the degrees of the Legendre polynomials in ξ whose product each is.
        rule: [point, m + 2], its barycentric coordinates and its share.
        values: [node, column].
        monomials: [node of a cell, axes], exponents of η.
        to_monomials: [monomial, node of a cell].
        base: [row, column]. It is taken off the data, and so stands wherever the data has no cell.
        moments: [row, mode, column], the integrals over ξ of the rest times each mode.
        statistics: [row, column, 4 + dim]: the integral of the rest's square; the least and the largest value; the most
            cells of the data across a simplex, in a direction in which it changes; and along each axis, how much it
            might change at that rate.
        trend: [row, mode, column]. If it is given, nothing is integrated, and the least and the largest value are those
            of the data less that polynomial, at the rule's points.
        axis_of: On a lattice, [axes]: the axis of x. It is None on a mesh.
        counts: [axes], the lattice's points. A multilinear one has one cell more, and pixels as many.
        edges: The edges of its cells, one axis after another.
        pairs: On a mesh, [pair, 3]: a simplex, a cell, and a simplex of that cell.
        to_barycentric: [simplex of a cell, dim + 1, dim]: its first vertex, and the rows of its inverse Jacobian.
        corners: [simplex of the reference cell, dim + 1, dim], in η.
        table: [cell, node of a cell].
        neighbours: If the data is constant on each cell, [cell, facet]: the cell beyond, or -1.
        normals: [cell, facet, dim], each over the thinner of the two cells' widths.
    """

    simplices: int
    m: int
    dim: int
    axes: int
    modes: int
    points: int
    columns: int
    nodes: int
    facets: int = 0
    shapes: int = 0
    count_of_pairs: int = 0
    row: np.ndarray
    powers: np.ndarray
    monomials: np.ndarray
    axis_of: np.ndarray | None = None
    counts: np.ndarray | None = None
    pairs: np.ndarray | None = None
    table: np.ndarray | None = None
    neighbours: np.ndarray | None = None
    reference: np.ndarray
    x: np.ndarray
    rule: np.ndarray
    values: np.ndarray
    to_monomials: np.ndarray
    base: np.ndarray
    moments: np.ndarray
    statistics: np.ndarray
    trend: np.ndarray | None = None
    edges: np.ndarray | None = None
    to_barycentric: np.ndarray | None = None
    corners: np.ndarray | None = None
    normals: np.ndarray | None = None

    def run(self) -> None:
        """Adds to `moments` and `statistics`."""
        arguments = [self._as_argument(field.name) for field in fields(self)]
        addresses = [own.ctypes.data if isinstance(own, np.ndarray) else own or 0 for own in arguments]
        _program()(np.array(addresses, dtype=np.int64).ctypes)

    def _as_argument(self, name: str) -> Any:
        value = getattr(self, name)
        if not isinstance(value, np.ndarray):
            return value
        return np.ascontiguousarray(value, dtype=np.int64 if name in INTEGER_ARRAYS else float)


INTEGER_ARRAYS = "row", "powers", "monomials", "axis_of", "counts", "pairs", "table", "neighbours"
CODE = r"""
#define EACH(i, count) for (integer i = 0; i < (count); i++)
/* A vertex has the coordinates xi, and then those in which a cell of the data is the unit box or simplex. */
typedef struct { double at[4][6]; } simplex;
typedef struct { job const *j; integer row; double const *corners; double *coefficients; int is_met; } overlap;

static double measure(integer m, simplex const *s)
{
  double e[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
  EACH(v, m) EACH(a, m) e[v][a] = s->at[v + 1][a] - s->at[0][a];
  return fabs(e[0][0] * (e[1][1] * e[2][2] - e[1][2] * e[2][1]) - e[0][1] * (e[1][0] * e[2][2] - e[1][2] * e[2][0])
              + e[0][2] * (e[1][0] * e[2][1] - e[1][1] * e[2][0])) / (m == 3 ? 6 : m);
}

static void widen(double *statistics, double value)
{
  statistics[1] = fmin(statistics[1], value);
  statistics[2] = fmax(statistics[2], value);
}

static void integrate(overlap *o, simplex const *s)
{
  job const *j = o->j;
  double const size = measure(j->m, s);
  if (size < 1e-16) return;
  o->is_met = 1;
  double *moments = j->moments + o->row * j->modes * j->columns;
  EACH(q, j->points) {
    double const *rule = j->rule + q * (j->m + 2), weight = size * rule[j->m + 1];
    double at[6] = {0}, legendre[3][MOST_DEGREE + 2], modes[j->modes], monomials[j->nodes];
    EACH(v, j->m + 1) EACH(a, 6) at[a] += rule[v] * s->at[v][a];
    EACH(a, j->m) {
      double *p = legendre[a];
      p[0] = 1;
      p[1] = 2 * at[a] - 1;
      for (integer n = 1; n < j->powers[j->modes * j->m - j->m]; n++)
        p[n + 1] = ((2 * n + 1) * p[1] * p[n] - n * p[n - 1]) * (1. / (n + 1));
    }
    EACH(k, j->modes) {
      modes[k] = j->trend ? 1 : weight;
      EACH(a, j->m) modes[k] *= legendre[a][j->powers[k * j->m + a]];
    }
    EACH(n, j->nodes) monomials[n] = 1;
    if (j->nodes > 1) EACH(a, j->axes) {
      double eta = at[3 + a];
      if (o->corners) {
        eta = o->corners[a];
        EACH(v, j->axes) eta += at[3 + v] * (o->corners[(v + 1) * j->axes + a] - o->corners[a]);
      }
      EACH(n, j->nodes) EACH(power, j->monomials[n * j->axes + a]) monomials[n] *= 2 * eta - 1;
    }
    EACH(c, j->columns) {
      double value = 0, *statistics = j->statistics + (o->row * j->columns + c) * (4 + j->dim);
      EACH(n, j->nodes) value += monomials[n] * o->coefficients[c * j->nodes + n];
      if (j->trend) {
        EACH(k, j->modes) value -= j->trend[(o->row * j->modes + k) * j->columns + c] * modes[k];
        widen(statistics, value);
        continue;
      }
      double const rest = value - j->base[o->row * j->columns + c];
      EACH(k, j->modes) moments[k * j->columns + c] += rest * modes[k];
      statistics[0] += weight * rest * rest;
    }
  }
}

/* The planes are the lower faces, and then a box's upper faces or a simplex's slanted one. */
static double height(overlap const *o, double const *vertex, integer plane)
{
  integer const axes = o->j->axes;
  if (plane < axes) return vertex[3 + plane];
  return 1 - (o->corners ? vertex[3] + vertex[4] + vertex[5] : vertex[3 + plane - axes]);
}

/* Cuts an edge that crosses the plane, until each piece lies on one side. */
static void clip(overlap *o, simplex const *s, integer step)
{
  integer const m = o->j->m, axes = o->j->axes;
  for (; step < (o->corners ? axes + 1 : 2 * axes); step++) {
    integer const plane = o->corners ? step : step / 2 + step % 2 * axes;
    double h[4];
    integer low = 0, high = 0;
    EACH(v, m + 1) {
      h[v] = height(o, s->at[v], plane);
      if (h[v] < h[low]) low = v;
      if (h[v] > h[high]) high = v;
    }
    double const span = h[high] - h[low], rounding = 1e-14 * (1 + span);
    if (h[low] >= -rounding) continue;
    if (h[high] <= rounding + TOUCHING * fmin(span, 1)) return;
    simplex part = *s;
    double crossing[6];
    EACH(a, 6) crossing[a] = s->at[low][a] - h[low] / span * (s->at[high][a] - s->at[low][a]);
    EACH(a, 6) part.at[low][a] = crossing[a];
    simplex other = *s;
    EACH(a, 6) other.at[high][a] = crossing[a];
    /* Rounding must not leave the new vertex off the plane, or this would never end. */
    integer const axis = 3 + (plane < axes ? plane : plane - axes);
    double const off = height(o, crossing, plane) * (plane < axes ? 1 : -1);
    part.at[low][axis] -= off;
    other.at[high][axis] -= off;
    clip(o, &part, step);
    clip(o, &other, step);
    return;
  }
  integrate(o, s);
}

/* Whether they overlap. `cell` lists the nodes of the data's cell. */
static int add_overlap(job const *j, integer row, simplex const *s, integer const *cell, double const *corners)
{
  double coefficients[j->columns * j->nodes];
  overlap o = {j, row, corners, coefficients, 0};
  EACH(plane, corners ? j->axes + 1 : 2 * j->axes) {
    int is_inside = 0;
    EACH(v, j->m + 1) is_inside |= height(&o, s->at[v], plane) >= 0;
    if (!is_inside) return 0;
  }
  EACH(c, j->columns) EACH(n, j->nodes) {
    double sum = 0;
    EACH(k, j->nodes) sum += j->to_monomials[n * j->nodes + k] * j->values[cell[k] * j->columns + c];
    coefficients[c * j->nodes + n] = sum;
  }
  clip(&o, s, 0);
  if (o.is_met && !j->trend) EACH(c, j->columns) EACH(k, j->nodes)
    widen(j->statistics + (row * j->columns + c) * (4 + j->dim), j->values[cell[k] * j->columns + c]);
  return o.is_met;
}

/* Notes how the data changes between two nodes. The normal is over their distance. */
static void add_change(job const *j, integer simplex, integer first, integer second, double const *normal)
{
  double low = 1e300, high = -1e300, length = 0;
  EACH(v, j->m + 1) {
    double along = 0;
    EACH(a, j->dim) along += normal[a] * j->x[(simplex * (j->m + 1) + v) * j->dim + a];
    low = fmin(low, along);
    high = fmax(high, along);
  }
  EACH(a, j->dim) length += normal[a] * normal[a];
  EACH(c, j->columns) {
    double const one = j->values[first * j->columns + c], change = fabs(one - j->values[second * j->columns + c]);
    double *statistics = j->statistics + (j->row[simplex] * j->columns + c) * (4 + j->dim);
    if (change <= 1e-12 * fabs(one)) continue;
    statistics[3] = fmax(statistics[3], high - low);
    EACH(a, j->dim)
      statistics[4 + a] = fmax(statistics[4 + a], change * fmax(high - low, 1) * fabs(normal[a]) / sqrt(length));
  }
}

static simplex with_reference(job const *j, integer number)
{
  simplex s = {{{0}}};
  EACH(v, j->m + 1) EACH(a, j->m) s.at[v][a] = j->reference[(number * (j->m + 1) + v) * j->m + a];
  return s;
}

static integer cell_at(double const *edges, integer cells, double x)
{
  integer low = 0, high = cells - 1;
  while (low < high) {
    integer const middle = (low + high + 1) / 2;
    if (edges[middle] <= x) low = middle; else high = middle - 1;
  }
  return low;
}

static void on_lattice(job const *j, integer number)
{
  integer const more = j->nodes > 1;
  integer first[3] = {0}, last[3] = {0}, strides[3], i[3];
  double const *edges[3], *x = j->x + number * (j->m + 1) * j->dim;
  simplex s = with_reference(j, number);
  EACH(a, j->axes) {
    edges[a] = a ? edges[a - 1] + j->counts[a - 1] + more + 1 : j->edges;
    double low = 1e300, high = -1e300;
    EACH(v, j->m + 1) {
      low = fmin(low, x[v * j->dim + j->axis_of[a]]);
      high = fmax(high, x[v * j->dim + j->axis_of[a]]);
    }
    first[a] = cell_at(edges[a], j->counts[a] + more, low + 1e-13 * (high - low));
    last[a] = cell_at(edges[a], j->counts[a] + more, high - 1e-13 * (high - low));
    strides[a] = 1;
    EACH(b, a) strides[b] *= j->counts[a];
  }
  for (i[0] = first[0]; i[0] <= last[0]; i[0]++) for (i[1] = first[1]; i[1] <= last[1]; i[1]++)
    for (i[2] = first[2]; i[2] <= last[2]; i[2]++) {
      integer cell[8] = {0};
      EACH(a, j->axes) {
        double const start = edges[a][i[a]], width = edges[a][i[a] + 1] - start;
        EACH(v, j->m + 1) s.at[v][3 + a] = (x[v * j->dim + j->axis_of[a]] - start) / width;
        /* The first and the last cell of a multilinear lattice lie beyond its points. */
        EACH(n, j->nodes) {
          integer const node = i[a] - more + j->monomials[n * j->axes + a];
          cell[n] += strides[a] * (node < 0 ? 0 : node < j->counts[a] ? node : j->counts[a] - 1);
        }
      }
      if (!add_overlap(j, j->row[number], &s, cell, 0)) continue;
      EACH(a, j->axes) {
        double normal[3] = {0}, width = edges[a][i[a] + 1] - edges[a][i[a]];
        integer const step = j->nodes >> (a + 1);
        normal[j->axis_of[a]] = 1 / width;
        if (more) EACH(n, j->nodes) { if (n & step) add_change(j, number, cell[n], cell[n - step], normal); }
        if (!more && i[a] > first[a]) add_change(j, number, cell[0], cell[0] - strides[a], normal);
        if (!more && i[a] < last[a]) add_change(j, number, cell[0], cell[0] + strides[a], normal);
      }
    }
}

static void on_mesh(job const *j, integer number, integer cell, integer shape)
{
  integer const dim = j->dim;
  double const *map = j->to_barycentric + (cell * j->shapes + shape) * (dim + 1) * dim;
  simplex s = with_reference(j, number);
  EACH(v, j->m + 1) EACH(a, dim) EACH(b, dim)
    s.at[v][3 + a] += map[(1 + a) * dim + b] * (j->x[(number * (j->m + 1) + v) * dim + b] - map[b]);
  if (!add_overlap(j, j->row[number], &s, j->table + cell * j->nodes, j->corners + shape * (dim + 1) * dim)) return;
  EACH(f, j->facets) {
    integer const beyond = j->neighbours[cell * j->facets + f];
    if (beyond >= 0) add_change(j, number, j->table[cell], j->table[beyond], j->normals + (cell * j->facets + f) * dim);
  }
}

void run(job const *j)
{
  if (j->axis_of) EACH(number, j->simplices) on_lattice(j, number);
  EACH(p, j->count_of_pairs) on_mesh(j, j->pairs[3 * p], j->pairs[3 * p + 1], j->pairs[3 * p + 2]);
}
"""
DEGREES = {1: 8, 2: 4, 3: 4}
"""By dimension, the total degree of the modes. Their cost grows like its power 2d."""
TOUCHING = 1e-12
"""A simplex that reaches less than this share of itself, or of a cell, into that cell only touches it."""


@cache
def _program() -> Any:
    def declared(field: Any) -> str:
        if field.type == "int":
            return f"integer {field.name};"
        return f"{'integer' if field.name in INTEGER_ARRAYS else 'double'} *{field.name};"

    head = f"""
#include <math.h>
#include <stdint.h>
#define MOST_DEGREE {max(DEGREES.values())}
#define TOUCHING {TOUCHING}
typedef int64_t integer;
typedef struct {{ {" ".join(map(declared, fields(Job)))} }} job;
"""
    run = ctypes.CDLL(internals.compiled_library(head + CODE)).run
    run.restype = None
    return run
