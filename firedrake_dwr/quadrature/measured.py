"""Expressions in t that hold a Table. A kernel gets their projection onto polynomials, not the readings."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..forms.table import holds_table
from ..spaces.time_basis import time_basis
from .formulas import Formula, in_order, values
from .reader import data_parts
from .timeline import Timeline

LINEAR = (classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor, classes.Variable)


def measured_parts(expression: Expr) -> list[Expr]:
    """The largest scalar parts that hold a Table, and nothing else but t and parameters."""

    def scalars(part: Expr) -> list[Expr]:
        if not holds_table(part):
            return []
        if isinstance(part, classes.Condition) or part.ufl_shape or part.ufl_free_indices:
            return [scalar for operand in part.ufl_operands for scalar in scalars(operand)]
        return [part]

    if not holds_table(expression):
        return []
    return list(dict.fromkeys(scalar for part in data_parts(expression, with_space=False) for scalar in scalars(part)))


def is_affine_in(expression: Expr, parts: list[Expr]) -> bool:
    """Whether it is. The projections of the parts then give the same integral as the parts themselves."""
    degree: dict[Expr, int] = {}
    for node in unique_post_traversal(expression):
        of_operands = [degree[operand] for operand in node.ufl_operands]
        if node in parts:
            degree[node] = 1
        elif isinstance(node, classes.Product):
            degree[node] = sum(of_operands)
        elif isinstance(node, LINEAR + (classes.Conditional, classes.Restricted)):
            degree[node] = max(of_operands)
        elif isinstance(node, classes.Division) and not of_operands[1]:
            degree[node] = of_operands[0]
        else:
            degree[node] = 2 if any(of_operands) else 0
    return degree[expression] <= 1


class Measured:
    """f(t), integrated piece by piece between its readings."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self._parts = in_order([formula])
        self.timeline = Timeline([formula])
        self._last: tuple[tuple, tuple[np.ndarray, np.ndarray]] | None = None

    def at(self, times: np.ndarray) -> np.ndarray:
        return values(self._parts, None, times)[self.formula]

    def on_intervals(self, starts: np.ndarray, steps: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
        """`projected`, for intervals that may repeat and overlap."""
        if not len(starts):
            return np.zeros((0, points)), np.zeros(0)
        spans, span_of = np.unique(starts + 1j * steps, return_inverse=True)
        key = spans.tobytes(), points
        if self._last is None or self._last[0] != key:
            self._last = key, self.projected(spans.real, spans.real + spans.imag, points)
        at_nodes, rest = self._last[1]
        return at_nodes[span_of], rest[span_of]

    def projected(self, starts: np.ndarray, ends: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
        """On each interval: the L² projection as values at so many Gauss points, and the rms of what it leaves."""
        fine = np.concatenate([starts, ends, self.timeline.readings_within(starts.min(), ends.max())])
        fine = self.timeline.resolved(np.unique(fine))
        first, last = np.searchsorted(fine, [starts, ends])
        interval = np.arange(len(starts)).repeat(last - first)
        firsts = np.cumsum(last - first) - (last - first)
        segment = np.arange(len(interval)) + (first - firsts)[interval]
        rule = time_basis(points)
        basis = time_basis(points - 1)
        lengths = np.diff(fine)[segment, None]
        steps = (ends - starts)[interval, None]
        times = fine[segment, None] + lengths * rule.nodes
        weights = lengths / steps * rule.weights
        samples = self.at(times)
        modes = legendre.legvander(2 * (times - starts[interval, None]) / steps - 1, points - 1)
        moments = np.add.reduceat(np.einsum("sq,sqm->sm", weights * samples, modes), firsts)
        coefficients = moments * (2 * np.arange(points) + 1)
        rest = samples - np.einsum("sqm,sm->sq", modes, coefficients[interval])
        at_nodes = coefficients @ legendre.legvander(2 * basis.nodes - 1, points - 1).T
        return at_nodes, np.sqrt(np.add.reduceat((weights * rest**2).sum(1), firsts))

    @cached_property
    def range(self) -> float:
        """How far its values at the readings lie apart."""
        values = self.at(self.timeline.readings_within(-np.inf, np.inf))
        values = values[np.isfinite(values)]
        return float(np.ptp(values)) if len(values) else 0.0

    def deviations(self, start: float, end: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """What so many polynomials leave of it over an interval: at each reading inside, and as the rms."""
        times = self.timeline.readings_within(start, end)
        (at_nodes,), (rms,) = self.projected(np.array([start]), np.array([end]), count)
        return self.at(times) - time_basis(count - 1).values((times - start) / (end - start)) @ at_nodes, rms

    def resolved(self, edges: np.ndarray, points: int, most: int, rest: float = 0.0) -> np.ndarray:
        """More edges, at readings, until the projection is close to f itself or there would be more than `most`.

        It is close if it leaves a thousandth of f's variation, or the given rms `rest`.
        """
        return list(self.halvings(edges, points, most, rest))[-1][0]

    def halvings(
        self, edges: np.ndarray, points: int, most: int, allowed: float = 0.0
    ) -> Iterator[tuple[np.ndarray, float]]:
        """The edges on the way to the `resolved` ones, each with the integral of the rest's square."""
        readings = self.timeline.readings_within(edges[0], edges[-1])
        limit = max(allowed, 1e-3 * self.at(np.union1d(edges, readings)).std())
        while True:
            _, rest = self.projected(edges[:-1], edges[1:], points)
            yield edges, rest**2 @ np.diff(edges)
            first = np.searchsorted(readings, edges[:-1], side="right")
            last = np.searchsorted(readings, edges[1:])
            rough = (rest > limit) & (last > first)
            if not rough.any() or len(edges) + rough.sum() > most:
                return
            edges = np.union1d(edges, readings[(first + last)[rough] // 2])
