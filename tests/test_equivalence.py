"""One problem, written in different ways, has one answer.

The solution u = m(t)·φ(x)/c(t) of ∂ₜⁿ(c u) − Δu + k u = f is manufactured. The storage c has a kink, and the source a
pulse that Gauss points miss. The source is derived by hand, so that it cannot share a mistake with `Dt`.
"""

import itertools
import zlib
from dataclasses import dataclass

import numpy as np
import pytest
import ufl
from firedrake import *
from scipy import integrate, special
from support import slow, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust.sites import from_file
from firedrake_dwr import Dt, t

WAYS = {
    "parameter": ["number", "Constant", "R"],
    "data": ["formula", "Table", "Table of 2t"],
    "second derivative": ["Dt(u, 2)", "system"],
    "space": ["CG", "DG"],
    "label": ["whole", "parts"],
    "cells": ["straight", "curved", "mixed, from a file"],
    "field": ["formula", "Raster", "Function elsewhere", "snapshots"],
    "well": ["segment", "bore", "moving bore"],
    "jump": ["under Dt", "two runs"],
    "goal": ["integral", "point", "misfit", "maximum", "crossing"],
}
"""For each feature. A problem has a second derivative or a jump only if that feature is being tried."""
QUICK = [("parameter", "data"), ("data", "jump"), ("second derivative", "jump"), ("label", "goal"), ("field", "data")]
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Solution:
    """The numbers of one manufactured solution on 0 < t < 1."""

    order: int
    kink: float
    slope: float
    jump: float | None
    factor: float
    pulse: float
    width: float
    decay: float
    wave: tuple[float, ...]

    @classmethod
    def drawn(cls, random, features, dim):
        kink, jump, pulse, slope, factor, decay = random.uniform(
            [0.1] * 3 + [0.5, 1.5, 0], [0.9] * 3 + [2, 3, 2]
        ).tolist()
        return cls(
            order=2 if "second derivative" in features else 1,
            kink=kink,
            slope=slope,
            jump=jump if "jump" in features else None,
            factor=factor,
            pulse=pulse,
            width=1e-3,
            decay=decay,
            wave=tuple(random.uniform(0.5, 1.5, dim).tolist()),
        )

    def amounts(self, time, width, exp=exp, erf=erf):
        """m and its derivatives, up to the order."""
        scaled = (time - self.pulse) / width
        pulse = exp(-(scaled**2)) / (width * np.pi**0.5)
        step = (1 + erf(scaled)) / 2
        if self.order == 1:
            return 1 + time + step, 1 + pulse
        return 1 + time + (time - self.pulse) * step + width**2 * pulse / 2, 1 + step, pulse

    def goal(self):
        """∫∫u dx dt + ∫u(1) dx"""

        def in_time(time):
            storage = 1 + self.slope * max(time - self.kink, 0)
            storage *= self.factor if self.jump and time > self.jump else 1
            return self.amounts(time, self.width, np.exp, special.erf)[0] / storage

        breaks = [self.kink, self.jump or 0, *(self.pulse + self.width * np.array([-6, 0, 6]))]
        in_space = np.prod([np.expm1(rate) / rate for rate in self.wave])
        return (integrate.quad(in_time, 0, 1, points=breaks, epsabs=1e-12)[0] + in_time(1)) * in_space


def mesh_for(cell, way):
    """Curved cells fill the same square."""
    if way == "mixed, from a file":
        points = [[0, 0, 0], [0.6, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 1, 0], [1, 1, 0]]
        lines = [[0, 3], [2, 5], [0, 1], [1, 2], [3, 4], [4, 5]]
        cells = [("quad", [[0, 1, 4, 3]]), ("triangle", [[1, 2, 5], [1, 5, 4]]), ("line", lines)]
        return from_file("square.vtu", cells, points, cell_data={"tags": [[9], [9, 9], [1, 2, 3, 3, 4, 4]]})
    mesh = unit_mesh(cell, 2)
    if way != "curved":
        return mesh
    x, y = SpatialCoordinate(mesh)
    bent = as_vector([x + 0.4 * x * (1 - x) * y, y + 0.3 * y * (1 - y) * (1 - x)])
    return Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(bent))


