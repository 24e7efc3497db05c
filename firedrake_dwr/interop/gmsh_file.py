"""The nodes, elements, physical groups and periodic seams of a Gmsh file."""

from __future__ import annotations

import io
import re
import tempfile
from contextlib import redirect_stderr
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import optional
from ..internals import search_tree
from .mesh_file import MeshFile, text_of

FORMAT = re.compile(rb"^\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", re.M)


@dataclass(frozen=True)
class _Layout:
    """What a file's header says."""

    version: float
    binary: bool
    size: int
    """The bytes of a count."""


class _Numbers:
    """Reads a section's numbers one after another, from text or binary. Kinds are NumPy's."""

    def __init__(self, section: bytes, layout: _Layout) -> None:
        self._binary = layout.binary
        self._stream = io.BytesIO(section if layout.binary else np.array(section.split(), dtype=float).tobytes())
        self.counter = f"u{layout.size}"

    def take(self, kind: str, count: int = 1) -> np.ndarray:
        stored = np.dtype(kind if self._binary else "f8")
        return np.frombuffer(self._stream.read(int(count) * stored.itemsize), stored, int(count)).astype(kind)

    def tags_of_nodes(self, count: int) -> np.ndarray:
        """From rows of a tag and three coordinates."""
        row = np.dtype([("tag", "i4" if self._binary else "f8"), ("point", "f8", 3)])
        return np.frombuffer(self._stream.read(int(count) * row.itemsize), row, int(count))["tag"]


def is_gmsh(start: bytes) -> bool:
    """Whether a file that starts so is Gmsh's, whatever its suffix."""
    return b"$MeshFormat" in start.replace(b"\0", b"")


def read_gmsh(path: Path) -> MeshFile:
    """Reads it by meshio. A file that is no mesh, or is damaged, is refused."""
    meshio = optional("meshio")
    content = path.read_bytes()
    if not FORMAT.search(content.lstrip()):  # It may be text with a byte order mark.
        content = text_of(content).encode()
    content = content.lstrip()
    if not (header := FORMAT.search(content)):
        raise ValueError(f"{path} is not a Gmsh mesh in format 2 or 4, nor has it the suffix of another format.")
    if header[2] == b"0":
        content = re.sub(rb"[ \t]*(\r\n?|\n)\s*", b"\n", content + b"\n")
    if b"$PartitionedEntities" in content:
        raise ValueError(f"{path} is partitioned: save it in one piece. Runs divide a mesh among the ranks themselves.")
    # meshio keeps one group for each entity and one dimension for each name, and fails on entities with no group.
    names, content = _section(content, b"PhysicalNames")
    entities, content = _section(content, b"Entities")
    try:
        if b"$EndElements" not in content:
            raise EOFError("its elements do not end")
        with tempfile.NamedTemporaryFile(suffix=".msh") as plain, redirect_stderr(io.StringIO()):
            plain.write(content.replace(b"$MeshFormat\n4 ", b"$MeshFormat\n4.0 ", 1))
            plain.flush()
            mesh = meshio.gmsh.read(plain.name)
        layout = _Layout(version=float(header[1]), binary=header[2] == b"1", size=int(header[3]))
        groups = _groups_of_entities(entities, layout) if entities else None
        if mesh.gmsh_periodic:
            seams = _seams(mesh, _section(content, b"Nodes")[0], layout)
        else:
            seams = []
    except Exception as error:
        raise ValueError(f"The Gmsh file {path} is cut off or damaged: {error!r}") from None
    tags = mesh.cell_data.get("gmsh:physical" if groups is None else "gmsh:geometrical", [])
    tags = tags or [np.zeros(len(block.data), dtype=int) for block in mesh.cells]
    file = replace(MeshFile.of(mesh), names=_names(names), seams=seams)
    for block, block_tags in zip(file.blocks, tags, strict=True):
        for tag in np.unique(block_tags).tolist():
            for group in filter(None, [tag] if groups is None else groups.get((block.dim, tag), [])):
                block.groups[abs(group)] = block.groups.get(abs(group), False) | (block_tags == tag)
    return file


