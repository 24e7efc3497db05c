"""The planner's decisions, on made-up histories."""

import dataclasses
import re

import numpy as np
import pytest
from histories import CELLS, SLABS, centres, errors, heat, in_one_cell, limits, loop, record

from firedrake_dwr import Uniform
from firedrake_dwr.adaptivity.next_grid import RefinementPlanner
from firedrake_dwr.adaptivity.planner import footprint
from firedrake_dwr.adaptivity.planner.degrees import choose_degrees
from firedrake_dwr.adaptivity.planner.options import PlannerOptions
from firedrake_dwr.adaptivity.planner.rates import credit_for_rates, estimate_rates
from firedrake_dwr.adaptivity.planner.target import reducible_errors, target_reduction
from firedrake_dwr.adaptivity.refinement import Refiner
from firedrake_dwr.adaptivity.stopping import ToleranceCheck
from firedrake_dwr.algebra.plan import SolverOptions
from firedrake_dwr.meshes.grid import Grids
from firedrake_dwr.meshes.refinement_limits import RefinementLimits
from firedrake_dwr.sweeps.record import Check, CheckStatus

OPTIONS = PlannerOptions()


def planner(stop, max_depth=25, **more):
    problem, grid = heat()
    refiner = Refiner(False, RefinementLimits(max_depth), Grids(grid, [], (1, 1)), [False])
    return RefinementPlanner(equations=[problem], limits=stop, refiner=refiner, **more)


def target(made_up, stop, max_depth=25):
    status = ToleranceCheck(made_up, stop)
    reducible = reducible_errors(status, planner(stop, max_depth).refiner, OPTIONS)
    return target_reduction(status, reducible, estimate_rates(made_up, reducible.parts), OPTIONS)


def test_the_target_lies_below_the_tolerance_and_leaves_room_for_the_check():
    needs_no_check = record(errors(space=1e-2), check=Check(CheckStatus.DONE))
    assert target(needs_no_check, limits(1e-3)).reduction == pytest.approx(15 / OPTIONS.aim)
    assert 1.1 < target(record(errors(space=1e-2)), limits(1e-3)).reduction / (15 / OPTIONS.aim) < 1.5
    assert target(needs_no_check, limits(1.4e-2)).reduction == OPTIONS.least_reduction


def test_drift_from_a_blind_loop_is_outgrown_and_not_refined_away():
    made_up, stop = record(errors(space=1e-4), earlier=[loop(100, 0.9, space=1e-4)]), limits(1e-3)
    assert target(made_up, stop).must_outgrow_history and target(made_up, stop).reduction < 3
    grid = planner(stop).next_grids(made_up).grid
    assert 3 <= grid.cells / (SLABS * CELLS) <= 8


def test_a_run_ends_once_the_depth_limit_alone_keeps_it_from_the_tolerance():
    made_up, stop = record(errors(space=1e-2)), limits(1e-3)
    assert target(made_up, stop, max_depth=0).is_futile and not target(made_up, stop, max_depth=1).is_futile
    assert planner(stop, max_depth=0).next_grids(made_up) is None


def test_rates_follow_the_smoothness_where_the_error_is():
    def rate(cell):
        indicators = errors(space=in_one_cell(1e-2, 0, cell))
        made_up = record(indicators, degree=4, u=lambda x: np.exp(x) + abs(x - 0.53) ** 0.5 * (abs(x - 0.53) < 0.1))
        reducible = reducible_errors(ToleranceCheck(made_up, limits(1e-3)), planner(limits(1e-3)).refiner, OPTIONS)
        return estimate_rates(made_up, reducible.parts).space.rate()

    assert rate(cell=0) == pytest.approx(0.85 * 8) and rate(cell=8) < 4


