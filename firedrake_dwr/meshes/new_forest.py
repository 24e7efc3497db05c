"""The kind of forest that suits a coarse mesh."""

from __future__ import annotations

from .box_forest import BoxForest
from .coarse_mesh import CoarseMesh
from .forest import Forest
from .prism_forest import PrismForest
from .tree_forest import TreeForest


def forest_on(roots: CoarseMesh) -> Forest:
    if roots.cell.simplex:
        return TreeForest(roots)
    return PrismForest(roots) if roots.cell.name == "prism" else BoxForest(roots)
