"""The numbers of a space's free dofs, which each rank finds for its own cells alone.

Dofs are counted in order of their first appearance along all the leaves, so the numbers are the same on any number of
ranks. A dof belongs to the rank of the first cell that has it.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ..meshes.directory import Directory
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.names import number_by_first_use
from .dofs import Dofs
from .hanging import hanging_dofs


class Numbering:
    """Collective.

    Attributes:
        starts: The first free dof of each rank, and the number of all.
        first_uses: [owned dof], its first place among the local cells' dofs.
        needed: The free dofs on which the local cells depend, in ascending order.
        rows: P, from those to the local cells' dofs.
        is_free: [local cell, dof], whether it lies in its field's support, and does not hang.
    """

    def __init__(self, mesh: LeafMesh, dofs: Dofs) -> None:
        comm = mesh.comm
        of_cells = dofs.names(mesh.local_vertex_names).ravel()
        places, first = number_by_first_use(of_cells)
        is_present = dofs.present_on(mesh.local)
        names, hanging, weights = hanging_dofs(mesh, dofs, places.reshape(-1, dofs.size), of_cells[first], is_present)
        # A dof outside its field's support is zero, as if it hung on no masters.
        hanging = np.append(hanging, np.flatnonzero(~is_present.ravel()[first]))
        weights.resize(len(hanging), len(names))
        is_free = np.ones(len(names), dtype=bool)
        is_free[hanging] = False
        self.is_free = is_free[places].reshape(-1, dofs.size)

        free = np.flatnonzero(is_free)
        is_owned, self.starts, numbers = numbered(comm, names[free], int(is_free[: len(first)].sum()))
        self.first_uses = first[free[is_owned]]
        order = np.argsort(numbers, kind="stable")
        self.needed = numbers[order]

        columns = np.empty(len(names), dtype=np.int32)
        columns[free[order]] = np.arange(len(free))
        if not len(hanging):
            entries = np.ones(len(places)), columns[places], np.arange(len(places) + 1, dtype=np.int32)
            self.rows = sparse.csr_matrix(entries, (len(places), len(free)))
            return
        columns[hanging] = len(free) + np.arange(len(hanging))
        weights = sparse.csr_matrix((weights.data, columns[weights.indices], weights.indptr), (len(hanging), len(free)))
        weights.sort_indices()
        self.rows = sparse.vstack([sparse.identity(len(free), format="csr"), weights], format="csr")[columns[places]]


def numbered(comm: MPI.Comm, names: np.ndarray, on_cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the names of some free dofs, of which so many lie on the local cells, in order, and the others follow.

    Returns whether each is owned, the `starts` of the ranks, and the number of each.
    """
    if comm.size == 1:
        return np.full(len(names), True), np.array([0, len(names)]), np.arange(len(names))
    claims = Directory(comm, names[:on_cells], np.full(on_cells, comm.rank, dtype=np.int32))
    places, owners = claims.look_up(names[:on_cells])
    is_owned = np.zeros(len(names), dtype=bool)
    is_owned[places] = owners == comm.rank
    starts = np.cumsum([0, *comm.allgather(int(is_owned.sum()))])
    numbers = np.empty(len(names), dtype=np.int64)
    numbers[is_owned] = np.arange(starts[comm.rank], starts[comm.rank + 1])
    others = np.flatnonzero(~is_owned)
    places, theirs = Directory(comm, names[is_owned], numbers[is_owned]).look_up(names[others])
    assert len(places) == len(others), "A master of a hanging node lies on no leaf."
    numbers[others[places]] = theirs
    return is_owned, starts, numbers
