"""Data that is given on its own grid, perhaps at several times: a `Raster`, or a `Table` of snapshots."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from numpy.polynomial import legendre
from scipy import sparse
from ufl.classes import Expr

from ..errors import UnsupportedError
from ..meshes.forest import Forest
from ..meshes.lagrange import Basis
from .expressions import functions_in

MOST_POINTS = 64_000_000
"""In one snapshot. A loop takes about a second for each million."""
MOST_SNAPSHOTS = 100_000
MOST_VALUES = 500_000_000
"""In all snapshots together: 4 GB on each rank."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """Points along some of the mesh's axes.

    Attributes:
        axes: The numbers of those axes, in rising order.
        points: For each of them, in rising order.
        pixels: Whether a value fills the box around its point. Otherwise the data is multilinear.
    """

    axes: tuple[int, ...]
    points: tuple[np.ndarray, ...]
    pixels: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.points))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Lattice) or (self.axes, self.pixels) != (other.axes, other.pixels):
            return False
        return all(map(np.array_equal, self.points, other.points))

    def __hash__(self) -> int:
        return hash((self.axes, self.shape))

    def stencils(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[point, entry]: the nodes whose values give that at `x[point, axis]`, and their weights."""
        nodes = np.zeros((len(x), 1), dtype=np.int64)
        weights = np.ones((len(x), 1))
        for axis, points in zip(self.axes, self.points, strict=True):
            if self.pixels:
                nodes = len(points) * nodes + np.searchsorted(between(points), x[:, axis, None], side="right")
                continue
            place = np.interp(x[:, axis], points, np.arange(len(points)))
            below, share = np.divmod(place[:, None], 1)
            pair = np.minimum(below.astype(np.int64) + [0, 1], len(points) - 1)
            count = 2 * nodes.shape[1]
            nodes = (len(points) * nodes[..., None] + pair[:, None]).reshape(-1, count)
            weights = (weights[..., None] * np.hstack([1 - share, share])[:, None]).reshape(-1, count)
        return nodes, weights


@dataclass(frozen=True)
class SpaceNodes:
    """The nodes of a scalar Firedrake space that has a Lagrange basis, in its global order."""

    basis: Basis
    space: Any


@dataclass(frozen=True)
class RootNodes:
    """The nodes of a Lagrange basis in each root of a forest, for data that may jump between them if it `is_broken`."""

    basis: Basis
    forest: Forest
    is_broken: bool


Nodes = Lattice | SpaceNodes | RootNodes