def parameter(value, mesh, way):
    if way == "R":
        return Function(FunctionSpace(mesh, "R", 0)).assign(value)
    return Constant(value) if way == "Constant" else value


def storage(solution, mesh, ways):
    kink = solution.kink
    if ways.get("data") == "Table":
        ramp = dwr.Table([0, kink, 1], [0, 0, 1 - kink])
        switch = dwr.Table([0, solution.jump or 1], [0, 1], steps=True)
    elif ways.get("data") == "Table of 2t":
        ramp = dwr.Table([0, 2 * kink, 4], [0, 0, 2 - kink], of=2 * t)
        switch = dwr.Table([0, 2 * (solution.jump or 1)], [0, 1], steps=True, of=2 * t)
    else:
        ramp = max_value(t - parameter(kink, mesh, ways.get("parameter")), 0)
        switch = conditional(t > parameter(solution.jump or 1, mesh, ways.get("parameter")), 1, 0)
    smooth = 1 + parameter(solution.slope, mesh, ways.get("parameter")) * ramp
    return smooth * (1 + (solution.factor - 1) * switch) if solution.jump else smooth, smooth


def field(mesh, way):
    """1 + t beyond x = 0.4, and zero before."""
    x = SpatialCoordinate(mesh)[0]
    centres = (np.arange(20) + 0.5) / 20
    if way == "Raster":
        return (1 + t) * dwr.Raster(centres, centres > 0.4, of=x, pixels=True)
    if way == "snapshots":
        return dwr.Table([0, 1], [dwr.Raster(centres, n * (centres > 0.4), of=x, pixels=True) for n in (1, 2)])
    if way == "Function elsewhere":
        other = unit_mesh("interval" if mesh.geometric_dimension == 1 else "triangle", 5)
        return (1 + t) * Function(FunctionSpace(other, "DG", 0)).interpolate(
            conditional(SpatialCoordinate(other)[0] > 0.4, 1, 0)
        )
    return (1 + t) * conditional(x > 0.4, 1, 0)


def vanishing_terms(u, exact, mesh, ways):
    """A sink and its supply, each written in its own way."""
    terms = 0
    if "field" in ways:
        terms += field(mesh, ways["field"]) * u - field(mesh, "formula") * exact
    if way := ways.get("well"):
        point = [0.3 + 0.3 * t * (way == "moving bore"), 0.45, 0.2][: mesh.geometric_dimension]
        end = [*point[:2], 0.8] if len(point) == 3 else np.full(len(point), 0.8)
        shape = {"end": end, "radius": 0.1 * (len(point) == 3)} if way == "segment" else {"radius": 0.1}
        well = dwr.delta(point, **shape)
        terms += (u - exact) * well
    return terms


def diffusion(u, v, wall, labels, broken):
    """With an interior penalty and Nitsche's terms if the space is broken."""
    mesh = ufl.domain.extract_unique_domain(v)
    form = inner(grad(u), grad(v)) * dx(mesh)
    if not broken:
        return form
    n = FacetNormal(mesh)
    penalty = 20 * FacetArea(mesh) / CellVolume(mesh)
    form += (avg(penalty) * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))) * dS
    for label in labels:
        measure = ds if label == "on_boundary" else ds(label)
        form += ((u - wall) * (2 * penalty * v - dot(grad(v), n)) - dot(grad(u), n) * v) * measure
    return form


