"""The user's meshes, Constants and Functions as they were when a run read them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.expressions import fields_of, functions_in, is_uniform, nodes, parameter_values
from ..forms.links import link_of
from ..forms.samples import Lattice, Nodes, RootNodes, Samples, SpaceNodes, samples_of
from ..interop.piecewise import Piecewise, is_plain, read_piecewise
from ..interop.reading import node_table, read_field, read_roots
from ..interop.submeshes import original_of, read_extension
from ..meshes.forest import Forest
from ..meshes.labels import Site, Spread
from ..meshes.lagrange import lagrange
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.new_forest import forest_on
from ..parallel import concatenated, largest_over_ranks
from ..quadrature.search import DataCache
from ..quadrature.sites import Sites
from ..quadrature.spreads import Support
from ..spaces.field import Field
from .data_grids import DataGrid, LatticeGrid, MeshGrid
from .dither import Dither
from .gridded import Gridded
from .gridded_parts import PixelsOf, on_pixels


class Snapshot:
    """Each object is read once, so a later `assign` changes neither a run nor its result. All methods are collective.

    Args:
        forests: The forests of the meshes that have been read already. It is shared, and gains the others.
        constants: The Constants of a `WeakForm` that is a snapshot. Others are read when they are first met.
        controls: The Functions in which the run takes derivatives.
    """

    kept_rules = 16
    """The levels and the goals of one slab share so many rules for their deltas."""

    def __init__(
        self,
        forests: dict[Any, Forest] | None = None,
        constants: dict[Expr, np.ndarray] | None = None,
        controls: Iterable[Any] = (),
    ) -> None:
        self.forests = {} if forests is None else forests
        self._numbers: dict[Expr, np.ndarray] = dict(constants or {})
        self._fields: dict[firedrake.Function, Field] = {}
        self.rule_on = lru_cache(self.kept_rules)(self._rule_on)
        """The `Support.sites` of a spread, with the edges as bytes."""
        self.controls = frozenset(controls)
        self._gridded: dict[Expr, Gridded] = {}
        self._grids: dict[Nodes, DataGrid] = {}
        self._piecewise: dict[firedrake.Function, Piecewise] = {}
        self._sites: dict[tuple[Forest, Site], Sites] = {}
        self.data = DataCache(self._numbers)
        """The formulas in the run's expressions, and their features."""
        self.dither: Dither | None = None

    @contextmanager
    def dithered(self, dither: Dither) -> Iterator[None]:
        """Inside this context, integrals over time read the tables with a dither."""
        self.dither = dither
        try:
            yield
        finally:
            self.dither = None

    @property
    def numbers(self) -> dict[Expr, np.ndarray]:
        """The entries of the Constants and Functions that have been read; NaN for one that varies in space."""
        return self._numbers

    def take(self, expressions: Iterable[Expr], unknown: firedrake.Function) -> None:
        """Read all that is constant in space, however it is written, so that formulas can hold it as numbers."""
        for function in functions_in(expressions):
            if (
                function is not unknown
                and not (link_of(function) or samples_of(function))
                and function not in self._numbers
            ):
                if original_of(function) is not function:
                    read_extension(function)
                self._numbers[function] = np.concatenate([_uniform_entries(field) for field in fields_of(function)])

    def numbers_of(self, parameter: firedrake.Constant | firedrake.Function) -> np.ndarray:
        """[entry] of a Constant, or of a Function in R."""
        if parameter not in self._numbers:
            self._numbers[parameter] = parameter_values(parameter)
        return self._numbers[parameter]

    def sites_at(self, site: Site, forest: Forest) -> Sites:
        """One point, which is located once for all forms."""
        if (forest, site) not in self._sites:
            self._sites[forest, site] = Sites(*forest.roots.locate(np.array([site.point]), site.region))
        return self._sites[forest, site]

    def support(self, spread: Spread, start: float = 0.0, step: float = 0.0) -> Support:
        """Where a spread lies during a step, or at an instant."""
        return Support(spread, partial(self.data.values, spread.entries), start, step)

    def _rule_on(self, spread: Spread, mesh: LeafMesh, count: int, start: float, step: float, edges: bytes) -> Sites:
        return self.support(spread, start, step).sites(mesh, count, np.frombuffer(edges))

    def forest_of(self, mesh: Any) -> Forest:
        if mesh not in self.forests:
            self.forests[mesh] = forest_on(read_roots(mesh))
        return self.forests[mesh]

    def field(self, function: firedrake.Function) -> Field:
        """A Function that is a polynomial on each cell, on the roots of its own mesh."""
        if function not in self._fields:
            self._fields[function] = read_field(function, self.forest_under(function))
        return self._fields[function]

    def piecewise(self, function: firedrake.Function) -> Piecewise:
        """Any other Function."""
        if function not in self._piecewise:
            self._piecewise[function] = read_piecewise(function, self.forest_under(function))
        return self._piecewise[function]

    def gridded(self, function: firedrake.Function) -> Gridded:
        """A `Raster`, snapshots, or any Function of one field, whole on every rank."""
        if function not in self._gridded:
            samples = samples_of(function) or self._whole(function)
            if samples.grid not in self._grids:
                self._grids[samples.grid] = self._new_grid(samples.grid)
            self._gridded[function] = Gridded(self._grids[samples.grid], samples, function.ufl_shape)
        return self._gridded[function]

    def on_pixels(self, part: Expr, pixels_of: PixelsOf) -> Gridded:
        """One of the `pixel_parts`."""
        if part not in self._gridded:
            first = next(data for data in map(pixels_of, nodes(part)) if data is not None)
            values = np.broadcast_to(on_pixels(part, pixels_of, self._numbers), first.samples.values.shape[1])
            self._gridded[part] = Gridded(first.grid, Samples(first.samples.grid, values[None, :, None].copy()), ())
        return self._gridded[part]

    def _whole(self, function: firedrake.Function) -> Samples:
        """A Function's values on each root. Their nodes include the vertices, so that they show its range."""
        field = self.field(function)
        (block,) = field.element.blocks
        basis = lagrange(block.basis.cell, block.basis.degree, block.basis.degree > 0)
        values = concatenated(field.mesh.comm, field.in_cells(basis.nodes))
        is_broken = is_plain(function) and function.ufl_element() not in ufl.H1
        return Samples(RootNodes(basis, field.mesh.forest, is_broken), values.reshape(1, -1, block.components))

    def _new_grid(self, given: Nodes) -> DataGrid:
        if isinstance(given, Lattice):
            return LatticeGrid(given)
        basis = given.basis
        if isinstance(given, SpaceNodes):
            roots = self.forest_of(given.space.mesh().unique()).roots
            return MeshGrid(roots, basis, node_table(given.space, basis, roots), not basis.continuous)
        roots = given.forest.roots
        return MeshGrid(roots, basis, np.arange(len(roots) * len(basis)).reshape(-1, len(basis)), given.is_broken)

    def forest_under(self, function: firedrake.Function) -> Forest:
        """The forest of the mesh on which a Function is given."""
        return self.forest_of(function.function_space().mesh().unique())


def _uniform_entries(field: firedrake.Function) -> np.ndarray:
    """[entry]: its value if that is the same everywhere, and otherwise NaN."""
    if is_uniform(field):
        return parameter_values(field)
    size = field.function_space().value_size
    if not is_plain(field) or field.function_space().block_size != size:
        return np.full(size, np.nan)
    values = field.dat.data_ro.reshape(-1, size)
    ends = [values.max(0, initial=-np.inf), -values.min(0, initial=np.inf)]
    highest, minus_lowest = largest_over_ranks(field.comm, ends)
    return np.where(highest + minus_lowest <= 1e-14 * abs(highest), highest, np.nan)
