"""PETSc's fieldsplit for a slab: over its nodes in time, a saddle point's two blocks, and a block's fields."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..spaces.element import element
from ..spaces.space import Space
from . import options
from .constraints import Constraints
from .multigrid import is_symmetric, set_multigrid
from .options import Blocks, Method
from .schur import SchurComplement


def split_in_time(ksp: PETSc.KSP, constraints: Constraints, time_nodes: int, backward: bool) -> list[PETSc.PC]:
    """Precondition by block Gauss–Seidel over the nodes in time. Returns each node's, with the method's own options."""
    space = constraints.space
    rows = constraints.rows(np.full(space.owned_size, True), time_nodes).reshape(-1, time_nodes).T
    pc = PETSc.PC().create(ksp.comm)
    pc.setOptionsPrefix(f"{ksp.prefix}time_")
    pc.setOperators(*ksp.getOperators())
    pc.setType("fieldsplit")
    ksp.setPC(pc)
    block_size = _block_size(space, range(len(space.element.blocks)))
    _set_splits(pc, rows[::-1] if backward else rows, [block_size] * time_nodes)
    of_nodes = [block.getPC() for block in _blocks_of(pc)]
    for of_node in of_nodes:
        of_node.setOptionsPrefix(ksp.prefix)
        of_node.setFromOptions()
    return of_nodes


def split_as_given(pc: PETSc.PC, constraints: Constraints, time_nodes: int, method: Method) -> None:
    """Give a user's fieldsplit a split for each field, or for each group that the options name."""
    space = constraints.space
    fields = range(len(space.element.blocks))
    named = [method.parameters.get(f"pc_fieldsplit_{n}_fields") for n in fields]
    groups = [[int(field) for field in str(text).split(",")] for text in named if text is not None]
    groups = groups or [[field] for field in fields]
    splits = [constraints.rows(np.isin(space.field_of_dof, group), time_nodes) for group in groups]
    _set_splits(pc, splits, [_block_size(space, group) * time_nodes if len(group) == 1 else 1 for group in groups])


@dataclass(frozen=True)
class SpatialPreconditioner:
    """Sets up the preconditioner of one node in time. Where the user's options name one for a block, that stays.

    Attributes:
        constraints: The constraints of its space.
        blocks: What the plan has chosen.
        units: [component], by which the matrix's unknowns have been divided.
        is_coupled: [component, component], whether that block of the matrix has entries.
    """

    constraints: Constraints
    blocks: Blocks
    units: np.ndarray
    is_coupled: np.ndarray

    def set_up(self, pc: PETSc.PC) -> None:
        space = self.constraints.space
        fields = range(len(space.element.blocks))
        multipliers = self.blocks.roles.multipliers
        if not multipliers:
            self._on_fields(pc, fields)
            return
        others = [field for field in fields if field not in multipliers]
        splits = [self.constraints.rows(np.isin(space.field_of_dof, group), 1) for group in (others, multipliers)]
        _set_splits(pc, splits, [_block_size(space, others), 1])
        of_others, of_multipliers = _blocks_of(pc)
        self._on_fields(of_others.getPC(), others)
        if options.names_schur_matrix(pc):
            options.set_up(of_multipliers.getPC(), options.factors(is_symmetric=False))
        else:
            schur = SchurComplement(pc.getOperators()[1], self.constraints, self.blocks)
            schur.precondition(of_multipliers, of_others.getPC())

    def _on_fields(self, pc: PETSc.PC, fields: Sequence[int]) -> None:
        """For the block of some fields: Gauss–Seidel over the groups that share their nodes."""
        space = self.constraints.space
        if len(fields) == 1:
            self._on_group(pc, fields)
            return
        kinds = {field: space.element.blocks[field].scalar for field in fields}
        groups = [[field for field in fields if kinds[field] == kind] for kind in dict.fromkeys(kinds.values())]
        rows = np.cumsum(np.isin(space.field_of_dof, fields)) - 1 + pc.getOperators()[1].owner_range[0]
        by_node = [space.by_node(group) for group in groups]
        if len(groups) == 1:  # The split only orders the rows, but PETSc needs two.
            by_node.append(np.zeros((0, 1), dtype=int))
        pc.setType("fieldsplit")
        _set_splits(pc, [rows[dofs] for dofs in by_node], [dofs.shape[1] for dofs in by_node])
        for group, block in zip(groups, _blocks_of(pc), strict=False):
            self._on_group(block.getPC(), group)

    def _on_group(self, pc: PETSc.PC, fields: Sequence[int]) -> None:
        space = self.constraints.space
        if self.blocks.are_factored:
            options.set_up(pc, options.factors(is_symmetric(pc.getOperators()[1])))
        elif options.names_preconditioner(pc) or set(fields) <= set(self.blocks.roles.algebraic):
            options.set_up(pc, options.INCOMPLETE)
        else:
            block = space.element.blocks[fields[0]]
            scalar = element(block.scalar)
            nodes = space if space.element is scalar else Space(space.mesh, scalar)
            components = [component for field in fields for component in space.element.components[field]]
            is_vector = len(fields) == 1 and block.shape == (space.element.cell.dim,) and len(components) > 1
            may_rotate = is_vector and bool(self.is_coupled[components[0], components[1]])
            set_multigrid(pc, nodes, self.constraints.fixed[space.by_node(fields)], self.units[components], may_rotate)


def _block_size(space: Space, fields: Sequence[int]) -> int:
    """How many of some fields' dofs stand together at a node, in the space's own order."""
    return space.dofs.at_node[fields[0]] if len(fields) == 1 else 1


def _set_splits(pc: PETSc.PC, splits: Sequence[np.ndarray] | np.ndarray, block_sizes: Sequence[int]) -> None:
    for number, (rows, block_size) in enumerate(zip(splits, block_sizes, strict=True)):
        index_set = PETSc.IS().createGeneral(rows.astype(PETSc.IntType).ravel(), comm=pc.comm)
        index_set.setBlockSize(block_size)
        pc.setFieldSplitIS((str(number), index_set))


def _blocks_of(pc: PETSc.PC) -> list[PETSc.KSP]:
    """The solvers of a fieldsplit's blocks, with their matrices but not yet set up."""
    pc.setUp()
    return pc.getFieldSplitSubKSP()
