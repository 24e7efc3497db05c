"""A sum of extruded integrals, evaluated and differentiated cell by cell.

The symbolic work is done once for a form. After that any mesh costs only its kernels.
"""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from pathlib import Path
from typing import TypeAlias

import numpy as np
from ufl.classes import Expr, Grad

from .. import internals
from ..forms.expressions import Term, nodes
from ..meshes.cell_sizes import MEASURES
from ..meshes.labels import BOUNDARY, Label, Site, Spread
from ..meshes.lagrange import lagrange
from ..parallel import once_a_node, summed_over_ranks
from ..quadrature.composite_rule import CompositeRule
from ..quadrature.cut_cells import CutCells
from ..quadrature.search import Data
from ..quadrature.sites import SiteBoxes, Sites
from ..quadrature.subdivision import Touching
from ..spaces.element import Element
from ..spaces.matrices import Summary
from ..spaces.time_basis import TimeBasis
from ..timing import timed
from .batch import Batch
from .c_code import LANES
from .compiled import Compiled, Input, Kernel, SharedRows, announce_compiling
from .extrusion import Extrusion
from .inputs import Inputs
from .pointwise import Integrand, integrand_of
from .program import Program, program_for
from .projected import Projected
from .rules import Rule
from .slots import Slots, Symbols

Variable: TypeAlias = str | Expr
"""The name of a symbol, or one of the user's Functions."""
Layouts = list[tuple[Element, int]]
"""For each variable, its element and its nodes in time."""

SOURCES = sorted(filter(Path.is_file, Path(internals.__file__).parent.rglob("*.py")))
SOURCE_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, SOURCES))).hexdigest()
"""Kernels are found by the terms that they come from, so no other release's elements, extrusion or compiler calls may
find them. Where the C turns out the same, its library is still there."""


@dataclass(frozen=True)
class Domain:
    """Where some terms are integrated, and by which rule. They share their kernels."""

    on_boundary: bool
    label: Label | None
    rule: Rule
    is_straight: bool | None = None
    """Whether it has only the cells with no bend, or only those with one; None if it has both."""


