"""A slab's variational inequality: its equations, with the forces by which bounds hold some of its nodes.

In time those nodes are Lobatto's. A force at the start can be the impulse of a bound that jumps, and with one at the
end no contact can begin or end unseen after the last node.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from ..algebra.complementarity import SIDES, Complementarity
from ..algebra.corrections import Corrected
from ..algebra.iterative_refinement import LinearSolveError
from ..algebra.operators import Assembled, WithSprings
from ..algebra.plan import Candidate
from ..algebra.snes import NewtonError
from ..algebra.solvers import LinearSolvers
from ..errors import SolveError
from ..parallel import anywhere, largest_over_ranks
from ..timing import timed
from .assembler import SlabAssembler
from .bounds import SlabBounds
from .nonlinear import Values
from .slab import Outcome, Slab, State


class ContactSlab:
    """All methods are collective.

    Args:
        assembler: The form on the slab's mesh.
        bounds: The bounds there.
        slab: The slab.
        solvers: Gives what makes the solvers of whole matrices, or raises an error if there is no room for those.
    """

    near = 1e-4
    """A guess may start in contact where it lies within this share of its size from the bound."""
    small_step = 1e-7
    """Newton's method ends after a step of this share of the solution. The next would be about its square."""
    max_steps = 50
    least_damping = 1e-4

    def __init__(
        self, assembler: SlabAssembler, bounds: SlabBounds, slab: Slab, solvers: Callable[[], LinearSolvers]
    ) -> None:
        self._assembler = assembler
        self._bounds = bounds
        self._slab = slab
        self._solvers = cache(solvers)
        self._components = assembler.constraints.components
        self._time = assembler.time

    def solve(self, lifted: State, guesses: Sequence[Values], without_bounds: Callable[[], Outcome]) -> Outcome:
        """The solution, with the nodes that are in `contact`.

        Args:
            lifted: The Dirichlet data, and what comes in from the slab before.
            guesses: As for a `SlabSolver`.
            without_bounds: Solves the plain equations, which is far faster, and enough if no bound is passed.
        """

        @cache
        def start() -> State:
            fixed = self._assembler.constraints.fixed[:, None]
            return replace(lifted, values=np.where(fixed, lifted.values, guesses[0]()))

        limits = self._bounds.enforced(self._slab, start)
        if limits is not None and anywhere(
            self._assembler.comm, self._passed(start().values, limits, -self.near).any()
        ):
            with suppress(NewtonError):  # The plain solution may be a better guess.
                return self._in_contact(start(), limits)
        try:
            outcome = without_bounds()
        except SolveError:
            if limits is None:
                raise
            # A body may have nothing to rest on but its bounds.
            resting = np.select(list(np.isfinite(limits)), list(limits), start().values @ self._time.to_lobatto.T)
            return self._in_contact(replace(lifted, values=resting @ self._time.from_lobatto.T), limits)
        state = replace(lifted, values=outcome.values)
        limits = self._widened(limits, state)
        if limits is None or not anywhere(self._assembler.comm, self._passed(state.values, limits).any()):
            return outcome
        return self._in_contact(state, limits)

    def _widened(self, limits: np.ndarray | None, state: State) -> np.ndarray | None:
        """With the nodes at which the bounds may exert a force in another state."""
        if not self._bounds.depend_on_state or (more := self._bounds.enforced(self._slab, lambda: state)) is None:
            return limits
        return more if limits is None else np.where(np.isfinite(limits), limits, more)

    def _passed(self, values: np.ndarray, limits: np.ndarray, share: float = Complementarity.rounding) -> np.ndarray:
        """[side, dof, node]: whether a bound is passed by more than a share of its component's size."""
        slack = share * self._components.spread(self._components.maxima(values))
        excess = SIDES * (limits - values @ self._time.to_lobatto.T)
        return excess > slack if share > 0 else excess >= slack

    @timed("solves")
    @np.errstate(all="ignore")
    def _in_contact(self, state: State, limits: np.ndarray) -> Outcome:
        """N. H. Josephy's (1979) variant of Newton's method: each step solves the linearised inequality."""
        assembler = self._assembler
        residual = assembler.residual_function(self._slab, state)
        signs = self._components.spread(self._bounds.orientations(self._slab, lambda: state))
        held = self._passed(state.values, limits, -self.near)
        held[1] &= ~held[0]
        at_state = residual(state.values)
        for _ in range(self.max_steps):
            operator = self._jacobian(state)
            x = state.values @ self._time.to_lobatto.T
            on_bounds = np.select(list(held), list(limits), x)
            problem = Complementarity(
                operator=operator,
                load=at_state @ self._time.from_lobatto - operator.apply(x),
                limits=limits,
                signs=signs,
                sizes=self._components.maxima(np.maximum(abs(x), abs(on_bounds))),
                solvers=self._solvers(),
            )
            try:
                solved, held = problem.solve(x, held)
            except LinearSolveError as error:  # A shorter step or a finer mesh may have a solution.
                raise NewtonError(str(error)) from None
            new = replace(state, values=solved @ self._time.from_lobatto.T)
            limits = self._widened(limits, new)  # type: ignore[assignment]
            is_small = (self._components.maxima(solved - x) <= self.small_step * self._components.maxima(solved)).all()
            if (assembler.level.linear or is_small) and not anywhere(
                assembler.comm, (self._passed(new.values, limits, self.small_step) & ~held).any()
            ):
                contact = np.logical_or(*held)
                return Outcome(
                    new.values, Candidate.NEWTON, contact=contact if anywhere(assembler.comm, contact.any()) else None
                )
            if assembler.level.linear:
                state, at_state = new, residual(new.values)
            else:
                state, at_state = self._damped(problem, residual, state, at_state, new.values)
        raise NewtonError("Newton's method failed to find where the solution rests on its bounds")

    def _damped(
        self, problem: Complementarity, residual: Callable, state: State, at_state: np.ndarray, target: np.ndarray
    ) -> tuple[State, np.ndarray]:
        """A state on the way to the target at which the linearisation still holds roughly, and its residual."""
        time = self._time
        operator = problem.operator
        step = target - state.values
        change = operator.apply(step @ time.to_lobatto.T)
        is_free = ~self._assembler.constraints.fixed[:, None]
        terms = (operator.row_sums @ self._components.maxima(step)).clip(min=1e-300)
        noise = Complementarity.rounding * (operator.row_sums @ self._components.maxima(target))
        damping = 1.0
        while damping >= self.least_damping:
            values = state.values + damping * step
            at_values = residual(values)
            remainder = abs((at_values - at_state) @ time.from_lobatto - damping * change) - noise
            shares = np.nan_to_num(is_free * remainder / terms, nan=np.inf)
            if largest_over_ranks(self._assembler.comm, [shares.max(initial=0)])[0] <= damping:
                return replace(state, values=values), at_values
            damping /= 2
        raise NewtonError("Newton's method failed, with the solution resting on its bounds")

    def _jacobian(self, state: State) -> Assembled:
        """For unknowns and test functions at Lobatto's nodes."""
        self._solvers()  # It refuses matrices that have no room, before they are built.
        change = self._time.from_lobatto
        cells, across = (
            None if local is None else np.einsum("ta,...itjb->...iajb", change, local @ change)
            for local in self._assembler.local_jacobians(self._slab, state)
        )
        assert cells is not None
        return Assembled(self._assembler.space, cells, across)

    def duals(self, state: State, contact: np.ndarray, loads: Sequence[np.ndarray]) -> list[Corrected]:
        """For each load: z with A'(state)ᵀ z = load, which vanishes in `contact`. Its residual is left there."""
        time = self._time
        operator = self._jacobian(state)
        solver = self._solvers()(WithSprings(operator, np.where(contact, np.inf, 0.0)))
        duals = (~contact * solver.solve(~contact * (load @ time.from_lobatto), transpose=True) for load in loads)
        return [
            Corrected(z @ time.from_lobatto.T, operator.apply(z, transpose=True) @ time.to_lobatto - load)
            for z, load in zip(duals, loads, strict=True)
        ]
