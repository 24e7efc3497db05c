"""A degree that locks, as linear elements do in a slender beam or a nearly incompressible solid."""

from __future__ import annotations

import numpy as np

from ...estimates.drift import LOOK_BACK, best_values
from ..stopping import ToleranceCheck

LOCKED = 10
"""One more degree must multiply the goal by this, in two loops."""
MOST_DRIFT = 0.1
"""And its value may have moved by no more than this share between them."""


def is_locked(status: ToleranceCheck) -> bool:
    """Whether the degree in space misses nearly all of a goal that the next one has, and `max_dofs` cannot cure that.

    See I. Babuška and M. Suri (SIAM J. Numer. Anal. 29, 1992). Such a value is taken to grow like 1/h².
    """
    record = status.record
    if len(record.history) < 2 or not status.tolerances.all() or record.is_undefined.any():
        return False
    earlier, last = record.history[-2:]
    if last.dofs < LOOK_BACK * earlier.dofs or last.degree != earlier.degree:
        return False
    best = best_values(last, record.goal_is_error)
    locks = abs(best - best_values(earlier, record.goal_is_error)) < MOST_DRIFT * abs(best)
    for loop in earlier, last:
        locks &= abs(loop.eta_space) > LOCKED * abs(loop.value)
    tolerances = status.limits.tolerances(best)
    with np.errstate(all="ignore"):
        reduction = best**2 / abs(last.value * tolerances)
    dofs = last.dofs * reduction ** (record.primal.element.cell.dim / 2)
    return bool((locks & (dofs > status.limits.dofs)).any())
