"""The error of a shape that cells only interpolate; and what a polygon's kinks change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...geometry.smoothing import smoothing_of
from ...meshes.charts import Charts
from ...parallel import summed_over_ranks
from ...slabs.dual import DualLoad, DualSlab
from ...slabs.objective import GoalForms
from ...slabs.solver import SlabSolver
from ...slabs.solver_cache import SolverCache
from ...sweeps.subproblem import Subproblem
from ..localisation import quotient
from .source import ErrorSource, SlabError, SlabEstimate


class Geometry(ErrorSource):
    """How much the Lagrangian changes on each cell with a better shape.

    That shape is interpolated in two more degrees, which is the part that refining reduces. It also has the charts'
    misfit, which stays. Both move a wall to one side only, since on a rough chart their integrals are small by chance.
    Most of the change in a leaf is undone by its neighbours, so it is summed over each root.
    """

    name = "geometry"
    cause = "the cells do not follow the true shape closely enough"
    advice = "Give a finer mesh there, with a vertex wherever the shape is not smooth"
    misfit_factor = 2
    """One more degree shows all of a smooth shape's misfit, but only a part of that at a corner."""
    least_share = 0.003
    """So much of a leaf's change counts in any case. A root's sum may vanish by symmetry."""

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        self._change = None
        roots = subproblem.inputs.forest.roots
        if roots.charts and roots.misfit is not None:
            degree = roots.charts.basis_of_leaves(subproblem.weighing.level.rule.space).degree
            better = roots.charts.plus(roots.misfit, self.misfit_factor)
            self._change = ChangeOfShape(subproblem, bends=better, shape_degree=degree + 2, one_sided_above=degree)

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        if self._change is None:
            return None
        mesh = dual.slab.mesh
        changes = self._change.on_cells(dual)
        by_root = np.zeros((len(mesh.forest.roots), len(changes), 2))
        np.add.at(by_root, mesh.local.root, np.transpose([changes, abs(changes)]))
        signed, sizes = summed_over_ranks(mesh.comm, by_root)[mesh.local.root].T
        return SlabError(cells=abs(changes) * quotient(abs(signed), sizes).clip(min=self.least_share))


class Smoothing:
    """To first order, what each goal would gain if the walls had no kinks. It is no error of the mesh's own problem."""

    share = 1e-3
    """The Lagrangian is differenced over this share of the way, which folds no cell."""

    def __init__(self, subproblem: Subproblem) -> None:
        roots = subproblem.inputs.forest.roots
        self._change = None
        if smoothing := smoothing_of(roots):
            charts = roots.bends.plus(smoothing, self.share)
            degree = roots.bends.basis_of_leaves(subproblem.weighing.level.rule.space).degree
            self._change = ChangeOfShape(subproblem, charts, shape_degree=max(degree, smoothing.basis.degree))

    def on_slab(self, dual: DualSlab) -> np.ndarray | None:
        """[goal, local cell], with signs; None if there are no kinks. Collective."""
        return None if self._change is None else np.nan_to_num(self._change.on_cells(dual)) / self.share


class ChangeOfShape:
    """L(u_h, z) on cells with other bends, less that on their own. u_h and z move with the cells.

    Args:
        subproblem: Whose Lagrangian it is.
        bends: The other bends, on all roots that have their own.
        shape_degree: The degree in which leaves interpolate them.
        one_sided_above: As in `Rule`.
    """

    def __init__(self, subproblem: Subproblem, bends: Charts, shape_degree: int, one_sided_above: int = 0) -> None:
        weighing = subproblem.weighing
        rule = replace(weighing.level.rule, bends=bends, shape_degree=shape_degree, one_sided_above=one_sided_above)
        self._bends = bends
        self._solvers = SolverCache(replace(weighing.level, rule=rule, is_solved=False), weighing.lessons)
        self._other_goals = subproblem.goal_forms(self._solvers, lengths_of=subproblem.primal)
        self._own_goals = subproblem.goal_forms(weighing, lengths_of=subproblem.primal)

    def on_cells(self, dual: DualSlab) -> np.ndarray:
        """[dual, local cell]. Collective."""
        slab = dual.slab
        own = dual.weighing
        other = self._solvers.on(slab.mesh, own.space)
        is_bent = np.isin(slab.mesh.local.root, self._bends.roots)
        # A face gives its terms to both of its cells.
        wanted = None if own.level.equation.has_faces else is_bent
        residual = other.cell_residual(slab, dual.u_embedded, wanted=wanted)
        residual -= own.cell_residual(slab, dual.u_embedded, wanted=wanted)
        moved_data = np.nan_to_num(other.dirichlet.on_slab(slab, own.time) - own.dirichlet.on_slab(slab, own.time))
        changes = []
        for z, reaction, load in zip(dual.duals, dual.reactions, dual.loads, strict=True):
            weights = own.space.to_cells(z)
            of_goal = _goal(dual, load, other, self._other_goals) - _goal(dual, load, own, self._own_goals)
            of_form = (residual * weights).sum((1, 2))
            of_form += other.imbalance(slab, dual.u_embedded, weights) - own.imbalance(slab, dual.u_embedded, weights)
            changes.append(of_goal - of_form + own.space.share((reaction * moved_data).sum(1)))
        return np.array(changes)


def _goal(dual: DualSlab, load: DualLoad, solver: SlabSolver, forms: Sequence[GoalForms]) -> np.ndarray:
    """[local cell]: the terms of L that a goal has beside the form's, on the shape that a solver and its forms see."""
    total = np.zeros(len(dual.slab.mesh.local))
    for goal in load.goals(forms):
        total += goal.on_cells(dual.slab, load.at_primal)
        if goal.flux is not None and goal.flux.counts_on(dual.slab):
            weights = solver.space.to_cells(goal.flux.weights(dual.weighing, dual.slab))
            total += (goal.flux.elsewhere(solver, dual.slab, "z", u=dual.u_embedded.values) * weights).sum((1, 2))
    return total
