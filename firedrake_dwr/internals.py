"""Every use of Firedrake's and PyOP2's private or unstable names. A new Firedrake breaks things here first."""

from __future__ import annotations

import hashlib
import os
import subprocess
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from importlib.metadata import version
from typing import Any

import finat.ufl
import firedrake
import numpy as np
import petsctools
from finat.element_factory import as_fiat_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from mpi4py import MPI
from petsc4py import PETSc
from scipy.spatial import KDTree
from ufl.classes import Abs

TESTED_RELEASES = ("2026.10",)
FACET_LABELS = "Face Sets"
CELL_LABELS = "Cell Sets"
BOUNDARY_LABEL = "exterior_facets"
COMPILER_VERSION = version("firedrake"), version("fenics-ufl"), version("firedrake-fiat")
C_FLAGS = "-O2", "-fno-tree-vectorize", "-fopenmp-simd", "-fno-strict-aliasing", "-Wno-psabi"
"""After PyOP2's own. The code has its own vectors, and GCC 12's loop vectoriser miscompiles some contractions."""
QUICK_C_FLAGS = "-O1", "-fexpensive-optimizations", "-pipe"
"""Formulas that are already out of their loops gain nothing by more than fused multiplications and additions."""
NAN_C_FLAGS = "-fno-finite-math-only", "-D__FAST_MATH__"
"""PyOP2's -ffast-math leaves a comparison with NaN to the compiler. The macro keeps glibc's functions of vectors."""


def _gone(name: str) -> str:
    """The message for a name that Firedrake no longer has."""
    return (
        f"Firedrake {COMPILER_VERSION[0]} no longer has {name}, which firedrake_dwr needs. "
        f"Use Firedrake {' or '.join(TESTED_RELEASES)}, or a newer firedrake_dwr."
    )


try:
    from pyop2 import compilation
    from pyop2.caching import memory_and_disk_cache, memory_cache
except ImportError as error:
    raise ImportError(_gone(f"a module ({error})")) from error


def _private(owner: Any, name: str) -> Any:
    """Not an AttributeError, which a property or `hasattr` further up could swallow."""
    try:
        return getattr(owner, name)
    except AttributeError as error:
        raise RuntimeError(_gone(f"{type(owner).__name__}.{name}")) from error


@cache
def warn_of_untested_release(release: str = COMPILER_VERSION[0]) -> None:
    if ".".join(release.split(".")[:2]) not in TESTED_RELEASES and MPI.COMM_WORLD.rank == 0:
        warnings.warn(
            f"firedrake_dwr has not been tested with Firedrake {release}, only with {', '.join(TESTED_RELEASES)}.",
            stacklevel=2,
        )


def owned_cell_count(mesh: Any) -> int:
    return _private(mesh, "cell_set").size * (mesh.layers - 1 if mesh.extruded else 1)


def cell_nodes(space: Any) -> np.ndarray:
    """[local cell, node], halo included. The cells of an extruded mesh run up one column after another."""
    nodes = _private(space, "cell_node_list")
    mesh = space.mesh().unique()
    if not mesh.extruded:
        return nodes
    layers = np.arange(mesh.layers - 1)[:, None]
    if (quotient := _private(space, "offset_quotient")) is not None:  # The top layer wraps round to the bottom.
        layers = (layers + quotient) % len(layers) - quotient % len(layers)
    return (nodes[:, None] + layers * _private(space, "offset")).reshape(-1, nodes.shape[1])


def global_cell_nodes(space: Any) -> np.ndarray:
    """`cell_nodes` of a scalar space, in the numbering that all ranks share."""
    return _private(space, "dof_dset").lgmap.indices[cell_nodes(space)]


def entity_nodes(space: Any) -> list[list[int]]:
    """For each entity of the reference cell, by dimension: the cell's nodes inside it."""
    by_dimension = _private(space, "finat_element").entity_dofs()
    in_order = sorted(by_dimension, key=lambda dimension: (np.sum(dimension), dimension))
    return [nodes for dimension in in_order for _, nodes in sorted(by_dimension[dimension].items())]


def summands(enriched: Any) -> list[Any]:
    """The elements whose sum an `EnrichedElement` is."""
    return list(_private(enriched, "_elements"))


def macro_facets(space: Any) -> list[np.ndarray]:
    """The corners of the facets at which a macro element splits its reference cell."""

    def inner_facets(split: Any) -> list[np.ndarray]:
        if not split.is_macrocell():
            return []
        dim = split.get_spatial_dimension()
        if not (hasattr(split, "product") or hasattr(split, "cells")):
            topology = split.get_topology()[dim - 1]
            return [np.array(split.vertices)[list(topology[facet])] for facet in split.get_interior_facets(dim - 1)]
        corners = np.indices((2,) * dim).reshape(dim, -1).T
        facets = []
        first = 0
        for factor in getattr(split, "product", split).cells:
            for facet in inner_facets(factor):
                for axis in np.flatnonzero(np.ptp(facet, axis=0) == 0):
                    facets.append(np.where(np.arange(dim) == first + axis, facet[0, axis], corners))
            first += factor.get_spatial_dimension()
        return facets

    return inner_facets(_private(space, "finat_element").complex)


