"""All error sources of one subproblem, measured slab by slab."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...kernels.gridded import Gridded
from ...parallel import summed_over_ranks
from ...quadrature.search import Data
from ...quadrature.thinness import steepness
from ...slabs.dual import DualSlab
from ...slabs.slab import Slab
from ...sweeps.subproblem import Subproblem
from ..directions import fractions
from . import catalogue
from .source import SIGNIFICANT, SlabError, SlabEstimate

OnSlab = tuple[np.ndarray, np.ndarray]
"""An error on one slab: [goal] for its step, and [goal, local cell, direction] for its cells."""


class Survey:
    """Asks every source for its error on a slab, and brings the answers to one form."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem
        self.sources = [source(subproblem) for source in catalogue.SOURCES]

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> dict[str, OnSlab]:
        """The errors that do not vanish, by name. Collective."""
        answers = {source.name: source.on_slab(dual, estimate) for source in self.sources}
        errors = {name: _finite(error, estimate) for name, error in answers.items() if error is not None}
        if not errors:
            return {}
        mesh = dual.slab.mesh
        goals = len(dual.duals)
        inside, along_walls = self._shares(dual.slab, list(errors.values()), estimate)
        local = np.zeros((len(errors), goals, len(mesh.local), inside.shape[-1]))
        for place, error in enumerate(errors.values()):
            if error.cells is None:
                continue
            split = error.cells
            if split.ndim == 2:
                split = split[..., None] * (along_walls if error.along_walls else inside)
            local[place] = split
        has_cells = summed_over_ranks(mesh.comm, local.any((1, 2, 3)).astype(int))
        found = {}
        for place, (name, error) in enumerate(errors.items()):
            step = np.zeros(goals) if error.step is None else error.step
            if step.any() or has_cells[place]:
                found[name] = step, local[place].copy()
        return found

    def _shares(self, slab: Slab, errors: list[SlabError], estimate: SlabEstimate) -> tuple[np.ndarray, np.ndarray]:
        """[local cell, direction], by how fast the data varies: for errors inside cells, and on Dirichlet facets."""
        if not estimate.by_direction:
            return np.ones(1), np.ones(1)
        dim = slab.mesh.forest.directions
        sizes = np.zeros(len(estimate.absolute_sum))
        for error in errors:
            if error.cells is not None and error.cells.ndim == 2:
                sizes += error.cells.sum(1)
        if not (slab.mesh.comm.allreduce(sizes) > SIGNIFICANT * estimate.absolute_sum).any():
            return np.full(dim, 1 / dim), np.full(dim, 1 / dim)
        cells = slab.mesh.local
        cell = cells.forest.cell
        # The cube lets the steepest direction take nearly all.
        weights = steepness(self._data, cells, (slab.start + slab.end) / 2) ** 3 + 1e-12
        for data in self._gridded:
            weights = weights + data.changes_in(cells, (slab.start + slab.end) / 2)
        runs_along_a_wall = cells.at_walls(self._subproblem.equation.dirichlet_facets) @ cell.spans(cell.facets)
        return fractions(weights), fractions(weights * runs_along_a_wall)

    @cached_property
    def _data(self) -> Data:
        return self._subproblem.inputs.data.of(self._subproblem.expressions())

    @cached_property
    def _gridded(self) -> list[Gridded]:
        return self._subproblem.inputs.gridded_in(self._subproblem.expressions())


def _finite(error: SlabError, estimate: SlabEstimate) -> SlabError:
    """Where another rule has left the form's domain, a step or a cell counts as much as all the slab's indicators."""

    def bounded(errors: np.ndarray | None) -> np.ndarray | None:
        if errors is None or np.isfinite(errors).all():
            return errors
        return np.where(np.isfinite(errors), errors, estimate.absolute_sum.reshape(-1, *(1,) * (errors.ndim - 1)))

    return replace(error, step=bounded(error.step), cells=bounded(error.cells))
