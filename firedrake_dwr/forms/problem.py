"""The user's equation, checked and taken apart into the terms of a slab."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr

from ..entry import entry_point
from ..errors import UnsupportedError
from ..interop.submeshes import original_of
from ..parallel import anywhere
from .bounds import check_deltas, check_fields, read_bounds
from .checks import functional_terms
from .conditions import check_pins
from .expressions import Term, components, contains, nodes, rewrite, shaped, substitute
from .instants import holds_time
from .links import Way, link_of, reads_in_time
from .second_order import FirstOrder, inner_rates
from .second_order_jumps import ConservingSystem, Continuity
from .submeshes import on_whole_mesh
from .time import at_rest, is_rate
from .weak_form import WeakForm


class Problem(WeakForm):
    """Find u with F(u; v) = 0 for all v and all times, starting from `initial`.

    With no `Dt` the problem is steady. It is solved with no `times`, and `initial` is Newton's first guess. If it
    reads the `solution_of` a problem in time, it holds at each instant instead.

    Args:
        F: A spatial weak form with `Dt` in it. It may be nonlinear in u, and have a `Cofunction` as a load.
        u: The unknown, a Function whose space is CG, DG, H(div) or mixed of those. A field lives where its terms are:
            on its `Submesh`, or in the regions of their labels.
        bcs: `DirichletBC`s, whose data may hold `t`.
        initial: The value at the start, which enters weakly. By default, the values that u has when it is solved.
        initial_rate: ∂ₜu at the start, for a form with `Dt(u, 2)`. By default zero.
        nullspace: The fields that are determined only up to a constant, in Firedrake's way. They get the mean zero.
        bounds: (lower, upper), within which u stays at every point and time. Each is None, a number or an expression in
            x and t. A mixed unknown takes such a pair, or None, for each field. Where the equation would take u past a
            bound, it rests on that as on an obstacle.
    """

    settles = False
    """Whether having no `times` asks for its steady state."""
    solution: firedrake.Function | None = None
    """What `solution_of` has given for it."""

    @entry_point
    def __init__(
        self,
        F: ufl.Form,
        u: firedrake.Function,
        bcs: Any = (),
        initial: Any = None,
        *,
        initial_rate: Any = None,
        nullspace: Any = None,
        bounds: Any = None,
    ) -> None:
        super().__init__(F, u, bcs, nullspace)
        self.initial = self._at_start(u if initial is None else initial, "The initial value")
        u = self.u
        self._initial_rate = self._at_start(0 if initial_rate is None else initial_rate, "The initial rate")
        self._values_of_u = None
        if contains(self.initial, u) or contains(self._initial_rate, u):
            self._values_of_u = u.copy(deepcopy=True)
            self.initial = substitute(self.initial, u, self._values_of_u)
            self._initial_rate = substitute(self._initial_rate, u, self._values_of_u)
        self._has_own_start = initial is not None
        self._inner_rates = inner_rates(self.written_terms, u)
        if initial_rate is not None and not self._inner_rates:
            raise ValueError("initial_rate is given, but the form has no second time derivative, such as Dt(u, 2).")
        self.bounds = read_bounds(bounds, u, self.element)
        if self.bounds and self._inner_rates:
            raise UnsupportedError("A form with a second time derivative takes no bounds: an impact needs its own law.")
        rates = [node for term in self.written_terms for node in nodes(term.integrand) if is_rate(node, u)]
        if self._inner_rates and reads_in_time(*rates):
            raise UnsupportedError("Beside a second time derivative, a solution upstream must stay outside Dt.")
        self._origin: tuple[Problem, FirstOrder] | None = None
        self.continuity = Continuity()
        if self._inner_rates:
            self.terms = self._in_first_order().terms
        else:
            self.terms = self.slab_terms(self.written_terms)
        if self.steady and holds_time([term.integrand for term in self.written_terms]):
            raise ValueError("The form holds t, but no time derivative of the unknown: write one as Dt(u).")
        if not self._inner_rates:
            check_pins(self.dirichlet, self.terms.volume, self.symbols, self.element, self.roots)
        if self.bounds:
            self._read_bounds_again()
            check_fields(self.bounds, self.element, self.roles.constraints, self.nullspace_components)
            check_deltas(self.bounds, self.initial, self.roots)
        self.unstabilised = self.F
        """The form without its stabilisation, which the paper's estimator treats apart."""

    def _read_bounds_again(self) -> None:
        self.bounds = [bound.with_present_number() for bound in self.bounds]

    def _in_first_order(self) -> Problem:
        """The system for (u, ∂ₜu)."""
        system = FirstOrder(self.symbols, self.element, self._inner_rates)
        initial = system.initial(self.initial, self._initial_rate)
        problem = Problem(system.form(self.F, self.roots), system.u, system.conditions(self.dirichlet), initial)
        problem.nullspace_components = self.nullspace_components
        problem._origin = self, system
        conserving = ConservingSystem(system, self)
        problem.continuity = conserving.continuity
        if conserving.terms is not None:
            problem.terms = problem.slab_terms(conserving.terms)
        return problem

    @property
    def as_written(self) -> Problem:
        """The user's problem, in whose unknown goals and results are. Its fields are the first of this one's."""
        return self._origin[0] if self._origin else self

    def tested_in(self, component: int) -> int:
        """The component of the test function that stands for one of the user's."""
        return self._origin[1].tested_in(component) if self._origin else component

    def functional_terms(self, form: Any, what: str) -> list[Term]:
        """The terms of a functional that the user has written, in this problem's unknown; none for None."""
        if self._origin and isinstance(form, ufl.Form):
            written, system = self._origin
            form = system.lifted(on_whole_mesh(form, written.u, self.roots, what), self.symbols["reference"])
        terms = [] if form is None else functional_terms(form, self.symbols, self.element, self.roots, what)
        return [replace(term, integrand=_settled(term.integrand)) for term in terms] if self.steady else terms

    def initial_of(self, field: int) -> Expr | None:
        if field not in self.fields_with_rates:
            return None
        entries = components(self.initial)
        return shaped([entries[number] for number in self.element.components[field]], self.element.blocks[field].shape)

    def starts_from_nodal_values(self) -> bool:
        """Whether `initial` was left out, and u is not constant. Collective."""
        if self._has_own_start:
            return False
        parts = [part.dat.data_ro for part in original_of(self.u).subfunctions]
        return anywhere(self.mesh.comm, any(len(part) and np.ptp(part, axis=0).any() for part in parts))

    def snapshot(self, steady: bool) -> Problem:
        """A frozen problem of the first order in time, for a run that starts now. Collective.

        It has the present coordinates of the mesh, data of the conditions, and values of its Constants and of u.

        Args:
            steady: Whether the run has no times.
        """
        if self.steady and not steady:
            raise ValueError("The form has no time derivative of the unknown: write one as Dt(u), or leave out times.")
        if steady and self.terms.has_rates and not self.settles:
            raise TypeError("The form holds Dt of the unknown, so the run needs times, such as times=[0, 0.5, 1].")
        if self._values_of_u is not None:
            self._values_of_u.assign(self.u)
        problem = self._read_again()
        problem._read_bounds_again()
        if self._inner_rates:
            return problem._frozen()._in_first_order()._frozen()
        if steady:
            problem.initial = _settled(problem.initial)
            problem.dirichlet = [replace(bc, value=_settled(bc.value)) for bc in problem.dirichlet]
        if steady and not self.steady:
            problem.written_terms = [
                replace(term, integrand=_settled(at_rest(term.integrand, self.u))) for term in problem.written_terms
            ]
            problem.terms = problem.slab_terms(problem.written_terms)
        check_pins(problem.dirichlet, problem.terms.volume, self.symbols, self.element, problem.roots)
        if steady and holds_time(problem.expressions()):
            raise ValueError("A run with no times is steady, so its data cannot hold t, or a solution in time.")
        return problem._frozen()


def _settled(expression: Expr) -> Expr:
    """The expression with the steady states of the problems upstream that need no times."""

    def rule(node: Expr) -> Expr | None:
        link = link_of(node)
        if link and isinstance(link.source, Problem) and (link.source.settles or not link.source.terms.has_rates):
            return link.symbol(Way.STEADY)
        return None

    return rewrite(expression, rule)