@dataclass(frozen=True, eq=False)
class Samples:
    """What a Function stands for, where the library does not read its own values.

    Attributes:
        grid: Where the values lie.
        values: [snapshot, node, entry], whole on every rank.
        times: [snapshot]; None if there is only one.
        steps: Whether a snapshot holds until the next. Otherwise the data is linear between them.
        missing: [node], whether its value was NaN in some snapshot, and is now that of the nearest node. Or None.
    """

    grid: Nodes
    values: np.ndarray
    times: np.ndarray | None = None
    steps: bool = False
    missing: np.ndarray | None = None

    def weights_at(self, times: np.ndarray) -> tuple[slice, Any]:
        """The snapshots that count at some times, and [time, such snapshot] their weights."""
        assert self.times is not None
        if self.steps:
            place = (np.searchsorted(self.times, times, side="right") - 1.0).clip(min=0)
        else:
            place = np.interp(times, self.times, np.arange(len(self.times)))
        counting = slice(int(place.min()), int(np.ceil(place.max())) + 1)
        return counting, _hats(place - counting.start, counting.stop - counting.start)

    def at(self, time: float) -> np.ndarray:
        """[node, entry]"""
        if self.times is None:
            return self.values[0]
        counting, weights = self.weights_at(np.array([time]))
        return (weights @ self.values[counting].reshape(weights.shape[1], -1)).reshape(self.values.shape[1:])

    def projected(self, start: float, step: float, count: int, places: np.ndarray) -> np.ndarray:
        """[place, node, entry]: the L² projection over a step onto so many polynomials, at places from 0 to 1 in it."""
        counting, modes, _ = self._modes(start, step, count)
        return np.tensordot(_orthonormal(places, count), np.tensordot(modes, self.values[counting], 1), 1)

    def rest(self, start: float, step: float, count: int, nodes: slice = slice(None)) -> np.ndarray:
        """[node, entry]: the rms of what so many polynomials leave over a step."""
        counting, modes, masses = self._modes(start, step, count)
        values = self.values[counting, nodes]
        changes = (values - values[0]).reshape(len(values), -1)
        squares = (changes * (masses @ changes)).sum(0)
        rest = squares - ((modes @ changes) ** 2).sum(0)
        return np.sqrt(np.where(rest > 1e-12 * squares, rest, 0)).reshape(values.shape[1:])

    @cached_property
    def range(self) -> float:
        """The most that any node's value changes in time."""
        return float(np.ptp(self.values, axis=0).max())

    def deviations(self, start: float, end: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """What so many polynomials leave over an interval: [snapshot inside, node, entry], and their `rest`."""
        assert self.times is not None
        times = self.times_within(start, end)
        first = np.searchsorted(self.times, start, side="right")
        projection = self.projected(start, end - start, count, (times - start) / (end - start))
        return self.values[first : first + len(times)] - projection, self.rest(start, end - start, count)

    def _modes(self, start: float, step: float, count: int) -> tuple[slice, np.ndarray, Any]:
        """The snapshots that a step overlaps; their weights' means with each orthonormal polynomial, and each other."""
        edges = np.concatenate([[0], (self.times_within(start, start + step) - start) / step, [1]])
        gauss, gauss_weights = legendre.leggauss(count // 2 + 2)
        places = (edges[:-1, None] + np.diff(edges)[:, None] * (gauss + 1) / 2).ravel()
        shares = (np.diff(edges)[:, None] * gauss_weights / 2).reshape(-1, 1)
        counting, weights = self.weights_at(start + step * places)
        return counting, (shares * _orthonormal(places, count)).T @ weights, weights.T @ (weights * shares)

    def times_within(self, start: float, end: float) -> np.ndarray:
        """The times of the snapshots strictly between two others."""
        assert self.times is not None
        return self.times[np.searchsorted(self.times, start, side="right") : np.searchsorted(self.times, end)]

    def stand_behind(self, function: firedrake.Function) -> Expr:
        """Makes a Function stand for them. Users get an expression, since a `DirichletBC` would want its own space."""
        function.dwr_samples = self
        function.dwr_in_time = self.times is not None
        return ufl.variable(function)


def _orthonormal(places: np.ndarray, count: int) -> np.ndarray:
    """[place, degree]: Legendre's polynomials on (0, 1), with a mean square of one."""
    return legendre.legvander(2 * places - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)


def _hats(places: np.ndarray, count: int) -> Any:
    """[place, node]: the weights of linear interpolation between so many nodes at 0, 1, …, as a sparse matrix."""
    below, share = np.divmod(places, 1)
    nodes = np.minimum(below.astype(np.int64)[:, None] + [0, 1], count - 1)
    entries = np.stack([1 - share, share], 1).ravel(), nodes.ravel(), 2 * np.arange(len(places) + 1)
    return sparse.csr_array(entries, shape=(len(places), count))


def between(points: np.ndarray) -> np.ndarray:
    """The edges between the boxes around some points."""
    return (points[1:] + points[:-1]) / 2


def samples_of(node: Expr) -> Samples | None:
    """What a node stands for, if it is a `Raster` or a `Table` of snapshots."""
    return vars(node).get("dwr_samples") if isinstance(node, firedrake.Function) else None


def snapshots_in(expressions: Iterable[Expr]) -> dict[Expr, Samples]:
    """The Functions in some expressions that stand for samples at several times, each with those."""
    found = {function: samples_of(function) for function in functions_in(expressions)}
    return {function: own for function, own in found.items() if own is not None and own.times is not None}


def check_size(what: str, snapshots: int, points: int, entries: int) -> None:
    """Refuses data beyond the limits."""
    counts = {"snapshots": (snapshots, MOST_SNAPSHOTS), "points in space": (points, MOST_POINTS)}
    for name, (count, most) in (counts | {"values": (snapshots * points * entries, MOST_VALUES)}).items():
        if count > most:
            raise UnsupportedError(
                f"{what} has {count:,} {name}, past the limit of {most:,}. Cut it down to the domain and the run's "
                "times, or coarsen it."
            )
