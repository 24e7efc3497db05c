"""One problem's solution as data of another."""

from __future__ import annotations

from typing import Any

import firedrake

from ..entry import entry_point
from .expressions import components, fields_of, is_uniform, shaped, views_of
from .flow import Flow
from .links import Link, Way
from .problem import Problem


@entry_point
def solution_of(problem: Problem) -> firedrake.Function:
    """A symbol for a problem's solution, for the forms, data and goals of others. `split` gives its fields.

    A run solves that problem too, on its own meshes and steps and in its own degrees, and refines it as far as the
    goal needs. `result.of(problem)` then has its solution. The symbol itself holds no values.

    Args:
        problem: A `Problem` or a `Transport`, steady or not. Its mesh must cover those of its readers.
    """
    if isinstance(problem, Flow):
        raise TypeError("solution_of takes a Problem. Read a flow by its `velocity`, or write it as a Problem.")
    if not isinstance(problem, Problem):
        raise TypeError(f"solution_of takes a Problem or a Transport, not {type(problem).__name__}.")
    if problem.solution is None:
        problem.solution = _new_solution(problem)
    return problem.solution


def _new_solution(problem: Problem) -> firedrake.Function:
    name = problem.u.name()
    way = Way.STEADY if problem.steady else Way.VALUE
    fields = [
        Link(problem, number, way).new_symbol(_space_like(field, problem.mesh), name)
        for number, field in enumerate(fields_of(problem.u))
    ]
    whole = firedrake.Function(problem.u.function_space(), name=name)
    joined = shaped([entry for field in fields for entry in components(field)], whole.ufl_shape)
    for view, meant in (views_of(whole, whole) | {whole: fields[0] if len(fields) == 1 else joined}).items():
        view.dwr_stands_for = meant
        view.dwr_in_time = not problem.steady
    return whole


def _space_like(field: firedrake.Function, mesh: Any) -> Any:
    """A field in R would pass for a Constant, so a continuous one stands for it."""
    if not is_uniform(field):
        return firedrake.FunctionSpace(mesh, field.ufl_element())
    if field.ufl_shape:
        return firedrake.TensorFunctionSpace(mesh, "CG", 1, shape=field.ufl_shape)
    return firedrake.FunctionSpace(mesh, "CG", 1)
