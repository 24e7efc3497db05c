"""The constraints that keep a space conforming where a leaf meets a larger one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..meshes.directory import Directory
from ..meshes.leaf_mesh import HangingContacts, LeafMesh
from ..meshes.names import positions
from ..parallel import anywhere
from .dofs import Dofs


class HangingDofs(NamedTuple):
    """The dofs that hang on a rank's cells, and how they follow from their masters.

    Attributes:
        names: The names of the local cells' dofs, and then of the masters that only other ranks' cells have.
        places: The places among those of the dofs that hang.
        weights: The matrix that gives their values from those of the others.
    """

    names: np.ndarray
    places: np.ndarray
    weights: sparse.csr_matrix


def hanging_dofs(
    mesh: LeafMesh, dofs: Dofs, numbers: np.ndarray, names: np.ndarray, is_present: np.ndarray
) -> HangingDofs:
    """A dof hangs if it lies on an edge or face of a larger cell around its own that a leaf still has whole.

    Collective.

    Args:
        mesh: The leaves.
        dofs: The dofs of a cell.
        numbers: [local cell, dof], their places in `names`.
        names: The names of the local cells' dofs.
        is_present: [local cell, dof], whether it lies in its field's support. Its masters then do too.
    """
    if mesh.hanging_contacts is None:
        return HangingDofs(names, np.zeros(0, dtype=int), sparse.csr_matrix((0, len(names))))
    seen, masters, weights = _constraints(mesh.hanging_contacts, dofs, numbers, is_present)
    directory = Directory(mesh.comm, names[seen], masters, weights)

    # A master may hang itself, and on a cell of yet another rank.
    found = []
    asked = 0
    while anywhere(mesh.comm, asked < len(names)):
        places, masters, weights = directory.look_up(names[asked:])
        places = places + asked
        asked = len(names)
        row, master = np.nonzero(weights)
        wanted = masters[row, master]
        columns = positions(names, wanted)
        foreign, which = np.unique(wanted[columns < 0], return_inverse=True)
        columns[columns < 0] = len(names) + which
        names = np.append(names, foreign)
        found.append((weights[row, master], places[row], columns))
    entries, rows, columns = map(np.concatenate, zip(*found, strict=True))
    hanging, rows = np.unique(rows, return_inverse=True)
    matrix = sparse.csr_matrix((entries, (rows, columns)), shape=(len(hanging), len(names)))
    is_free = np.isin(np.arange(len(names)), hanging, invert=True)
    while not is_free[matrix.indices].all():
        matrix = (matrix @ sparse.diags(is_free.astype(float)) + matrix[:, hanging] @ matrix).tocsr()
        matrix.eliminate_zeros()
    return HangingDofs(names, hanging, matrix)


def _constraints(
    contacts: HangingContacts, dofs: Dofs, numbers: np.ndarray, is_present: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The numbers of the dofs on the contacts; and [that dof, dof of its larger cell], the names and the weights."""
    rows, dof = np.nonzero(dofs.may_hang[contacts.part, contacts.contact] & is_present[contacts.cell])
    hanging, once = np.unique(numbers[contacts.cell[rows], dof], return_index=True)
    rows = rows[once]
    dof = dof[once]
    parts = contacts.part[rows]
    weights = np.empty((len(hanging), dofs.size))
    for part in np.unique(parts).tolist():
        weights[parts == part] = dofs.master_weights(part)[dof[parts == part]]
    return hanging, dofs.names(contacts.vertices[rows]), weights
