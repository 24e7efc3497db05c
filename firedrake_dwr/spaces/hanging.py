"""The constraints that keep a space conforming where a leaf meets a larger one."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..meshes.leaf_mesh import LeafMesh
from ..meshes.names import positions
from .dofs import Dofs


def hanging_dofs(
    mesh: LeafMesh, dofs: Dofs, numbers: np.ndarray, names: np.ndarray
) -> tuple[np.ndarray, sparse.csr_matrix]:
    """The numbers of the hanging dofs, and the matrix that gives their values from those of the others.

    A dof hangs if it lies on an edge or face of a larger cell around its own that a leaf still has whole.

    Args:
        mesh: The leaves.
        dofs: Those of a cell.
        numbers: [leaf, dof], for all dofs.
        names: The name of each number.
    """
    forest = mesh.forest
    contacts = forest.cell.contacts
    larger = list(forest.larger_cells(mesh.leaves))
    if not larger:
        return np.zeros(0, dtype=int), sparse.csr_matrix((0, len(names)))
    # A row for each leaf and each larger cell of which it is a part.
    leaf, part, keys = map(np.concatenate, zip(*larger, strict=True))
    larger_vertices = forest.vertex_names(keys)
    rows, contact = np.nonzero(dofs.may_hang.sum(2)[part])
    wanted = forest.entity_names(keys, contacts, larger_vertices)[rows, contact]
    is_whole = positions(forest.entity_names(mesh.leaves, contacts, mesh.vertex_names).ravel(), wanted) >= 0
    rows = rows[is_whole]

    pair, dof = np.nonzero(dofs.may_hang[part[rows], contact[is_whole]])
    hanging, once = np.unique(numbers[leaf[rows[pair]], dof], return_index=True)
    rows = rows[pair][once]
    dof = dof[once]
    values = np.empty((len(hanging), dofs.size))
    for number in np.unique(part[rows]).tolist():
        in_part = part[rows] == number
        values[in_part] = dofs.master_weights(number)[dof[in_part]]
    constraint, master = np.nonzero(values)
    column = positions(names, dofs.names(larger_vertices[rows])[constraint, master])
    weights = sparse.csr_matrix((values[constraint, master], (constraint, column)), shape=(len(hanging), len(names)))
    # A master may hang itself.
    while np.isin(weights.indices, hanging).any():
        is_free = np.isin(np.arange(len(names)), hanging, invert=True)
        weights = (weights @ sparse.diags(is_free.astype(float)) + weights[:, hanging] @ weights).tocsr()
        weights.eliminate_zeros()
    return hanging, weights
