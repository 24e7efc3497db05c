"""A number for every demo: from a series, a benchmark or a bound where there is one, and pinned otherwise."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from firedrake import *

import firedrake_dwr as dwr

DEMOS = Path(__file__).parents[1] / "demos"


@pytest.fixture
def demo(monkeypatch, tmp_path):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "--output", str(tmp_path), *arguments])
        names = runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
        assert (tmp_path / "solution.png").stat().st_size > 10_000 and (tmp_path / "solution.pvd").exists()
        return names

    return run


def test_channel(demo):
    result = demo("channel", "--tolerance", "2e-3")["result"]
    assert result.history[0].value == pytest.approx(0.0797953, abs=1e-7)
    assert result.converged and result.history[-1].degree > 1
    assert abs(0.085264 - result.value) < result.uncertainty


def test_cone(demo):
    result = demo("cone", "--tolerance", "5e-3", "--fixed-degrees")["result"]
    assert result.converged and result.estimate == pytest.approx(result.value, rel=0.05)


def test_channel_3d(demo):
    result = demo("channel_3d", "--tolerance", "0", "--max-loops", "2", "--fixed-degrees")["result"]
    assert result.history[0].value == pytest.approx(0.0358320, abs=1e-7)
    assert result.value + result.estimate == pytest.approx(0.0445, abs=1e-3)  # where finer runs settle
    # What enters is ∫ 16 y(1 − y) z(1 − z), and it must leave.
    assert assemble(result.velocity[0] * ds(2)) == pytest.approx(4 / 9, abs=1e-8)


def test_hemker(demo):
    """M. Augustin et al. (2011) give the width."""
    names = demo("hemker")
    width, overshoot, undershoot = names["layer"](names["result"])
    assert names["result"].converged and width == pytest.approx(0.0723, rel=0.02) and max(overshoot, undershoot) < 0.01


def test_lens(demo):
    result = demo("lens")["result"]
    assert result.value + result.estimate == pytest.approx(0.0194, abs=1e-4)
    inside, beside = PointEvaluator(result.velocity.function_space().mesh(), [(0.76, 0.51), (0.76, 0.2)]).evaluate(
        result.velocity
    )
    assert inside[0] < 0.03 * beside[0]


@pytest.mark.slow
def test_lens_in_a_mixed_flow(demo):
    result = demo("lens", "--mixed")["result"]
    assert result.converged and result.value + result.estimate == pytest.approx(0.0194, abs=1e-4)


def test_slotted_cylinder(demo):
    names = demo("slotted_cylinder", "--tolerance", "0.3", "--fixed-degrees")
    result = names["result"]
    assert result.converged and abs(names["TRUE"] - result.value) < result.uncertainty
    assert result.estimate == pytest.approx(names["TRUE"] - result.value, rel=0.3)


@pytest.mark.slow
def test_pulsing_channel(demo):
    result = demo("pulsing_channel")["result"]
    assert result.converged and abs(0.078240 - result.value) < result.uncertainty  # where finer runs settle
    assert len(result.times) - 1 > 3 * (len(result.flow_times) - 1)


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_drag(demo):
    """M. Schäfer and S. Turek's benchmark 2D-3; the largest drag and lift are V. John's (2004)."""
    names = demo("drag")
    assert names["result"].converged and names["result"].value == pytest.approx((2.95092, 0.478), rel=0.01)
    curve = names["curves"]["drag"]
    assert curve.mean() == pytest.approx(1.607, rel=0.005) and abs(np.diff(curve, 2)).max() < 0.01


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_site(demo):
    result = demo("site")["result"]
    assert result.converged and abs(266.95 - result.value) < result.uncertainty  # value + estimate, pinned


def test_cylinder(demo):
    """M. Schäfer and S. Turek's benchmark 2D-1."""
    names = demo("cylinder", "--max-loops", "1")
    drag, lift, pressure_difference = names["coefficients"](names["flow"])
    assert drag == pytest.approx(5.57953523384, rel=0.005)
    assert lift == pytest.approx(0.010618948146, rel=0.05)
    assert pressure_difference == pytest.approx(0.11752016697, rel=0.005)


