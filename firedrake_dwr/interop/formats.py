"""The reader for each suffix. meshio reads the nodes, elements and data, and each format adds its sets."""

from __future__ import annotations

import copy
import gzip
import io
import re
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..errors import UnsupportedError
from ..extras import optional
from .abaqus_file import read_abaqus
from .element_nodes import SIDES, shape_of
from .gmsh_file import is_gmsh, read_gmsh
from .mesh_file import MeshFile, text_of

TAGS = ("gmsh:physical", "MaterialIDs", "CellEntityIds", "name_to_read")
"""Names of cell data that holds labels. A file with none of them may have a single array of integers."""
EXODUS_SHAPES = {"SPH": "vertex", "BAR": "line", "BEA": "line", "EDG": "line", "TRU": "line", "TRI": "triangle",
                 "QUA": "quad", "SHE": "quad", "TET": "tetra", "WED": "wedge", "PYR": "pyramid",
                 "HEX": "hexahedron"}  # fmt: skip
"""By the first letters of an element's type, which are all that count."""
NETGEN_SECTIONS = ("dimension", "points", "pointelements", "edgesegments", "surfaceelements", "volumeelements")


def read_file(path: Path) -> MeshFile:
    """A mesh file of any format. One that is no mesh, or is damaged, is refused."""
    meshio = optional("meshio")
    # Its readers make these types, which it then does not know.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    with path.open("rb") as stream:
        start = stream.read(200)
    suffixes = "".join(path.suffixes[-2:]).lower(), path.suffix.lower()
    known = meshio.extension_to_filetypes | {suffix: ["exodus"] for suffix in (".g", ".gen", ".exii")}
    formats = next((known[suffix] for suffix in suffixes if suffix in known), ["gmsh"])
    if "gmsh" in formats or is_gmsh(start):
        return read_gmsh(path)
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            if formats[0] in READERS:
                return READERS[formats[0]](path)
            return _tagged(meshio._helpers.reader_map[formats[0]](str(path)))
    except (ImportError, UnsupportedError, FileNotFoundError):
        raise
    except Exception as error:
        raise ValueError(f"{path} cannot be read in the format {formats[0]}, or is damaged: {error!r}") from None


def _tagged(mesh: Any) -> MeshFile:
    """A meshio mesh with its array of labels, the names that it has for them, and its sets."""
    file = MeshFile.of(mesh)
    arrays = {name: arrays for name, arrays in mesh.cell_data.items() if name != "gmsh:geometrical"}
    whole = [name for name, parts in arrays.items() if all(p.dtype.kind in "iu" and p.size == len(p) for p in parts)]
    if names := [name for name in TAGS if name in arrays] or whole * (len(whole) == 1):
        file.add_tags(arrays[names[0]])
    for name, entry in mesh.field_data.items():
        if np.shape(entry) == (2,) and entry[1] in file.names:
            file.names[int(entry[1])][name] = int(entry[0])
    blocks = list(file.blocks)
    for name, rows in mesh.cell_sets.items():
        if ":" not in name:
            file.add_set(name, [pair for pair in zip(blocks, rows, strict=True) if pair[1] is not None])
    for name, nodes in mesh.point_sets.items():
        file.add_nodes(name, nodes)
    return file


def _read_xdmf(path: Path) -> MeshFile:
    """meshio takes a single grid, but FEniCS writes a further one for each set of tags. They share their nodes."""
    tree = ElementTree.parse(path)
    for item in tree.iter("DataItem"):
        if item.get("Format", "XML") != "XML":
            item.text = str(path.parent.absolute() / (item.text or "").strip())
    for topology in tree.iterfind(".//Topology[@TopologyType='PolyLine']"):
        topology.set("TopologyType", "Polyline")
    grids = [grid for grid in tree.iter("Grid") if grid.find("Topology") is not None]
    later = [grid for series in tree.iterfind(".//Grid[@CollectionType='Temporal']") for grid in series[1:]]
    files = []
    for grid in (grid for grid in grids if grid not in later):
        root = ElementTree.Element("Xdmf", tree.getroot().attrib)
        alone = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
        geometry = grids[0].findall("Geometry")
        alone.extend(
            copy.deepcopy(geometry + [part for part in grid if part.tag in ("Topology", "Attribute", "Information")])
        )
        with tempfile.NamedTemporaryFile(suffix=".xdmf") as single:
            ElementTree.ElementTree(root).write(single.name)
            files.append(_tagged(optional("meshio").xdmf.read(single.name)))
    files[0].blocks += [block for file in files[1:] for block in file.blocks]
    return files[0]


def _read_med(path: Path) -> MeshFile:
    """Each element and node has a family, which lists its groups."""
    mesh = optional("meshio").med.read(str(path))
    of_cells = mesh.cell_data.pop("cell_tags", [])
    of_nodes = mesh.point_data.pop("point_tags", [])
    file = MeshFile.of(mesh)
    blocks = list(file.blocks)

    def groups(families: dict[int, list[str]]) -> list[tuple[str, list[int]]]:
        names = sorted({name for names in families.values() for name in names})
        return [(name.strip("\0 "), [family for family, own in families.items() if name in own]) for name in names]

    for name, families in groups(mesh.cell_tags):
        file.add_set(name, [(block, np.isin(tags, families)) for block, tags in zip(blocks, of_cells, strict=True)])
    for name, families in groups(mesh.point_tags):
        file.add_nodes(name, np.flatnonzero(np.isin(of_nodes, families)))
    return file


