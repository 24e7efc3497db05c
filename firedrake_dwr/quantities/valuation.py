"""What a forward sweep finds of a goal, and what it shows to the objects that find it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..kernels.slab_forms import Objective
from ..slabs.hidden_values import Hidden
from ..slabs.objective import GoalForms, Share
from ..slabs.slab import Slab
from ..spaces.time_basis import TimeBasis, time_basis
from ..sweeps.curve_values import CurveValues, Entries
from ..sweeps.forward import SlabSolution
from ..sweeps.record import Finding

PRIMAL = 0
BEST = -1
"""The places of u_h, and of u⁺ if it is there, in a list with an entry for each solution."""
EXTRA_NODES = 3
"""In time, for a quantity that is no polynomial of the solution's degree."""
SAME_TIME = 1e-13
"""Relative. A time that is this near to a slab's end belongs to that slab."""


@dataclass(frozen=True)
class ErrorLocation:
    """The share of an unseen error that one slab's step causes, and the `shares[cell]` of its cells with the `keys`."""

    slab: int
    of_step: float = 1.0
    keys: np.ndarray | None = None
    shares: np.ndarray | None = None

    @classmethod
    def of(cls, slab: int, hidden: Hidden) -> ErrorLocation:
        shares = hidden.sizes / hidden.sizes.sum()
        return cls(slab, float(shares @ hidden.by_step), hidden.keys, shares * (1 - hidden.by_step))


@dataclass(frozen=True)
class UnseenError:
    """An error that a goal's own dual cannot see, since it sits where that dual is not loaded.

    Attributes:
        size: In the goal's unit.
        shares: The load of a further dual, whose indicators tell what to refine.
        location: What to refine, where that is known without a dual.
    """

    size: float
    shares: Sequence[Share] = ()
    location: ErrorLocation | None = None

    def scaled(self, factor: float) -> UnseenError:
        return replace(self, size=factor * self.size, shares=[share.scaled(factor) for share in self.shares])


def largest_of(unseen_errors: Sequence[UnseenError]) -> list[UnseenError]:
    """Errors of which only one can come true, scaled so that they sum to the largest. Zero ones are left out."""
    unseen_errors = [unseen for unseen in unseen_errors if unseen.size > 0]
    sizes = np.array([unseen.size for unseen in unseen_errors])
    factor = sizes.max() / sizes.sum() if unseen_errors else 0.0
    return [unseen.scaled(factor) for unseen in unseen_errors]


@dataclass(frozen=True, kw_only=True)
class Valuation:
    """A goal, or a part of one.

    Attributes:
        value: J(u_h).
        enriched: J(u⁺), or again J(u_h) where that is not needed.
        size: The sum of the sizes of what adds up to it, as far as that is known.
        shares: The terms of a linear functional that changes from u_h to u⁺ by just as much as J.
        unseen_errors: What else may move it.
        finding: What else the user is told.
        is_error: Whether the value is an error, which u⁺ lowers by what the shares gain.
        curve: The entries of a `Curve`. Its `value` is their largest size, and its shares gain their largest change.
        survey: The load of a further dual, with which the error sources are weighed too.
    """

    value: float
    enriched: float
    size: float
    shares: Sequence[Share] = ()
    unseen_errors: Sequence[UnseenError] = ()
    finding: Finding = Finding()
    is_error: bool = False
    curve: CurveValues | None = None
    survey: Sequence[Share] = ()

    @property
    def entries(self) -> Entries:
        return self.value if self.curve is None else self.curve.primal

    @classmethod
    def of_number(cls, number: float) -> Valuation:
        return cls(value=number, enriched=number, size=abs(number))


NO_VALUE = Valuation(
    value=np.nan,
    enriched=np.nan,
    size=0.0,
    finding=Finding(remark="its quantity has no value, as for a denominator that is zero", is_undefined=True),
)


class View(NamedTuple):
    """A solution on one slab, with the forms of each objective in its degrees."""

    solution: SlabSolution
    forms: Sequence[GoalForms]

    def read(self, share: Share, slab: Slab) -> float:
        """What the slab adds to a share. Collective."""
        solution = self.solution
        return share.in_forms(self.forms).of_solution(solution.solver, slab, solution.state, {"u": solution.cells})

    def nodes_for(self, objective: Objective) -> TimeBasis:
        """The basis in which an objective's course over the slab is interpolated."""
        time = self.solution.solver.time
        if objective.is_projected or not objective.is_rough_in_time:
            return time
        return time_basis(time.degree + EXTRA_NODES)


class Watcher(Protocol):
    """Follows one part of a goal through a forward sweep. Both methods are collective."""

    def visit(self, index: int, slab: Slab, views: Sequence[View]) -> None:
        """`views` has u_h, and then u⁺ if the sweep computes that."""

    def valuation(self) -> Valuation:
        """Once the sweep has ended."""


def last_time_in_slab(end: Any) -> Any:
    """The last time that belongs to a slab with that end."""
    return end + SAME_TIME * abs(end)


def lies_within(slab: Slab, window: tuple[float, float] | None) -> bool:
    """Slabs end where a window opens and closes."""
    return window is None or bool(window[0] < np.mean([slab.start, slab.end]) < window[1])
