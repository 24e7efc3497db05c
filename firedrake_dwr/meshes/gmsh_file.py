"""The nodes, elements and physical groups of a Gmsh file."""

from __future__ import annotations

import codecs
import io
import re
import tempfile
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path

import numpy as np

UTF_16 = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE


@dataclass(frozen=True)
class Elements:
    """Of one type."""

    kind: str
    """meshio's name for it"""
    dim: int
    nodes: np.ndarray
    """[element, node]"""
    groups: dict[int, np.ndarray]
    """For each physical group, whether each element is in it."""


@dataclass(frozen=True)
class GmshFile:
    points: np.ndarray
    blocks: list[Elements]
    names: dict[int, dict[str, int]]
    """by dimension"""


def read_gmsh(path: Path) -> GmshFile:
    try:
        import meshio
    except ImportError as error:
        raise ImportError(f"read_mesh needs meshio ({error}). Install it: pip install meshio") from error
    content = path.read_bytes()
    if content.startswith(UTF_16):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if not (header := re.search(rb"^\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", content, re.M)):
        raise ValueError(
            f"{path} is not a Gmsh mesh in format 2 or 4. Mesh a .geo file first, as in gmsh -2 {path.stem}.geo."
        )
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
        groups = (
            _groups_of_entities(entities, float(header[1]), header[2] == b"1", int(header[3])) if entities else None
        )
    except Exception as error:
        raise ValueError(f"The Gmsh file {path} is cut off or damaged: {error!r}") from None
    tags = mesh.cell_data.get("gmsh:physical" if groups is None else "gmsh:geometrical", [])
    tags = tags or [np.zeros(len(block.data), dtype=int) for block in mesh.cells]
    blocks = []
    for block, own in zip(mesh.cells, tags, strict=True):
        members: dict[int, np.ndarray] = {}
        for tag in np.unique(own).tolist():
            for group in filter(None, [tag] if groups is None else groups.get((block.dim, tag), [])):
                members[abs(group)] = members.get(abs(group), False) | (own == tag)
        blocks.append(Elements(block.type, block.dim, block.data, members))
    return GmshFile(mesh.points, blocks, _names(names))


def _section(content: bytes, name: bytes) -> tuple[bytes, bytes]:
    """A section's body, and the file without it."""
    found = re.search(rb"^\$%b\r?\n(.*?)\$End%b\r?\n" % (name, name), content, re.M | re.S)
    return (found[1], content[: found.start()] + content[found.end() :]) if found else (b"", content)


def _names(section: bytes) -> dict[int, dict[str, int]]:
    try:
        text = section.decode()
    except UnicodeDecodeError:
        text = section.decode("cp1252", errors="replace")
    names: dict[int, dict[str, int]] = {dim: {} for dim in range(4)}
    for dim, number, name in re.findall(r'^([0-3])[ \t]+(-?\d+)[ \t]+"(.*)"', text, re.M):
        names[int(dim)][name] = abs(int(number))
    return names


def _groups_of_entities(section: bytes, version: float, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    """By the entity's dimension and tag."""
    stream, words = io.BytesIO(section), iter([] if binary else section.split())

    def take(kind: str, count: int) -> list:
        if binary:
            return np.frombuffer(stream.read(count * np.dtype(kind).itemsize), kind, count).tolist()
        return [(float if kind == "f8" else int)(next(words)) for _ in range(count)]

    groups, counter = {}, f"u{size}"
    for dim, count in enumerate(take(counter, 4)):
        for _ in range(count):
            (tag,) = take("i4", 1)
            take("f8", 3 if dim == 0 and version >= 4.1 else 6)
            groups[dim, tag] = take("i4", *take(counter, 1))
            if dim:
                take("i4", *take(counter, 1))
    return groups
