"""One PETSc KSP on a slab's Jacobian, or its transpose, under the constraints."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from . import options
from .constraints import Constraints
from .fieldsplit import SpatialPreconditioner, split_as_given, split_in_time
from .iterative_refinement import LinearSolveError
from .operators import Operator
from .options import Method
from .scaling import Scaling


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a converged reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


class Krylov:
    """A⁻¹ or its transpose, by a given method on the scaled matrix. A factorisation serves both."""

    def __init__(self, operator: Operator, constraints: Constraints, method: Method, prefix: str) -> None:
        self._operator = operator
        self._constraints = constraints
        self._prefix = prefix
        self.method = method
        self._components = constraints.components
        self._solvers: dict[bool, PETSc.KSP] = {}
        self.iterations = 0

    @property
    def _scaling(self) -> Scaling:
        return self._constraints.scaling_of(self._operator)

    def _create(self, transposed: bool) -> PETSc.KSP:
        constraints = self._constraints
        ksp = PETSc.KSP().create(self._operator.matrix.comm)
        matrix = constraints.constrain(self._scaling.applied(self._operator.matrix))
        approximation = matrix if self.method.is_schur else constraints.pinned(matrix)
        if transposed:
            same = approximation is matrix
            matrix = matrix.transpose(PETSc.Mat())
            approximation = matrix if same else approximation.transpose(PETSc.Mat())
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(constraints.singular(matrix), approximation)
        ksp.setFromOptions()
        time_nodes = self._operator.time_nodes
        preconditioners = [ksp.getPC()]
        if self.method.split_in_time and time_nodes > 1:
            preconditioners = split_in_time(ksp, constraints, time_nodes, backward=transposed)
        for pc in preconditioners:
            if self.method.blocks is not None:
                units = self._scaling.rows if transposed else self._scaling.columns
                SpatialPreconditioner(constraints, self.method.blocks, units, self._scaling.blocks > 0).set_up(pc)
            elif pc.getType() == "fieldsplit":
                split_as_given(pc, constraints, time_nodes, self.method)
        return ksp

    @cached_property
    def _symmetric(self) -> bool:
        """Whether the scaled matrix is, judged by its product with one random vector."""
        scaling = self._scaling
        components = self._components
        factors = components.spread(scaling.columns)
        shape = (len(components.of_dof), self._operator.time_nodes)
        probe = factors * np.random.default_rng(0).standard_normal(shape)
        forward = self._operator.apply(probe)
        backward = self._operator.apply(probe, transpose=True)
        same = (components.sums(forward - backward) <= 1e-13 * components.sums(forward)).all()
        return bool(same and np.array_equal(scaling.rows, scaling.columns))

    @property
    def is_factored(self) -> bool:
        """Whether it is an exact factorisation. A user's may be approximate."""
        return not self.method.by_user and self._is_direct

    @property
    def _is_direct(self) -> bool:
        return all(self._parameters.get(name) == options.DIRECT[name] for name in ("ksp_type", "pc_type"))

    @cached_property
    def _parameters(self) -> dict[str, Any]:
        """Cholesky's method would read half of the matrix, and so solve another system."""
        parameters = self.method.parameters
        if parameters.get("pc_type") == "cholesky" and not self._symmetric:
            return parameters | options.DIRECT | {"ksp_type": parameters["ksp_type"]}
        return parameters

    def apply(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        direct = self._is_direct
        assembled_transposed = transpose and not direct and not self._symmetric
        into = self._scaling.rows
        back = self._scaling.columns
        if transpose:
            into, back = back, into
        with options.inserted(self._prefix, self._parameters), options.blamed(self.method):
            if assembled_transposed not in self._solvers:
                self._solvers[assembled_transposed] = self._create(assembled_transposed)
            ksp = self._solvers[assembled_transposed]
            solution, right = ksp.getOperators()[0].createVecs()
            right.array_w[:] = (load * self._components.spread(into)).ravel()
            # A power of two, so that PETSc's absolute tolerances do not depend on the load's unit.
            size = np.exp2(np.frexp(right.norm(PETSc.NormType.INFINITY))[1].clip(-1000, 1000))
            right.scale(1 / size)
            (ksp.solveTranspose if transpose and direct else ksp.solve)(right, solution)
        self.iterations = ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            raise LinearSolveError(f"the linear solve failed with {reason_name(PETSc.KSP.ConvergedReason, reason)}")
        return solution.array_r.reshape(load.shape) * self._components.spread(size * back)
