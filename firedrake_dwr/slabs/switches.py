"""An integrand that jumps with u, on one slab: its derivative, and what Gauss points miss of it.

Both use a bell exp(−(gap/ε)²) around the level set, where ε is the gap's standard deviation in each cell. So the bell
is always as narrow as a rule can integrate.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.expressions import Symbol, constant_space, expanded, magnitude, variation
from ..forms.switches import Switch
from ..kernels.averages import functional
from ..kernels.batch import Batch
from ..kernels.functional import Functional
from ..kernels.slab_forms import FunctionalFactory
from ..meshes.lagrange import lagrange
from ..spaces.element import Block, element

MISSED = 1.1
"""n Gauss points misplace a step by up to 0.8/n of the cell, and the bell covers half of the cell. The uncertainty's
own factor of 1.5 makes up the rest."""


class _Spread(NamedTuple):
    """[piece], of the gap"""

    mean: np.ndarray
    deviation: np.ndarray
    in_time: np.ndarray
    """The deviation of its means in space."""


class SwitchForms:
    """For a term over the slab, or `at_instant`."""

    def __init__(self, switch: Switch, factory: FunctionalFactory, at_instant: bool = False) -> None:
        equation = factory.equation
        time = None if at_instant else factory.time
        self._times = time.size if time else 1
        if time and self._times > 1:
            self._points = min(factory.rule.space, factory.rule.time)
        else:
            self._points = factory.rule.space

        def form(integrand: Expr, name: str, symbol: Symbol) -> Functional:
            constants = element(Block(lagrange(factory.element.cell, 0, False), symbol.ufl_shape))
            symbols = {**factory.symbols(), name: (symbol, constants)}
            terms = expanded([replace(switch.term, integrand=integrand)])
            return functional(terms, symbols, time, factory.rule, factory.inputs)

        def on_cell(symbol: Symbol) -> Expr:
            return ufl.avg(symbol) if switch.term.on_faces else symbol

        gap = switch.gap
        multipliers = Symbol(constant_space(equation.mesh, (3,)))
        self._moments = form(ufl.dot(on_cell(multipliers), ufl.as_vector([1, gap, gap**2])), "moments", multipliers)

        sharpness = Symbol(constant_space(equation.mesh, ()))
        bell = ufl.exp(-((gap * on_cell(sharpness)) ** 2))
        self._size = form(magnitude(switch.jump) * bell, "sharpness", sharpness)
        dirac = bell * on_cell(sharpness) / np.sqrt(np.pi)
        moved = variation(gap, equation.u, equation.symbols["z"])
        self._derivative = form(switch.jump * dirac * moved, "sharpness", sharpness)

    def derivative(self, batch: Batch) -> np.ndarray:
        """[piece, dof, time]: in u, of the motion of the level set. For a functional only."""
        batch = self._with_widths(batch, self._spread(batch).deviation)
        return _finite(self._derivative.derivative(batch, "z"))

    def missed(self, primal: Batch, enriched: Batch) -> tuple[np.ndarray, np.ndarray]:
        """[piece]: bounds on the error of integration that is due to the step, and to the cell.

        It is the larger of those for u_h and for u⁺, and grows where these two differ by more than they vary.
        """
        batches = [primal, enriched]
        spreads = [self._spread(batch) for batch in batches]
        distance = abs(spreads[0].mean - spreads[1].mean)
        sizes = []
        for batch, spread in zip(batches, spreads, strict=True):
            widths = np.hypot(spread.deviation, distance)
            sizes.append(_finite(self._size.derivative(self._with_widths(batch, widths))) * (widths > 0))
        errors = MISSED / self._points * np.maximum(*sizes)
        in_time = spreads[1].in_time
        both = in_time + np.sqrt((spreads[1].deviation ** 2 - in_time**2).clip(min=0))
        share = np.divide(in_time, both, out=np.zeros_like(both), where=both > 0)
        return errors * share, errors * (1 - share)

    def _spread(self, batch: Batch) -> _Spread:
        volumes, first, second = self._moments.derivative(batch, "moments").swapaxes(0, 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            volume = volumes.sum(1)
            mean = first.sum(1) / volume
            variance = second.sum(1) / volume - mean**2
            in_time = (volumes * (first / volumes - mean[:, None]) ** 2).sum(1) / volume
        return _Spread(_finite(mean), np.sqrt(_finite(variance).clip(min=0)), np.sqrt(_finite(in_time)))

    def _with_widths(self, batch: Batch, widths: np.ndarray) -> Batch:
        sharpness = np.divide(1, widths, out=np.zeros_like(widths), where=widths > 1e-150)
        return replace(batch, values=batch.values | {"sharpness": sharpness[:, None, None].repeat(self._times, 2)})


def _finite(numbers: np.ndarray) -> np.ndarray:
    """Zero on pieces that the term does not reach, or where a branch that is not taken has no value."""
    return np.nan_to_num(numbers, nan=0, posinf=0, neginf=0)
