"""One cycle of multigrid for a spatial matrix, in PETSc: down to linear elements, and from there by GAMG."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from petsc4py import PETSc

from ..spaces.element import Block, element
from ..spaces.families import LAGRANGE
from ..spaces.matrices import in_time, multiply, petsc_matrix
from ..spaces.space import Space
from . import options


def set_multigrid(pc: PETSc.PC, nodes: Space, is_fixed: np.ndarray, units: np.ndarray, may_rotate: bool) -> None:
    """Make it the preconditioner of a matrix whose rows run over some nodes, and then over the components at each.

    Args:
        pc: It has the matrix.
        nodes: A scalar space with a dof at each node.
        is_fixed: [node, component], the rows that are those of the identity.
        units: [component], by which the matrix's unknowns have been divided.
        may_rotate: Whether the components are those of one vector in space, and are coupled as in elasticity.
    """
    _, matrix = pc.getOperators()
    matrix.setBlockSize(len(units))
    has_symmetry = is_symmetric(matrix)
    algebraic = options.SMOOTHED_AGGREGATION if has_symmetry and len(units) > 1 else options.PLAIN_AGGREGATION
    if nodes.element.degree == 0 or (linear := _linear_space(nodes)) is nodes:
        linear = nodes
        coarse = matrix
    else:
        prolongation, is_dropped = _prolongation(nodes, linear, is_fixed)
        coarse = matrix.ptap(prolongation)
        coarse.setDiagonal(_vector(coarse, is_dropped), PETSc.InsertMode.ADD_VALUES)
        coarse.setBlockSize(len(units))
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, prolongation)
        pc.getMGCoarseSolve().setOperators(coarse)
        algebraic = options.two_degrees(algebraic, has_symmetry)
    if may_rotate and has_symmetry:
        coarse.setNearNullSpace(_rigid_motions(coarse, linear, units))
    options.set_up(pc, algebraic)


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Judged by its product with one random vector. Collective."""
    probe = np.random.default_rng(0).standard_normal(matrix.local_size[0])
    forward, backward = (multiply(matrix, probe, transpose) for transpose in (False, True))
    difference, size = matrix.comm.tompi4py().allreduce(abs(np.array([forward - backward, forward])).sum(1))
    return bool(difference <= 1e-13 * size)


def _linear_space(nodes: Space) -> Space:
    """Continuous linear elements. They serve discontinuous ones too, whose jumps the smoother removes."""
    linear = element(Block(LAGRANGE.basis(nodes.element.cell, 1), support=nodes.element.blocks[0].support))
    return nodes if nodes.element is linear else Space(nodes.mesh, linear)


def _prolongation(nodes: Space, linear: Space, is_fixed: np.ndarray) -> tuple[PETSc.Mat, np.ndarray]:
    """The interpolation from linear elements; and which of their dofs it leaves out, since they are fixed."""
    count = is_fixed.shape[1]
    rows = in_time(nodes.injection(linear) @ linear.local_rows(), count)
    matrix = petsc_matrix(nodes.comm, rows, linear.owned_size * count)
    is_dropped = linear.interpolate(nodes, 1.0 * is_fixed).ravel() > 0.5
    right, left = matrix.createVecs()
    left.array_w[:] = ~is_fixed.ravel()
    right.array_w[:] = ~is_dropped
    matrix.diagonalScale(left, right)
    return matrix, is_dropped


def _vector(matrix: PETSc.Mat, values: np.ndarray) -> PETSc.Vec:
    vector = matrix.createVecRight()
    vector.array_w[:] = values.ravel()
    return vector


def _rigid_motions(matrix: PETSc.Mat, nodes: Space, units: np.ndarray) -> PETSc.NullSpace:
    """The translations and rotations, orthonormal. They cost a solid no energy, so every level must hold them."""
    cells = nodes.mesh.local.taken(nodes.cell_of_dof)
    x = cells.coordinates(nodes.dofs.nodes[nodes.node_of_dof, None])[:, 0]
    x = x - nodes.comm.allreduce(x.sum(0)) / nodes.size
    axes = np.eye(len(units))
    rotations = [x @ (np.outer(a, b) - np.outer(b, a)) for a, b in combinations(axes, 2)]
    motions = np.reshape([*(np.broadcast_to(axis, x.shape) for axis in axes), *rotations] / units, (-1, x.size))
    motions = np.linalg.solve(np.linalg.cholesky(nodes.comm.allreduce(motions @ motions.T)), motions)
    return PETSc.NullSpace().create(vectors=[_vector(matrix, motion) for motion in motions], comm=matrix.comm)
