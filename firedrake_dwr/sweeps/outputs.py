"""From the unknown of a subproblem upstream to what its readers get, and back."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np
import ufl

from ..forms.expressions import Term, expanded
from ..forms.flow import Flow
from ..kernels.averages import functional
from ..kernels.batch import Batch
from ..kernels.variations import Variation
from ..meshes.lagrange import lagrange
from ..slabs.level import Level
from ..slabs.slab import Sensitivity, Slab
from ..spaces.element import Block, Element, element


class Output(Protocol):
    """An affine map between cell values [local cell, dof, time]: from the enriched element to `element`."""

    element: Element

    def __call__(self, slab: Slab, cells: np.ndarray, is_enriched: bool = False) -> np.ndarray:
        """For u_h, or for u⁺. Each goes with its own kind of solution further upstream."""

    def transposed(self, slab: Slab, weights: np.ndarray) -> np.ndarray: ...

    def sensitivity(
        self, slab: Slab, cells: np.ndarray, weights: np.ndarray, variation: Variation
    ) -> list[Sensitivity]:
        """The derivative in some data of the map itself, at some cell values and summed with weights."""


class LeadingFields:
    """The first so many fields as they are: all of a problem's, or the velocity of a mixed method."""

    def __init__(self, whole: Element, fields: int) -> None:
        self.element = whole.leading(fields)
        self._other_dofs = whole.size - self.element.size

    def __call__(self, slab: Slab, cells: np.ndarray, is_enriched: bool = False) -> np.ndarray:
        return cells[:, : self.element.size].copy()

    def transposed(self, slab: Slab, weights: np.ndarray) -> np.ndarray:
        return np.pad(weights, ((0, 0), (0, self._other_dofs), (0, 0)))

    def sensitivity(
        self, slab: Slab, cells: np.ndarray, weights: np.ndarray, variation: Variation
    ) -> list[Sensitivity]:
        return []


class VelocityAtNodes:
    """A flow's expression for its velocity, interpolated in a discontinuous Lagrange element of some degree."""

    def __init__(self, flow: Flow, weighing: Level, enriched: Level, degree: int) -> None:
        nodes = lagrange(enriched.element.cell, degree, False)
        self.element = element(Block(nodes, flow.symbol.ufl_shape))
        self._mass_in_time = enriched.time.weights
        weight = ufl.Coefficient(flow.symbol.function_space())
        terms = expanded([Term(ufl.inner(flow.velocity_expression, weight))])
        symbols = {"u": (flow.u, enriched.element), "weight": (weight, self.element)}
        rule = replace(enriched.rule, nodes=nodes, effort=0)
        self._form, self._enriched_form = (
            functional(terms, symbols, enriched.factory.time, rule, level.inputs) for level in (weighing, enriched)
        )

    def __call__(self, slab: Slab, cells: np.ndarray, is_enriched: bool = False) -> np.ndarray:
        form = self._enriched_form if is_enriched else self._form
        batch = Batch(slab.mesh.local, slab.start, slab.step, {"u": cells})
        return form.derivative(batch, "weight") / self._mass_in_time

    def transposed(self, slab: Slab, weights: np.ndarray) -> np.ndarray:
        batch = Batch(slab.mesh.local, slab.start, slab.step, {"weight": weights / self._mass_in_time})
        return self._form.derivative(batch, "u")

    def sensitivity(
        self, slab: Slab, cells: np.ndarray, weights: np.ndarray, variation: Variation
    ) -> list[Sensitivity]:
        if not variation.changes(self._form):
            return []
        batch = Batch(slab.mesh.local, slab.start, slab.step, {"u": cells, "weight": weights / self._mass_in_time})
        return [Sensitivity(slab.start, slab.step, variation.derivative(self._form, batch))]
