"""ParaView series: Lagrange cells of the full degree, one file for each time and rank."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np

from ..extras import optional
from ..meshes.faces import plus_facets
from ..meshes.reference import ReferenceCell
from ..parallel import everywhere, on_first_rank
from ..spaces.field import Field
from ..sweeps.chain import FLOW as FIRST_FLOW
from ..sweeps.local_errors import LocalErrors
from ..sweeps.record import Part, Record, Upstream

SOLUTION = "solution.pvd"
FLOW = "flow.pvd"
UPSTREAM = "upstream_{}.pvd"
FACETS = "{}_facets.pvd"
PIECES = "paraview"
POINTS = "points"
VTK_CELLS = {"interval": "Curve", "triangle": "Triangle", "quadrilateral": "Quadrilateral", "tetrahedron": "Tetra",
             "prism": "Wedge", "hexahedron": "Hexahedron"}  # fmt: skip

Content = tuple[dict[str, Field], dict[str, np.ndarray]]
"""What one file holds: fields, and indicators [goal, leaf], by name."""


def write(record: Record, folder: Path, times: Sequence[float] | None) -> None:
    """`solution.pvd` has u, z, the indicators and the level, and `flow.pvd` likewise the first flow's velocity.

    Any other subproblem upstream has `upstream_1.pvd` or the like. With no times, each has the ends of its own slabs.
    Fields that live on facets are also in `solution_facets.pvd` or the like, whose cells are those facets.
    """
    grid = record.primal.grid
    comm = grid.forest.comm

    def clear() -> None:
        (folder / PIECES).mkdir(exist_ok=True)
        remove_pieces(folder)

    def series(name: str, times: Sequence[float], content: Callable[[Record, float], Content]) -> None:
        names = [name]
        for number, time in enumerate(times):
            fields, indicators = content(record, time)
            everywhere(comm, partial(_write_cells, folder / _piece(name, number, comm.rank), fields, indicators))
            element = next(iter(fields.values())).element
            if element.cell.dim > 1 and any(block.is_on_facets for block in element.blocks):
                names = [name, FACETS.format(Path(name).stem)]
                everywhere(comm, partial(_write_facets, folder / _piece(names[1], number, comm.rank), fields))
        for own in names:
            on_first_rank(comm, partial(_write_series, folder, own, times, comm.size))

    on_first_rank(comm, clear)
    if times:  # A run may end early.
        times = np.unique(np.minimum(times, grid.times[-1])).tolist()
    series(SOLUTION, times or grid.times[1:].tolist(), _solution)
    for number, (own, part) in enumerate(zip(record.upstream, record.parts[1:], strict=True), 1):
        name = FLOW if own.name == FIRST_FLOW else UPSTREAM.format(number)
        instants = grid.times[:1].tolist() if part.steady else times or part.grid.times[1:].tolist()
        series(name, instants, partial(_upstream, own, part))


def _solution(record: Record, time: float) -> Content:
    fields = {"u": record.at(time)}
    if record.dual is not None:
        fields["z"] = record.dual.at(time).leading(record.fields)
    errors = record.parts[0].indicators
    if errors is None:
        return fields, {}
    slab = record.primal.grid.locate(time)[0]
    indicators = {"eta_space": errors.cells[slab], "eta_time": _of_step(errors, slab)}
    by_direction = errors.directions()[slab]
    if by_direction.shape[2] > 1:
        indicators |= {f"eta_direction_{n}": by_direction[..., n] for n in range(by_direction.shape[2])}
    return fields, indicators


def _upstream(own: Upstream, part: Part, record: Record, time: float) -> Content:
    indicators = {}
    if part.indicators is not None:
        slab = part.grid.locate(time)[0]
        indicators["eta_flow"] = part.indicators.cells[slab]
        if not part.steady:
            indicators["eta_time"] = _of_step(part.indicators, slab)
    return {"velocity" if own.is_flow else "u": own.at(time)}, indicators


def _of_step(errors: LocalErrors, slab: int) -> np.ndarray:
    """[goal, local cell]: the slab's η_time on each of its cells."""
    return errors.steps[:, slab, None].repeat(errors.cells[slab].shape[1], 1)


def remove_pieces(folder: Path) -> None:
    """Also removes the series of the subproblems upstream, whose names depend on the run."""
    numbered = UPSTREAM.format("[0-9]*")
    pieces = [f"{PIECES}/{Path(series).stem}_*_*.vtu" for series in (SOLUTION, FLOW, numbered)]
    for pattern in *pieces, numbered, FACETS.format(Path(SOLUTION).stem):
        for file in folder.glob(pattern):
            file.unlink()


def _piece(series: str, number: int, rank: int) -> str:
    return f"{PIECES}/{Path(series).stem}_{number:04}_{rank}.vtu"


def _write_series(folder: Path, series: str, times: Sequence[float], ranks: int) -> None:
    entries = "".join(
        f'<DataSet timestep="{float(time)!r}" part="{rank}" file="{_piece(series, number, rank)}"/>\n'
        for number, time in enumerate(times)
        for rank in range(ranks)
    )
    head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
    (folder / series).write_text(f"{head}<Collection>\n{entries}</Collection>\n</VTKFile>\n")