def posed(solution, mesh, ways, start):
    """The problem from the time `start`, and the expression for u in its unknown."""
    width, decay = (parameter(value, mesh, ways.get("parameter")) for value in (solution.width, solution.decay))
    shape = exp(dot(Constant(solution.wave), SpatialCoordinate(mesh)))
    c, continuous = storage(solution, mesh, ways)
    m = solution.amounts(t, width)
    exact = m[0] * shape / c
    source = m[-1] * shape + (decay - float(np.dot(solution.wave, solution.wave))) * exact
    initial = m[0] * shape / (continuous * (solution.factor if start else 1))

    broken = ways.get("space") == "DG"
    V = FunctionSpace(mesh, "DG" if broken else "CG", 2)
    labels = range(1, 2 * len(solution.wave) + 1) if ways.get("label") == "parts" else ["on_boundary"]
    if mesh.extruded:
        labels = [1, 2, 3, 4, "bottom", "top"]
    held = [] if broken else labels
    if ways.get("second derivative") == "system":
        whole = Function(V * V)
        (u, p), (q, v) = split(whole), TestFunctions(V * V)
        F = ((Dt(c * u) - p) * q + (Dt(p) + decay * u - source + vanishing_terms(u, exact, mesh, ways)) * v) * dx(
            mesh
        ) + diffusion(u, v, exact, labels, broken)
        bcs = [
            DirichletBC(whole.function_space().sub(n), g, i) for n, g in enumerate([exact, m[1] * shape]) for i in held
        ]
        return dwr.Problem(F, whole, bcs, (initial, m[1] * shape)), u
    u, v = Function(V), TestFunction(V)
    F = (Dt(c * u, solution.order) + decay * u - source + vanishing_terms(u, exact, mesh, ways)) * v * dx(
        mesh
    ) + diffusion(u, v, exact, labels, broken)
    rate = None
    if solution.order == 2:
        growth = solution.slope * (start > solution.kink)
        rate = initial * (m[1] / m[0] - growth / continuous)
    return dwr.Problem(F, u, [DirichletBC(V, exact, label) for label in held], initial, initial_rate=rate), u


def last_mass(solution, mesh, ways, u):
    """∫u(1) dx, by arithmetic on a goal of any kind."""
    point = np.full(len(solution.wave), 0.3)
    per_value = np.prod(np.expm1(solution.wave) / solution.wave) / np.exp(point @ solution.wave)
    shape = exp(dot(Constant(solution.wave), SpatialCoordinate(mesh)))
    exact = solution.amounts(t, solution.width)[0] * shape / storage(solution, mesh, ways)[0]
    return {
        "integral": dwr.Goal(final=u * dx),
        "point": per_value * dwr.PointValue(point, of=u),
        "misfit": per_value * (2 * dwr.Misfit(point, [1], [0], of=u)) ** 0.5,
        "maximum": dwr.Maximum(exp(20 * (t - 1)) * u * dx),
        "crossing": dwr.Goal(final=u * dx) * dwr.Crossing(t * u / exact * dx, 0.95) / 0.95,
    }[ways["goal"]]


def goal_and_uncertainty(solution, cell, ways, tolerance=TOLERANCE):
    mesh = mesh_for(cell, ways.get("cells"))
    found = np.zeros(2)
    for start, end in itertools.pairwise([0, solution.jump, 1] if ways.get("jump") == "two runs" else [0, 1]):
        problem, u = posed(solution, mesh, ways, start)
        goal = dwr.Goal(running=u * dx, final=u * dx if end == 1 else None)
        if end == 1 and "goal" in ways:
            goal = dwr.Goal(running=u * dx) + last_mass(solution, mesh, ways, u)
        result = dwr.solve(problem, goal, [start, end], relative_tolerance=tolerance, max_dofs=1e6)
        assert result.converged, (ways, result.reason)
        found += result.value, result.uncertainty
    return found


@pytest.mark.parametrize(
    "features", [pair if pair in QUICK else slow(pair) for pair in itertools.combinations(WAYS, 2)], ids=" and ".join
)
def test_all_ways_to_write_two_features_agree(features):
    random = np.random.default_rng(zlib.crc32(repr(features).encode()))
    cell = "interval" if features in QUICK else random.choice(["triangle", "quadrilateral"])
    solution = Solution.drawn(random, features, 1 if cell == "interval" else 2)
    true = solution.goal()
    for chosen in itertools.product(*(WAYS[feature] for feature in features)):
        value, uncertainty = goal_and_uncertainty(solution, cell, dict(zip(features, chosen, strict=True)))
        assert abs(value - true) <= uncertainty <= TOLERANCE * true * 1.01, chosen


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["data", "second derivative", "jump", "goal", "well"])
def test_all_ways_agree_on_prisms(feature):
    solution = Solution.drawn(np.random.default_rng(zlib.crc32(feature.encode())), [feature], 3)
    tolerance = 0.05 if feature == "well" else TOLERANCE  # The rule on so wide a bore has tens of thousands of points.
    for way in WAYS[feature]:
        value, uncertainty = goal_and_uncertainty(solution, "prism", {feature: way}, tolerance)
        assert abs(value - solution.goal()) <= uncertainty, way