@pytest.mark.parametrize(("dofs", "before", "credit"), [(200, 1.0, 0.75), (200, 1e-3, 0.5), (900, 1e-3, 1)])
def test_rates_lose_credit_after_a_free_step_that_fell_short(dofs, before, credit):
    """From 1 to 1e-3 is three quarters of the way to 1e-4."""
    assert credit_for_rates([loop(100, 1, space=before), loop(dofs, 1, space=1e-3)], 10, OPTIONS) == credit


def test_only_what_causes_the_error_is_refined():
    stop = limits(1e-3)
    in_time = planner(stop).next_grids(record(errors(time=[0, 1e-2, 0, 0]))).grid
    new_times = np.setdiff1d(in_time.times, heat()[1].times)
    assert len(new_times) and ((new_times > 0.25) & (new_times < 0.5)).all()
    assert set(map(len, in_time.leaves)) == {CELLS}
    in_space = planner(stop).next_grids(record(errors(space=in_one_cell(1e-2, 2, 4)))).grid
    levels = in_space.forest.levels(in_space.leaves[2])
    assert len(in_space) == SLABS and levels.max() >= 2
    assert (abs(centres(in_space, 2)[levels == levels.max()] - 4.5 / CELLS) < 0.5 / CELLS).all()


@pytest.mark.parametrize("tolerance", [5e-3, 1e-3])
def test_even_errors_get_the_fewest_halvings_that_reach_the_target(tolerance):
    """Each divides the error of linear elements by 2 to about 1.7."""
    made_up, stop = record(errors(space=1e-2)), limits(tolerance)
    halvings = np.ceil(np.log2(target(made_up, stop).reduction) / 1.7)
    assert planner(stop).next_grids(made_up).grid.cells == SLABS * CELLS * 2**halvings


def test_no_grid_passes_max_dofs_by_more_than_half():
    for dofs in 150, 300, 700:
        grid = planner(limits(1e-8, dofs=dofs)).next_grids(record(errors(1e-2, 1e-2))).grid
        assert 136 < sum(2 * (len(leaves) + 1) for leaves in grid.leaves) <= 1.5 * dofs


def test_degrees_rise_for_a_far_target_and_stop_at_the_highest():
    def chosen(tolerance, degree=1):
        made_up, stop = record(errors(1e-2, 1e-2), degree=degree), limits(tolerance)
        return choose_degrees(planner(stop).forecast(ToleranceCheck(made_up, stop)))

    assert chosen(2e-2) == (1, 1) and chosen(1e-9) == (3, 3) and chosen(1e-9, degree=7) == (7, 7)


def test_no_loop_is_planned_past_the_memory(monkeypatch):
    monkeypatch.setattr(footprint, "PROCESS_BYTES", 0)
    made_up, stop = record(errors(space=1e-2)), limits(1e-3)
    present, wanted = (
        footprint.loop_bytes([heat()[0]], grids, SolverOptions())
        for grids in (made_up.grids, planner(stop).next_grids(made_up))
    )
    smaller = planner(stop, memory=0.7 * wanted).next_grids(made_up)
    assert present < footprint.loop_bytes([heat()[0]], smaller, SolverOptions()) <= 0.7 * wanted
    for marking in None, Uniform():
        stuck = planner(stop, memory=1.01 * present, marking=marking)
        assert re.search("would need about .* GB, but the job's memory is", stuck.obstacle(stuck.next_grids(made_up)))
    assert planner(stop, memory=0.7 * wanted).obstacle(smaller) is None


def test_a_first_suspicion_of_a_pulse_asks_only_for_a_modest_step():
    """A front sets that term off too. Only once a second check has kept it does it count in full."""
    checked = Check(CheckStatus.DONE, 1e-4)
    first = record(
        errors(space=1e-4), earlier=[loop(10, 1.0)], check=checked, sources={"sharpening": errors(space=1.0)}
    )
    second = dataclasses.replace(first, earlier_checks=((checked,),))
    stop = limits(tolerance=1e-3)
    modest, full = (planner(stop).forecast(ToleranceCheck(run, stop)).target.reduction for run in (first, second))
    assert modest < 10 and full > 1000
