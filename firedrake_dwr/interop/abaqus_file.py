"""The nodes, elements, sets and surfaces of an Abaqus or CalculiX input file.

meshio's reader knows no surfaces, parts or heat elements, and gives an element's set to the wrong block.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import UnsupportedError
from ..meshes.names import positions
from .element_nodes import SIDES, shape_of
from .mesh_file import Elements, MeshFile, text_of

TYPES = {
    3: r"(?:DCC|DC|AC|EMC|Q|F|C)3D(\d+)",
    2: r"(?:(?:DCC|DC|AC|EMC|R)(?:2D|AX)|CPEG|CPE|CPS|CGAX|CAX|M3D|R3D|STRI|DS|S)(\d)",
}
"""By dimension, the types of elements that fill it. The group is their number of nodes."""
KINDS = {
    3: {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"},
    2: {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
}
LINES = r"(?:T[23]D|DC1D)([23])"
FACES = SIDES | {
    "tetrahedron": "012 031 132 230",
    "prism": "012 354 0143 1254 2035",
    "pyramid": "0123 041 142 243 340",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
"""The corners of the faces S1, S2, …"""


@dataclass
class _Card:
    """A keyword, its options and its lines of entries. Keywords and the options' names are in upper case."""

    keyword: str
    options: dict[str, str]
    rows: list[list[str]]

    @property
    def entries(self) -> list[str]:
        return [entry for row in self.rows for entry in row if entry]


@dataclass
class _Model:
    """The cards of one part and of the assembly around it. Sets are found by their names in upper case."""

    node_ids: list[int] = field(default_factory=list)
    points: list[list[float]] = field(default_factory=list)
    elements: list[tuple[str, int, np.ndarray]] = field(default_factory=list)
    sets: dict[str, dict[str, list]] = field(default_factory=lambda: {"NSET": {}, "ELSET": {}, "SURFACE": {}})
    spellings: dict[str, str] = field(default_factory=dict)

    def add(self, kind: str, name: str, members: list, is_internal: bool = False) -> None:
        self.sets[kind].setdefault(name.upper(), []).extend(members)
        if not is_internal:
            self.spellings.setdefault(name.upper(), name)

    def members(self, kind: str, entry: str) -> list[int]:
        """The numbers for which a number or a set's name stands. An instance's name before it is dropped."""
        for name in entry.upper(), entry.upper().partition(".")[2]:
            if name.isdigit():
                return [int(name)]
            if name in self.sets[kind]:
                return self.sets[kind][name]
        raise ValueError(f"it uses the {kind} {entry!r} before that is defined")

    def read(self, card: _Card) -> None:
        options = card.options
        if card.keyword == "NODE":
            numbers = [int(row[0]) for row in card.rows]
            self.node_ids += numbers
            self.points += [[_real(entry) for entry in (*row[1:], "", "", "")[:3]] for row in card.rows]
            if "NSET" in options:
                self.add("NSET", options["NSET"], numbers)
        elif card.keyword == "ELEMENT":
            self._read_elements(card)
        elif card.keyword in ("NSET", "ELSET"):
            if "GENERATE" in options:
                ranges = [[*map(int, filter(None, row)), 1] for row in card.rows]
                numbers = [n for first, last, step, *_ in ranges for n in range(first, last + 1, step)]
            else:
                numbers = [number for entry in card.entries for number in self.members(card.keyword, entry)]
            self.add(card.keyword, options[card.keyword], numbers, "INTERNAL" in options)
        elif card.keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "NODE":
            self.add("NSET", options["NAME"], [n for row in card.rows for n in self.members("NSET", row[0])])
        elif card.keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            rows = [row for row in card.rows if len(row) > 1 and re.fullmatch(r"[Ss]\d", row[1])]
            faces = [(number, int(row[1][1]) - 1) for row in rows for number in self.members("ELSET", row[0])]
            self.add("SURFACE", options["NAME"], faces)

    def _read_elements(self, card: _Card) -> None:
        """Springs, masses and other elements that fill no space are passed over."""
        name = card.options["TYPE"].upper()
        numbers = [int(row[0]) for row in card.rows]
        for dim, pattern in {**TYPES, 1: LINES}.items():
            if found := re.match(pattern, name):
                count = int(found[1])
                if dim > 1 and count not in KINDS[dim]:
                    raise UnsupportedError(f"Abaqus elements of the type {name} are not supported.")
                rows = np.array(card.entries, dtype=np.int64).reshape(-1, 1 + count)
                # A line has its middle node between its ends.
                self.elements.append((KINDS[dim][count], dim, rows) if dim > 1 else ("line", 1, rows[:, [0, 1, -1]]))
                numbers = rows[:, 0].tolist()
                break
        if "ELSET" in card.options:
            self.add("ELSET", card.options["ELSET"], numbers)


