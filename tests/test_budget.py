"""The error budget and the stopping rule: against docs/method.md on made-up histories, and then in real runs."""

import io
import logging
import re
import sys
from dataclasses import replace

import numpy as np
import pytest
from firedrake import COMM_WORLD
from histories import CELLS, SLABS, errors, in_one_cell, limits, loop, record
from support import manufactured, steps, unit_mesh, wave

import firedrake_dwr as dwr
from firedrake_dwr.estimates.budget import ErrorBudget
from firedrake_dwr.estimates.sources import catalogue
from firedrake_dwr.estimates.sources.source import ErrorSource, SlabError
from firedrake_dwr.output import history, progress
from firedrake_dwr.sweeps.record import Check, CheckStatus

DONE, IMPOSSIBLE = CheckStatus.DONE, Check(CheckStatus.IMPOSSIBLE)


def terms(made_up):
    """Without those of the size of rounding."""
    return {name: size for name, size in ErrorBudget.of(made_up).of_goal(0).items() if size > 1e-13}


def test_a_first_loop_has_the_larger_factors_and_no_check():
    found = terms(record(errors(time=[3e-3, -1e-3, 0, 0], space=4e-3)))
    assert found == pytest.approx({"time": 3e-3, "space": 6e-3, "cancellation": 0.25 * 2e-3, "unchecked": 3 * 8e-3})


def test_drift_counts_back_to_a_third_of_the_dofs():
    """The last loop has 136 dofs, and value + estimate = 1.004."""
    earlier = [loop(10, 5.0, space=4e-3), loop(40, 1.001, space=4e-3), loop(100, 1.0005, space=4e-3)]
    found = terms(record(errors(space=4e-3), earlier=earlier))
    assert found == pytest.approx({"space": 1.25 * 4e-3, "drift": 0.5 * 1e-3, "unchecked": 4e-3 + 1e-3})


def test_drift_from_a_far_coarser_loop_counts_in_proportion():
    found = terms(record(errors(space=4e-3), earlier=[loop(40, 0.864, space=0.15)]))
    assert found["drift"] == pytest.approx(0.5 * 0.01 * (3 * 5e-3) / 0.15)


@pytest.mark.parametrize(("defect", "factor"), [(0, 0), (-1e-3, 5), (4e-3, 8), (1.0, 8)])
def test_a_defect_counts_the_more_the_nearer_it_is_to_the_estimate(defect, factor):
    found = terms(record(errors(space=4e-3), check=Check(DONE, defect)))
    assert found.get("saturation", 0) == pytest.approx(factor * abs(defect)) and "unchecked" not in found


def test_an_impossible_check_leaves_only_the_history():
    assert terms(record(errors(space=4e-3), check=IMPOSSIBLE))["unchecked"] == np.inf
    found = terms(record(errors(space=4e-3), earlier=[loop(34, 1.001, space=4e-3)], check=IMPOSSIBLE))
    assert found["unchecked"] == pytest.approx(4e-3 + 1e-3)


def test_an_estimate_that_multiplies_the_value_is_multiplied_again():
    assert terms(record(errors(space=4.0)))["space"] == pytest.approx((5 - 1) * 1.5 * 4)


