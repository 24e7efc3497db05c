"""Checks before a run: gridded data and solutions upstream must cover the domain, and deltas stay in it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from ufl.classes import Expr

from ..forms.conditions import Dirichlet
from ..forms.expressions import Term, contains, functions_in
from ..forms.links import links_in
from ..forms.samples import Lattice, samples_of
from ..forms.supports import check_entities, confined, regional_of
from ..kernels.data_grids import LatticeGrid
from ..kernels.inputs import Inputs
from ..kernels.linked import TransferredSolution
from ..kernels.moments import moments_of
from ..meshes.labels import Entities, Spread
from ..meshes.leaf_mesh import LeafMesh
from ..parallel import concatenated

SAMPLES = 257
"""The places at which a path or a segment is looked at."""
LEAST_SHARE = 1e-9
"""A pixel that fills less than this share of a cell only touches it, by the rounding of coordinates."""


def check_samples(expressions: Iterable[Expr], inputs: Inputs) -> None:
    """Refuses snapshots whose mesh does not cover the domain, and a raster that is NaN inside it. Collective."""
    forest = inputs.forest
    for function in functions_in(expressions):
        if (samples := samples_of(function)) is None:
            continue
        own = inputs.snapshot.forest_under(function)
        if own.cell.dim != forest.cell.dim:
            raise ValueError(
                f"A Raster or a Table was made for a mesh of dimension {own.cell.dim}, not {forest.cell.dim}."
            )
        if not isinstance(samples.grid, Lattice):
            vertices = LeafMesh(forest, forest.root_keys).local.coordinates(forest.cell.vertices)
            complaint = "A Table's snapshots do not cover the domain"
            LeafMesh(own, own.root_keys).locate(vertices.reshape(-1, forest.cell.dim), complaint)
        elif samples.missing is not None:
            _check_missing(samples.grid, samples.missing, inputs)


def check_links(terms: list[Term], u: Expr, inputs: Inputs, conditions: Sequence[Dirichlet] = ()) -> None:
    """Refuses terms and Dirichlet data that read a solution upstream where it has no values. Collective."""
    roots = inputs.forest.roots
    for symbol in links_in([*(term.integrand for term in terms), *(bc.value for bc in conditions)]):
        linked = inputs.transferred(symbol)
        if not isinstance(linked, TransferredSolution) or linked.reach is None:
            continue
        regional = regional_of(symbol, linked.reach)
        what = f"{linked.complaint}: a term or a condition"
        confined([term for term in terms if term.outline.holds(symbol)], {symbol: [regional]}, u, roots, what)
        for term in (term for term in terms if term.is_anywhere and term.outline.holds(symbol)):
            check_entities(term.place(roots), regional, roots, what)
        for bc in (bc for bc in conditions if contains(bc.value, symbol)):
            check_entities(Entities(bc.entities(roots)), regional, roots, what)


def check_spreads(terms: Iterable[Term], inputs: Inputs, times: np.ndarray) -> None:
    """Refuses a delta whose point or segment leaves the domain, at any of many times between the given ones."""
    for spread in dict.fromkeys(term.label for term in terms if isinstance(term.label, Spread)):
        instants = np.union1d(times, np.linspace(times[0], times[-1], SAMPLES)) if spread.moves else times[:1]
        start, way, _ = inputs.snapshot.support(spread, 0.0, 1.0).axis(instants)
        along = np.linspace(0, 1, 1 if not spread.has_end else 2 if spread.moves else SAMPLES)
        points = (start[:, None] + along[:, None] * way[:, None]).reshape(-1, start.shape[1])
        if len(outside := np.flatnonzero(inputs.forest.roots.locate(np.nan_to_num(points, nan=1e30))[0] < 0)):
            when = f" at t = {instants[outside[0] // len(along)]:.12g}" * spread.moves
            raise ValueError(
                f"A delta has the point {tuple(points[outside[0]].tolist())}{when}, which lies outside the domain."
            )


def _check_missing(lattice: Lattice, missing: np.ndarray, inputs: Inputs) -> None:
    """No part of the box around a missing point may lie in the domain."""
    cells = LeafMesh(inputs.forest, inputs.forest.root_keys).local
    # The largest entry of the second column in a cell then names one of its missing points.
    columns = np.column_stack([missing, missing * np.arange(1.0, 1 + len(missing))])
    moments = moments_of(LatticeGrid(replace(lattice, pixels=True)), columns, cells)
    found = concatenated(inputs.forest.comm, moments.high[moments.mean[:, 0] > LEAST_SHARE, 1])
    if len(found):
        places = np.unravel_index(int(found.max()) - 1, lattice.shape)
        where = zip(lattice.axes, lattice.points, places, strict=True)
        point = ", ".join(f"x[{axis}] = {points[place]:.12g}" for axis, points, place in where)
        raise ValueError(
            f"A Raster is NaN, infinite or missing at {point}, which lies in the domain or within half a pixel of it. "
            f"In all it has {missing.sum():,} such points. Fill those that the domain reaches."
        )
