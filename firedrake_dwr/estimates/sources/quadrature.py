"""The error of numerical integration. The primal and the enriched problem share one rule, so DWR is blind to it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...forms.links import links_in
from ...slabs.dual import DualSlab
from ...slabs.solver import SlabSolver
from ...sweeps.subproblem import Subproblem
from .cell_integrals import LocalLagrangian
from .source import SIGNIFICANT, STRONG_SINGULARITY, ErrorSource, SlabError, SlabEstimate


class Quadrature(ErrorSource):
    """How much the Lagrangian changes on each cell with a finer rule.

    Where an integral grows like r^α, n Gauss points leave an error of the order n^(−2α). So one more point shows only
    the share 2α/n of it. A solution upstream is sampled at the rule's points, so its Dirichlet data changes too.
    """

    name = "quadrature"
    cause = "the grid does not resolve the data in the form or the goal"
    advice = "Let the run refine further, or give a mesh and times that follow the data"

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        self._finer_goals = subproblem.goal_forms(subproblem.finer, lengths_of=subproblem.primal)
        self._samples_at_walls = bool(links_in(bc.value for bc in subproblem.equation.dirichlet))
        order = subproblem.inputs.data.of(subproblem.determining()).order_of_poles
        rule = subproblem.finer.level.factory.rule
        self._factor = max(rule.space, rule.time) / (2 * order) if order < STRONG_SINGULARITY else 1.0

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError:
        comm = dual.weighing.comm
        finer = self.subproblem.finer.on(dual.slab.mesh, dual.weighing.space)
        change = _ChangeOfForm(dual, finer)
        steps = np.zeros(len(dual.duals))
        cells = np.zeros((len(dual.duals), len(dual.slab.mesh.local)))
        for number, z in enumerate(dual.duals):
            lagrangian = LocalLagrangian(self.subproblem, dual, number)
            of_goal = self._change_of_goal(dual, number, lagrangian)
            significant = SIGNIFICANT * estimate.absolute_sum[number] / self._factor
            cells[number] = abs(of_goal - change.by_nodes(z))
            if not comm.allreduce(cells[number].sum()) > significant:
                continue
            cells[number] = abs(of_goal - change.by_cells(z))
            total = comm.allreduce(cells[number].sum())
            if finer.level.factory.time and total > significant:
                # The step takes the blame for the share that halving it would change.
                by_halving = lagrangian.over(0, 0.5) + lagrangian.over(0.5, 1) - lagrangian.over(0, 1)
                share = min(comm.allreduce(abs(by_halving).sum()) / total, 1.0)
                steps[number] = total * share
                cells[number] *= 1 - share
        if self._samples_at_walls:
            cells += _change_of_dirichlet_data(dual, finer)
        return SlabError(step=self._factor * steps, cells=self._factor * cells)

    def _change_of_goal(self, dual: DualSlab, number: int, lagrangian: LocalLagrangian) -> np.ndarray | float:
        """[local cell]"""
        values = dual.loads[number].at_primal
        return sum(
            share.in_forms(self._finer_goals).on_cells(dual.slab, values) - lagrangian.goal_on_cells(share)
            for share in lagrangian.shares
        )


def _change_of_dirichlet_data(dual: DualSlab, finer: SlabSolver) -> np.ndarray:
    """[goal, local cell]: the data on the finer level less that on the usual one, times the dual's flux."""
    usual = dual.weighing
    change = finer.dirichlet.on_slab(dual.slab, usual.time) - usual.dirichlet.on_slab(dual.slab, usual.time)
    return np.array([usual.space.share(abs((change * flux).sum(1))) for flux in dual.reactions])


class _ChangeOfForm:
    """A(u_h)(z) by the finer rule, less that by the usual one. Where both integrate the operator, only its load."""

    def __init__(self, dual: DualSlab, finer: SlabSolver) -> None:
        self._dual = dual
        self._finer = finer
        self._space = dual.weighing.space
        self._load_only = finer.level.has_exact_operator
        self._by_finer_rule = finer.cell_residual(dual.slab, dual.u_embedded, at_zero=self._load_only)

    @cached_property
    def _on_cells(self) -> np.ndarray:
        dual = self._dual
        if self._load_only:
            return self._by_finer_rule - dual.lagrangian.at_zero
        return self._by_finer_rule - dual.weighing.cell_residual(dual.slab, dual.u_embedded)

    @cached_property
    def _at_nodes(self) -> np.ndarray:
        if self._load_only:
            return self._space.assemble_vector(self._on_cells)
        return self._space.assemble_vector(self._by_finer_rule) + self._dual.residual

    def by_nodes(self, z: np.ndarray) -> np.ndarray:
        """[local cell]. This needs no further kernel, but overstates errors that cancel within a cell."""
        return self._space.share((self._at_nodes * z).sum(1))

    def by_cells(self, z: np.ndarray) -> np.ndarray:
        """[local cell]"""
        weights = self._space.to_cells(z)
        arguments = self._dual.slab, self._dual.u_embedded, weights, self._load_only
        on_faces = self._finer.imbalance(*arguments) - self._dual.weighing.imbalance(*arguments)
        return (self._on_cells * weights).sum((1, 2)) + on_faces
