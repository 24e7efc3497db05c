"""Laws whose pole lies just past u = 0, as that of c/(K + c) does, where a solution only undershoots.

Undershoots at a front are far deeper than a small K on all but the finest grids, and the pole then bars Newton's way.
So a run that meets such a pole goes on with c/(K + |c|). A solution of that with c ≥ 0 solves the given form too. If
c proves to be really negative, the run returns to the law as it is written.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import compress

import numpy as np
import ufl

from ..forms.domains import Operand, depth_past_zero
from ..forms.expressions import substitute
from ..parallel import summed_over_ranks
from ..slabs.domains import SignedParts, laws_of
from .discretisation import Discretisation
from .excursions import AGREEMENT, LEAST_EXCURSION
from .forward import SolvedSlab


class OtherLaws(Exception):
    """A loop has to start again, since its form or its goals are now read in another way."""


class Reflections:
    """Chooses the poles that a run reflects: at first none, then all that it can, and then ever fewer.

    It keeps its choice in the run's lessons. Methods are collective.

    Args:
        written: The run's discretisation of the laws as they are written.
    """

    min_depth = 1e-8
    """A depth counts from this share of the way from u = 0 to the pole. Reflecting changes a law by twice as much."""

    def __init__(self, written: Discretisation) -> None:
        self._equation = written.equation
        self._lessons = written.lessons

    @property
    def poles(self) -> list[Operand]:
        """The poles that are reflected now."""
        return [laws_of(self._equation).poles[number] for number in self._lessons.reflected or ()]

    def inspector(self, discretisation: Discretisation) -> Callable[[SolvedSlab], None]:
        """For a sweep with u⁺, in a discretisation that reflects the present poles. It may raise `OtherLaws`."""
        if self.poles:
            return self._against_real_depths(discretisation)

        def inspect(solved: SolvedSlab) -> None:
            if self._begins(discretisation):
                raise OtherLaws

        return inspect

    def change_after_failure(self, discretisation: Discretisation) -> bool:
        """Whether a loop that has failed gets other laws. An error is only ever reported of the written ones."""
        if not self.poles:
            return self._begins(discretisation)
        self._lessons.reflected = []
        return True

    def _begins(self, discretisation: Discretisation) -> bool:
        equation = self._equation
        if self._lessons.reflected is not None or equation.as_written is not equation:
            return False
        for level in discretisation.primal.level, discretisation.enriched.level:
            learnt = self._lessons.of(level.name, level.degrees)
            if learnt.has_crossed_past_zero:
                depths = [depth_past_zero(pole.value, equation.u) for pole in laws_of(equation).poles]
                self._lessons.reflected = [number for number in learnt.poles_past_zero if depths[number] is not None]
                return bool(self._lessons.reflected)
        return False

    def _against_real_depths(self, discretisation: Discretisation) -> Callable[[SolvedSlab], None]:
        """An undershoot is an error of the degree. So a depth is real if u⁺ agrees on it, in a cell or in its sum."""
        equation = discretisation.equation
        level = discretisation.enriched.level
        operands = []
        for pole in self.poles:
            depth = depth_past_zero(pole.value, equation.u)
            of_primal = substitute(depth, equation.u, equation.symbols["reference"])
            operands += [Operand(pole.term, value) for value in (depth, of_primal, depth - of_primal, ufl.as_ufl(1))]
        signed_parts = SignedParts(operands, [], level.factory.with_effort(0))

        def inspect(solved: SolvedSlab) -> None:
            assert solved.enriched is not None
            values = {"u": solved.enriched.cells}
            values["reference"] = solved.primal.solver.level.embed(level, solved.primal.cells)
            parts = signed_parts.on_cells(solved.enriched.solver.batch(solved.slab.start, solved.slab.step, values))
            best, primal, change, one = np.moveaxis(parts.reshape(len(parts), len(self.poles), 4, 2), 2, 0)
            depths = best[..., 0] - self.min_depth * one[..., 0]
            in_cells = change.sum(2) < AGREEMENT * depths
            sums = [part.sum(0) for part in (in_cells, depths, abs(best - primal)[..., 0], best.sum(2))]
            real_cells, depth, changed, size = summed_over_ranks(discretisation.comm, np.array(sums))
            # Integrals may agree where values do not, as on a long step.
            is_real = (real_cells > 0) | (depth > np.maximum(changed / AGREEMENT, LEAST_EXCURSION * size))
            if is_real.any():
                self._lessons.reflected = list(compress(self._lessons.reflected or (), ~is_real))
                raise OtherLaws

        return inspect
