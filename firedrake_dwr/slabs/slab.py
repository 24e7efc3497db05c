"""One slab, and a function on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algebra.plan import Candidate
from ..meshes.leaf_mesh import LeafMesh
from ..spaces.supermesh import Supermesh

INSIDE = 1e-9
"""An instant is read this share of a step inside its slab, so that data has that slab's value."""


@dataclass(frozen=True, eq=False)
class Slab:
    """mesh × (start, end]"""

    mesh: LeafMesh
    start: float = 0.0
    end: float = 0.0
    before: Supermesh | None = None
    """with the previous slab's mesh; None on the first slab"""
    nearly_equal = 0.1
    """A preconditioner is kept for a step that differs by less than this share."""

    @property
    def step(self) -> float:
        return self.end - self.start

    def has_step_near(self, step: float) -> bool:
        """Whether a preconditioner that was made for another step suits this slab."""
        return abs(step - self.step) <= self.nearly_equal * self.step

    def time_at(self, place: float | None) -> float:
        """The time of a place from 0 to 1, moved a little inside; with None, the end."""
        if place is None:
            return self.end
        return self.start + self.step * min(max(place, INSIDE), 1 - INSIDE)


@dataclass(frozen=True)
class State:
    """A function on a slab: its free values, and the previous slab's end value on that slab's own cells."""

    values: np.ndarray
    previous: np.ndarray | None = None


class Outcome(NamedTuple):
    """What the solve of a slab returns.

    Attributes:
        values: The free values, [dof, time].
        method: The candidate of its plan that found them.
        iterations: How many the Krylov method took, if the solve was a single linear one.
        errors: [goal], the algebraic errors that a matrix-free solve has left, by the weights of its `Accuracy`.
        contact: [dof, Lobatto's node in time], whether a bound holds it; None if none is held on any rank.
    """

    values: np.ndarray
    method: Candidate
    iterations: int = 0
    errors: np.ndarray | None = None
    contact: np.ndarray | None = None


class Sensitivity(NamedTuple):
    """A derivative in some data's values on a slab's cells: over a step, or with none at an instant."""

    start: float
    step: float
    weights: np.ndarray
    """[local cell, dof, time]"""
