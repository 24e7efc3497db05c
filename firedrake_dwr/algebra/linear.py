"""One PETSc KSP on a slab's Jacobian, or its transpose, under the constraints."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from . import options
from .constraints import Constraints
from .iterative_refinement import LinearSolveError
from .operators import Operator
from .options import BEYOND_MASS, Method
from .scaling import Scaling
from .schur import CahouetChabard, Lubrication, SchurParts, SumOfInverses


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a converged reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def set_splits(ksp: PETSc.KSP, constraints: Constraints, time_nodes: int, method: Method, backward: bool) -> None:
    """Gives a fieldsplit its index sets. Those over time run `backward` for a transposed matrix."""
    pc = ksp.getPC()
    if pc.getType() != "fieldsplit":
        return
    space = constraints.space
    fields = range(len(space.element.blocks))
    field_of_dof = space.dofs.block_of_dof[space.node_of_dof]
    if method.split_in_time:
        splits = list(constraints.rows(np.full(space.owned_size, True), time_nodes).reshape(-1, time_nodes).T)
        if backward:
            splits.reverse()
        block_sizes = [space.dofs.at_node[0]] * time_nodes
    else:
        named = [method.parameters.get(f"pc_fieldsplit_{n}_fields") for n in fields]
        groups = [[int(field) for field in str(text).split(",")] for text in named if text is not None]
        groups = groups or [[field] for field in fields]
        splits = [constraints.rows(np.isin(field_of_dof, group), time_nodes) for group in groups]
        block_sizes = [space.dofs.at_node[group[0]] * time_nodes if len(group) == 1 else 1 for group in groups]
    for number, (rows, block_size) in enumerate(zip(splits, block_sizes, strict=True)):
        index_set = PETSc.IS().createGeneral(rows.copy(), comm=space.comm)
        index_set.setBlockSize(block_size)
        pc.setFieldSplitIS((str(number), index_set))


class Krylov:
    """A⁻¹ or its transpose, by a given method on the scaled matrix. A factorisation serves both.

    With `schur_parts`, PETSc builds its preconditioner from A plus the pressure's mass matrix.
    """

    def __init__(
        self, operator: Operator, constraints: Constraints, method: Method, prefix: str, schur_parts: SchurParts | None
    ) -> None:
        self._operator = operator
        self._constraints = constraints
        self._prefix = prefix
        self._schur_parts = schur_parts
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
        if self._schur_parts is None:
            approximation = constraints.pinned(matrix)
        else:
            approximation = constraints.constrain(
                self._scaling.applied(self._operator.matrix + self._schur_parts.pressure_mass)
            )
        if transposed:
            same = approximation is matrix
            matrix = matrix.transpose(PETSc.Mat())
            approximation = matrix if same else approximation.transpose(PETSc.Mat())
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(constraints.singular(matrix), approximation)
        ksp.setFromOptions()
        set_splits(ksp, constraints, self._operator.time_nodes, self.method, transposed)
        if self._schur_parts is not None and BEYOND_MASS.items() <= self._parameters.items():
            ksp.setUp()
            of_velocity, of_pressure = (block.getPC() for block in ksp.getPC().getFieldSplitSubKSP())
            inverse: SumOfInverses
            if self._schur_parts.has_inertia:
                inverse = CahouetChabard(approximation, self._schur_parts, constraints, self._scaling, transposed)
            else:
                inverse = Lubrication(approximation, constraints, of_velocity)
            of_pressure.setPythonContext(inverse)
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
        return all(self._parameters[name] == options.DIRECT[name] for name in ("ksp_type", "pc_type"))

    @cached_property
    def _parameters(self) -> dict[str, Any]:
        """Cholesky's method would read half of the matrix, and so solve another system."""
        parameters = self.method.parameters
        if parameters["pc_type"] == "cholesky" and not self._symmetric:
            return parameters | options.DIRECT | {"ksp_type": parameters["ksp_type"]}
        return parameters

    def apply(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        direct = self._is_direct
        assembled_transposed = transpose and not direct and not self._symmetric
        into = self._scaling.rows
        back = self._scaling.columns
        if transpose:
            into, back = back, into
        with options.inserted(self._prefix, self._parameters), options.blamed(self.method.by_user):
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
