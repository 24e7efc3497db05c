"""What rounding costs the goal."""

from __future__ import annotations

import numpy as np

from ...slabs.domains import laws_of
from ...slabs.dual import DualSlab
from .algebra import unsolved
from .source import ErrorSource, SlabError, SlabEstimate

EPSILON = np.finfo(float).eps
WORTH_MEASURING = 1e-2
"""The primal residual is evaluated only where the dual's shows more than this share of the indicators."""


class Rounding(ErrorSource):
    """ε Σ|J'ᵢ uᵢ| for the goal's own sum, and ρ(R_h z) for the solve.

    A matrix's entries are rounded before they cancel, which costs a slender beam most of its digits. The kernel's
    residual is far more accurate, and so measures that.
    """

    name = "rounding"
    cause = "the goal has no more digits, since its terms or those of the equations nearly cancel"
    advice = "Ask for less"
    max_over_dual = 10
    """The primal's residual counts for at most so many times the dual's. The rest is a difference of two rules."""

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError:
        solver = dual.enriched
        u = dual.u_embedded.values
        sizes = abs(solver.space.to_cells(u))
        of_sums = [EPSILON * np.vdot(abs(load.cells), sizes) for load in dual.loads]
        # What is left of the dual's residual is a sample of the same rounding, and costs nothing.
        solved_for = abs(u) if dual.contact is None else abs(u) * ~dual.contact.any(1, keepdims=True)
        of_duals = [np.vdot(abs(solver.constraints.admissible_load(left)), solved_for) for left in dual.reactions]
        errors, by_dual = solver.comm.allreduce(np.array([of_sums, of_duals]))
        is_rough = laws_of(self.subproblem.equation).is_rough
        if not is_rough and (by_dual > WORTH_MEASURING * estimate.absolute_sum).any():
            errors += np.minimum(unsolved(dual), self.max_over_dual * by_dual)
        return SlabError(step=errors)
