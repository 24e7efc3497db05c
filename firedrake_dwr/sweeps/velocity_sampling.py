"""From a flow's solution to the velocity that a problem reads, and back."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np
import ufl

from ..forms.expressions import Term, expanded
from ..forms.flow import Flow
from ..kernels.averages import functional
from ..kernels.batch import Batch
from ..kernels.variations import OfControls
from ..meshes.lagrange import lagrange
from ..slabs.level import Level
from ..slabs.slab import Sensitivity, Slab
from ..spaces.element import Block, Element, element


class VelocitySampling(Protocol):
    """A linear map between cell values [local cell, dof, time]: from the flow's enriched element to `element`."""

    element: Element

    def __call__(self, slab: Slab, cells: np.ndarray) -> np.ndarray: ...

    def transposed(self, slab: Slab, weights: np.ndarray) -> np.ndarray: ...

    def sensitivity(
        self, slab: Slab, cells: np.ndarray, weights: np.ndarray, variation: OfControls
    ) -> list[Sensitivity]:
        """The derivative in the controls of the map itself, at some cell values and summed with weights."""


def velocity_sampling(flow: Flow, level: Level, degree: int) -> VelocitySampling:
    """For the flow's enriched level, in which the velocity is a polynomial of the given degree."""
    if level.element.has_hdiv:
        return _FirstField(level.element)
    return _AtNodes(flow, level, degree)


class _FirstField:
    """In a mixed method the velocity is an unknown, and keeps its H(div) element."""

    def __init__(self, of_flow: Element) -> None:
        self.element = of_flow.leading(1)
        self._other_dofs = of_flow.size - self.element.size

    def __call__(self, slab: Slab, cells: np.ndarray) -> np.ndarray:
        return cells[:, : self.element.size].copy()

    def transposed(self, slab: Slab, weights: np.ndarray) -> np.ndarray:
        return np.pad(weights, ((0, 0), (0, self._other_dofs), (0, 0)))

    def sensitivity(
        self, slab: Slab, cells: np.ndarray, weights: np.ndarray, variation: OfControls
    ) -> list[Sensitivity]:
        return []


class _AtNodes:
    """The flow's expression for the velocity, interpolated in a discontinuous Lagrange element."""

    def __init__(self, flow: Flow, level: Level, degree: int) -> None:
        nodes = lagrange(level.element.cell, degree, False)
        self.element = element(Block(nodes, flow.symbol.ufl_shape))
        self._mass_in_time = level.time.weights
        weight = ufl.Coefficient(flow.symbol.function_space())
        terms = expanded([Term(ufl.inner(flow.velocity_expression, weight))])
        symbols = {"u": (flow.u, level.element), "weight": (weight, self.element)}
        rule = replace(level.factory.rule, nodes=nodes, effort=0)
        self._form = functional(terms, symbols, level.factory.time, rule, level.factory.inputs)

    def __call__(self, slab: Slab, cells: np.ndarray) -> np.ndarray:
        batch = Batch(slab.mesh.local, slab.start, slab.step, {"u": cells})
        return self._form.derivative(batch, "weight") / self._mass_in_time

    def transposed(self, slab: Slab, weights: np.ndarray) -> np.ndarray:
        batch = Batch(slab.mesh.local, slab.start, slab.step, {"weight": weights / self._mass_in_time})
        return self._form.derivative(batch, "u")

    def sensitivity(
        self, slab: Slab, cells: np.ndarray, weights: np.ndarray, variation: OfControls
    ) -> list[Sensitivity]:
        batch = Batch(slab.mesh.local, slab.start, slab.step, {"u": cells, "weight": weights / self._mass_in_time})
        return [Sensitivity(slab.start, slab.step, variation.derivative(self._form, batch))]
