"""Extruded meshes, seen as flat ones of quadrilaterals, prisms and hexahedra.

Their cells number vertices, facets and Lagrange nodes in the same way.
"""

from __future__ import annotations

from typing import Any

import finat.ufl
import numpy as np

from .. import internals
from ..errors import UnsupportedError
from ..meshes.labels import BOTTOM, HORIZONTAL, SIDES, TOP, VERTICAL

FLAT_CELLS = {"interval": "quadrilateral", "triangle": "prism", "quadrilateral": "hexahedron"}
FLAT_FAMILIES = {"Lagrange": "Q", "Q": "Q", "Discontinuous Lagrange": "DQ", "DQ": "DQ", "Real": "Real"}
AT_BOTTOM, AT_TOP, FLOOR, CEILING = -1, -2, -3, -4
"""Stand for the points of horizontal facets, which the DMPlex lacks. The last two lie between layers."""
GIVEN_LABELS = "dwr_given_labels"
"""An attribute of a topology: labels that differ from layer to layer, which Firedrake cannot hold. It is a pair of
dictionaries, of boolean arrays [owned cell, facet] and [owned cell]."""


def flat_cell(mesh: Any) -> str:
    """The name of the cell as which an extruded mesh is read."""
    base, _ = mesh.ufl_cell().sub_cells
    if base.cellname not in FLAT_CELLS:
        raise UnsupportedError(f"Extruded meshes of {base.cellname} cells are not supported.")
    if mesh.variable_layers:
        raise UnsupportedError("Extruded meshes with variable layers are not supported: give all columns one count.")
    return FLAT_CELLS[base.cellname]


def family_of(scalar: Any) -> str:
    """An element's family. On an extruded mesh it is that on the flat cell, if the two directions agree on one."""
    if isinstance(scalar, finat.ufl.TensorProductElement):
        families = {FLAT_FAMILIES.get(factor.family()) for factor in scalar.factor_elements}
        common = families.pop() if len(families) == 1 else None
        return common or "TensorProductElement"
    if isinstance(scalar, finat.ufl.EnrichedElement) and hasattr(scalar.cell, "sub_cells"):
        flux = flux_element(scalar.cell, int(np.max(scalar.embedded_superdegree)))
        if set(map(repr, internals.summands(scalar))) == set(map(repr, internals.summands(flux))):
            return "RTCF"
    return str(scalar.family())


def flux_element(cell: Any, degree: int) -> Any:
    """The element of Raviart and Thomas on an extruded cell. Firedrake has no name for that on prisms."""
    base, line = cell.sub_cells
    if base.cellname != "triangle":
        return finat.ufl.FiniteElement("RTCF" if base.cellname == "interval" else "NCF", cell, degree)

    def product(horizontal: tuple[str, int], vertical: tuple[str, int]) -> Any:
        factors = [finat.ufl.FiniteElement(name, on, n) for (name, n), on in ((horizontal, base), (vertical, line))]
        return finat.ufl.HDiv(finat.ufl.TensorProductElement(*factors))

    return product(("RT", degree), ("DG", degree - 1)) + product(("DG", degree - 1), ("CG", degree))


def factors_of(scalar: Any) -> list[Any]:
    """The horizontal and the vertical element of a product; or else itself."""
    return list(scalar.factor_elements) if isinstance(scalar, finat.ufl.TensorProductElement) else [scalar]


def plex_points(mesh: Any, facets: int) -> tuple[np.ndarray, np.ndarray]:
    """As `internals.plex_points`, by the base mesh."""
    layers = mesh.layers - 1
    cells, sides = (points.repeat(layers, 0) for points in internals.plex_points(mesh, facets - 2))
    horizontal = np.tile([FLOOR, CEILING], (layers, 1))
    if not mesh.extruded_periodic:
        horizontal[0, 0] = AT_BOTTOM
        horizontal[-1, 1] = AT_TOP
    return cells, np.hstack([sides, np.tile(horizontal, (len(cells) // layers, 1))])


def with_own_labels(labels: dict[str, Any], points: np.ndarray) -> dict[str, Any]:
    """The base mesh's labels as fields of a `CoarseMesh`, with those of the extrusion. `points` is [root, facet]."""
    own = {
        BOTTOM: np.flatnonzero(points == AT_BOTTOM),
        TOP: np.flatnonzero(points == AT_TOP),
        SIDES: labels["boundary"],
        HORIZONTAL: np.flatnonzero((points == FLOOR) | (points == CEILING)),
        VERTICAL: np.flatnonzero(points >= 0),
    }
    boundary = np.sort(np.concatenate([own[BOTTOM], own[TOP], own[SIDES]]))
    ceilings = np.flatnonzero(points == CEILING)
    return labels | {"boundary": boundary, "facet_labels": labels["facet_labels"] | own, "ceilings": ceilings}