@pytest.mark.slow
def test_bracket(demo):
    """Finer runs settle at 115.7, on the rim of the bolt hole that is nearer to the load."""
    result = demo("bracket")["result"]
    x, y, z = result.argmax[1]
    assert result.converged and result.value == pytest.approx(115.7, rel=0.01)
    assert (np.hypot(x - 30, z - 15), y) == pytest.approx((4, 8), abs=1e-4)


def test_burgers(demo):
    result = demo("burgers", "--tolerance", "3e-4")["result"]
    assert result.converged and abs(0.5 - result.value) < 3e-4
    assert result.estimate == pytest.approx(0.5 - result.value, rel=0.2)


def test_terzaghi(demo):
    names = demo("terzaghi", "--tolerance", "1e-4")
    result, (settlement, pressure) = names["result"], names["series"](0.5)
    assert result.converged and result.estimate == pytest.approx(settlement - result.value, rel=0.05)
    assert result.probe((0.2, 0.5), [0.1])[0, 2] == pytest.approx(pressure, rel=0.02)


def test_chip(demo):
    """The core's heat, but for its tail below the floor, leaves through the film."""
    names = demo("chip", "--tolerance", "1e-2")
    through_film = dwr.Goal(names["CONDUCTANCE"] * (names["solid"] - names["fluid"]) * names["film"])
    heat = dwr.solve(names["problem"], through_film, start=names["result"], relative_tolerance=1e-4)
    assert names["result"].converged and names["result"].argmax[1] == pytest.approx((1.2, 0.05), abs=0.05)
    assert heat.value == pytest.approx(400 * np.pi * 0.08**2 * (erf(1) + erf(0.17 / 0.08)) / 2, rel=2e-4)


def test_consolidation(demo):
    """What the layer has lost is what Darcy's flux carries through the drain."""
    names = demo("consolidation", "--tolerance", "1e-4")
    drained = dwr.Goal(running=names["PERMEABILITY"] * names["p"].dx(1) * names["c"] * ds(names["BOTTOM"]))
    flux = dwr.solve(names["tracer"], drained, [0, 1], tolerance=1e-4, adapt_degrees=True)
    assert names["result"].converged and flux.converged
    assert abs(names["result"].value - flux.value) < names["result"].uncertainty + flux.uncertainty


def test_unsteady_stokes(demo):
    result = demo("unsteady_stokes", "--tolerance", "3e-3")["result"]
    assert result.converged and result.estimate == pytest.approx(result.value, rel=0.05)
    assert result.series(inner(*[split(result.u)[0]] * 2) * dx, [1]) == pytest.approx(
        np.exp(-0.4 * np.pi**2) / 2, rel=0.05
    )


@pytest.mark.slow
def test_drag_3d(demo):
    """On the given mesh the drag is over 1% from FeatFlow's, and the estimate takes it to within half of that."""
    result = demo("drag_3d", "--max-loops", "1")["result"]
    assert abs(result.value + result.estimate - 6.18533) < 0.005 * 6.18533 < abs(result.value - 6.18533) / 2


@pytest.mark.slow
def test_mixer(demo):
    """Poiseuille's profiles bring π/4 and π/8, and the branch ½ of the tracer. Some of it has yet to pass the pin."""
    result = demo("mixer")["result"]
    assert result.converged and result.history[0].max_cells >= 50_000
    assert assemble(result.velocity[0] * ds(2)) == pytest.approx(3 * np.pi / 8, rel=0.01)
    assert 0.1 < result.value < 0.5


@pytest.mark.slow
def test_source(demo, tmp_path):
    """With 80 readings and three parameters, the least misfit is about 77/2."""
    names = demo("source")
    result = names["result"]
    assert result.converged and result.controls == pytest.approx(names["LEAK"], abs=0.02)
    assert 25 < result.value < 55 and (tmp_path / "fit.png").exists()


@pytest.mark.slow
def test_breakthrough(demo):
    """The answers lie on the curve that `series` gives."""
    names = demo("breakthrough")
    result = names["result"]
    outflow = names["outflow"] * ds(2)
    times = [result.value[0], result.argmax[1][0]]
    curve = result.series(result.u * names["outflow"] * ds(2), times) / result.series(outflow, times)
    assert result.converged and curve == pytest.approx([0.005, result.value[1]], rel=1e-2)