def test_wiggles_count_less_than_errors_that_cancel_from_afar():
    wiggles, halves = (-1.0) ** np.arange(CELLS), np.where(np.arange(CELLS) < CELLS // 2, 1.0, -1.0)
    near, far = (terms(record(errors(space=np.tile(1e-4 * signs, (SLABS, 1))))) for signs in (wiggles, halves))
    assert far["cancellation"] == pytest.approx(0.25 * SLABS * CELLS * 1e-4)
    assert near["cancellation"] < 0.4 * far["cancellation"]


def test_a_goal_that_is_the_error_stands_for_the_estimate():
    found = terms(record(errors(space=0.3), value=0.2, goal_is_error=(True,), check=Check(DONE)))
    assert found == pytest.approx({"error": 0.2})


def test_localised_errors_sum_to_their_terms_and_stay_in_their_cells():
    made_up = record(errors(space=in_one_cell(1e-3, 1, 5)), sources={"tables": errors(time=[0, 0, 2e-3, 0])})
    budget = ErrorBudget.of(made_up)
    (local,) = budget.localised(np.zeros(1))
    assert local.steps[0] == pytest.approx([0, 0, 1.5 * 2e-3, 0])
    assert local.cells[1][0, 5] == local.in_space()[0] == pytest.approx(1.5e-3, rel=0.2)
    assert budget.dominant(0, leaving_out=("unchecked",)) == "tables"


def test_a_defect_that_no_indicator_shows_is_spread_over_the_grid():
    (local,) = ErrorBudget.of(record(errors(space=in_one_cell(1e-9, 0, 0)))).localised(np.ones(1))
    assert (local.in_time()[0], local.in_space()[0]) == pytest.approx((1, 1)) and np.min(local.cells) > 0


def test_no_run_converges_before_its_check():
    unchecked, tolerance = record(errors(space=1e-3)), limits(2e-3)
    assert tolerance.within_reach(unchecked) and not tolerance.judge(unchecked).final
    assert tolerance.judge(replace(unchecked, checks=(Check(DONE, 1e-5),))).converged
    for check in Check(DONE, 1e-3), IMPOSSIBLE:
        assert not tolerance.judge(replace(unchecked, checks=(check,))).final


def test_a_relative_tolerance_refers_to_the_least_possible_goal():
    """The uncertainty is 0.3 of the value, and so 0.3 / 0.7 of a goal that lies within it."""
    made_up = record(errors(space=0.2), check=Check(DONE))
    assert not limits(relative=0.42).judge(made_up).converged and limits(relative=0.43).judge(made_up).converged


@pytest.mark.parametrize(
    ("made_up", "stop", "words"),
    [
        (dict(indicators=errors(time=[0, 0, 1e-2, 0])), dict(loops=1), "max_loops.*'time'.*t from 0.5 to 0.75.*Raise"),
        (
            dict(indicators=errors(space=in_one_cell(1e-2, 1, 4))),
            dict(dofs=100),
            r"max_dofs.*'space'.*near x = \(0.281\) for t from 0.25 to 0.5.*adapt_degrees",
        ),
        (
            dict(indicators=errors(space=1e-6), sources={"interfaces": errors(space=in_one_cell(1e-2, 3, 15))}),
            dict(loops=1),
            r"term is 'interfaces', 0.015.*\(0.969\) for t from 0.75 to 1. Give a mesh that follows",
        ),
        (dict(indicators=errors(space=1e-6), check=IMPOSSIBLE), dict(loops=1), "term is 'unchecked', inf.*failed"),
        (dict(indicators=errors(space=1e-6), resolves_diffusion=False), {}, "'thin_layers'.*thinner than the cells"),
        (dict(indicators=errors(space=1e-2), value=1e13), {}, "below rounding error.*'rounding'.*Ask for less"),
    ],
)
def test_a_run_that_stops_names_the_term_its_place_and_a_remedy(made_up, stop, words):
    verdict = limits(1e-3, **stop).judge(record(**made_up))
    assert verdict.final and not verdict.converged and re.search(words, verdict.reason), verdict.reason


def test_the_printed_interval_holds_the_true_one():
    random = np.random.default_rng(0)
    for value, uncertainty in (random.normal(size=(2000, 2)) * 10 ** random.uniform(-9, 9, (2000, 2))).tolist():
        uncertainty = max(abs(uncertainty), 1e-12 * abs(value))
        middle, radius = map(float, history.plus_minus(value, uncertainty).split(" ± "))
        assert uncertainty + abs(middle - value) <= radius * (1 + 1e-11) and radius <= 1.12 * uncertainty


def test_an_ascii_log_gets_the_answer_too(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    progress.logger.info("J = 1.00 ± 0.1")
    assert stream.buffer.getvalue() == b"J = 1.00 +/- 0.1\n"


def transport():
    mesh = unit_mesh("quadrilateral")
    return manufactured(mesh, wave(mesh))


@pytest.mark.parallel([1, 2])
def test_a_runs_budget_sums_to_its_uncertainty_and_is_stored(folder, caplog):
    problem = transport()
    goals = [dwr.L2Norm(), dwr.L2Norm(name="again")]
    result = dwr.solve(problem, goals, steps(2), relative_tolerance=1e-2, output=dwr.Output(folder, times=()))
    assert result.converged and [sum(budget.values()) for budget in result.budget] == pytest.approx(result.uncertainty)
    assert {"time", "space", "saturation"} <= set(result.budget[0]) and "unchecked" not in result.budget[0]
    loaded = dwr.load(folder)
    assert loaded.budget[1] == pytest.approx(result.budget[1]) and repr(loaded) == repr(result)
    answer = f"again = {history.plus_minus(result.value[1], result.uncertainty[1])}"
    assert f"<h2>{answer}</h2>" in (folder / "report.html").read_text()
    figure = result.plot_convergence()
    if COMM_WORLD.rank == 0:
        assert caplog.messages[-1].startswith("Converged") and caplog.messages[-1].endswith(answer)
        assert sum(bar.get_width() for bar in figure.axes[2].patches) == pytest.approx(result.uncertainty[0])


def test_an_unchecked_uncertainty_is_shown_as_such():
    result = dwr.solve(transport(), dwr.L2Norm(), steps(2))
    _, row, last = repr(result).splitlines()
    assert "unchecked" in row and last.endswith("(unchecked)") and result.budget["unchecked"] > 0
    assert dwr.forward(transport(), dwr.L2Norm(), times=steps(2)).budget is None


def test_a_listed_source_counts_steers_is_stored_and_is_named(monkeypatch, folder):
    """As docs/architecture.md says to add one."""

    class Corner(ErrorSource):
        name, cause, advice = "corner", "the corner is large", "Cut it"

        def on_slab(self, dual, estimate):
            cells = dual.slab.mesh.local
            at_origin = (abs(cells.origins[:, None] + cells.vertex_offsets).sum(2) < 1e-12).any(1)
            return SlabError(cells=(10 * dual.slab.step * at_origin * cells.diameters)[None])

    monkeypatch.setattr(catalogue, "SOURCES", [*catalogue.SOURCES, Corner])
    output = dwr.Output(folder, times=())
    result = dwr.solve(transport(), dwr.L2Norm(), steps(1), tolerance=1, max_loops=1, output=output)
    assert result.budget["corner"] == pytest.approx(1.5 * 10 * 0.5**0.5) == dwr.load(folder).budget["corner"]
    assert re.search(r"'corner', 10.6: the corner is large.*\(0.25, 0.25\).*Cut it", result.reason)
    result = dwr.solve(transport(), dwr.L2Norm(), steps(1), tolerance=1, output=output)
    assert result.converged and 0 < result.budget["corner"] < 1
