"""A Firedrake mesh that knows its true shape."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..entry import entry_point
from ..errors import UnsupportedError
from ..forms.checks import check_boundary_label
from ..interop.export import exported_roots, mesh_on_nodes
from ..interop.reading import read_roots
from ..interop.true_shape import TrueShape
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import Label, copy_names, numbered
from ..meshes.new_forest import forest_on
from ..parallel import on_first_rank
from .equations import Equation, Equations
from .fitting import Shape
from .resolving import resolving

DEGREE = 4
"""Of the coordinates that Firedrake sees. Only Functions are made on those: a run itself reads the charts."""
MANY_NODES = 1_000_000
"""Cells that would have more nodes than this get quadratic coordinates."""


@entry_point
def curved(mesh: Any, shapes: Mapping[Any, Any]) -> Any:
    """A new mesh with the same labels, which knows its true shape. Runs on it answer for that shape.

    Build spaces, data and forms on the mesh that it returns. Walls that are not listed keep their shape. Triangles
    and tetrahedra are halved where the shape has corners or narrow features inside their facets.

    Args:
        mesh: A Firedrake mesh in 2D or 3D, whose vertices lie on the shape or very near it.
        shapes: For a label of boundary or interior facets, or a tuple of labels, an expression in the mesh's
            coordinates that vanishes on them. A point on several labels satisfies them all.
    """
    if not (isinstance(shapes, Mapping) and shapes):
        raise TypeError("curved needs a dict from labels to shapes, such as {1: x**2 + y**2 - 1}.")
    roots = read_roots(mesh)
    if roots.cell.dim == 1:
        raise UnsupportedError("A mesh of intervals has no shape to follow.")
    numbers = {labels: _numbers(labels, mesh, roots) for labels in shapes}

    def equations(roots: CoarseMesh) -> Equations:
        facets = {labels: np.concatenate([*map(roots.facets, numbers[labels])]) for labels in shapes}
        return Equations(roots, [Equation(labels, facets[labels], shapes[labels]) for labels in shapes])

    return with_shape(roots, equations)


def _numbers(labels: Any, mesh: Any, roots: CoarseMesh) -> list[Label]:
    """A label or a tuple of them, checked, with numbers for its names."""
    numbers = [numbered(label, mesh) for label in (labels if isinstance(labels, tuple) and labels else [labels])]
    for label in numbers:
        check_boundary_label(label, roots, "curved", interior=True)
    return numbers


def with_shape(roots: CoarseMesh, shape_for: Callable[[CoarseMesh], Shape]) -> Any:
    """The mesh from which the roots were read, bent to a shape. Only the first rank makes that. Collective."""
    given = roots.order.mesh
    is_periodic = not roots.order.has_continuous_coordinates
    # The two sides of a seam that turns need bends that turn too.
    turns = is_periodic and len(roots.translations) == 1
    shaped = _on_first_rank(roots.unwrapped() if turns else roots, lambda own: resolving(own, shape_for, not turns))
    if len(shaped) > len(roots):
        roots = read_roots(exported_roots(forest_on(shaped.in_degree(DEGREE)), is_periodic).mesh)
        shaped = _on_first_rank(roots, lambda own: resolving(own, shape_for, may_bisect=False))

    order = roots.order
    degree = DEGREE if len(roots) * roots.cell.node_count(DEGREE) <= MANY_NODES else 2
    at_nodes = shaped.in_degree(degree if len(shaped.bends) else 1)
    assert at_nodes.nodes is not None
    nodes = at_nodes.basis.reordered(at_nodes.nodes[order.own_roots], np.argsort(order.vertex_order))
    mesh = mesh_on_nodes(order.mesh, at_nodes.basis, nodes, is_periodic)
    setattr(mesh, TrueShape.attribute, TrueShape.of(replace(shaped, order=order)))
    copy_names(given, mesh)
    return mesh


def _on_first_rank(roots: CoarseMesh, change: Callable[[CoarseMesh], CoarseMesh]) -> CoarseMesh:
    """Roots that the first rank alone makes of others."""
    nowhere: Any = None  # A communicator cannot be sent.
    alone = replace(roots, comm=MPI.COMM_SELF, order=None)
    return replace(on_first_rank(roots.comm, lambda: replace(change(alone), comm=nowhere)), comm=roots.comm)
