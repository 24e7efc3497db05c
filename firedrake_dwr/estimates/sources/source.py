"""What all errors have in common that the DWR estimate cannot see, because u_h and u⁺ share them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...slabs.dual import DualSlab
from ...storage import MemoryBudget
from ...sweeps.discretisation import Discretisation
from ...sweeps.local_errors import LocalErrors
from ...sweeps.marching import Progress
from ...sweeps.record import Record
from ...sweeps.subproblem import Subproblem

SIGNIFICANT = 0.05
"""An error below this share of the indicators is not worth a closer look, and does not steer the marking."""
STRONG_SINGULARITY = 0.45
"""The α below which a power in the data gets a larger factor. Roots and logarithms need none."""


@dataclass(frozen=True)
class SlabEstimate:
    """What the estimator has found on a slab: Σ|η| of each goal, and whether it splits errors by direction."""

    absolute_sum: np.ndarray
    by_direction: bool


@dataclass(frozen=True, kw_only=True)
class SlabError:
    """The size of an error in each goal on one slab. No entry is negative.

    Attributes:
        step: [goal], what the time step causes; the same on all ranks.
        cells: [goal, local cell], what each cell causes. It is then shared among the cell's directions by how fast
            the data varies along them. A source that knows better gives [goal, local cell, direction].
        along_walls: Whether cutting parallel to a Dirichlet facet cannot help.
    """

    step: np.ndarray | None = None
    cells: np.ndarray | None = None
    along_walls: bool = False


class ErrorSource:
    """One such error. It becomes a term of the budget, steers the marking, and is named when a run does not converge.

    A subclass sets the three texts, overrides some of the methods, and is listed in `catalogue.py`. One is made for
    each subproblem and pair of degrees. The methods are collective, and return None on all ranks or on none.
    """

    name: ClassVar[str]
    """Its key in `result.budget`."""
    cause: ClassVar[str]
    """A clause that says what is wrong."""
    advice: ClassVar[str]
    """A sentence that says what the user can do."""

    def __init__(self, subproblem: Subproblem) -> None:
        self.subproblem = subproblem

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        """Its local error, in every loop. None stands for zero."""
        return None

    def after_sweeps(self, record: Record, problem: Discretisation) -> LocalErrors | None:
        """For an error that one slab cannot show: what it adds to its own part of a problem's record, in every loop."""
        return None

    def before_converging(self, record: Record, budget: MemoryBudget, progress: Progress) -> list[LocalErrors] | None:
        """For an error that is dear to measure: what it adds to each of the record's parts.

        It is asked of the problem's sources, and only once all other terms are within the tolerance.
        """
        return None

    def after_check(self, record: Record) -> list[LocalErrors] | None:
        """For an error that the saturation check's defects point to: what it adds to each of the record's parts."""
        return None
