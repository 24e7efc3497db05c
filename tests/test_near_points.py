"""A point that is far nearer to a wall, an interface or a source than its cell is wide."""

import pytest
from support import solved_within, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust.case import Case
from benchmarks.trust.near_points import (
    WIDTH,
    beside_a_heated_wall,
    beside_a_wall,
    beside_a_weak_source,
    beside_an_interface,
)


@pytest.mark.parametrize(
    ("maker", "cell"),
    [
        (beside_a_wall, "quadrilateral"),
        (beside_a_wall, "triangle"),
        (beside_a_wall, "hexahedron"),
        (beside_an_interface, "interval"),
        (beside_an_interface, "quadrilateral"),
        (beside_a_heated_wall, "interval"),
    ],
)
def test_the_value_is_the_points_own(maker, cell):
    solved_within(maker(1, unit_mesh(cell, 4)), 0.08)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_weak_source_shows_at_a_point_beside_it(cell):
    solved_within(beside_a_weak_source(2, unit_mesh(cell, 8)), 0.08)


def test_a_sensor_and_a_small_disc():
    heated = beside_a_heated_wall(1)
    solved_within(Case(heated.problem, dwr.Misfit([(WIDTH,)], [1], [[0.0]]), [0, 1], heated.true**2 / 2), 0.08)
    solved_within(beside_a_wall(1, unit_mesh("interval", 4), lambda point: dwr.PointValue(point, WIDTH / 1000)), 0.08)


def test_a_point_on_a_facet_or_well_inside_costs_no_cells():
    goals = [dwr.PointValue(point) for point in ((0.5, 0.5), (0.25, 0.4), (0.31, 0.6))]
    problem = beside_a_wall(1, unit_mesh("triangle", 4)).problem
    assert dwr.solve(problem, goals, tolerance=1e3).history[0].cells == 32
