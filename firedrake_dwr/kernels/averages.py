"""`cell_avg`, which no single kernel can hold: a cell may be integrated in pieces, and a slab has no one average."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from ufl.classes import CellAvg, Expr

from ..forms.expressions import PerPiece, Sampled, Term, arranged_like, components, constant_space, entries_of, rewrite
from ..meshes.lagrange import lagrange
from ..spaces.element import Block, element
from ..spaces.matrices import Summary
from ..spaces.time_basis import TimeBasis, time_basis
from .batch import Batch
from .faces import OnFaces, WithFaces
from .functional import Functional, Variable
from .inputs import Inputs
from .rules import Rule
from .slots import Symbols


def functional(terms: list[Term], symbols: Symbols, time: TimeBasis | None, rule: Rule, inputs: Inputs) -> Functional:
    """The kind of `Functional` that the terms need: they may be over faces, or hold `cell_avg`."""
    if faces := [term for term in terms if term.on_faces]:
        cells = functional([term for term in terms if not term.on_faces], symbols, time, rule, inputs)
        return WithFaces(terms, symbols, time, rule, inputs, cells, OnFaces(faces, symbols, time, rule, inputs))
    if any(CellAvg in term.outline.kinds for term in terms):
        return Averaging(terms, symbols, time, rule, inputs)
    return Functional(terms, symbols, time, rule, inputs)


class Averaging(Functional):
    """G(u, z, a) with a = cell_avg(g(u, z)), by the chain rule through H = ∫ λ·g, whose derivative in λ is |K| a.

    An average tends to g as cells shrink. So a form that sees a share s of the cells' lengths has s·a + (1 − s)·g.
    """

    holds_cell_sizes = True
    vanishes = False

    def __init__(self, terms: list[Term], symbols: Symbols, time: TimeBasis | None, rule: Rule, inputs: Inputs) -> None:
        super().__init__(terms, symbols, time, rule, inputs)
        mesh = inputs.mesh
        outermost: dict[Expr, Expr] = {}
        for term in terms:
            rewrite(
                term.integrand, lambda node: outermost.setdefault(node, node) if isinstance(node, CellAvg) else None
            )
        operands = {average: average.ufl_operands[0] for average in outermost}
        entries = [entry for operand in operands.values() for entry in entries_of(operand)]
        means = Sampled(constant_space(mesh, (len(entries),)))
        self._share = PerPiece(constant_space(mesh, ()))
        self._element = element(Block(lagrange(inputs.forest.cell, 0, False), means.ufl_shape))
        self._name = f"mean {len(symbols)}"
        unused = iter(components(means))
        images = {}
        for average, operand in operands.items():
            mean = arranged_like(operand, [next(unused) for _ in entries_of(operand)])
            images[average] = self._share * mean + (1 - self._share) * operand
        symbols = {**symbols, self._name: (means, self._element)}
        outer = [replace(term, integrand=rewrite(term.integrand, images.get)) for term in terms]
        self._outer = functional(outer, symbols, time, rule, inputs)
        rule = replace(rule, nodes=None, space=max(rule.space, *(term.least_degree // 2 + 1 for term in terms)))
        self._inner = functional([Term(ufl.dot(means, ufl.as_vector(entries)))], symbols, time, rule, inputs)
        self._volume = Functional([Term(ufl.as_ufl(1))], {}, None, rule, inputs)

    @cached_property
    def _weights(self) -> np.ndarray:
        return time_basis(self.rule.time - 1).weights if self.time else np.ones(1)

    def _prepared(self, batch: Batch) -> tuple[Batch, Batch, np.ndarray]:
        """The batches for G and for H, and [cell, 1, time]: the mass matrix of the averages."""
        rows = len(batch.cells if batch.supermesh is None else batch.supermesh.pieces)
        # A symbol has no values only if the form is linear in it.
        zeros = {name: np.zeros((rows, *self._shape(name))) for name, (_, space) in self.symbols.items() if space}
        numbers = batch.numbers | {self._share: np.array([batch.sizes.factor])}
        inner = replace(batch, values=zeros | batch.values, boxes=None, numbers=numbers)
        mass = self._volume.derivative(Batch(batch.cells))[:, None, None] * self._weights
        mass *= batch.step if self.time else 1
        means = _on_cells(batch, self._inner.derivative(inner, self._name)) / mass
        return replace(self._with(inner, means), boxes=batch.boxes), inner, mass

    def _shape(self, name: str) -> tuple[int, int]:
        space, times = self._layout(name)
        return space.size, times

    def _with(self, batch: Batch, cells: np.ndarray) -> Batch:
        """The batch, with cell values for the symbol that stands for a or for λ."""
        pieces = cells if batch.supermesh is None else cells[batch.supermesh.owner]
        return replace(batch, values=batch.values | {self._name: pieces})

    def _multipliers(self, outer: Batch, inner: Batch, mass: np.ndarray) -> Batch:
        """The batch for H with λ = (∂G/∂a) / |K|."""
        return self._with(inner, _on_cells(outer, self._outer.derivative(outer, self._name)) / mass)

    def _evaluate(self, batch: Batch, variables: tuple[Variable, ...]) -> np.ndarray:
        outer, inner, mass = self._prepared(batch)
        total = self._outer.derivative(outer, *variables)
        if variables and self._inner.depends_on(variables[0]):
            total += self._inner.derivative(self._multipliers(outer, inner, mass), *variables)
        return total

    def summarised(self, batch: Batch, summary: Summary, on_faces: Summary) -> np.ndarray:
        """With the averages held fixed."""
        outer, _, _ = self._prepared(batch)
        return self._outer.summarised(outer, summary, on_faces)

    def cell_matrices(self, batch: Batch, first: str = "z", second: str = "u") -> np.ndarray:
        outer, inner, mass = self._prepared(batch)
        name = self._name
        divisor = mass.repeat(self._element.size, 1).reshape(len(mass), 1, self._element.size * mass.shape[2])

        def mixed(form: Functional, batch: Batch, variable: str) -> np.ndarray:
            """[cell, dof and time, average and time]"""
            blocks = form.cell_matrices(batch, variable, name)
            return blocks.reshape(len(mass), blocks.shape[1] * blocks.shape[2], divisor.shape[2])

        a_first = mixed(self._inner, inner, first) / divisor
        a_second = mixed(self._inner, inner, second) / divisor
        g_first = mixed(self._outer, outer, first)
        g_second = mixed(self._outer, outer, second)
        g_a = mixed(self._outer, outer, name)
        chained = (g_first + a_first @ g_a) @ a_second.swapaxes(1, 2) + a_first @ g_second.swapaxes(1, 2)
        direct = self._outer.cell_matrices(outer, first, second)
        direct += self._inner.cell_matrices(self._multipliers(outer, inner, mass), first, second)
        return direct + chained.reshape(direct.shape)


def _on_cells(batch: Batch, pieces: np.ndarray) -> np.ndarray:
    """The sum over the pieces of each cell."""
    if batch.supermesh is None:
        return pieces
    return batch.supermesh.sum_over_owners(pieces)
