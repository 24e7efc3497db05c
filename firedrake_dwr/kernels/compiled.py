"""TSFC kernels on the reference slab, run over arrays of cells."""

from __future__ import annotations

import ctypes
import inspect
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule, make_quadrature
from ufl.algorithms import expand_derivatives
from ufl.classes import CellCoordinate, Expr, FormArgument, Grad, QuadratureWeight, ReferenceGrad, ReferenceValue

from .. import internals
from ..forms.expressions import rewrite
from ..meshes.lagrange import Basis
from . import c_code, lanes


@dataclass(frozen=True)
class Rule:
    """Gauss points for each direction in space, and in time. With `nodes`, those points with unit weights instead."""

    space: int = 1
    time: int = 1
    nodes: Basis | None = None
    effort: int = 0
    """How far cells are subdivided where the points would miss data; with 0, not at all."""

    def at_least(self, degree: int, over_time: bool) -> Rule:
        """With enough points in space for a polynomial degree, and unless `over_time` with one in time."""
        return replace(self, space=max(self.space, degree // 2 + 1), time=self.time if over_time else 1)

    def __str__(self) -> str:
        return f"{1 if self.nodes else self.space} {self.time} {self.nodes and self.nodes.ufl!r}"

    def parameters(self, slab: ufl.Mesh) -> dict:
        if self.nodes is None:
            return {"quadrature_degree": (2 * self.space - 1, 2 * self.time - 1)}
        cell = as_fiat_cell(slab.ufl_cell())
        points = QuadratureRule(PointSet(self.nodes.nodes), np.ones(len(self.nodes)), ref_el=cell.cells[0])
        rule = TensorProductQuadratureRule([points, make_quadrature(cell.cells[1], 2 * self.time - 1)], ref_el=cell)
        return {"quadrature_degree": 0, "quadrature_rule": rule}


class Kernel:
    """One integral, which reads the numbered `inputs`. `by_facet` tells which are [cell, facet, …]."""

    def __init__(self, library: str, inputs: list[int], by_facet: list[bool]) -> None:
        self.inputs = inputs
        self._by_facet = [False, *by_facet]
        self._run = ctypes.CDLL(library).run
        self._run.argtypes = [ctypes.c_int64, *[ctypes.c_void_p] * 3]
        self._run.restype = None

    def __call__(
        self, cells: np.ndarray, facets: np.ndarray | None, arrays: list[np.ndarray], out: np.ndarray, first: int = 0
    ) -> None:
        """Adds to `out[cells - first]`. Only its rows need be contiguous. An array of one row serves all cells."""
        if not len(cells):
            return
        rows = []
        for array, by_facet in zip([out, *arrays], self._by_facet, strict=True):
            stride = array.size // len(array) if len(array) > 1 else 0
            address = array.__array_interface__["data"][0]
            rows += [address, stride, array[0, 0].size if by_facet else 0]
        table = np.array(rows, dtype=np.int64)
        table[1] = out.strides[0] // out.itemsize
        table[0] -= first * table[1] * out.itemsize
        if facets is not None:  # The cells that share a vector register must share their facet.
            order = np.argsort(facets, kind="stable")
            cells = cells[order]
            facets = facets[order].astype(np.int64, copy=False)
        cells = np.ascontiguousarray(cells, dtype=np.int64)
        self._run(len(cells), cells.ctypes.data, None if facets is None else facets.ctypes.data, table.ctypes.data)


def code_of(form: ufl.Form, rule: Rule, terminals: list[Expr]) -> tuple[str, list[int]]:
    """The C code for a form of one integral, empty if it vanishes; and which of the terminals it reads."""
    in_form = [*form.coefficients(), *internals.constants_of(form)]
    # UFL's signature leaves out the shapes of Constants.
    key = f"{form.signature()} {[terminal.ufl_shape for terminal in in_form]} {rule} {_generator_source()}"
    code, used = internals.cached_code(key, partial(_generate, form, rule, in_form))
    places = {terminal: place for place, terminal in enumerate(terminals)}
    return code, [places[in_form[index]] for index in used]


@cache
def _generator_source() -> str:
    """All of this library that lies between a form on the reference slab and its C code."""
    parts: list[Any] = [Rule.parameters, _generate, internals.generate_kernel, internals.loop_tree, c_code, lanes]
    return "".join(map(inspect.getsource, parts))


def _generate(form: ufl.Form, rule: Rule, terminals: list[Expr]) -> tuple[str, list[int]]:
    slab = form.ufl_domain()
    integrals = expand_derivatives(form).integrals()

    def on_reference_slab(node: Expr) -> Expr | None:
        if isinstance(node, Grad):
            return ReferenceGrad(rewrite(node.ufl_operands[0], on_reference_slab))
        if isinstance(node, FormArgument):
            return ReferenceValue(node)
        return CellCoordinate(slab) if isinstance(node, ufl.SpatialCoordinate) else None

    if not integrals:
        return "", []
    integrand = rewrite(integrals[0].integrand(), on_reference_slab) * QuadratureWeight(slab)
    kernel = internals.generate_kernel(ufl.Form([integrals[0].reconstruct(integrand)]), rule.parameters(slab))
    if kernel is None:
        return "", []
    tree, inputs = kernel
    used = [terminal for terminal in inputs if terminal is not None]
    position = {terminal: index for index, terminal in enumerate(terminals)}
    return lanes.c_program(tree), [position[terminal] for terminal in used]