def read_abaqus(path: Path) -> MeshFile:
    """The one part of a file, where its instance puts it."""
    cards = list(_cards(path))
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    if len(instances) > 1:
        raise UnsupportedError(
            f"{path} has {len(instances)} instances, which share no nodes. Merge them into one part."
        )
    used = {card.options.get("PART", "").upper() for card in instances}
    model = _Model()
    scopes: list[_Card] = []
    for card in cards:
        if card.keyword in ("PART", "ASSEMBLY", "INSTANCE"):
            scopes.append(card)
        elif card.keyword in ("END PART", "END ASSEMBLY", "END INSTANCE"):
            scopes.pop()
        elif card.keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"):
            raise UnsupportedError(f"{path} makes its mesh by *{card.keyword}. Save it with all nodes and elements.")
        elif not scopes or _belongs(card, scopes[-1], used):
            model.read(card)
    points = np.array(model.points).reshape(-1, 3)
    return _as_file(model, _placed(points, instances[0].rows) if instances else points)


def _belongs(card: _Card, scope: _Card, used: set[str]) -> bool:
    """Whether a card describes the mesh. An assembly's own nodes are reference points, with their own numbers."""
    if scope.keyword == "PART":
        return not used or scope.options.get("NAME", "").upper() in used
    is_own_set = card.keyword == "NSET" and "INSTANCE" not in card.options and all(map(str.isdigit, card.entries))
    return scope.keyword == "INSTANCE" or not (card.keyword in ("NODE", "ELEMENT") or is_own_set)


def _placed(points: np.ndarray, rows: list[list[str]]) -> np.ndarray:
    """The points after an instance's shift, and its turn about the axis through two points."""
    numbers = [np.array([_real(entry) for entry in (*row, *[""] * 7)[:7]]) for row in rows]
    if numbers:
        points = points + numbers[0][:3]
    if len(numbers) > 1:
        start, end, (degrees,) = np.split(numbers[1], [3, 6])
        turn = Rotation.from_rotvec((end - start) / np.linalg.norm(end - start) * degrees, degrees=True)
        points = start + turn.apply(points - start)
    return points


def _as_file(model: _Model, points: np.ndarray) -> MeshFile:
    node_ids = np.array(model.node_ids)
    blocks = [Elements(kind, dim, positions(node_ids, rows[:, 1:])) for kind, dim, rows in model.elements]
    numbered = [(block, rows[:, 0]) for block, (_, _, rows) in zip(blocks, model.elements, strict=True)]
    file = MeshFile(points, list(blocks))

    def named(kind: str) -> list[tuple[str, list]]:
        return [(model.spellings[key], members) for key, members in model.sets[kind].items() if key in model.spellings]

    for name, members in named("ELSET"):
        file.add_set(name, [(block, np.isin(ids, members)) for block, ids in numbered])
    for name, members in named("SURFACE"):
        element, face = np.array(members, dtype=int).reshape(-1, 2).T
        sides = [
            block.side(corners, np.isin(ids, element[face == number]))
            for block, ids in numbered
            for number, corners in enumerate(FACES[shape_of(block.kind)].split())
        ]
        file.add_set(name, [(side, slice(None)) for side in sides])
    for name, members in named("NSET") if file.dim else ():
        file.add_nodes(name, np.flatnonzero(np.isin(node_ids, members)))
    return file


def _cards(path: Path) -> Iterator[_Card]:
    for text in re.split(r"^\*", "\n" + _included(path, depth=0), flags=re.M)[1:]:
        head, *lines = re.sub(r"\A(.*,)\n(?=.*=)", r"\1", text).splitlines()
        keyword, *options = _entries(head)
        pairs = (option.partition("=") for option in options)
        named = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
        yield _Card(" ".join(keyword.upper().split()), named, [_entries(line) for line in lines if line])


def _included(path: Path, depth: int) -> str:
    """A file's text with that of those which it includes, and without comments and blanks around lines."""
    if depth > 20:
        raise ValueError("it includes itself")
    lines = (line.strip() for line in text_of(path.read_bytes()).splitlines())
    text = "\n".join(line for line in lines if not line.startswith("**"))
    include = re.compile(r'^\*include\s*,\s*input\s*=\s*"?(.*?)"?$', re.M | re.I)
    return include.sub(lambda found: _included(path.parent / found[1].replace("\\", "/"), depth + 1), text)


def _entries(line: str) -> list[str]:
    return [entry.strip(' \t"') for entry in line.split(",")]


def _real(entry: str) -> float:
    return float(entry.upper().replace("D", "E") or 0)
