"""An equation on its own mesh, and its own slabs if it changes in time, whose solution gives a problem its velocity."""

from __future__ import annotations

from typing import Any

import firedrake
import ufl
from ufl.classes import Expr

from ..meshes.labels import Site
from ..spaces.element import Element
from .expressions import Term
from .instants import holds_time
from .links import Link, Way, with_links
from .weak_form import WeakForm


class Flow(WeakForm):
    """The Function `symbol` stands for its velocity in a problem's form.

    Args:
        F: The form.
        u: The unknown.
        bcs: Its Dirichlet conditions.
        velocity: An expression that is affine in u.
        space: A Firedrake space of the velocity's polynomial degree.
        initial: u at the start, if the form holds `Dt`.

    Attributes:
        balance: For an enclosed flow, the parts of the net outflow that its data gives. They must cancel.
        balance_sizes: The parts of the net outflow with nothing cancelled.
        solver_parameters: The user's argument of that name, as checked `SolverOptions`.
        gradient_only: Whether the form and the velocity stay the same when a constant is added to u.
        pressure_offset: What the form has taken off its last field.
        wells: The points and lines at which fluid enters or leaves, and the velocity is infinite.
    """

    is_flow = True
    max_imbalance = 0.01
    """Less than this share is taken for the error of a polygonal boundary, or of rounded data."""

    def __init__(
        self, F: ufl.Form, u: firedrake.Function, bcs: Any, velocity: Expr, space: Any, initial: Any = 0
    ) -> None:
        super().__init__(F, u, bcs, None)
        self.initial = self._at_start(initial, "The flow's initial value")
        self.terms = self.slab_terms(self.written_terms)
        self.velocity_expression = with_links(velocity)
        way = Way.VALUE if self.terms.has_rates or holds_time(self.expressions()) else Way.STEADY
        self.symbol = Link(self, 0, way).new_symbol(space, "velocity")
        self.balance: list[Term] = []
        self.balance_sizes: list[Term] = []
        self.solver_parameters: Any = None
        self.gradient_only = False
        self.pressure_offset = 0.0
        self.wells: list[Site] = []

    def snapshot(self) -> Flow:
        """A frozen flow with the present coordinates of the mesh and values of its Constants. Collective."""
        return self._read_again()._frozen()

    @property
    def steady(self) -> bool:
        """Whether it has neither inertia nor data that holds t."""
        return not self.symbol.dwr_in_time

    @property
    def coarse_element(self) -> Element:
        """The flow's own element, whose solver is made for it."""
        return self.element

    def check_balance(self, net: float, scale: float, time: float) -> None:
        """Refuses a net outflow that is not small beside the sum of all inflows and outflows."""
        if abs(net) > self.max_imbalance * scale:
            when = "" if self.steady else f" at t = {time:.12g}"
            raise ValueError(
                f"The flow is enclosed, but its data gives a net outflow of {net:.3g}{when}. "
                "Balance it, or leave a part of the boundary open."
            )
