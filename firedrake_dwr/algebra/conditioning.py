"""Matrices that are singular, or nearly so."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import SingularError, SolveError
from .constraints import Constraints
from .iterative_refinement import LinearSolveError, Solver
from .operators import Operator

ILL_CONDITIONED = 1e7
"""Terms of so many times the load leave a solution fewer than nine digits."""
LOST_DIGITS = 1e-9
"""So does a matrix whose rounded entries move it by this share."""
MOST_POLISHINGS = 8
"""Each gains as many digits as the factors have, which is at least one."""
POLISHED = 1e-13
"""A correction is not made if it is foreseen to be below this share of the solution."""
NO_EFFECT = 1e-13
"""A vector whose product is below this share of the terms in it is a null vector."""


def is_ill_conditioned(operator: Operator, constraints: Constraints, solution: np.ndarray, load: np.ndarray) -> bool:
    """Whether the terms of the equations are far larger than the load, so that they must nearly cancel. Collective."""
    components = constraints.components
    scaling = constraints.scaling_of(operator)
    terms = scaling.blocks @ components.maxima(solution)
    loads = components.sums(constraints.admissible_load(load))
    return bool(terms @ scaling.rows > ILL_CONDITIONED * (loads @ scaling.rows) > 0)


def has_lost_digits(
    operator: Operator,
    action: Callable[[np.ndarray], np.ndarray],
    solver: Solver,
    constraints: Constraints,
    solution: np.ndarray,
) -> bool | None:
    """Whether a matrix's product differs so from the true `action` as to move constants of a solution's size.

    On the tiny boxes at a jump in the data a diffusion's entries are huge, and they cancel only in the cell's sum.
    Their rounding errors stay, and act as a point source. None for a zero solution. Collective.
    """
    components = constraints.components
    sizes = components.maxima(solution)
    if not sizes.any():
        return None
    constants = components.spread(sizes) * np.ones(operator.time_nodes)
    try:
        errors = solver.solve(action(constants) - operator.apply(constants))
    except LinearSolveError:
        return False
    return bool((components.maxima(errors) > LOST_DIGITS * sizes)[sizes > 0].any())


def polished(
    values: np.ndarray, residual: Callable[[np.ndarray], np.ndarray], solver: Solver, constraints: Constraints
) -> np.ndarray:
    """Iterative refinement with a residual that loses fewer digits than the matrix's entries have. Collective.

    A kernel's does: it takes the differences of the values first, and only then multiplies them.
    """
    earlier = scale = constraints.components.maxima(values).max()
    for _ in range(MOST_POLISHINGS):
        try:
            correction = solver.solve(-residual(values))
        except LinearSolveError:
            break
        size = constraints.components.maxima(correction).max()
        if not size < earlier / 2:
            break
        values = values + correction
        if size * (size / earlier) < POLISHED * scale:
            break
        earlier = size
    return values


def floating_constants(operator: Operator, constraints: Constraints) -> str:
    """A sentence on the components to which a constant can be added, or else nothing. Collective."""
    components = constraints.components
    blocks = constraints.scaling_of(operator).blocks
    has_data = components.sums(constraints.fixed[:, None]) > 0
    floating = []
    for component in np.flatnonzero(~has_data):
        constant = (components.of_dof == component)[:, None] * np.ones(operator.time_nodes)
        product = components.sums(np.where(constraints.fixed[:, None], 0.0, operator.apply(constant)))
        if component not in constraints.nullspace_components and (product <= NO_EFFECT * blocks[:, component]).all():
            floating.append(str(component))
    if not floating:
        return ""
    what = f"component {', '.join(floating)} of the unknown" if components.count > 1 else "the unknown"
    return f"A constant can be added to {what}: give it a Dirichlet condition, or pass `nullspace` to the Problem"


@contextmanager
def naming_singularity(operator: Operator, constraints: Constraints, is_factored: bool) -> Iterator[None]:
    """Around a linear solve. If it fails though the matrix `is_factored` by our own options, that is singular."""
    try:
        yield
    except LinearSolveError as error:
        if floating := floating_constants(operator, constraints):
            raise SolveError(f"the matrix is singular. {floating}") from None
        if not is_factored:
            raise
        if not np.isfinite(constraints.scaling_of(operator).blocks).all():
            raise error.reworded("the form's matrix is NaN or infinite") from None
        raise SingularError("the matrix is singular to working precision") from None