@cache
def _vtk_cell(cell: ReferenceCell, degree: int) -> tuple[int, np.ndarray]:
    """VTK's type for the cell, and the reference coordinates of its nodes in VTK's order."""
    model = getattr(optional("vtkmodules.vtkCommonDataModel"), f"vtkLagrange{VTK_CELLS[cell.name]}")()
    lattice = np.indices((degree + 1,) * cell.dim).reshape(cell.dim, -1).T
    lattice = lattice[cell.distance(lattice / degree) < 1e-9]
    if not cell.simplex:
        nodes = np.empty(lattice.shape)
        nodes[[model.PointIndexFromIJK(*node, [degree] * cell.dim) for node in lattice.tolist()]] = lattice / degree
        return model.GetCellType(), nodes
    if cell.dim == 1:
        return model.GetCellType(), np.array([0, degree, *range(1, degree)])[:, None] / degree
    indices = [[0] * (cell.dim + 1) for _ in lattice]
    for number, index in enumerate(indices):
        model.BarycentricIndex(number, index, degree)
    return model.GetCellType(), np.array(indices)[:, : cell.dim] / degree


def _write_cells(file: Path, fields: dict[str, Field], indicators: dict[str, np.ndarray]) -> None:
    mesh = next(iter(fields.values())).mesh
    cell = mesh.forest.cell
    cells = mesh.local
    kind, nodes = _vtk_cell(cell, _degree(fields))
    # VTK integrates with the sign of a cell's orientation; swapping two axes mirrors the negative ones.
    mirrored = (np.linalg.det(cell.axes(cells.vertex_offsets)) < 0)[:, None, None]
    mirror = nodes[:, [1, 0, *range(2, cell.dim)]] if cell.dim > 1 else nodes
    plain, turned = _at_nodes(fields, nodes), _at_nodes(fields, mirror)
    at_nodes = {name: np.where(mirrored, turned[name], plain[name]) for name in plain}
    on_cells = {"level": mesh.forest.levels(cells.keys)}
    if mesh.forest.directions > 1:
        on_cells["levels"] = mesh.forest.axis_levels(cells.keys)
    _write_grid(file, [(kind, at_nodes)], on_cells | {name: values.T for name, values in indicators.items()})


def _write_facets(file: Path, fields: dict[str, Field]) -> None:
    """The facets on which some fields live, each from one side."""
    first = next(iter(fields.values()))
    cells = first.mesh.local
    cell = cells.forest.cell
    supports = [block.support for block in first.element.blocks if block.support and block.is_on_facets]
    is_shown = np.any(list(map(cells.facets, supports)), axis=0) & cells.at_walls(plus_facets(cells.forest.roots))
    groups = []
    for facet, rows in enumerate(is_shown.T):
        kind, nodes = _vtk_cell(cell.facet_cell(facet), _degree(fields))
        groups.append((kind, {name: at[rows] for name, at in _at_nodes(fields, cell.on_facet(facet, nodes)).items()}))
    _write_grid(file, groups, {})


def _degree(fields: dict[str, Field]) -> int:
    return max(max(field.element.degree, field.mesh.forest.roots.basis.degree) for field in fields.values())


def _at_nodes(fields: dict[str, Field], nodes: np.ndarray) -> dict[str, np.ndarray]:
    """[local cell, node, entry] for the `POINTS`, and for each field of each. Vectors in space get three entries."""
    cells = next(iter(fields.values())).mesh.local
    dim = nodes.shape[1]
    in_3d = partial(np.pad, pad_width=((0, 0), (0, 0), (0, 3 - dim)))
    found = {POINTS: in_3d(cells.coordinates(nodes))}
    for name, field in fields.items():
        values = field.shown(nodes)
        for number, (block, chosen) in enumerate(zip(field.element.blocks, field.element.components, strict=True)):
            label = f"{name}_{number}" if len(field.element.blocks) > 1 else name
            found[label] = in_3d(values[..., chosen]) if block.shape == (dim,) else values[..., chosen]
    return found


def _write_grid(file: Path, groups: list[tuple[int, dict[str, np.ndarray]]], on_cells: dict[str, np.ndarray]) -> None:
    """For groups of cells, each with its VTK type and its `_at_nodes`."""
    model = optional("vtkmodules.vtkCommonDataModel")
    arrays = optional("vtkmodules.util.numpy_support")

    def named(name: str, values: np.ndarray) -> object:
        array = arrays.numpy_to_vtk(np.ascontiguousarray(values), deep=True)
        array.SetName(name)
        return array

    def joined(name: str) -> object:
        return named(name, np.concatenate([own[name].reshape(-1, own[name].shape[2]) for _, own in groups]))

    counts, sizes = np.transpose([own[POINTS].shape[:2] for _, own in groups])
    offsets = np.append(0, sizes.repeat(counts).cumsum())
    grid = model.vtkUnstructuredGrid()
    points = optional("vtkmodules.vtkCommonCore").vtkPoints()
    points.SetData(joined(POINTS))
    grid.SetPoints(points)
    connectivity = model.vtkCellArray()
    connectivity.SetData(named("offsets", offsets), named("connectivity", np.arange(offsets[-1])))
    grid.SetCells(named("types", np.repeat([kind for kind, _ in groups], counts).astype(np.uint8)), connectivity)
    for name in filter(POINTS.__ne__, groups[0][1]):
        grid.GetPointData().AddArray(joined(name))
    for name, values in on_cells.items():
        grid.GetCellData().AddArray(named(name, values))
    writer = optional("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(file))
    writer.SetCompressionLevel(1)  # Numbers with all their digits gain little by more.
    writer.SetInputData(grid)
    if not writer.Write():
        raise OSError(f"Could not write {file}.")