def at_reference_points(vector: Any, mesh: Any, points: np.ndarray) -> np.ndarray:
    """[local cell, point, entry]"""
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), ref_el=as_fiat_cell(mesh.ufl_cell()))
    scalar = finat.ufl.FiniteElement("Quadrature", mesh.ufl_cell(), 0, quad_scheme=rule)
    space = firedrake.VectorFunctionSpace(mesh, scalar, dim=len(vector))
    return firedrake.Function(space).interpolate(vector).dat.data_ro_with_halos[cell_nodes(space)]


def dirichlet_place(bc: firedrake.DirichletBC) -> tuple[Any, int, int | None]:
    """The whole space, the field and the component that a condition is on."""
    space = bc.function_space()
    field = 0
    component = None
    while True:
        if space.index is not None:
            field = space.index
        if space.component is not None:
            component = space.component
        if space.parent is None:
            return space, field, component
        space = space.parent


def dirichlet_value(bc: firedrake.DirichletBC) -> Any:
    """The data that a condition has now, as the user wrote it."""
    if type(bc).function_arg is not firedrake.DirichletBC.function_arg:
        return bc.function_arg
    if (update := vars(bc).get("_function_arg_update")) is None:
        return _private(bc, "_function_arg")
    if isinstance(update, partial):
        return _private(_private(update.func, "__self__"), "operand")
    return _private(_private(update, "__self__"), "source")


def own_nodes(bc: firedrake.DirichletBC) -> np.ndarray | None:
    """A condition's nodes, unless they are those of its labels. Collective."""
    usual = firedrake.DirichletBC.nodes
    if type(bc).nodes is usual and "nodes" not in vars(bc):
        differs = False
    else:
        nodes = np.unique(bc.nodes)
        mesh = bc.function_space().mesh().unique()
        known = set().union(*mesh.comm.allgather(set(labelled_points(mesh, FACET_LABELS)))) | {
            "on_boundary",
            "top",
            "bottom",
        }
        differs = not bc.sub_domain or not known.issuperset(bc.sub_domain)
        differs = mesh.comm.allreduce(differs or not np.array_equal(nodes, np.unique(usual.func(bc))), MPI.LOR)
    return np.asarray(bc.nodes) if differs else None


def constant_fields(nullspace: Any) -> list[int] | None:
    """The fields whose constants a Firedrake null space holds; None if it holds anything else."""
    if nullspace is None:
        return []
    if not isinstance(nullspace, firedrake.VectorSpaceBasis | firedrake.MixedVectorSpaceBasis):
        return None
    if isinstance(nullspace, firedrake.MixedVectorSpaceBasis):
        bases = _private(nullspace, "_bases")
    else:
        bases = [nullspace]
    chosen = {field: basis for field, basis in enumerate(bases) if isinstance(basis, firedrake.VectorSpaceBasis)}
    only_constants = all(_private(basis, "_constant") and not _private(basis, "_vecs") for basis in chosen.values())
    return list(chosen) if only_constants else None


def needs_firedrake_solver(python_type: str) -> bool:
    """Whether a Python preconditioner would look for Firedrake's context, and crash without it."""
    module, _, name = python_type.rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError):
        return module.partition(".")[0] == "firedrake"
    return isinstance(found, type) and issubclass(found, (firedrake.PCBase, firedrake.SNESBase))


def cell_types(mesh: Any) -> int:
    return len(_private(mesh.topology, "dm_cell_types"))


def plex_points(mesh: Any, facets: int) -> tuple[np.ndarray, np.ndarray]:
    """For each local cell, halo included: its point in the DMPlex, and those of its facets in FIAT's order."""
    closure = _private(mesh, "cell_closure")
    return closure[:, -1], closure[:, -1 - facets : -1]


def plex_vertices(mesh: Any) -> np.ndarray:
    """[local cell, vertex], halo included: their points in the DMPlex, in FIAT's order."""
    return _private(mesh, "cell_closure")[:, : mesh.ufl_cell().num_vertices]


def parent_points(submesh: Any) -> np.ndarray:
    """For each of this rank's points of a Submesh's DMPlex, that of its parent's."""
    return submesh.topology_dm.getSubpointIS().indices


