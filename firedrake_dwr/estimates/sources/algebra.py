"""The error of solves that were stopped early."""

from __future__ import annotations

import numpy as np

from ...slabs.domains import laws_of
from ...slabs.dual import DualSlab
from .source import ErrorSource, SlabError, SlabEstimate


class Algebra(ErrorSource):
    """On large slabs: the dual's residual times u⁺ − u_h. The saturation check adds its own residual times the dual.

    A law that jumps may leave the primal equations with no solution. Then it has ρ(R_h z) too.
    """

    name = "algebra"
    cause = "the solves have stalled, at rounding error or on a law that jumps, before they were accurate enough"
    advice = "Ask for a wider tolerance, rescale a form whose terms nearly cancel, or write a jump as a short ramp"

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        step = None if dual.algebraic_errors is None else abs(dual.algebraic_errors)
        if not laws_of(self.subproblem.equation).is_rough:
            return None if step is None else SlabError(step=step)
        products = _weighted_residuals(dual)
        cells = np.array([dual.primal.space.share(abs(product)) for product in products])
        net, total = dual.primal.comm.allreduce(np.array([products.sum(1), cells.sum(1)]))
        return SlabError(step=step, cells=cells * (abs(net) / total.clip(min=1e-300))[:, None])


def unsolved(dual: DualSlab) -> np.ndarray:
    """[goal]: |ρ(R_h z)| in the primal form, which the estimate takes to be zero. Collective."""
    return abs(dual.primal.comm.allreduce(_weighted_residuals(dual).sum(1)))


def _weighted_residuals(dual: DualSlab) -> np.ndarray:
    """[goal, owned dof], by the kernels and not by a matrix."""
    solver = dual.primal
    if solver.level.linear:
        residual = solver.space.assemble_vector(solver.cell_residual(dual.slab, dual.u_primal, at_zero=True))
        residual += solver.action(dual.slab, dual.u_primal.values)
    else:
        residual = solver.residual(dual.slab, dual.u_primal)
    residual = solver.constraints.admissible_load(residual)
    if dual.primal_contact is not None:
        residual[dual.primal_contact.any(1)] = 0
    return np.array([(residual * solver.interpolate(dual.enriched, z)).sum(1) for z in dual.duals])
