"""Values of a goal's integrand that lie between all the points at which it is evaluated.

A table or a steep function of u may peak within the range that u sweeps in one cell and step. The points of every
degree then miss that peak, but the range of u is known, and interval arithmetic gives the integrand's from it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import ufl
from ufl.classes import Restricted

from ..forms.domains import with_plain_roots
from ..forms.expressions import Term
from ..kernels.batch import Batch
from ..kernels.lattice import Lattice, sampled
from ..kernels.slab_forms import FunctionalFactory
from ..meshes.labels import Site
from ..meshes.lagrange import lagrange
from ..parallel import concatenated, range_over_ranks
from ..quadrature.laws import Law
from .slab import Slab

OF_FACETS = ufl.FacetNormal, ufl.FacetArea, Restricted
"""These have no values inside a cell."""


@dataclass(frozen=True)
class Hidden:
    """What may be missed on a slab, on all ranks.

    Attributes:
        keys: The keys of the cells that hide something.
        sizes: [cell]: how much; times the cell's measure, unless the term is a value at any point.
        by_step: [cell]: the share for which the step is to blame.
        highest: The largest value that the integrand may take in them.
    """

    keys: np.ndarray
    sizes: np.ndarray
    by_step: np.ndarray
    highest: float


class HiddenValues:
    """The search in one term of a goal. It is false if the term has nothing that points could miss."""

    min_excursion = 0.05
    """An excursion below this share of the integrand's range on the slab is taken for a kink, which the points show."""

    def __init__(self, term: Term, factory: FunctionalFactory) -> None:
        self._factory = factory
        self._is_anywhere = term.is_anywhere
        # The rules for integrals follow the data by themselves.
        watched = [factory.equation.u]
        watched += [
            node for node in term.outline.terminals if self._is_anywhere and isinstance(node, ufl.SpatialCoordinate)
        ]
        self._law = None
        if not any(issubclass(kind, OF_FACETS) for kind in term.outline.kinds):
            (plain,) = with_plain_roots([term]) if self._is_anywhere else [term]
            self._law = Law(plain.integrand, watched, factory.inputs.snapshot.numbers, self._is_anywhere)
        basis = lagrange(factory.element.cell, factory.element.degree + 1)
        self._region = term.label.region if isinstance(term.label, Site) else None
        if factory.element.has_supports and not term.at_point:
            self._region = term.place(factory.equation.roots)
        variables = self._law.variables if self._law else []
        self._lattices = [Lattice(variable, basis, factory, self._region) for variable in variables]
        self._measure = factory.at_instant([replace(term, integrand=ufl.as_ufl(1))])

    def __bool__(self) -> bool:
        return bool(self._law)

    @np.errstate(invalid="ignore")
    def on(self, slab: Slab, cells: np.ndarray, only_at_end: bool) -> Hidden | None:
        """For the cell values of u; None if nothing is hidden. Collective."""
        time = self._factory.time
        assert self._law is not None and time is not None
        mesh = slab.mesh
        places = np.ones(1) if only_at_end else np.linspace(0, 1, time.size + 2)
        batches = [
            Batch(mesh.local, slab.time_at(place), values={"u": cells @ time.at(place)[:, None]}, mesh=mesh)
            for place in places
        ]
        samples = sampled(self._lattices, batches)
        if self._region is not None:
            samples[:, ~mesh.local.carry(self._region)] = np.nan
        whole, seen = self._law.beyond_ends(samples.reshape(*samples.shape[:2], np.prod(samples.shape[2:])))
        low, high = range_over_ranks(mesh.comm, *whole)
        sizes = np.maximum(whole.high - seen.high, seen.low - whole.low)
        sizes = np.where(sizes > np.maximum(seen.width, self.min_excursion * (high - low)), sizes, 0)
        if not self._is_anywhere:
            sizes = sizes * self._measure.derivative(batches[-1])
        (rows,) = np.nonzero(sizes)
        widths = np.ptp(samples[:, rows], axis=(2, 3)).clip(min=1e-300)
        in_time, in_space = ((np.ptp(samples[:, rows], axis=axis).max(2) / widths).sum(0) for axis in (2, 3))
        found = mesh.local.keys[rows], sizes[rows], in_time / (in_time + in_space), whole.high[rows]
        keys, sizes, by_step, highest = (concatenated(mesh.comm, part) for part in found)
        return Hidden(keys, sizes, by_step, float(highest.max())) if len(keys) else None