def _section(content: bytes, name: bytes) -> tuple[bytes, bytes]:
    """A section's body, and the file without it."""
    found = re.search(rb"^\$%b\r?\n(.*?)\$End%b\r?\n" % (name, name), content, re.M | re.S)
    if found:
        return found[1], content[: found.start()] + content[found.end() :]
    return b"", content


def _names(section: bytes) -> dict[int, dict[str, int]]:
    """For each dimension, the number of each physical name."""
    names: dict[int, dict[str, int]] = {dim: {} for dim in range(4)}
    for dim, number, name in re.findall(r'^([0-3])[ \t]+(-?\d+)[ \t]+"(.*)"', text_of(section), re.M):
        names[int(dim)][name] = abs(int(number))
    return names


def _groups_of_entities(section: bytes, layout: _Layout) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and tag."""
    numbers = _Numbers(section, layout)
    groups = {}
    for dim, count in enumerate(numbers.take(numbers.counter, 4)):
        for _ in range(count):
            (tag,) = numbers.take("i4").tolist()
            numbers.take("f8", 3 if dim == 0 and layout.version >= 4.1 else 6)
            groups[dim, tag] = numbers.take("i4", *numbers.take(numbers.counter)).tolist()
            if dim:
                numbers.take("i4", *numbers.take(numbers.counter))
    return groups


def _seams(mesh: Any, nodes: bytes, layout: _Layout) -> list[np.ndarray] | None:
    """meshio's periodic links hold tags less one, which are not the nodes' places where tags have gaps."""
    tags = _node_tags(nodes, layout).astype(int)
    order = np.argsort(tags)
    seams = []
    for dim, (copy, _), transformation, listed in mesh.gmsh_periodic:
        if dim and not len(listed):
            if (found := _by_coordinates(mesh, (dim, copy), transformation)) is None:
                return None
            seams.append(found)
            continue
        pairs = np.asarray(listed, dtype=int).reshape(-1, 2) + 1
        # Gmsh lists the nodes of entities that it has not saved, too.
        pairs = pairs[np.isin(pairs, tags).all(1)]
        seams.append(order[np.searchsorted(tags, pairs, sorter=order)])
    return [seam for seam in seams if len(seam)]


def _by_coordinates(mesh: Any, entity: tuple[int, int], transformation: np.ndarray | None) -> np.ndarray | None:
    """A seam's pairs for the nodes inside an entity. A Gmsh built without ANN lists none for a structured surface."""
    if transformation is None or "gmsh:dim_tags" not in mesh.point_data:
        return None
    copies = np.flatnonzero((mesh.point_data["gmsh:dim_tags"] == entity).all(1))
    matrix = np.reshape(transformation, (4, 4))
    distances, originals = search_tree(mesh.points @ matrix[:3, :3].T + matrix[:3, 3]).query(mesh.points[copies])
    if (distances > 1e-6 * np.ptp(mesh.points, axis=0).max()).any():
        return None
    return np.stack([copies, originals], 1)


def _node_tags(section: bytes, layout: _Layout) -> np.ndarray:
    """The tags of all nodes, in the order of the file."""
    if layout.version < 4:
        count, _, rows = section.partition(b"\n")
        return _Numbers(rows, layout).tags_of_nodes(int(count))
    numbers = _Numbers(section, layout)
    tags = []
    for _ in range(numbers.take(numbers.counter, 4 if layout.version >= 4.1 else 2)[0]):
        numbers.take("i4", 3)
        (count,) = numbers.take(numbers.counter)
        if layout.version >= 4.1:
            tags.append(numbers.take(numbers.counter, count))
            numbers.take("f8", 3 * count)
        else:
            tags.append(numbers.tags_of_nodes(count))
    return np.concatenate(tags)
