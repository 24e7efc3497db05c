"""The user's meshes, Constants and Functions as they were when a run read them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import firedrake
import numpy as np
from ufl.classes import Expr

from ..forms.expressions import fields_of, functions_in, is_uniform, parameter_values
from ..forms.flow import flow_of
from ..interop.piecewise import Piecewise, is_plain, read_piecewise
from ..interop.reading import read_field, read_roots
from ..meshes.forest import Forest
from ..meshes.new_forest import forest_on
from ..parallel import largest_over_ranks
from ..quadrature.search import DataCache
from ..quadrature.sites import Sites
from ..spaces.field import Field


class Snapshot:
    """Each object is read once, so a later `assign` changes neither a run nor its result. All methods are collective.

    Args:
        forests: The forests of the meshes that have been read already. It is shared, and gains the others.
        constants: The Constants of a `WeakForm` that is a snapshot. Others are read when they are first met.
    """

    def __init__(
        self, forests: dict[Any, Forest] | None = None, constants: dict[Expr, np.ndarray] | None = None
    ) -> None:
        self.forests = {} if forests is None else forests
        self._numbers: dict[Expr, np.ndarray] = dict(constants or {})
        self._fields: dict[firedrake.Function, Field] = {}
        self._piecewise: dict[firedrake.Function, Piecewise] = {}
        self._sites: dict[tuple[Forest, tuple[float, ...]], Sites] = {}
        self.data = DataCache(self._numbers)
        """The formulas in the run's expressions, and their features."""

    @property
    def numbers(self) -> dict[Expr, np.ndarray]:
        """The entries of the Constants and Functions that have been read; NaN for one that varies in space."""
        return self._numbers

    def take(self, expressions: Iterable[Expr], unknown: firedrake.Function) -> None:
        """Read all that is constant in space, however it is written, so that formulas can hold it as numbers."""
        for function in functions_in(expressions):
            if function is not unknown and not flow_of(function) and function not in self._numbers:
                self._numbers[function] = np.concatenate([_uniform_entries(field) for field in fields_of(function)])

    def numbers_of(self, parameter: firedrake.Constant | firedrake.Function) -> np.ndarray:
        """[entry] of a Constant, or of a Function in R."""
        if parameter not in self._numbers:
            self._numbers[parameter] = parameter_values(parameter)
        return self._numbers[parameter]

    def sites_at(self, point: tuple[float, ...], forest: Forest) -> Sites:
        """One point, which is located once for all forms."""
        if (forest, point) not in self._sites:
            self._sites[forest, point] = Sites.at(np.array([point]), forest.roots)
        return self._sites[forest, point]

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
