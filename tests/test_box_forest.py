"""Quadrilaterals, prisms and hexahedra that are cut in single directions, checked by their geometry alone."""

import numpy as np
import pytest
from firedrake import *
from support import turn_cells, unit_mesh

from firedrake_dwr.interop.reading import read_roots
from firedrake_dwr.meshes.lagrange import lagrange
from firedrake_dwr.meshes.leaf_mesh import Cells, LeafMesh
from firedrake_dwr.meshes.new_forest import forest_on
from firedrake_dwr.spaces.element import Block, element
from firedrake_dwr.spaces.field import Field, Sampler
from firedrake_dwr.spaces.space import Space

BOXES = ["quadrilateral", "hexahedron"]


def random_leaves(forest, seed, rounds=6):
    """Cut mostly in the directions that are finest already."""
    random, leaves = np.random.default_rng(seed), forest.root_keys
    for _ in range(rounds):
        scores = forest.axis_levels(leaves) + 3 * random.random((len(leaves), forest.directions))
        leaves = forest.adapted(leaves, scores >= np.sort(scores, None)[-3], random.random(scores.shape) < 0.5)
    return leaves


def extents(forest, leaves):
    corners = Cells(forest, leaves).coordinates(forest.cell.vertices)
    return corners.min(1), corners.max(1)


def check_space(forest, leaves):
    """It holds the polynomials, and nothing that jumps."""
    mesh, cell, random = LeafMesh(forest, leaves), forest.cell, np.random.default_rng(0)
    space = Space(mesh, element(Block(lagrange(cell, 3))))
    points = mesh.whole.coordinates(space.element.nodes)
    cubic = np.prod([(points[..., axes].mean(2) - 0.3) ** 3 for axes in cell.factor_axes], axis=0)[..., None]
    assert np.allclose(space.to_cells(space.from_cells(cubic)), cubic, rtol=0, atol=1e-13)
    field = Field(mesh, space.element, space.to_cells(random.random((space.size, 1)))[..., 0])
    weights = cell.facets * random.random(cell.facets.shape)
    on_facets = weights @ cell.vertices / weights.sum(1, keepdims=True)
    beyond = mesh.whole.coordinates(on_facets + 1e-7 * cell.scaled_normals).reshape(-1, cell.dim)
    inside = (abs(beyond - 0.5) < 0.5).all(1)
    others = Sampler(mesh, *mesh.locate(beyond[inside], "")).evaluate(field)
    assert np.allclose(others.ravel(), field.in_cells(on_facets).ravel()[inside], rtol=0, atol=1e-3)


@pytest.mark.parametrize("cell", BOXES)
def test_spaces_are_continuous_between_neighbours_of_every_orientation(monkeypatch, cell):
    pair = UnitSquareMesh(2, 1, quadrilateral=True) if cell == BOXES[0] else UnitCubeMesh(2, 1, 1, hexahedral=True)
    hanging = 0
    for turn in range(8 if cell == BOXES[0] else 48):
        turn_cells(monkeypatch, lambda centres, turn=turn: np.where(centres[:, 0] > 0.5, turn, 5 * turn // 3))
        forest = forest_on(read_roots(pair))
        leaves = random_leaves(forest, turn)
        check_space(forest, leaves)
        hanging += not forest.is_isotropic(leaves)
    assert hanging == turn + 1


def test_spaces_are_continuous_between_prisms_of_every_orientation(monkeypatch):
    mesh = ExtrudedMesh(UnitSquareMesh(1, 1), 2)
    for turn in range(36):
        turn_cells(monkeypatch, lambda centres, turn=turn: turn + (1 + turn // 12) * np.argsort(centres @ [1, 2, 4]))
        forest = forest_on(read_roots(mesh))
        leaves = random_leaves(forest, turn, rounds=9)
        assert not forest.is_isotropic(leaves)
        check_space(forest, leaves)


def test_a_face_that_is_cut_crosswise_gets_a_further_cut():
    forest = forest_on(read_roots(UnitCubeMesh(2, 1, 1, hexahedral=True)))
    crosswise = np.array([[False, True, False], [False, False, True]])
    leaves = forest.adapted(forest.root_keys, crosswise, np.zeros_like(crosswise))
    assert 4 < len(leaves) <= 8 and not forest.axis_levels(leaves)[:, 0].any()
    check_space(forest, leaves)


@pytest.mark.parametrize("cell", BOXES)
def test_the_common_refinement_has_every_overlap_once(cell):
    forest = forest_on(read_roots(unit_mesh(cell)))
    for seed in range(4):
        first, second = random_leaves(forest, seed, 12), random_leaves(forest, seed + 4, 12)
        (low, high), (other_low, other_high) = extents(forest, first), extents(forest, second)
        volumes = (np.minimum(high[:, None], other_high) - np.maximum(low[:, None], other_low)).clip(0).prod(2)
        pieces, own, other = forest.common_refinement(first, second)
        assert np.array_equal([own, other], np.nonzero(volumes)) and volumes.sum() == 1
        assert np.array_equal(np.diff(extents(forest, pieces), axis=0)[0].prod(1), volumes[own, other])


@pytest.mark.parametrize("cell", [*BOXES, "prism"])
def test_cells_merge_back_to_the_roots(cell):
    forest = forest_on(read_roots(unit_mesh(cell)))
    leaves, axes = forest.root_keys, np.eye(forest.directions, dtype=bool)
    for axis in *axes, axes[0]:
        leaves = forest.adapted(leaves, np.tile(axis, (len(leaves), 1)), np.full(len(leaves), False))
    assert (forest.axis_levels(leaves) == 1 + axes[0]).all()
    for axis in axes[0], *axes:
        leaves = forest.adapted(leaves, np.full(len(leaves), False), np.tile(axis, (len(leaves), 1)))
    assert np.array_equal(leaves, forest.root_keys)
