"""The chain rule for `+ - * / **` and `abs`, with secants from u_h to u⁺, so that it leaves no remainder."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..forms.goals import Combination, Goal, folded
from ..slabs.objective import Share
from ..sweeps.record import Finding
from .valuation import UnseenError, Valuation

Item = TypeVar("Item", Share, UnseenError)
OPERATORS: dict[str, Callable] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power, "abs": lambda left, _: abs(left),
}  # fmt: skip
NOISE = 1e-12
"""A denominator below this share of the sizes of its terms has no sure sign."""
VANISHED = 1e-6
"""One that is smaller, and within its own error of zero, is taken for zero."""
CANCELLED = 1e-3
"""One that is smaller is named if the run does not converge."""
LEAST_CHANGE = 1e-6
"""Relative. A secant over less has fewer digits than the derivative."""


@np.errstate(all="ignore")
def values_of(goal: Goal | float, of_part: Callable[[Goal], Any]) -> Any:
    """A goal's value, from the values of those of its parts that are no combinations. They may be arrays."""
    return folded(
        goal,
        lambda term: of_part(term) if isinstance(term, Goal) else term,
        lambda part, left, right: OPERATORS[part.operator](left, right),
    )


def valuation_of(goal: Goal | float, of_part: Callable[[Goal], Valuation]) -> Valuation:
    """A goal's value and linearisation, from the valuations of those of its parts that are no combinations."""

    def of_term(term: Goal | float) -> _Operand:
        valuation = of_part(term) if isinstance(term, Goal) else Valuation.of_number(term)
        return _Operand(valuation, _Multiples.of(valuation.shares), _Multiples.of(valuation.unseen_errors))

    whole = folded(goal, of_term, _combined)
    return replace(whole.valuation, shares=whole.shares.scaled(), unseen_errors=whole.unseen_errors.scaled())


@dataclass(frozen=True)
class _Multiples(Generic[Item]):
    """Shares or errors, and a factor for each, by their ids. One that is reached by many paths is listed once."""

    items: dict[int, Item]
    factors: dict[int, float]

    @classmethod
    def of(cls, items: Sequence[Item]) -> _Multiples[Item]:
        return cls({id(item): item for item in items}, Counter(map(id, items)))  # type: ignore[arg-type]

    def plus(self, other: _Multiples[Item], weights: Sequence[float] = (1.0, 1.0)) -> _Multiples[Item]:
        """The weighted sum of the two."""
        own, others = map(float, weights)
        factors = {key: own * factor for key, factor in self.factors.items()}
        for key, factor in other.factors.items():
            factors[key] = factors.get(key, 0.0) + others * factor
        return _Multiples(self.items | other.items, factors)

    def times(self, weight: float) -> _Multiples[Item]:
        return self.plus(_Multiples({}, {}), (weight, 0.0))

    def scaled(self) -> list[Item]:
        """Each item times its factor."""
        return [item.scaled(self.factors[key]) for key, item in self.items.items()]


class _Operand(NamedTuple):
    """The valuation of a part of a goal, with the shares and unseen errors that stand for its own."""

    valuation: Valuation
    shares: _Multiples[Share]
    unseen_errors: _Multiples[UnseenError]


@np.errstate(all="ignore")
def _combined(goal: Combination, left: _Operand, right: _Operand) -> _Operand:
    lefts, rights = (np.array([side.valuation.value, side.valuation.enriched]) for side in (left, right))
    value, enriched = OPERATORS[goal.operator](lefts, rights).tolist()
    finding = _merged(left.valuation.finding, right.valuation.finding)
    unseen_errors = left.unseen_errors.plus(right.unseen_errors)
    if not finding.is_undefined and (critical := _critical_operand(goal, left, right)):
        operand, found = critical
        finding = replace(finding, remark=found.remark, is_undefined=found.is_undefined, is_final=found.is_final)
        unseen_errors = _Multiples.of([UnseenError(1.0, operand.shares.scaled())])
    if not (finding.is_undefined or np.isfinite([value, enriched]).all()):
        finding = replace(finding, remark="its arithmetic overflows, or has no real value", is_undefined=True)
        unseen_errors = _Multiples.of([UnseenError(1.0, left.shares.plus(right.shares).scaled())])
    if finding.is_undefined:
        return _Operand(
            Valuation(value=value, enriched=enriched, size=0.0, finding=finding), _Multiples({}, {}), unseen_errors
        )
    if goal.operator == "abs":
        return _absolute(left, replace(left.valuation, value=value, enriched=enriched, finding=finding))
    slopes = _secants(goal.operator, lefts, rights)
    gains = abs(slopes[0]), abs(slopes[1])
    size = gains[0] * left.valuation.size + gains[1] * right.valuation.size
    return _Operand(
        Valuation(value=value, enriched=enriched, size=size, finding=finding),
        left.shares.plus(right.shares, slopes),
        left.unseen_errors.plus(right.unseen_errors, gains),
    )