def submesh(mesh: Any, dim: int, points: np.ndarray) -> Any:
    """The Submesh of some of this rank's points of the DMPlex, which have that dimension. Collective."""
    plex = mesh.topology_dm
    name = "dwr part"
    plex.removeLabel(name)
    plex.createLabel(name)
    indices = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(name).setStratumIS(1, indices)
    return firedrake.Submesh(mesh, dim, 1, label_name=name)


def labelled_points(mesh: Any, name: str) -> dict[int, np.ndarray]:
    """This rank's points of the DMPlex, for each value of a label."""
    plex = mesh.topology_dm
    if not plex.hasLabel(name):
        return {}
    values = [int(value) for value in plex.getLabelIdIS(name).indices if plex.getStratumSize(name, value)]
    return {value: plex.getStratumIS(name, value).indices for value in values}


def relabelled(mesh: Any, labels: dict[str, dict[int, np.ndarray]]) -> Any:
    """A mesh that takes over the topology of a new one, with the given points for each value of each label."""
    plex = mesh.topology_dm
    topology = mesh.topology
    for name, strata in labels.items():
        plex.createLabel(name)
        for value, points in strata.items():
            indices = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            plex.getLabel(name).setStratumIS(value, indices)
        if name != CELL_LABELS:
            plex.labelComplete(plex.getLabel(name))
    # Making the coordinates has already listed the facets.
    for cached in ("_exterior_facet_numbers_classes_set", "exterior_facets", "interior_facets"):
        if not hasattr(type(topology), cached):  # Under a new name, the stale list would silently stay.
            raise RuntimeError(_gone(f"{type(topology).__name__}.{cached}"))
        vars(topology).pop(cached, None)
    _private(topology, "_shared_data_cache").clear()
    return firedrake.mesh.make_mesh_from_mesh_topology(topology, mesh.name)


def mesh_from_cells(cells: np.ndarray, coordinates: np.ndarray, comm: MPI.Comm) -> Any:
    plex = firedrake.mesh.plex_from_cell_list(coordinates.shape[1], cells, coordinates, comm)
    return firedrake.Mesh(plex, comm=comm)


def with_operands(node: Any, operands: list[Any]) -> Any:
    """A node's UFL operator, applied to other operands."""
    if isinstance(node, Abs) and isinstance(operands[0], Abs):  # UFL would make that its own operand.
        return operands[0]
    return node._ufl_expr_reconstruct_(*operands)


@memory_and_disk_cache(hashkey=lambda comm, key, generate: (key, COMPILER_VERSION))
def _cached_on_disk(comm: MPI.Comm, key: str, generate: Callable[[], Any]) -> Any:
    return generate()


def cached_code(key: str, generate: Callable[[], Any]) -> Any:
    """What `generate` gives, kept beside PyOP2's kernels. For this rank alone, since ranks may see different disks."""
    return _cached_on_disk(MPI.COMM_SELF, key, generate)


@memory_cache(hashkey=lambda comm, key, make: key)
def cached_in_memory(comm: MPI.Comm, key: str, make: Callable[[], Any]) -> Any:
    """What `make` gives, kept for each communicator, so that its ranks agree on what they have."""
    return make()


@cache
def _compiler(is_quick: bool) -> Any:
    """PyOP2's own `load` would start the compiler for every library, only to ask its version."""
    kind = _private(compilation, "_compiler") or _sniffed_compiler()
    return kind(C_FLAGS + (QUICK_C_FLAGS + NAN_C_FLAGS) * is_quick, ("-lm",), debug=False)


@cache
def _sniffed_compiler() -> Any:
    return _private(compilation, "sniff_compiler")(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)


@cache
def _target() -> str:
    """A digest of the compiler's own macros, which name each instruction set that it uses on this processor."""
    compiler = _compiler(False)
    command = [compiler.cc, *compiler.cflags, "-dM", "-E", "-x", "c", os.devnull]
    macros = subprocess.run(command, capture_output=True).stdout
    return hashlib.sha256(b"".join(sorted(macros.splitlines()))).hexdigest()


def search_tree(points: np.ndarray) -> KDTree:
    """SciPy's tree of `points[point, axis]`.

    A library that PyOP2 has compiled may make the processor flush subnormal numbers to zero. A balanced tree then
    never finishes on some points with many zeros, and takes all memory.
    """
    return KDTree(points, balanced_tree=False)


def compiled_library(code: str, is_quick: bool = False) -> str:
    """The path of the code, compiled by PyOP2 with its cache, for this rank alone. `is_quick` suits plain formulas."""
    # PyOP2's key has only "-march=native", and the nodes that share a cache may have different processors.
    code = f"{code}\n/* {_target()} */\n"
    return str(_private(compilation, "make_so")(_compiler(is_quick), code, "c", MPI.COMM_SELF))
