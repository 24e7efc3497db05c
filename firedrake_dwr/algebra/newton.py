"""Newton's loop, which every nonlinear method but PETSc's own shares, and the test of its steps.

A method is a direction, which gives the step at an iterate; a globalisation, which makes the next iterate from that
step; and a test of convergence.

| Method | Direction | Globalisation | In |
|---|---|---|---|
| Anderson's | the chord method's | `AndersonMixing` | `anderson.py` |
| Damped steps | exact | `LineSearch` | `globalisations.py` |
| Relaxed steps | exact | `Relaxation` | `globalisations.py` |
| Picard's iteration | with frozen coefficients | `Relaxation` | `globalisations.py` |
| Pseudo-time | shifted by a mass matrix | `PseudoTime` | `globalisations.py` |
| Matrix-free corrections | inexact | `Halving` | `corrections.py` |
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from .scaling import Components, matching_sizes

Point = TypeVar("Point")
Direction = TypeVar("Direction")
_Point = TypeVar("_Point", covariant=True)
_Direction = TypeVar("_Direction", contravariant=True)


class Globalisation(Protocol[_Direction, _Point]):
    max_steps: int

    def next_iterate(self, direction: _Direction) -> _Point | None:
        """The iterate that follows a step, or None to give up."""


def newton(
    start: Point,
    direction_at: Callable[[Point], Direction],
    globalisation: Globalisation[Direction, Point],
    has_converged: Callable[[Direction], bool],
) -> tuple[Direction, bool]:
    """Iterate from a start. Returns the last direction, and whether it has passed the test. Collective."""
    point: Point | None = start
    for _ in range(globalisation.max_steps):
        if point is None:
            break
        direction = direction_at(point)
        if has_converged(direction):
            return direction, True
        point = globalisation.next_iterate(direction)
    return direction, False


@dataclass(frozen=True)
class Iterate:
    """Free values [dof, time], and the residual R there."""

    values: np.ndarray
    residual: np.ndarray


class Step:
    """The step −A⁻¹R from an iterate, for some matrix A near the Jacobian, measured component by component.

    Args:
        point: The iterate.
        values: The step, [dof, time].
        components: The components of the space.
        blocks: [component, component], the sizes of A's blocks.
        is_fresh: Whether A was made in this solve. With an older one, steps may stall far from the solution.

    Attributes:
        lengths: [component], the step's largest entry.
        sizes: [component], the iterate's largest entry.
        units: [component], the size at which it would match all terms in one of its equations.
        relative_length: The largest of the lengths over their units.
    """

    def __init__(
        self, point: Iterate, values: np.ndarray, components: Components, blocks: np.ndarray, is_fresh: bool = True
    ) -> None:
        self.point = point
        self.values = values
        self.blocks = blocks
        self.is_fresh = is_fresh
        self.lengths = components.maxima(values)
        self.sizes = components.maxima(point.values)
        self.units = matching_sizes(blocks, np.maximum(self.sizes, self.lengths))
        self.relative_length = float((self.lengths / self.units).max())


def mean_contraction(lengths: Sequence[float], window: int = 3) -> float:
    """The geometric mean of the last few ratios of successive lengths; zero until there are so many."""
    if len(lengths) <= window:
        return 0.0
    return (lengths[-1] / lengths[-1 - window]) ** (1 / window)


@dataclass
class Convergence:
    """A step has converged if in each component it is small beside the solution, or beside the first step."""

    reduction: float = 0.0
    """The share of the first step that is enough."""
    small_step: float = 1e-11
    """The share of the solution that is enough. It is the backward error of a linear solve."""
    stalled_step: float = 1e-8
    """A step below this share of the solution that no longer shrinks is taken for rounding error."""
    stalled_contraction: float = 0.7
    """Steps no longer shrink if each keeps more than this share of the last."""
    least_progress: float = 1e-3
    """The steps of an old matrix count as stalled only once they have fallen to this share of the first."""
    rounding: float = 1e-14
    """A residual below this share of its equation's terms cannot be made smaller."""
    patience: int = 25
    """A method whose steps have come no nearer in so many is wandering."""
    most_growth: float = 1e12
    """Values that have grown by this factor since the first step will not come back."""
    _lengths: list[float] = field(default_factory=list, init=False)
    _sizes: list[float] = field(default_factory=list, init=False)
    _reduced: np.ndarray | float | None = field(default=None, init=False)

    def __call__(self, step: Step) -> bool:
        lengths = self._lengths
        lengths.append(step.relative_length)
        self._sizes.append(step.sizes.max())
        if self._reduced is None:
            self._reduced = self.reduction and self.reduction * matching_sizes(step.blocks, step.lengths) / step.units
        may_stall = step.is_fresh or lengths[-1] < self.least_progress * lengths[0]
        has_stalled = may_stall and mean_contraction(lengths) > self.stalled_contraction
        allowed = self.stalled_step if has_stalled else self.small_step
        return bool((step.lengths <= np.maximum(allowed, self._reduced) * step.units).all())

    def restart(self) -> None:
        """Forget the steps so far, but not the length that the first one has set as the aim."""
        self._lengths.clear()
        self._sizes.clear()

    @property
    def is_wandering(self) -> bool:
        """Whether the shortest step lies far back."""
        return len(self._lengths) - int(np.argmin(self._lengths)) > self.patience

    @property
    def has_diverged(self) -> bool:
        sizes = self._sizes
        return len(sizes) > 1 and bool(sizes[-1] > self.most_growth * sizes[1] > 0)
