"""Cells that a curved wall would fold, and the cure: their neighbours bend with the wall."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..internals import search_tree
from ..meshes.charts import Charts
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.lagrange import Basis, lagrange
from .nodes import Nodes
from .walls import Sliding, all_walls, names_of_parts, place_of, signatures

POOR = 0.25
"""A cell is poor if its bend leaves less than this share of its volume at some point."""
FAITHFUL = 0.2
"""An interpolant of a chart may change its Jacobian by this share."""
REACH = 1.5
"""The cells whose centres lie within so many sizes of a poor one's may bend with it."""
ENTRIES_IF_POOR = 1e6
"""The most entries of the cells' matrices for a `Relaxation` above degree two, while no cell folds."""
ENTRIES_IF_FOLDED = 1e7
"""The most entries of those matrices while some cell folds."""
CHUNK = 2000
"""The roots whose Jacobians are held at once."""


class TooCoarseError(ValueError):
    """The mesh is too coarse for its shape."""


def unfolded(roots: CoarseMesh, curved: np.ndarray) -> CoarseMesh:
    """The roots, with their charts changed off the `curved` facets until no cell folds; or a `TooCoarseError`."""
    # Between two facets on one smooth wall the volume tends to zero, whatever the rest of the cell does.
    has_flat_corner = np.bincount(curved // len(roots.cell.facets), minlength=len(roots)) > 1
    wanted = np.where(has_flat_corner, 0, POOR)
    best = roots.bends
    shares = _least_volumes(roots, best)
    for degree in sorted({2, 4, roots.bends.basis.degree}):
        if (shares > wanted).all():
            break
        patch = _around(roots, np.flatnonzero(shares <= wanted))
        most_entries = ENTRIES_IF_FOLDED if shares.min() <= 0 else ENTRIES_IF_POOR
        if degree > 2 and len(patch) * roots.cell.node_count(degree) ** 2 > most_entries:
            break
        relaxation = Relaxation(roots, curved, patch, degree)
        last = np.inf
        for _ in range(relaxation.max_rounds):
            charts = roots.bends.plus(relaxation.correction())
            found = _least_volumes(roots, charts)
            shortfall = _shortfall(found, wanted)
            if shortfall < _shortfall(shares, wanted):
                best, shares = charts, found
            if not 0 < sum(shortfall) < relaxation.least_gain * last:
                break
            last = sum(shortfall)
            relaxation.stiffen(found <= wanted)
    if shares.min() <= 0:
        root = shares.argmin()
        raise TooCoarseError(
            f"The mesh is too coarse for its shape near {place_of(roots.origin[root] + roots.offsets[root].mean(0))}: "
            "a cell there would fold over itself. Make the mesh finer there, with a vertex at each corner of the shape."
        )
    return roots.with_charts(best)


def least_degree(roots: CoarseMesh) -> int:
    """The lowest degree from which on interpolants of the charts are faithful. Thin simplices need a high one."""
    charts = roots.bends
    points, _ = roots.cell.quadrature(5)
    exact = charts.basis.gradients(points)
    inverses = np.linalg.inv(roots.straight_jacobians(charts.roots, roots.cell.centre[None, None]))
    for degree in range(charts.basis.degree - 1, 1, -1):
        losses = charts.basis.beyond(degree).T @ exact
        for rows in _chunks(len(charts)):
            # In the reference cell's own lengths, since a layer's thickness must be kept as well as its length.
            if abs(inverses[rows] @ _slopes(charts.bends[rows], losses)).max() > FAITHFUL:
                return degree + 1
    return 2


def _around(roots: CoarseMesh, poor: np.ndarray) -> np.ndarray:
    """The roots within `REACH` of some poor ones, and their neighbours."""
    centres = roots.origin + roots.offsets.mean(1)
    near = search_tree(centres).query_ball_point(centres[poor], REACH * roots.sizes[poor])
    return np.flatnonzero(np.isin(roots.vertices, roots.vertices[np.concatenate(near)]).any(1))


def _shortfall(shares: np.ndarray, wanted: np.ndarray) -> tuple[float, float]:
    """Sorts the better of two meshes first: by how far cells fold, and then by how poor they are."""
    return -shares.clip(max=0).sum(), (wanted - shares).clip(min=0).sum()


def _least_volumes(roots: CoarseMesh, charts: Charts) -> np.ndarray:
    """[root]: the least ratio of det J with its bend and without, on a lattice that nearly reaches its facets."""
    cell = roots.cell
    points = cell.centre + 0.995 * (lagrange(cell, charts.basis.degree + 1).nodes - cell.centre)
    gradients = charts.basis.gradients(points)
    shares = np.ones(len(roots))
    for rows in _chunks(len(charts)):
        straight = roots.straight_jacobians(charts.roots[rows], points[None])
        bent = straight + _slopes(charts.bends[rows], gradients)
        shares[charts.roots[rows]] = (_determinants(bent) / _determinants(straight)).min(1)
    return shares


def _determinants(matrices: np.ndarray) -> np.ndarray:
    """Of `matrices[..., i, j]` in two or three dimensions. For these LAPACK takes ten times as long."""
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return (matrices[..., 0] * np.cross(matrices[..., 1], matrices[..., 2])).sum(-1)


def _slopes(bends: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """[row, point, i, j], from `bends[row, node, i]` and `gradients[point, node, j]`."""
    return np.tensordot(bends, gradients, (1, 1)).swapaxes(1, 2)


def _chunks(count: int) -> list[slice]:
    return [slice(first, first + CHUNK) for first in range(0, count, CHUNK)]


class Relaxation:
    """The correction c of the bends b around some poor cells that minimises Σ_K w_K mean_K |∇(b + c)|².

    The mean, in place of the integral, makes small and thin cells stiff, so that they move as a whole (compare
    K. Stein, T. Tezduyar and R. Benney, J. Appl. Mech. 70, 2003). c vanishes on the curved walls, and slides along
    the others.

    Args:
        roots: With their bends.
        curved: The facets that lie on their true shape.
        patch: The roots on which c is not zero.
        degree: The degree of c.
    """

    max_rounds = 8
    least_gain = 0.95
    """Rounds end once one leaves more than this share of what the cells lacked."""
    stiffening = 8
    """Multiplies the w_K of the cells that a round leaves poor."""
    roughness = 9
    """Each degree of c above two costs so many times the last. A harmonic c alone would be rough at the vertices."""

    def __init__(self, roots: CoarseMesh, curved: np.ndarray, patch: np.ndarray, degree: int) -> None:
        self._patch = patch
        self._basis = basis = lagrange(roots.cell, degree)
        self._weights = np.ones(len(self._patch))
        nodes = Nodes(roots, self._patch, basis)
        self._numbers = nodes.numbers

        directions = _free_directions(roots, curved, nodes)
        directions[np.isin(nodes.entities, np.delete(roots.entity_names, patch, 0))] = 0
        count = len(nodes)
        in_blocks = sparse.bsr_matrix((directions, np.arange(count), np.arange(count + 1)))
        self._free = in_blocks.tocsc()[:, directions.any(1).ravel()]

        inverses = np.linalg.inv(roots.straight_jacobians(self._patch, roots.cell.centre[None, None])[:, 0])
        metrics = inverses @ inverses.swapaxes(1, 2)
        charts = roots.bends.with_roots(self._patch)
        bends = charts.bends[charts.rows_of(self._patch)[1]]
        self._stiffness = np.tensordot(metrics, _products_of_slopes(basis, basis), 2)
        self._loads = -np.tensordot(metrics, _products_of_slopes(basis, charts.basis), 2) @ bends
        self._penalty = self._roughness(basis) / roots.sizes[self._patch, None, None] ** 2

    def _roughness(self, basis: Basis) -> np.ndarray:
        """[node, node]: the weighted mean squares of what lower degrees miss of a polynomial."""
        matrix = np.zeros((len(basis), len(basis)))
        for degree in range(2, basis.degree):
            loss = basis.beyond(degree)
            matrix += self.roughness ** min(degree, 8) * loss.T @ loss / len(basis)
        return matrix

    def stiffen(self, is_poor: np.ndarray) -> None:
        """Raise the weights of some roots."""
        self._weights[is_poor[self._patch]] *= self.stiffening

    def correction(self) -> Charts:
        """c, for the present weights."""
        numbers = self._numbers
        dim = self._basis.cell.dim
        weights = self._weights[:, None, None]
        cells = weights * self._stiffness + self._penalty
        rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
        scalar = sparse.csr_matrix((cells.ravel(), (rows.ravel(), columns.ravel())))
        matrix = self._free.T @ sparse.kron(scalar, sparse.eye(dim)) @ self._free
        load = np.zeros((scalar.shape[0], dim))
        np.add.at(load, numbers, weights * self._loads)
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        moves = self._free @ factors.solve(self._free.T @ load.ravel())
        return Charts(self._patch, self._basis, moves.reshape(-1, dim)[numbers])


def _free_directions(roots: CoarseMesh, curved: np.ndarray, nodes: Nodes) -> np.ndarray:
    """[node, axis, direction]: along all walls that hold it. None on a curved one, or where labels change."""
    walls = all_walls(roots)
    directions = Sliding(roots, walls).directions(nodes.entities)
    parts = names_of_parts(roots, walls)
    regions = signatures(len(roots), roots.regions)[walls // len(roots.cell.facets)]
    labels = signatures(len(roots) * len(roots.cell.facets), roots.facet_labels)[walls]
    labels += np.isin(walls, roots.boundary) * regions
    pairs = np.unique(np.stack(np.broadcast_arrays(parts, labels[:, None]), -1).reshape(-1, 2), axis=0)
    between_labels = pairs[1:, 0][pairs[1:, 0] == pairs[:-1, 0]]
    own_bends = names_of_parts(roots, np.union1d(curved, roots.true_facets))
    fixed = np.concatenate([own_bends.ravel(), between_labels, names_of_parts(roots, walls, 0).ravel()])
    directions[np.isin(nodes.entities, fixed)] = 0
    return directions


def _products_of_slopes(test: Basis, trial: Basis) -> np.ndarray:
    """[i, j, test's node, trial's node]: the mean of ∂ᵢφ ∂ⱼψ over the reference cell."""
    points, weights = test.cell.quadrature(test.degree + trial.degree)
    tests = test.gradients(points) * (weights / weights.sum())[:, None, None]
    return np.einsum("qai,qbj->ijab", tests, trial.gradients(points), optimize=True)