def _read_exodus(path: Path) -> MeshFile:
    """Blocks, side sets and node sets keep their numbers. meshio reads none of those."""
    netcdf = optional("netCDF4")
    exodus = optional("meshio").exodus
    with netcdf.Dataset(path) as data:
        data.set_auto_mask(False)
        types = {int(name[7:]): data[name].elem_type.upper() for name in data.variables if name.startswith("connect")}
        if unknown := [name for name in types.values() if name[:3] not in EXODUS_SHAPES]:
            raise UnsupportedError(f"{path} has elements of the type {unknown[0]}, which is not supported.")
        exodus._exodus.exodus_to_meshio_type.update({name: EXODUS_SHAPES[name[:3]] for name in types.values()})
        file = MeshFile.of(exodus.read(str(path)))

        def sets(prefix: str, members: str) -> list[tuple[int, str, int]]:
            """The place, the name and the number of each that is not empty."""
            numbers = data[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in data.variables else []
            rows = data[f"{prefix}_names"][:] if f"{prefix}_names" in data.variables else np.zeros((len(numbers), 0))
            names = [text_of(row.tobytes().partition(b"\0")[0]).strip() for row in rows]
            listed = zip(range(1, len(numbers) + 1), names, numbers, strict=False)
            return [entry for entry in listed if f"{members}{entry[0]}" in data.variables]

        by_place = dict(sorted(zip(types, file.blocks, strict=True)))
        for place, name, number in sets("eb", "connect"):
            file.add_set(name, [(by_place[place], slice(None))], number)
        firsts = np.cumsum([1, *(len(block.nodes) for block in by_place.values())])
        # The sides 1 and 2 of a shell are its two faces. A triangle in space is one.
        shells = "SHELL|TRI" if len(data.dimensions["num_dim"]) == 3 else "SHELL"
        first_sides = {place: 3 if re.search(shells, name) else 1 for place, name in types.items()}
        for place, name, number in sets("ss", "elem_ss"):
            element, side = data[f"elem_ss{place}"][:], data[f"side_ss{place}"][:]
            facets = [
                block.side(corners, element[(element >= first) & (element < end) & (side == own)] - first)
                for (block_place, block), first, end in zip(by_place.items(), firsts, firsts[1:], strict=False)
                for own, corners in enumerate(SIDES.get(shape_of(block.kind), "").split(), first_sides[block_place])
            ]
            file.add_set(name, [(facet, slice(None)) for facet in facets], number)
        for place, name, number in sets("ns", "node_ns"):
            file.add_nodes(name, data[f"node_ns{place}"][:] - 1, number)
    return file


def _read_netgen(path: Path) -> MeshFile:
    """meshio stops at sections that it does not know, and keeps one number for a name that several boundaries share."""
    content = path.read_bytes()
    text = text_of(gzip.decompress(content) if path.suffix.lower() == ".gz" else content)
    lines = [" ".join(line.split()) for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    _, *parts = re.split(r"^([a-z_]\w*)\n", "\n".join([*lines, ""]), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if "endmesh" not in sections:
        raise EOFError("it does not end")
    plain = "".join(
        f"{own}\n{body}" for name, body in sections.items() for own in NETGEN_SECTIONS if name.startswith(own)
    )
    mesh = optional("meshio").read(io.StringIO(f"mesh3d\n{plain}"), "netgen")
    file = MeshFile.of(mesh)
    file.add_tags(mesh.cell_data["netgen:index"])
    for dim, section in (file.dim, "materials"), (file.dim - 1, "bcnames"):
        named = re.findall(r"^(\d+) (.+)$", sections.get(section, ""), re.M)
        for name in dict.fromkeys(name for _, name in named):
            numbers = [int(number) for number, own in named if own == name]
            members = [(b, b.groups[n]) for b in file.of_dim(dim) for n in numbers if n in b.groups]
            file.add_set(name, members, numbers[0] if len(numbers) == 1 else None)
    pairs = np.array(sections.get("identifications", "0").split()[1:], dtype=int).reshape(-1, 3)
    # Netgen also identifies the two sides of a thin layer. The kind 2 is periodic.
    kinds = np.array(sections.get("identificationtypes", "0").split()[1:], dtype=int)
    seams = [pairs[pairs[:, 2] == number, :2] - 1 for number in 1 + np.flatnonzero(kinds == 2)]
    file.seams = [seam for seam in seams if len(seam)]
    return file


READERS: dict[str, Callable[[Path], MeshFile]] = {
    "abaqus": read_abaqus,
    "exodus": _read_exodus,
    "med": _read_med,
    "netgen": _read_netgen,
    "xdmf": _read_xdmf,
}
