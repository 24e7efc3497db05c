"""A sum of extruded integrals, evaluated and differentiated cell by cell.

The symbolic work is done once for a form. After that any mesh costs only its kernels.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import TypeAlias

import numpy as np
import ufl
from ufl.classes import Expr, Zero

from ..forms.expressions import Term, contains
from ..meshes.element import Element
from ..meshes.grid import TimeBasis
from ..meshes.leaf_mesh import BOUNDARY, Label
from ..timing import timed
from .compiled import Kernel, Rule
from .extrusion import Batch, Extrusion
from .inputs import Inputs

Variable: TypeAlias = str | Expr
"""The name of a symbol, or one of the user's Functions."""
Symbols = Mapping[str, tuple[Expr, Element | None]]


@dataclass(frozen=True)
class Domain:
    on_boundary: bool
    label: Label | None
    rule: Rule

    def entities(self, batch: Batch) -> tuple[np.ndarray, np.ndarray | None]:
        """The pieces to visit, and on the boundary the facet of each."""
        pieces = batch.pieces
        if self.on_boundary:
            facets = pieces.facets(BOUNDARY)
            piece, facet = np.nonzero(facets if self.label is None else facets & pieces.facets(self.label))
            return piece, facet
        return np.arange(len(pieces)) if self.label is None else np.flatnonzero(pieces.region(self.label)), None


class Functional:
    """A symbol whose element is None is zero. All methods are collective."""

    def __init__(self, terms: list[Term], symbols: Symbols, time: TimeBasis | None, rule: Rule, inputs: Inputs) -> None:
        self.terms, self._symbols, self._time, self._rule, self._inputs = terms, symbols, time, rule, inputs
        self._kernels: dict[tuple, list[tuple[Domain, tuple[int, ...], Kernel]]] = {}

    def value(self, batch: Batch) -> float:
        return self._inputs.forest.comm.allreduce(float(self._evaluate(batch, ()).sum())) if self.terms else 0.0

    def derivative(self, batch: Batch, *variables: Variable, only: np.ndarray | None = None) -> np.ndarray:
        """[piece, dof, time] for one variable, [piece, dof, time, dof, time] for two; zero outside `only`."""
        return self._evaluate(batch, variables, only)

    def depends_on(self, variable: Variable) -> bool:
        symbol = self._symbols[variable][0] if isinstance(variable, str) else variable
        return any(contains(term.integrand, symbol) for term in self.terms)

    @cached_property
    def _extrusion(self) -> Extrusion:
        return Extrusion(self.terms, self._symbols, self._time, self._inputs)

    @cached_property
    def _integrands(self) -> dict[Domain, Expr]:
        groups: dict[Domain, list[Term]] = defaultdict(list)
        for term in self.terms:
            rule = self._rule.at_least(term.least_degree, self._time is not None)
            groups[Domain(term.on_boundary, term.label, rule)].append(term)
        extrude = self._extrusion
        return {
            domain: sum(map(extrude, terms)) * (1 if domain.rule.nodes else extrude.scaling(terms[0]))
            for domain, terms in groups.items()
        }

    def _layout(self, variable: Variable) -> tuple[Element, int]:
        if not isinstance(variable, str):
            return self._inputs.carried(variable).element, 1
        element = self._symbols[variable][1]
        assert element is not None
        return element, self._time.size if self._time else 1

    @timed("symbolic")
    def _compile(self, variables: tuple[Variable, ...]) -> list[tuple[Domain, tuple[int, ...], Kernel]]:
        """One kernel for each domain of integration and each combination of fields."""
        kernels: list[tuple[Domain, tuple[int, ...], Kernel]] = []
        if not all(isinstance(variable, str) or self.depends_on(variable) for variable in variables):
            return kernels
        for domain, integrand in self._integrands.items():
            extrusion = self._extrusion
            fields = [extrusion.fields[v] if isinstance(v, str) else [extrusion.image_of(v)] for v in variables]
            for blocks in product(*(range(len(choices)) for choices in fields)):
                chosen = [choices[block] for choices, block in zip(fields, blocks, strict=True)]
                if isinstance(integrand, Zero) or not all(contains(integrand, field) for field in chosen):
                    continue
                form = integrand * (ufl.ds_v if domain.on_boundary else ufl.dx)(domain=extrusion.slab)
                for number, field in enumerate(chosen):
                    form = ufl.derivative(form, field, ufl.Argument(field.ufl_function_space(), number))
                if kernel := Kernel(form, domain.rule, self._inputs.forest.comm):
                    kernels.append((domain, blocks, kernel))
        return kernels

    def _evaluate(self, batch: Batch, variables: tuple[Variable, ...], only: np.ndarray | None = None) -> np.ndarray:
        key = tuple(v if isinstance(v, str) else id(v) for v in variables)
        if key not in self._kernels:
            self._kernels[key] = self._compile(variables)
        with timed("assembly"):
            layouts, count = [self._layout(variable) for variable in variables], len(batch.pieces)
            tensor = np.zeros((count, *(n for element, times in layouts for n in (element.size, times))))
            data: dict[Expr, np.ndarray] = {}
            for domain, blocks, kernel in self._kernels[key]:
                cells, facets = domain.entities(batch) if only is None else (only, None)
                for terminal in kernel.inputs:
                    if terminal not in data:
                        data[terminal] = np.ascontiguousarray(self._extrusion.sources[terminal](batch), dtype=float)
                arrays = [data[terminal] for terminal in kernel.inputs]
                _add_block(tensor, layouts, blocks, partial(kernel, cells, facets, arrays))
            return tensor


def _add_block(tensor: np.ndarray, layouts: list[tuple[Element, int]], blocks: tuple[int, ...], fill: Callable) -> None:
    """Kernels order each side by node, time and component; the tensor by node, component and time."""
    if all(element.component_of_dof[-1] == 0 for element, _ in layouts):
        fill(tensor)
        return
    shape, axes, place = [len(tensor)], [0], [slice(None)]
    for (element, times), block in zip(layouts, blocks, strict=True):
        axes += [len(shape), len(shape) + 2, len(shape) + 1]
        shape += [len(element.blocks[block].basis), times, element.blocks[block].components]
        place += [element.slices[block], slice(None)]
    part = np.zeros(shape)
    fill(part)
    target = tensor[tuple(place)]
    target += part.transpose(axes).reshape(target.shape)