def _absolute(operand: _Operand, valuation: Valuation) -> _Operand:
    """`abs`. Across its kink the secant is flat, while any further error of the operand counts in full."""
    ends = np.array([operand.valuation.value, operand.valuation.enriched])
    slope = ends.sum() / abs(ends).sum() if ends.any() else 1.0
    unseen_errors = operand.unseen_errors
    if unseen_change := (1 - abs(slope)) * np.diff(ends).item():
        shares = operand.shares.times((1 - abs(slope)) * np.sign(unseen_change)).scaled()
        unseen_errors = unseen_errors.plus(_Multiples.of([UnseenError(abs(unseen_change), shares)]))
    return _Operand(valuation, operand.shares.times(slope), unseen_errors)


def _secants(operator: str, lefts: np.ndarray, rights: np.ndarray) -> tuple[float, float]:
    """(s, t) with f(a⁺, b⁺) − f(a, b) = s (a⁺ − a) + t (b⁺ − b)."""
    if operator in "+-":
        return 1.0, 1.0 if operator == "+" else -1.0
    if operator == "*":
        return rights.mean(), lefts.mean()
    if operator == "/":
        return (1 / rights).mean(), -lefts.mean() / rights.prod()
    powers = lefts[:, None] ** rights
    base = lefts.mean()
    exponent = rights.mean()
    in_base = _secant(lefts, powers.mean(1), exponent * base ** (exponent - 1))
    return in_base, _secant(rights, powers.mean(0), np.log(base) * base**exponent)


def _secant(arguments: np.ndarray, values: np.ndarray, derivative: float) -> float:
    """Zero where there is none, since the argument then does not change."""
    if np.ptp(arguments) > LEAST_CHANGE * abs(arguments).max():
        return float(np.diff(values)[0] / np.diff(arguments)[0])
    return float(derivative) if np.isfinite(derivative) else 0.0


def _critical_operand(goal: Combination, left: _Operand, right: _Operand) -> tuple[_Operand, Finding] | None:
    """A denominator near zero, or a base that leaves a power's domain; with what is to be said of it."""
    if goal.operator == "/":
        return _near_zero(right, f"the denominator{_named(goal.right)}")
    if goal.operator != "**":
        return None
    if right.valuation.value < 0 and (
        found := _near_zero(left, f"the base{_named(goal.left)} of a negative power, a denominator,")
    ):
        return found
    base = left.valuation
    if min(base.value, base.enriched) < 0 and not (isinstance(goal.right, float) and goal.right.is_integer()):
        remark = f"the base{_named(goal.left)} of a fractional power is negative, {min(base.value, base.enriched):.3g}"
        is_sure = base.enriched < -10 * abs(base.enriched - base.value)
        return left, Finding(remark=remark, is_undefined=True, is_final=is_sure)
    return None


def _near_zero(operand: _Operand, what: str) -> tuple[_Operand, Finding] | None:
    denominator = operand.valuation
    best = abs(denominator.enriched)
    error = abs(denominator.enriched - denominator.value) + sum(
        unseen.size for unseen in operand.unseen_errors.scaled()
    )
    has_no_sign = best <= 2 * error + NOISE * denominator.size
    if not has_no_sign and best > CANCELLED * denominator.size:
        return None
    remark = (
        f"{what} is near zero: it is {denominator.enriched:.3g} ± {error:.2g}, "
        f"from terms of the size {denominator.size:.3g}"
    )
    is_final = has_no_sign and best <= VANISHED * denominator.size
    return operand, Finding(remark=remark, is_undefined=has_no_sign, is_final=is_final)


def _named(side: Goal | float) -> str:
    return f" '{side.name}'" if isinstance(side, Goal) and side.name != "J" else ""


def _merged(left: Finding, right: Finding) -> Finding:
    """The graver remark. The place of an event is kept only if there is just one."""
    graver = max(left, right, key=lambda finding: (finding.is_final, finding.is_undefined, bool(finding.remark)))
    events = [finding.event for finding in (left, right) if finding.event is not None]
    return replace(graver, event=events[0] if len(events) == 1 else None)
