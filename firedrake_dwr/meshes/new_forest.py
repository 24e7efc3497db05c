"""The kind of forest that suits a coarse mesh."""

from __future__ import annotations

from .box_forest import BoxForest
from .coarse_mesh import CoarseMesh
from .forest import Forest
from .tree_forest import TreeForest


def forest_on(roots: CoarseMesh) -> Forest:
    return TreeForest(roots) if roots.cell.simplex else BoxForest(roots)
