"""Which denominators of a form are poles, and which of its roots can have a negative operand.

The form is sampled along lines through u = 0, with its Constants' values and seeded random numbers for all else. So
1/(1 + u²) has no pole, nor has sin(u)/u, nor a branch that ends before its denominator vanishes.
"""

from __future__ import annotations

from collections.abc import Callable

import firedrake
import numpy as np
import ufl
from ufl import classes
from ufl.classes import Expr

from ..forms.domains import Operand
from ..forms.expressions import contains, is_uniform, rewrite, shaped, substitute
from ..forms.table import TimeSeries
from ..forms.time import Clock, t
from .formulas import in_order, values
from .reader import STRUCTURE, Numbers, Reader

PLACES = np.concatenate([-np.logspace(30, -30, 241), np.logspace(-30, 30, 241)])
"""Along a line, in any units."""
BISECTIONS = 40
"""They place a zero to twelve digits."""
DISTANCES = np.array([1e-2, 1e-3, 1e-4])
"""From a zero, relative to it. Any nearer, rounding would make a removable singularity look like a pole."""
SMALL_UNIT = 1e-9
"""A zero at u = 0 has no scale, so it must look like a pole in this unit too."""


class Lines:
    """`unknown` is u, and `numbers` has the values of Constants."""

    lines = 6
    """On half of them data is positive, as it mostly is."""

    def __init__(self, unknown: Expr, numbers: Numbers) -> None:
        self._lines = [_Line(unknown, Reader(dict(numbers)), seed) for seed in range(self.lines)]

    def can_be_negative(self, operand: Operand) -> bool:
        taken = operand.where_taken(operand.value)
        return any((line.along(taken)(PLACES) < 0).any() for line in self._lines)

    def is_pole(self, denominator: Operand) -> bool:
        """Whether it changes its sign, and its term grows without bound there."""
        for line in self._lines:
            zeros = _zeros(line.along(denominator.value))
            if len(zeros):
                term = line.along(denominator.term.integrand)
                is_taken = line.along(denominator.where_taken(ufl.as_ufl(1)))
                if any(_grows(term, is_taken, zero) for zero in zeros):
                    return True
        return False


class _Line:
    """On it u and its gradients are multiples of one number, for which t stands."""

    other_side = 0.7
    """The second side of a face has so many times the values of the first, so that jumps do not vanish."""

    def __init__(self, unknown: Expr, reader: Reader, seed: int) -> None:
        self._unknown = unknown
        self._reader = reader
        self._random = np.random.default_rng(seed)
        self._has_positive_data = seed % 2 == 0
        self._images: dict[Expr, Expr] = {}

    def along(self, scalar: Expr) -> Callable[[np.ndarray], np.ndarray]:
        """An expression as a function of the place on the line."""
        (formula,) = self._reader.entries(rewrite(scalar, self._image))
        ordered = in_order([formula])
        return lambda places: values(ordered, None, places)[formula]

    def _image(self, node: Expr) -> Expr | None:
        if isinstance(node, classes.CellAvg | classes.PositiveRestricted):
            return rewrite(node.ufl_operands[0], self._image)
        is_number = is_uniform(node) and not isinstance(node, Clock | TimeSeries)
        if is_number or isinstance(node, STRUCTURE):
            return None
        if isinstance(node, classes.NegativeRestricted):
            return substitute(rewrite(node.ufl_operands[0], self._image), t, self.other_side * t)
        if node not in self._images:
            entries = self._random.uniform(0.1, 1, int(np.prod(node.ufl_shape)))
            moves = contains(node, self._unknown)
            if moves or not self._has_positive_data:
                entries *= self._random.choice([-1, 1], len(entries))
            factor = t if moves else ufl.as_ufl(1)
            self._images[node] = shaped([firedrake.Constant(entry) * factor for entry in entries], node.ufl_shape)
        return self._images[node]


def _zeros(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The few nearest to the origin at which it changes its sign."""
    signs = np.sign(function(PLACES))
    places = PLACES[abs(signs) == 1]
    signs = signs[abs(signs) == 1]
    (before,) = np.nonzero(signs[:-1] != signs[1:])
    before = before[np.argsort(abs(places[before]))[:4]]
    low = places[before]
    high = places[before + 1]
    is_origin = low * high < 0
    for _ in range(BISECTIONS if len(before) else 0):
        middle = (low + high) / 2
        is_below = np.sign(function(middle)) == signs[before]
        low = np.where(is_below, middle, low)
        high = np.where(is_below, high, middle)
    return np.where(is_origin, 0.0, low)


@np.errstate(all="ignore")
def _grows(term: Callable, is_taken: Callable, zero: float) -> bool:
    """Whether a term changes ever faster towards a point, from a side on which a branch is taken."""

    def towards(unit: float) -> bool:
        places = zero + unit * DISTANCES
        far, near = abs(np.diff(term(places)))
        return bool(is_taken(places).all() and (near > 3 * far or np.isinf(term(places)).any()))

    units = [zero] if zero else [1.0, SMALL_UNIT]
    return any(all(towards(side * unit) for unit in units) for side in (1, -1))
