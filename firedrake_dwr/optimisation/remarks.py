"""What the user is told of controls that have no sure optimum."""

from __future__ import annotations

import numpy as np

from ..sweeps.record import Finding, Past
from .descent import Minimum
from .hessian import FEW
from .vector import ControlVector

PATIENCE = 2
"""After so many loops with no sure optimum, one more shows that the grid is not the cause."""


def names_of(vector: ControlVector) -> list[str]:
    """The names of the controls' `measures`."""
    pairs = zip(vector.controls.names, vector.coordinates.counts, strict=True)
    return [name if count == 1 else f"norm of {name}" for name, count in pairs]


def findings_on(minimum: Minimum, vector: ControlVector, past: Past, of_goal: Finding) -> list[Finding]:
    """One for each control."""
    if of_goal.is_undefined:  # For u⁺ only, or there would be no minimum.
        return [of_goal] * len(vector.controls)
    if minimum.has_settled:
        unsure = minimum.hessian.undetermined(minimum.point)
        remark = _undetermined(unsure, vector)
    else:
        unsure = list(range(len(vector.controls)))
        remark = (
            "the search finds no point at which the gradient vanishes. The goal may fall without bound, have a kink at "
            "its optimum, or have too few digits for this control_tolerance. Give bounds, or a better first guess"
        )
    recent = past.loops[-PATIENCE:]
    is_final = len(recent) == PATIENCE and not any(np.isfinite(loop.uncertainty[1:]).all() for loop in recent)
    finding = Finding(remark=remark, is_undefined=True, is_final=is_final)
    return [finding if number in unsure else Finding() for number in range(len(vector.controls))]


def _undetermined(numbers: list[int], vector: ControlVector) -> str:
    names = [vector.controls.names[number] for number in numbers]
    if len(names) > 1:
        return (
            f"the goal cannot tell {', '.join(names[:-1])} and {names[-1]} apart: some change of them together leaves "
            "it as it is. Fix one of them, add other readings, or add a term that prefers some values"
        )
    if numbers and vector.coordinates.counts[numbers[0]] > 1:
        space = "a coarser space" if vector.coordinates.counts[numbers[0]] > FEW else "fewer entries"
        return (
            f"the goal cannot tell the entries of {names[0]} apart: some change of them leaves it nearly as it is. Add "
            f"a term that prefers some values, such as its square, or give it {space}"
        )
    return f"the goal does not determine {''.join(names)}, as it is flat there. Give a better first guess, or bounds"
