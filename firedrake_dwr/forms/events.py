"""Goals that watch a quantity through a run: at its peak, as it reaches a level, or at given times."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr

from ..arguments import in_seconds
from ..errors import UnsupportedError
from ..meshes.labels import PART, Site
from .delta import sites_in
from .flux import BoundaryFlux
from .goals import Combination, Goal, L2Norm, PointValue, scalar_part
from .problem import Problem


class Pointwise(Goal):
    """An expression in the unknown, at points and times that another goal chooses. `what` names it in errors."""

    def __init__(self, of: Expr | None, what: str) -> None:
        super().__init__()
        self._of = of
        self._what = what

    def forms(self, problem: Problem) -> tuple[Any, Any]:
        value = scalar_part(self._of, problem, self._what)
        if sites_in(value):
            raise UnsupportedError(f"{self._what} holds a delta, which has no value at a point.")
        return None, value * ufl.dx(problem.mesh, metadata={PART: Site()})


class EventGoal(Goal):
    """A goal that watches one quantity through the run, or through a window of it."""

    def __init__(self, quantity: Goal, window: tuple[float, float] | None, name: str) -> None:
        super().__init__(window=window, name=name)
        self.quantity = quantity
        self.operands = (quantity,)

    @property
    def is_linear_in_integrals(self) -> bool:
        return False


class Maximum(EventGoal):
    """The largest value of a quantity. `result.argmax` tells when and where. For a minimum, write `-Maximum(-q)`.

    Args:
        quantity: A UFL functional, a `PointValue`, a `BoundaryFlux`, or arithmetic on goals with only a final part: its
            largest value over time. Or a scalar expression in the unknown: that over space and time.
        window: The pair of times between which it is sought.
        name: Labels tables and plots.
    """

    def __init__(
        self, quantity: ufl.Form | Expr | Goal, window: tuple[float, float] | None = None, *, name: str = "maximum"
    ) -> None:
        if not isinstance(quantity, Expr):
            super().__init__(_at_an_instant(quantity, "Maximum"), window, name)
        elif quantity.ufl_shape:
            raise ValueError(
                f"Maximum takes a scalar, such as u[0], not an expression of the shape {quantity.ufl_shape}."
            )
        else:
            super().__init__(Pointwise(quantity, "The expression of Maximum"), window, name)

    def description(self) -> tuple:
        return "Maximum", self.window


class Crossing(EventGoal):
    """The first time at which a quantity reaches a level, from the side on which it starts. It is `inf` for never.

    Args:
        quantity: A UFL functional, a `PointValue`, a `BoundaryFlux`, a `Maximum` of an expression, which then is that
            over space at each time; or arithmetic on those, and on goals with only a final part.
        level: A number.
        window: The pair of times between which it is sought.
        name: Labels tables and plots.
    """

    def __init__(
        self,
        quantity: ufl.Form | Goal,
        level: float,
        *,
        window: tuple[float, float] | None = None,
        name: str = "crossing",
    ) -> None:
        super().__init__(_at_an_instant(quantity, "Crossing"), window, name)
        if not (isinstance(level, Real) and math.isfinite(level)):
            raise ValueError(f"The level of a Crossing must be a finite number, not {level!r}.")
        self.level: float = float(level)

    def description(self) -> tuple:
        return "Crossing", self.level, self.window


class Curve(EventGoal):
    """A quantity at each of some times. The value is an array, and one uncertainty holds for all its entries.

    A relative tolerance refers to the largest entry.

    Args:
        quantity: As for `Crossing`. A scalar expression in the unknown stands for its `Maximum` over space.
        times: Any within the run, in any order. Slabs need not end there. Durations are read as seconds.
        name: Labels tables and plots.
    """

    is_one_number = False

    def __init__(self, quantity: ufl.Form | Expr | Goal, times: Any, *, name: str = "curve") -> None:
        if isinstance(quantity, Expr) and quantity.ufl_shape:
            raise ValueError(f"Curve takes a scalar, not an expression of the shape {quantity.ufl_shape}.")
        if isinstance(quantity, Expr):
            quantity = Maximum(quantity)
        super().__init__(_at_an_instant(quantity, "Curve"), None, name)
        self.times = np.atleast_1d(in_seconds(times, "A Curve's times"))
        if self.times.ndim != 1 or not len(self.times) or not np.isfinite(self.times).all():
            raise ValueError("A Curve's times must be a list of finite numbers.")

    def description(self) -> tuple:
        return "Curve", self.times


def _at_an_instant(quantity: Any, what: str) -> Goal:
    """A goal that has a value at each time."""
    if isinstance(quantity, ufl.Form):
        return Goal(final=quantity)
    if not isinstance(quantity, Goal):
        raise TypeError(
            f"{what} takes a functional such as u*dx, a PointValue, a BoundaryFlux or the Maximum of an expression, "
            f"not {type(quantity).__name__}."
        )
    for part in quantity.parts():
        if isinstance(part, Maximum) and isinstance(part.quantity, Pointwise):
            if part.window is not None:
                raise ValueError(f"A Maximum inside {what} is that over space at each time, so it takes no window.")
            continue
        if isinstance(part, PointValue | BoundaryFlux):
            spans_time = part.over_time
        else:
            has_own_times = bool(part.operands) and not isinstance(part, Combination)
            spans_time = has_own_times or part.running is not None or isinstance(part, L2Norm)
        if spans_time:
            raise ValueError(
                f"{what} needs a quantity that has a value at each time, but '{part.name}' is one number for the whole "
                "run. Give a functional, or goals with only a final part."
            )
    return quantity