class Functional:
    """A sum of terms, with its derivatives in any symbol or Function. All methods are collective.

    Args:
        terms: Expanded ones.
        symbols: The terminals that are given as cell values, with their elements. One whose element is None is zero.
        time: The basis in time; None for a functional at an instant.
        rule: The quadrature.
        inputs: All else that the terms read.
    """

    on_faces = False
    chunk_bytes = 2**26
    """Boxes are integrated in chunks of about this size, which bounds the memory of a fine composite rule."""
    many_straight_cells = 100
    """Beside bent cells, so many repay compiling kernels of their own, which are several times faster."""
    cached_bytes = 2**22
    """Matrices that are only summarised are made in chunks of this size, which stay in the processor's cache."""

    def __init__(self, terms: list[Term], symbols: Symbols, time: TimeBasis | None, rule: Rule, inputs: Inputs) -> None:
        self.terms = terms
        self.symbols = symbols
        self.time = time
        self.rule = rule
        self.inputs = inputs
        self._kernels: dict[tuple, dict[Domain, Kernel]] = {}
        self._data: dict[tuple[Domain, bool], Data] = {}

    def value(self, batch: Batch) -> float:
        """The sum over the batch, on all ranks."""
        if self.terms:
            return self.inputs.forest.comm.allreduce(float(self._evaluate(batch, ()).sum()))
        return 0.0

    def derivative(self, batch: Batch, variable: Variable | None = None) -> np.ndarray:
        """[piece, dof, time], or with no variable [piece]. A batch that has boxes gets a row for each."""
        return self._evaluate(batch, () if variable is None else (variable,))

    def cell_matrices(self, batch: Batch, first: str = "z", second: Variable = "u") -> np.ndarray:
        """The second derivative [cell, dof, time, dof, time], with a row for each cell even if a supermesh cuts it."""
        pieces = self._evaluate(batch, (first, second))
        if batch.supermesh is None:
            return pieces
        elements = [self._layout(variable)[0] for variable in (first, second)]
        return batch.supermesh.push_matrices(elements, pieces)

    def matrices(self, batch: Batch, second: str = "u") -> tuple[np.ndarray, np.ndarray | None]:
        """`cell_matrices`, and if there are integrals over faces, the blocks [face, side, …] between neighbours."""
        return self.cell_matrices(batch, "z", second), None

    def summarised(self, batch: Batch, summary: Summary, on_faces: Summary) -> np.ndarray:
        """[cell, dof, number]: a summary of each cell's matrix in z and u, at an instant. No matrix is kept.

        Each face's block for a cell goes to `on_faces`, and the outcome is added. No cell is subdivided.
        """
        assert batch.mesh is not None
        first = batch.mesh.owned.start
        return np.concatenate([summary(first + rows, matrices) for rows, matrices in self._matrices_in_chunks(batch)])

    def _matrices_in_chunks(self, batch: Batch) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some pieces and their matrices. There is at least one chunk, since gathering the inputs is collective."""
        by_domain = self._kernels_for(("z", "u"), batch)
        layouts = self._layouts(("z", "u"))
        shape = tuple(n for element, times in layouts for n in (element.size, times))
        inputs = self._arrays(batch)
        entities = {domain: self._entities(domain, batch) for domain in by_domain}
        count = len(batch.pieces)
        length = LANES * (1 + self.cached_bytes // (8 * LANES * prod(shape)))
        for first in range(0, max(count, 1), length):
            rows = np.arange(first, min(first + length, count))
            matrices = np.zeros((len(rows), *shape))
            for domain, (cells, facets) in entities.items():
                within = slice(*np.searchsorted(cells, [first, first + length]))
                of_chunk = None if facets is None else facets[within]
                _run(by_domain[domain], inputs, cells[within], of_chunk, matrices, first)
            yield rows, matrices

    def imbalance(self, batch: Batch, weights: np.ndarray) -> np.ndarray | float:
        """[cell]: added to each cell's product of the derivative in z and `weights`, it shares each face evenly."""
        return 0.0

    @cached_property
    def holds_cell_sizes(self) -> bool:
        return any(not term.outline.kinds.isdisjoint(MEASURES) for term in self.terms)

    @cached_property
    def vanishes(self) -> bool:
        """Whether its derivative in z has no kernel."""
        return not self.has_kernels("z")

    def has_kernels(self, *variables: Variable) -> bool:
        """Whether its derivative in the variables is not zero by its structure."""
        return bool(self._kernels_for(variables))

    def _kernels_for(self, variables: tuple[Variable, ...], batch: Batch | None = None) -> dict[Domain, Kernel]:
        is_split = batch is not None and self._is_split(batch)
        key = is_split, *(v if isinstance(v, str) else id(v) for v in variables)
        if key not in self._kernels:
            self._kernels[key] = self._compile(variables, self._split_groups if is_split else self._groups)
        return self._kernels[key]

    def _is_split(self, batch: Batch) -> bool:
        """Whether the straight cells get kernels of their own. It is the same on all ranks."""
        roots = self.inputs.forest.roots
        if not len(roots.bends) and self.rule.bends is None:
            return False
        straight = len(roots) - len(roots.bends) if batch.mesh is None else batch.mesh.straight_count
        return straight >= self.many_straight_cells

    def depends_on(self, variable: Variable) -> bool:
        """Whether any term holds it."""
        symbol = self.symbols[variable][0] if isinstance(variable, str) else variable
        return any(term.outline.holds(symbol) for term in self.terms)

    @cached_property
    def _slots(self) -> Slots:
        return Slots(self.terms, self.symbols, self.time, self.rule, self.inputs)

    @property
    def projected(self) -> list[Projected]:
        """The data on its own grid that it integrates over cells and faces."""
        return self._slots.projected if self.terms else []

    @cached_property
    def data(self) -> Data:
        """The formulas in its terms."""
        return self.inputs.data.of([term.integrand for term in self.terms])

    @cached_property
    def _groups(self) -> dict[Domain, list[Term]]:
        groups: dict[Domain, list[Term]] = defaultdict(list)
        for term in self.terms:
            rule = self.rule.at_least(term.least_degree, self.time is not None)
            if term.at_point:
                rule = replace(rule, nodes=lagrange(self.inputs.forest.cell, 0, False))
            groups[Domain(term.on_boundary, term.label, rule)].append(term)
        return groups

    @cached_property
    def _split_groups(self) -> dict[Domain, list[Term]]:
        """`_groups`, with the straight cells apart from the bent ones."""
        return {
            replace(domain, is_straight=is_straight): terms
            for domain, terms in self._groups.items()
            for is_straight in ((True, False) if terms[0].over_cells else (None,))
        }

    def _layout(self, variable: Variable) -> tuple[Element, int]:
        """A variable's element, and its nodes in time."""
        if not isinstance(variable, str):
            transferred = self.inputs.transferred(variable)
            return transferred.element, transferred.time.size if transferred.time and self.time else 1
        symbol, element = self.symbols[variable]
        assert element is not None
        return element, self._slots.time_of(symbol).size

    @timed("symbolic")
    def _compile(self, variables: tuple[Variable, ...], groups: dict[Domain, list[Term]]) -> dict[Domain, Kernel]:
        """One kernel for each domain of integration."""
        if not self.terms or not all(isinstance(variable, str) or self.depends_on(variable) for variable in variables):
            return {}
        slots = self._slots
        comm = self.inputs.forest.comm
        domains = list(groups)
        fields = [slots.fields[v] if isinstance(v, str) else slots.data[v] for v in variables]
        grouping = [
            (str(domain.rule), domain.is_straight, list(map(self.terms.index, terms)))
            for domain, terms in groups.items()
        ]
        key = f"{slots.key} {slots.bases} {fields} {grouping} {SOURCE_DIGEST}"

        def compiled() -> dict[int, Compiled]:
            programs = internals.cached_code(key, partial(self._programs, fields, groups))
            return {number: Compiled.of(program) for number, program in enumerate(programs) if program}

        def loaded() -> dict[int, Kernel]:
            by_facet = [slot.by_facet for slot in slots.all]
            return {number: Kernel(found, by_facet) for number, found in once_a_node(comm, compiled).items()}

        return {domains[number]: kernel for number, kernel in internals.cached_in_memory(comm, key, loaded).items()}

    def _programs(self, fields: list[list[int]], groups: dict[Domain, list[Term]]) -> list[Program | None]:
        """For each domain. The integrands that they come from are kept too, since those serve every degree."""
        slots = self._slots
        layouts = [slot.layout(sides=1 + self.on_faces) for slot in slots.all]
        programs = []
        for domain, terms in groups.items():
            is_scaled = not self.rule.nodes
            variant = is_scaled, bool(domain.is_straight)
            key = f"{slots.key} {fields} {list(map(self.terms.index, terms))} {variant} {SOURCE_DIGEST}"
            integrand = internals.cached_code(key, partial(self._integrand, terms, fields, *variant))
            programs.append(
                program_for(integrand, layouts, fields, domain.rule, slots.roots.cell, not terms[0].in_cells)
            )
        return programs

    def _integrand(self, terms: list[Term], fields: list[list[int]], is_scaled: bool, is_straight: bool) -> Integrand:
        announce_compiling(self.inputs.forest.comm)
        extrusion = Extrusion(self._slots, self.on_faces, is_straight)
        expression = sum(map(extrusion, terms)) * (extrusion.scaling(terms[0]) if is_scaled else 1)
        return integrand_of(expression, extrusion.terminals, fields, on_walls=not (is_scaled and terms[0].over_cells))

    def _evaluate(self, batch: Batch, variables: tuple[Variable, ...]) -> np.ndarray:
        """The derivative in the variables, with a row for each piece and the axes [dof, time] for each variable."""
        by_domain = self._kernels_for(variables, batch)
        with timed("assembly"):
            layouts = self._layouts(variables)
            shape = tuple(n for element, times in layouts for n in (element.size, times))
            tensor = np.zeros((len(batch.pieces), *shape))
            inputs = self._arrays(batch)
            for domain, kernel in by_domain.items():
                cells, facets = self._entities(domain, batch)
                whole, chunks = self._subdivided(domain, batch, cells, len(variables) == 2, prod(shape))
                cells = cells[whole]
                facets = None if facets is None else facets[whole]
                if batch.wanted is not None:
                    is_wanted = batch.of_owner(batch.wanted)[cells]
                    cells = cells[is_wanted]
                    facets = None if facets is None else facets[is_wanted]
                # This comes first even with no cells, since gathering the inputs is collective.
                _run(kernel, inputs, cells, facets, tensor)
                for chunk in chunks:
                    part = self._on_boxes(domain, kernel, replace(batch, boxes=chunk), shape)
                    tensor[chunk.owners] += chunk.push([element for element, _ in layouts], part)
            return tensor

    def at_sites(self, batch: Batch) -> np.ndarray:
        """[site]: the values at the batch's own points, on all ranks. It must have no other terms."""
        assert batch.sites is not None and batch.mesh is not None
        values = np.zeros(len(batch.sites))
        boxes = self._at_sites(batch.sites, batch)
        for domain, kernel in self._kernels_for(()).items():
            with timed("assembly"):
                # Gathering the inputs is collective.
                _run(kernel, self._arrays(batch), *self._entities(domain, batch), np.zeros(len(batch.pieces)))
                if len(boxes):
                    values[boxes.site] += self._on_boxes(domain, kernel, replace(batch, boxes=boxes), ())
        return summed_over_ranks(batch.mesh.comm, values)

    def _on_boxes(self, domain: Domain, kernel: Kernel, batch: Batch, shape: tuple[int, ...]) -> np.ndarray:
        """A row for each of the batch's boxes."""
        part = np.zeros((len(batch.pieces), *shape))
        _run(kernel, self._arrays(batch), *self._entities(domain, batch), part)
        if isinstance(batch.boxes, SiteBoxes):
            assert isinstance(domain.label, Site)
            weights = batch.site_weights if domain.label.point is None else batch.boxes.weights
            if weights is not None:
                part *= weights[batch.boxes.site].reshape(-1, *(1,) * len(shape))
        return part

    def _around_sites(
        self, domain: Domain, site: Site, batch: Batch, is_matrix: bool, size: int
    ) -> list[CompositeRule]:
        """The boxes of a term at points, cut in time wherever their cells would be."""
        snapshot = self.inputs.snapshot
        moves = isinstance(site, Spread) and site.moves
        sites: Sites | None
        if isinstance(site, Spread):
            step = batch.step if self.time and moves else 0.0
            edges = self._data_in(domain, False).edges_with_readings(batch.start, step, self.rule.time)
            count = max(self.rule.space, self.rule.time)
            sites = snapshot.rule_on(site, batch.mesh, count, batch.start * moves, step, edges.tobytes())
        else:
            sites = batch.sites if site.point is None else snapshot.sites_at(site, self.inputs.forest)
        if sites is None:
            return []
        boxes = self._at_sites(sites, batch)
        if self.time and not moves and (finer := self._boxes(domain, batch, boxes.owners, is_matrix)) is not None:
            boxes = boxes.over_intervals(np.union1d(finer.start, 1.0))
        largest = max((element.size for _, element in self.symbols.values() if element), default=1)
        return boxes.chunks(1 + self.chunk_bytes // (8 * (size + largest * (boxes.order + 1) ** 3)))

    def _at_sites(self, sites: Sites, batch: Batch) -> SiteBoxes:
        assert batch.mesh is not None
        return replace(sites.boxes(batch.mesh, batch.supermesh), order=self._order_at_sites)

    @cached_property
    def _order_at_sites(self) -> int:
        """One more than the highest derivative in the terms at points, which a curved cell's map needs."""

        def order(node: Expr) -> int:
            return 1 + order(node.ufl_operands[0]) if isinstance(node, Grad) else 1

        return max((order(node) for term in self.terms if term.at_point for node in nodes(term.integrand)), default=1)

    def _subdivided(
        self, domain: Domain, batch: Batch, cells: np.ndarray, is_matrix: bool, size: int
    ) -> tuple[np.ndarray | slice, Iterable[CompositeRule]]:
        """Which of the cells one rule integrates, and the boxes that take the place of the others."""
        if isinstance(domain.label, Site):
            return slice(0), self._around_sites(domain, domain.label, batch, is_matrix, size)
        boxes = self._boxes(domain, batch, cells, is_matrix)
        most = self.chunk_bytes // (8 * size + 1000)
        whole: np.ndarray | slice = slice(None)
        if boxes is not None:
            whole = np.isin(cells, boxes.owners, invert=True)
        if not self._slots.heights or batch.boxes is not None:
            return whole, [] if boxes is None else boxes.chunks(most + 1)
        heights = np.concatenate(self._slots.heights, 2)
        parts = [
            CompositeRule.over(batch.pieces, np.unique(cells[whole]), np.array([0.0, 1.0])),
            *([boxes] if boxes else []),
        ]
        chunks = (chunk for part in parts for chunk in part.chunks(1 + most // heights.shape[2] ** 2))
        return slice(0), (CutCells.of(chunk, heights) for chunk in chunks)

    def _layouts(self, variables: tuple[Variable, ...]) -> Layouts:
        return [self._layout(variable) for variable in variables]

    def _arrays(self, batch: Batch) -> Arrays:
        return Arrays(partial(self._input, batch))

    def _input(self, batch: Batch, slot: int) -> Input:
        if dither := self.inputs.snapshot.dither:
            batch = replace(batch, dither=dither)
        return self._slots.all[slot].source(batch)

    def _entities(self, domain: Domain, batch: Batch) -> tuple[np.ndarray, np.ndarray | None]:
        """The pieces to visit, and on facets the facet of each."""
        pieces = batch.pieces
        label = domain.label
        if isinstance(label, Site):
            return np.arange(0 if batch.boxes is None else len(pieces)), None
        if domain.on_boundary:
            facets = pieces.facets(BOUNDARY)
            piece, facet = np.nonzero(facets if label is None else facets & pieces.facets(label))
            return piece, facet
        cells = np.arange(len(pieces)) if label is None else np.flatnonzero(pieces.region(label))
        if domain.is_straight is not None:
            cells = cells[np.isin(pieces.root[cells], self._slots.charts.roots, invert=domain.is_straight)]
        return cells, None

    def _touching(self, domain: Domain, batch: Batch) -> Touching:
        """Tells the boxes that have a part of the domain, unless all do."""
        if domain.on_boundary:
            return lambda boxes: boxes.pieces.facets(BOUNDARY).any(1)
        return None

    def _boxes(self, domain: Domain, batch: Batch, cells: np.ndarray, is_matrix: bool) -> CompositeRule | None:
        """The composite rule for those of the cells on which one rule would miss the data."""
        if not self.rule.effort or batch.boxes is not None:
            return None
        with timed("features"):
            return self._data_in(domain, is_matrix).boxes(
                batch.pieces,
                cells,
                domain=(domain.on_boundary, domain.label, domain.is_straight, self._place(batch)),
                start=batch.start,
                step=batch.step if self.time else 0.0,
                points=self.rule.time,
                effort=self.rule.effort,
                touching=self._touching(domain, batch),
            )

    def _data_in(self, domain: Domain, is_matrix: bool) -> Data:
        if (domain, is_matrix) not in self._data:
            self._data[domain, is_matrix] = self._data_of(self._groups[replace(domain, is_straight=None)], is_matrix)
        return self._data[domain, is_matrix]

    def _place(self, batch: Batch) -> object:
        """What tells one domain from another on the same pieces."""
        return None

    def _data_of(self, terms: list[Term], is_matrix: bool) -> Data:
        """A matrix needs boxes only for the data that multiplies the unknown."""
        integrands = [term.integrand for term in terms]
        data = self.inputs.data.of(integrands)
        if not is_matrix or not data.roots:
            return data
        return self.inputs.data.multiplying(integrands, [self.symbols[name][0] for name in ("u", "rate")])


class Arrays(dict):
    """The kernels' inputs on one batch, each gathered once."""

    def __init__(self, source: Callable[[int], Input]) -> None:
        self._source = source

    def __missing__(self, slot: int) -> Input:
        found = self._source(slot)
        self[slot] = found if isinstance(found, SharedRows) else np.ascontiguousarray(found, dtype=float)
        return self[slot]


def _run(
    kernel: Kernel, inputs: Arrays, cells: np.ndarray, facets: np.ndarray | None, out: np.ndarray, first: int = 0
) -> None:
    """Adds to `out[cells - first]`."""
    kernel(cells, facets, [inputs[slot] for slot in kernel.inputs], out, first)
