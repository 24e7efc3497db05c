"""A facet that has several labels counts once, with the last entry's value."""

import pytest
from firedrake import *

import firedrake_dwr as dwr


@pytest.fixture(scope="module")
def mesh():
    """The unit square. Label 5 is the sides 1 and 2 together, and 6 the upper half of side 2."""
    square = UnitSquareMesh(2, 2)
    x, y = SpatialCoordinate(square)
    traces = FunctionSpace(square, "HDiv Trace", 0)
    parts = abs(x - 0.5) > 0.49, And(x > 0.99, y > 0.5)
    return RelabeledMesh(square, [Function(traces).interpolate(conditional(part, 1, 0)) for part in parts], [5, 6])


@pytest.mark.parametrize("family", ["CG", "DG"])
def test_dirichlet_data(mesh, family):
    V = FunctionSpace(mesh, family, 1)
    for bcs in [DirichletBC(V, 0, 5), DirichletBC(V, 1, 2)], [DirichletBC(V, 0, (1, 5)), DirichletBC(V, 1, (2, 6))]:
        problem = dwr.Transport(V, diffusion=1, bcs=bcs)
        assert dwr.forward(problem, [dwr.Goal(problem.u * dx), dwr.BoundaryFlux(1)]).value == pytest.approx((0.5, 1))


@pytest.mark.parametrize("family", ["CG", "DG"])
@pytest.mark.parametrize(
    ("flux", "total"),
    [({(2, 5, 6): 1}, 2), ({5: 1, 6: 3}, 3), ({6: 3, 5: 1}, 2), ({"on_boundary": 1, 5: 2, 6: 0}, 5)],
)
def test_fluxes(mesh, family, flux, total):
    problem = dwr.Transport(FunctionSpace(mesh, family, 1), diffusion=1, flux=flux)
    assert dwr.forward(problem, dwr.Goal(final=problem.u * dx), times=[0, 1]).value == pytest.approx(total)


@pytest.mark.parametrize("family", ["CG", "DG"])
def test_dirichlet_data_overrides_a_flux(mesh, family):
    V = FunctionSpace(mesh, family, 1)
    problem = dwr.Transport(V, diffusion=1, flux={5: 1}, bcs=DirichletBC(V, 0, 1))
    assert dwr.forward(problem, [dwr.Goal(problem.u * dx), dwr.BoundaryFlux(1)]).value == pytest.approx((0.5, 1))


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize(
    "data",
    [
        {"bcs": {5: 1, 2: 0}},
        {"bcs": {1: 0}, "flux": {(2, 6): 1}},
        {"bcs": {1: 0}, "flux": {6: 7, 5: 1}},
        {"flux": {5: -1, (2, 6): 1}},
    ],
)
def test_darcy(mesh, data, mixed):
    assert assemble(dwr.Darcy(mesh, mixed=mixed, **data).velocity[0] * dx) == pytest.approx(1)


def test_an_enclosed_flow_balances_with_the_values_that_hold(mesh):
    flow = dwr.Stokes(mesh, 1, {"on_boundary": (1, 0), 6: (1, 0)})
    assert assemble(flow.velocity[0] * dx) == pytest.approx(1)
    with pytest.raises(ValueError, match=r"net outflow of -0.5\. "):
        dwr.Stokes(mesh, 1, {"on_boundary": (1, 0), 6: (0, 0)})
