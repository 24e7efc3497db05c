"""The problem in higher degrees than the primal's, as a subproblem that is solved on its own."""

from __future__ import annotations

import numpy as np

from ..meshes.leaf_mesh import LeafMesh
from ..slabs.solver_cache import SolverCache
from .discretisation import Discretisation
from .flow import FlowSubproblem
from .subproblem import Subproblem


class Raised(Subproblem):
    """It keeps to the grid and the guess that it is given.

    Args:
        discretisation: The run's.
        solvers: Of its form, in the higher degrees.
        flow_rise: How far the degrees of its flow lie above those of the run's.
    """

    phase = "check"
    is_check = True

    def __init__(self, discretisation: Discretisation, solvers: SolverCache, flow_rise: int) -> None:
        self.discretisation = discretisation
        self.equation = discretisation.equation
        self.steady = discretisation.steady
        self.objectives = discretisation.objectives
        self.inputs = solvers.level.factory.inputs
        self.primal = solvers
        self.primal_goals = discretisation.goal_forms(solvers)
        self.flow = None
        if (flow := discretisation.flow) is not None:
            self.flow = FlowSubproblem(flow.equation, self.inputs.snapshot.forests, flow_rise, flow.time_degree)

    def known_mesh(self, leaves: np.ndarray) -> LeafMesh | None:
        return self.discretisation.known_mesh(leaves)
